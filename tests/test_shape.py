"""The shape of the source: no import circles, and the same files in every block's folder."""

from graphlib import CycleError, TopologicalSorter
from importlib.util import find_spec

import grimp
import pytest

from offnominal.blocks import BLOCKS


@pytest.fixture(scope="module")
def imports():
    """What each module imports, inside functions and for type checking too."""
    graph = grimp.build_graph("offnominal", "offnominal_kernels", cache_dir=None)
    return {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}


def within(module, package):
    return module == package or module.startswith(f"{package}.")


def circle(imports):
    try:
        TopologicalSorter(imports).prepare()
    except CycleError as error:
        return " ← ".join(error.args[1])
    return None


def test_no_modules_import_each_other(imports):
    assert circle(imports) is None


def test_no_block_folders_import_each_other(imports):
    def folder(module):
        return ".".join(module.split(".")[:3])

    folders = {}
    for module, imported in imports.items():
        others = {folder(other) for other in imported} - {folder(module)}
        if within(module, "offnominal.blocks"):
            folders.setdefault(folder(module), set()).update(others)
    assert circle(folders) is None


@pytest.mark.parametrize("kind", BLOCKS)
def test_a_blocks_settings_import_nothing_of_their_folder(imports, kind):
    folder = f"offnominal.blocks.{kind}"
    assert all(find_spec(f"{folder}.{part}") for part in ("settings", "block", "kind"))
    assert not [module for module in imports[f"{folder}.settings"] if within(module, folder)]


@pytest.mark.parametrize("kind", BLOCKS)
def test_only_the_kind_leads_to_a_blocks_offline_parts(imports, kind):
    folder = f"offnominal.blocks.{kind}"

    def is_offline(module):
        return within(module, f"{folder}.fitting") or within(module, f"{folder}.design")

    importers = {
        module
        for module, imported in imports.items()
        if within(module, folder) and not is_offline(module) and any(map(is_offline, imported))
    }
    assert importers <= {f"{folder}.kind"}
