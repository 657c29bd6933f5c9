"""One HTML file that needs no network and runs no script. Every word from a user is escaped."""

from base64 import b64encode
from collections.abc import Mapping, Sequence
from html import escape
from pathlib import Path

from offnominal import __version__
from offnominal.findings import Finding, Plot, Surface, Table, Text
from offnominal.offline.report.cells import is_number, printable, spelt
from offnominal.offline.report.pictures import colour_of, picture
from offnominal.recordings.times.clock import Clock

_MOST_PICTURES = 150
"""Each takes about a twentieth of a second to draw, and up to 100 kB."""
_MOST_LINKS = 40
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def write_report(
    path: Path, title: str, sections: Mapping[str, Sequence[Finding]], clock: Clock | None = None
) -> None:
    """`clock` is that of the recording whose times the plots hold. The file appears whole or not at all."""
    sections = {heading: findings for heading, findings in sections.items() if findings}
    links = [f'<a href="#s{i}">{_text(heading)}</a>' for i, heading in enumerate(sections)]
    menu = " ".join(links[:_MOST_LINKS]) if len(links) > 2 else ""
    style = Path(__file__).with_name("style.css").read_text(encoding="utf-8")
    parts = [
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        f"<title>{_text(title)}</title><style>{style}</style></head><body>",
        f"<header><h1>{_text(title)}</h1><nav>{menu}</nav></header>",
    ]
    pictures = 0
    for i, (heading, findings) in enumerate(sections.items()):
        parts.append(f'<section id="s{i}"><h2>{_text(heading)}</h2>')
        for finding in findings:
            if isinstance(finding, Text):
                parts.append(f"<p{' class=warning' * finding.warning}>{_text(finding.text)}</p>")
            elif isinstance(finding, Table):
                parts.append(_table(finding))
            elif (pictures := pictures + 1) <= _MOST_PICTURES:
                parts.append(_figure(finding, clock))
        parts.append("</section>")
    undrawn = f"Only the first {_MOST_PICTURES} of {pictures:,} plots are drawn. " * (
        pictures > _MOST_PICTURES
    )
    parts.append(f"<footer>{undrawn}Made by offnominal {__version__}.</footer></body></html>\n")
    draft = path.with_name(f".{path.name}.part")
    try:
        draft.write_text("\n".join(parts), encoding="utf-8")
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def _text(text: str) -> str:
    return escape(printable(text))


def _table(table: Table) -> str:
    if not len(table.rows):
        return ""
    numeric = [any(map(is_number, column)) for column in zip(*table.rows, strict=True)]

    def row(tag: str, values: Sequence[object]) -> str:
        cells = zip(values, numeric, strict=True)
        return (
            "<tr>" + "".join(f"<{tag}{' class=n' * n}>{escape(spelt(v))}</{tag}>" for v, n in cells) + "</tr>"
        )

    body = "\n".join(row("td", values) for values in table.rows)
    # A long table scrolls, and some browsers hide the scroll bar.
    count = f"<span>{len(table.rows):,} rows</span>" if len(table.rows) > 8 else ""
    return (
        f'<figure class="wide"><figcaption><b>{_text(table.title)}</b>{count}</figcaption>'
        '<div class="rows"><table>'
        f"<thead>{row('th', table.header)}</thead><tbody>{body}</tbody></table></div></figure>"
    )


def _figure(finding: Plot | Surface, clock: Clock | None) -> str:
    keys, wide = [], False
    if isinstance(finding, Plot):
        wide = finding.over_time
        keys = [
            f'<span><i class="{s.style}" style="background:{colour_of(i)}"></i>{_text(s.label)}</span>'
            for i, s in enumerate(finding.series)
            if s.label and (len(finding.series) > 1 or s.label != finding.title)
        ]
    source = "data:image/svg+xml;base64," + b64encode(picture(finding, clock)).decode()
    return (
        f"<figure{' class=wide' * wide}><figcaption><b>{_text(finding.title)}</b>{' '.join(keys)}"
        f'</figcaption><img alt="{_text(finding.title)}" src="{source}"></figure>'
    )
