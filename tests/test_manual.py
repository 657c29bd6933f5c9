"""The manual holds together: its links lead somewhere, and its first page leads to every page and block."""

import re
from pathlib import Path

import pytest

from offnominal.blocks import BLOCKS
from tests.support import ROOT

DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.rglob("*.md"))]


def prose(page):
    return re.sub(r"^ *```.*?^ *```", "", page.read_text(), flags=re.DOTALL | re.MULTILINE)


def links(page):
    """Each link within the project, as the file that it names and the heading in it, if any."""
    for target in re.findall(r"\]\(([^)\s]+)\)", prose(page)):
        if "://" not in target:
            path, _, anchor = target.partition("#")
            yield (page.parent / path).resolve() if path else page, anchor


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), flags=re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_every_link_leads_to_a_file_and_a_heading(page):
    for path, anchor in links(page):
        assert path.exists()
        if anchor:
            assert anchor in anchors(path), path


def test_every_page_and_picture_can_be_reached_from_the_first_page():
    reached: set[Path] = set()
    waiting = [DOCS / "README.md"]
    while waiting:
        path = waiting.pop()
        if path not in reached:
            reached.add(path)
            if path.suffix == ".md":
                waiting.extend(target for target, _ in links(path))
    assert {path for path in DOCS.rglob("*") if path.is_file()} - reached == set()


# A formula is no model, and is explained with the signals.
@pytest.mark.parametrize("block", sorted(set(BLOCKS) - {"formula"}))
def test_a_blocks_page_opens_with_an_example_and_a_picture_and_is_offered_as_a_choice(block):
    page = DOCS / "blocks" / f"{block}.md"
    opening = page.read_text().split("\n## ")[0]
    assert f"type: {block}" in opening
    assert "](../pictures/" in opening
    assert (page, "") in links(DOCS / "README.md")
