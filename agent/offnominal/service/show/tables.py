"""A view as tables of words, for the terminal and the page alike."""

import math
import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from offnominal.settings import format_duration


@dataclass(frozen=True)
class Table:
    title: str
    header: list[str]
    """A column headed State holds one of the agent's states. One that starts with > holds numbers."""
    rows: list[list[str]]


def moment(at: float | None, with_zone: bool = False) -> str:
    if at is None:
        return ""
    return time.strftime("%Y-%m-%d %H:%M:%S %Z" if with_zone else "%Y-%m-%d %H:%M:%S", time.localtime(at))


def number(value: float | None) -> str:
    if value is None or math.isnan(value):
        return "–"
    return f"{value:.0f}" if 1e5 <= abs(value) < 1e12 else f"{value:.5g}"


def summary(view: Mapping[str, Any]) -> str:
    mode = "live" if view["mode"] == "live" else "shadow mode, which writes nothing"
    return f"{mode}, up for {format_duration(max(1, round(view['uptime'])))}"


def _note(alarm: Mapping[str, Any]) -> str:
    if alarm["state"] == "shelved":
        return ": ".join(filter(None, [f"until {moment(alarm['shelved_until'])}", alarm["shelved_because"]]))
    if alarm["state"] == "active":
        # An agent of an earlier release gives no explanation but that of the moment it was raised.
        return ": ".join(filter(None, [alarm["message"], alarm.get("explanation") or alarm["detail"]]))
    return str(alarm["detail"])


def _amount(hint: Mapping[str, Any]) -> str:
    if hint["value"] is None:
        return number(None)
    return f"{number(hint['value'])} {hint['unit']}".strip()


def _output_state(output: Mapping[str, Any]) -> str:
    if output["problem"]:
        return "failed"
    return "waiting" if output["value"] is None and output.get("text") is None else "written"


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
                _amount(hint),
                " to ".join(map(number, hint["limits"] or ())),
                moment(hint["since"]),
            ]
            for name, hint in view["hints"].items()
        ],
    )
    yield Table(
        "Modes and causes",
        ["Signal", "Says"],
        [[name, found["meaning"] or "unknown"] for name, found in view.get("diagnoses", {}).items()],
    )
    links = list(view["connections"].items())
    if view.get("mqtt"):
        links.append(("MQTT broker", view["mqtt"]))
    yield Table(
        "Connections",
        ["Connection", "State", "Peer", ">Sessions", ""],
        [
            [name, "up" if c["up"] else "down", c["peer"], f"{c['sessions']:,}", c["problem"]]
            for name, c in links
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
        "Flags that may still be up",
        ["Flag", "State", "At", ""],
        [[flag["flag"], flag["state"], flag["to"], flag["why"]] for flag in view.get("flags", ())],
    )
    yield Table(
        "Bad tags", ["Tag", "State", ""], [[tag, "bad", why] for tag, why in view["bad_tags"].items()]
    )
    outputs = [
        [
            label,
            _output_state(o),
            number(o["value"]),
            o["to"],
            o["problem"] or o.get("text") or "",
        ]
        for label, o in view["outputs"].items()
    ]
    yield Table("Outputs", ["Output", "State", ">Value", "To", ""], sorted(outputs, key=lambda row: row[1]))
