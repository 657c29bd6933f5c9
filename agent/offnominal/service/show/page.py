"""The status page: one document that needs nothing else, and fetches itself again."""

import base64
import hashlib
from collections.abc import Mapping, Sequence
from html import escape
from importlib.resources import files
from pathlib import Path
from typing import Any

from offnominal.service.remember.history.journal import Entry
from offnominal.service.remember.history.wording import level_of, sentence
from offnominal.service.show.charts import chart
from offnominal.service.show.tables import Table, moment, summary, tables
from offnominal.service.show.trends import Trend

MOST_ROWS, MOST_EVENTS = 50, 12
_STYLE, _SCRIPT = (files(__package__).joinpath(name).read_text("utf-8") for name in ("page.css", "page.js"))


def _hash(text: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()}'"


POLICY = "default-src 'none'; connect-src 'self'; img-src data:; "
POLICY += f"style-src {_hash(_STYLE)}; script-src {_hash(_SCRIPT)}"


def render(view: Mapping[str, Any], trends: Sequence[Trend], recent: Sequence[Entry]) -> str:
    name, cards = escape(Path(view["config"]).stem), {t.title: _table(t) for t in tables(view)}
    active = _count(view, "active")
    title = f"({active}) {name}" if active else name
    now = moment(view["time"], with_zone=True)
    problems = "".join(f'<p class="problem">{escape(problem)}</p>' for problem in view["problems"])
    charts = "".join(map(chart, trends))
    return f"""<!doctype html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{title} · offnominal</title><link rel="icon" href="data:,">
<style>{_STYLE}</style></head><body>
<p id="lost" role="alert" hidden>The agent does not answer. What is shown below is old.</p>
<main><header><h1>{name}</h1><span>{summary(view)}</span><time>{now}</time></header>
<div class="tiles">{_tiles(view)}</div>{problems}{cards["Alarms"]}
{cards["Hints"]}{cards["Modes and causes"]}
<section><h2>Trends</h2><div class="charts">{charts}</div></section>
<div class="pair">{cards["Connections"]}{cards["Scans"]}</div>
{cards["Bad tags"]}{cards["Outputs"]}{_recent(recent)}
<footer>offnominal {view["version"]} · {escape(view["config"])} · revision {view["revision"]} ·
<a href="metrics">metrics</a> · <a href="healthz">health</a></footer></main>
<script>{_SCRIPT}</script></body></html>"""


def _count(view: Mapping[str, Any], state: str) -> int:
    return sum(alarm["state"] == state for alarm in view["alarms"].values())


def _tiles(view: Mapping[str, Any]) -> str:
    tiles = []
    for state in ("active", "unknown", "shelved"):
        count = _count(view, state)
        noun = "alarm" if count == 1 else "alarms"
        tiles.append(_tile(f"{count:,}", f"{noun} {state}", state if count else ""))
    shares = [
        ("hints valid", [hint["state"] == "valid" for hint in view["hints"].values()], ""),
        ("connections up", [link["up"] for link in view["connections"].values()], "unknown"),
        ("scans on time", [scan["state"] == "running" for scan in view["scans"].values()], "unknown"),
    ]
    for label, fine, tone in shares:
        if fine:
            tiles.append(_tile(f"{sum(fine):,} of {len(fine):,}", label, "" if all(fine) else tone))
    return "".join(tiles)


def _tile(figure: str, label: str, tone: str) -> str:
    return f'<div class="tile {tone}"><b>{figure}</b>{label}</div>'


def _table(table: Table) -> str:
    if not table.rows:
        return ""
    head = "".join(f"<th{_alignment(heading)}>{heading.lstrip('>')}</th>" for heading in table.header)
    rows = "".join(_row(table.header, row) for row in table.rows[:MOST_ROWS])
    left_out = len(table.rows) - MOST_ROWS
    more = f'<p class="more">and {left_out:,} more</p>' if left_out > 0 else ""
    anchor = table.title.lower().replace(" ", "-")
    return (
        f'<section id="{anchor}"><h2>{table.title}</h2><table><tr>{head}</tr>{rows}</table>{more}</section>'
    )


def _alignment(heading: str) -> str:
    return ' class="n"' if heading.startswith(">") else ""


def _row(header: Sequence[str], row: Sequence[str]) -> str:
    name, *rest = map(escape, row)
    cells = [f'<td class="name">{name}</td>']
    for heading, text in zip(header[1:], rest, strict=True):
        if heading == "State":
            cells.append(f'<td><span class="state {text}">{text}</span></td>')
        else:
            cells.append(f"<td{_alignment(heading)}>{text}</td>")
    return f"<tr>{''.join(cells)}</tr>"


def _recent(entries: Sequence[Entry]) -> str:
    rows = "".join(
        f'<tr class="level{level_of(entry)}"><td class="when">{moment(entry.time)}</td>'
        f"<td>{escape(sentence(entry))}</td></tr>"
        for entry in reversed(entries[-MOST_EVENTS:])
    )
    return f'<section id="events"><h2>Recent events</h2><table>{rows}</table></section>'
