"""A view as tables of words, for the terminal and the page alike."""

import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from offnominal.settings import format_duration


@dataclass(frozen=True)
class Table:
    title: str
    header: list[str]
    """The second column is a state. A heading that starts with > belongs to a column of numbers."""
    rows: list[list[str]]


def moment(at: float | None) -> str:
    return "" if at is None else time.strftime("%Y-%m-%d %H:%M:%S", time.localtime(at))


def number(value: float | None) -> str:
    if value is None or value != value:
        return "–"
    return f"{value:.0f}" if 1e5 <= abs(value) < 1e12 else f"{value:.5g}"


def summary(view: Mapping[str, Any]) -> str:
    mode = "live" if view["mode"] == "live" else "shadow mode, which writes nothing"
    return f"{mode}, up for {format_duration(max(1, round(view['uptime'])))}"


def _note(alarm: Mapping[str, Any]) -> str:
    if alarm["state"] == "shelved":
        return ": ".join(filter(None, [f"until {moment(alarm['shelved_until'])}", alarm["shelved_because"]]))
    return ": ".join(filter(None, [alarm["message"] * (alarm["state"] == "active"), alarm["detail"]]))


def _milliseconds(seconds: float) -> str:
    return f"{seconds * 1000:,.1f} ms"


def tables(view: Mapping[str, Any]) -> Iterator[Table]:
    yield Table(
        "Alarms",
        ["Alarm", "State", "Priority", "Since", ""],
        [
            [name, a["state"], a["priority"], moment(a["since"]), _note(a)]
            for name, a in view["alarms"].items()
        ],
    )
    yield Table(
        "Hints",
        ["Hint", "State", ">Value", "Limits", "Since"],
        [
            [
                name,
                hint["state"],
                f"{number(hint['value'])} {hint['unit'] * (hint['value'] is not None)}".strip(),
                " to ".join(map(number, hint["limits"] or ())),
                moment(hint["since"]),
            ]
            for name, hint in view["hints"].items()
        ],
    )
    yield Table(
        "Connections",
        ["Connection", "State", "Peer", ">Sessions", ""],
        [
            [name, "up" if c["up"] else "down", c["peer"], f"{c['sessions']:,}", c["problem"]]
            for name, c in view["connections"].items()
        ],
    )
    yield Table(
        "Scans",
        ["Scan", "State", ">Poll", ">Tags", ">Ticks", ">Missed", ">Cycle", ">Longest"],
        [
            [
                name,
                scan["state"],
                format_duration(scan["poll"]),
                *(f"{scan[key]:,}" for key in ("tags", "ticks", "missed")),
                *(_milliseconds(scan[key]) for key in ("cycle", "longest_cycle")),
            ]
            for name, scan in view["scans"].items()
        ],
    )
    yield Table(
        "Bad tags", ["Tag", "State", ""], [[tag, "bad", why] for tag, why in view["bad_tags"].items()]
    )
    outputs = [
        [
            label,
            "failed" if o["problem"] else "waiting" if o["value"] is None else "written",
            number(o["value"]),
            o["to"],
            o["problem"],
        ]
        for label, o in view["outputs"].items()
    ]
    yield Table("Outputs", ["Output", "State", ">Value", "To", ""], sorted(outputs, key=lambda row: row[1]))
