"""The status page: one document that needs nothing else, and fetches itself again."""

import base64
import hashlib
from collections.abc import Mapping, Sequence
from html import escape
from importlib.resources import files
from pathlib import Path
from typing import Any

import numpy as np

from offnominal.service.remember.history.journal import Entry
from offnominal.service.remember.history.wording import level_of, sentence
from offnominal.service.show.tables import Table, moment, number, summary, tables
from offnominal.service.show.trends import Trend
from offnominal.settings import format_duration

MOST_ROWS = 50
_WIDTH, _HEIGHT = 600, 100
_STYLE, _SCRIPT = (files(__package__).joinpath(name).read_text("utf-8") for name in ("page.css", "page.js"))


def _hash(text: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()}'"


POLICY = "default-src 'none'; connect-src 'self'; img-src data:; "
POLICY += f"style-src {_hash(_STYLE)}; script-src {_hash(_SCRIPT)}"


def render(view: Mapping[str, Any], trends: Sequence[Trend], recent: Sequence[Entry]) -> str:
    name, cards = escape(Path(view["config"]).stem), {t.title: _table(t) for t in tables(view)}
    active = sum(alarm["state"] == "active" for alarm in view["alarms"].values())
    problems = "".join(f'<p class="problem">{escape(problem)}</p>' for problem in view["problems"])
    charts = "".join(map(_chart, trends))
    return f"""<!doctype html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{f"({active}) " * bool(active)}{name} · offnominal</title><link rel="icon" href="data:,">
<style>{_STYLE}</style></head><body>
<p id="lost" role="alert" hidden>The agent does not answer. What is shown below is old.</p>
<main><header><h1>{name}</h1><span>{summary(view)}</span><time>{moment(view["time"])}</time></header>
<div class="tiles">{_tiles(view)}</div>{problems}{cards["Alarms"]}{cards["Hints"]}
<section><h2>Trends</h2><div class="charts">{charts}</div></section>
<div class="pair">{cards["Connections"]}{cards["Scans"]}</div>
{cards["Bad tags"]}{cards["Outputs"]}{_recent(recent)}
<footer>offnominal {view["version"]} · {escape(view["config"])} · revision {view["revision"]} ·
<a href="metrics">metrics</a> · <a href="healthz">health</a></footer></main>
<script>{_SCRIPT}</script></body></html>"""


def _tiles(view: Mapping[str, Any]) -> str:
    def tile(label: str, figure: str, tone: str) -> str:
        return f'<div class="tile {tone}"><b>{figure}</b>{label}</div>'

    def share(label: str, section: str, key: str, good: Sequence[object], tone: str) -> str:
        total, fine = len(view[section]), sum(entry[key] in good for entry in view[section].values())
        return tile(label, f"{fine:,} of {total:,}", tone * (fine < total)) * bool(total)

    states = [alarm["state"] for alarm in view["alarms"].values()]
    active, unknown = states.count("active"), states.count("unknown")
    return "".join(
        [
            tile(f"alarm{'s' * (active != 1)} active", f"{active:,}", "active" * bool(active)),
            tile(f"alarm{'s' * (unknown != 1)} unknown", f"{unknown:,}", "unknown" * bool(unknown)),
            share("hints valid", "hints", "state", ["valid"], ""),
            share("connections up", "connections", "up", [True], "unknown"),
            share("scans on time", "scans", "state", ["running"], "unknown"),
        ]
    )


def _table(table: Table) -> str:
    if not table.rows:
        return ""
    kinds = [' class="n"' * heading.startswith(">") for heading in table.header]
    head = "".join(
        f"<th{kind}>{text.lstrip('>')}</th>" for kind, text in zip(kinds, table.header, strict=True)
    )
    rows = "".join(
        f'<tr><td class="name">{escape(name)}</td><td><span class="state {state}">{state}</span></td>'
        + "".join(f"<td{kind}>{escape(cell)}</td>" for kind, cell in zip(kinds[2:], cells, strict=True))
        + "</tr>"
        for name, state, *cells in table.rows[:MOST_ROWS]
    )
    more = f'<p class="more">and {len(table.rows) - MOST_ROWS:,} more</p>' * (len(table.rows) > MOST_ROWS)
    anchor = table.title.lower().replace(" ", "-")
    return (
        f'<section id="{anchor}"><h2>{table.title}</h2><table><tr>{head}</tr>{rows}</table>{more}</section>'
    )


def _recent(entries: Sequence[Entry]) -> str:
    rows = "".join(
        f'<tr class="level{level_of(entry)}"><td class="when">{moment(entry.time)}</td>'
        f"<td>{escape(sentence(entry))}</td></tr>"
        for entry in entries[:-13:-1]
    )
    return f'<section id="events"><h2>Recent events</h2><table>{rows}</table></section>'


def _chart(trend: Trend) -> str:
    values = trend.values
    known = values[np.isfinite(values)]
    latest = float(values[-1]) if len(values) else np.nan
    figure = f"{number(latest)} <small>{escape(trend.unit)}</small>" if latest == latest else "<i>unknown</i>"
    caption = f"<figcaption><span>{escape(trend.name)}</span><b>{figure}</b></figcaption>"
    drawing = scale = ""
    if len(known):
        low, high = float(known.min()), float(known.max())
        # The nearest limit is always in view, since the distance to it is what a reader looks for.
        nearest = sorted(trend.limits, key=lambda limit: abs(limit - known[-1]))[:1]
        low, high = min([low, *nearest]), max([high, *nearest])

        def y(value: float) -> float:
            share = (value / 2 - low / 2) / (high / 2 - low / 2) if high / 2 > low / 2 else 0.5
            return round(_HEIGHT * (0.92 - 0.84 * share), 1)

        path, step, pen_down = [], _WIDTH / max(len(values) - 1, 30), False
        for i, value in enumerate(values.tolist(), start=1 - len(values)):
            if value == value:
                point = f"{_WIDTH + i * step:.1f},{y(value)}"
                path.append(f"L{point}" if pen_down else f"M{point}h0")
            pen_down = value == value
        lines = "".join(f"M0,{y(limit)}H{_WIDTH}" for limit in trend.limits if low <= limit <= high)
        drawing = f'<path class="limit" d="{lines}"/><path class="line" d="{"".join(path)}"/>'
        scale = "".join(f"<span>{number(end)}</span>" for end in dict.fromkeys([high, low]))
    span = format_duration(float(f"{max(len(values) - 1, 30) * trend.step:.2g}"))
    return (
        f'<figure>{caption}<div class="scale">{scale}</div><svg viewBox="0 0 {_WIDTH} {_HEIGHT}" role="img" '
        f'aria-label="{escape(trend.name)}" preserveAspectRatio="none">{drawing}</svg>'
        f'<div class="axis"><span>{span} ago</span><span>now</span></div></figure>'
    )
