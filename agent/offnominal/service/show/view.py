"""What the agent is doing, as plain values. `status`, the page and the metrics all show this."""

import asyncio
import math
import os
import time
from collections.abc import Iterator
from typing import Any

from offnominal import __version__
from offnominal.service.remember.history.wording import some_of
from offnominal.service.show.flags import flag_problems, owed_flags
from offnominal.service.show.signals import codes_of, diagnoses_of
from offnominal.service.supervisor import Supervisor

View = dict[str, Any]

FORMAT = 1
_URGENCY = {"active": 0, "unknown": 1, "shelved": 2, "suppressed": 3, "normal": 4}
_SCAN_TROUBLE = {"starting": "has not polled yet", "stalled": "has stalled", "blind": "gets no good value"}
_PRIORITIES = ["critical", "high", "medium", "low"]


def view(supervisor: Supervisor) -> View:
    agent, now = supervisor.agent, time.monotonic()
    config = agent.config
    return {
        "format": FORMAT,
        "version": __version__,
        "config": str(config.path.absolute()),
        "revision": supervisor.revision,
        "mode": config.top.mode,
        "pid": os.getpid(),
        "time": time.time(),
        "uptime": now - supervisor.began,
        "tasks": len(asyncio.all_tasks()),
        "state_dir": str(supervisor.folder.absolute()),
        "saved_at": supervisor.saver.saved_at,
        "http": supervisor.page,
        "mqtt": supervisor.broker() if supervisor.broker else None,
        "problems": list(problems(supervisor)),
        "connections": {
            name: {
                "peer": config.connections[name].describe(),
                "up": link.connected,
                "problem": link.problem,
                "sessions": link.session,
            }
            for name, link in agent.poller.links.items()
        },
        "scans": {
            name: {
                "state": supervisor.changes.scan_state(name, now),
                "poll": config.scans[name].poll,
                "sample": config.scans[name].period,
                "tags": len(scan.tags),
                "ticks": scan.timing.ticks,
                "missed": scan.timing.missed,
                "late_reads": scan.timing.late_reads,
                "cycle": scan.timing.cycle,
                "longest_cycle": scan.timing.longest_cycle,
                "data_age": supervisor.changes.data_age(name, now),
            }
            for name, scan in agent.poller.scans.items()
        },
        "bad_tags": dict(supervisor.changes.bad_tags),
        "alarms": dict(sorted(_alarms(supervisor), key=_urgency)),
        "hints": dict(_hints(supervisor)),
        "diagnoses": dict(_diagnoses(supervisor)),
        "outputs": {
            slot.output.label: {
                "to": f"{slot.output.target.connection} {slot.output.target.address.describe()}",
                "value": None if slot.output.is_text else slot.sent,
                "text": slot.sent if slot.output.is_text else None,
                "writes": slot.writes,
                "failures": slot.failures,
                "problem": slot.problem,
            }
            for slot in agent.guard.slots
        },
        "flags": owed_flags(agent.writer),
    }


def blindness(supervisor: Supervisor) -> Iterator[str]:
    """Why the plant is not being monitored. An open socket is not enough: good values have to arrive."""
    now = time.monotonic()
    for name, link in supervisor.agent.poller.links.items():
        if not link.connected:
            yield f"Connection {name} is down: {link.problem}"
    linked = all(link.connected for link in supervisor.agent.poller.links.values())
    for name in supervisor.agent.poller.scans:
        state = supervisor.changes.scan_state(name, now)
        if state == "stalled" or (linked and state in _SCAN_TROUBLE):
            yield f"Scan {name} {_SCAN_TROUBLE[state]}"


def problems(supervisor: Supervisor) -> Iterator[str]:
    yield from blindness(supervisor)
    yield from (
        f"Scan {name} misses ticks"
        for name in supervisor.agent.poller.scans
        if name in supervisor.changes.late
    )
    if failing := [
        slot.output.label for slot in supervisor.agent.guard.slots if slot.problem and slot.line.connected
    ]:
        yield f"Writing fails: {some_of(failing, 3)}"
    yield from flag_problems(supervisor.agent.writer, supervisor.folder)
    if supervisor.changes.bad_tags:
        yield f"Bad tags: {some_of(list(supervisor.changes.bad_tags), 3)}"
    yield from (f"The {what} is failing: {why}" for what, why in supervisor.reporter.problems.items())
    if supervisor.refusal:
        yield f"The last reload was refused: {supervisor.refusal}"


def _urgency(named: tuple[str, View]) -> tuple[int, int]:
    _, alarm = named
    return _URGENCY[alarm["state"]], _PRIORITIES.index(alarm["priority"])


def _alarms(supervisor: Supervisor) -> Iterator[tuple[str, View]]:
    engine, shelves = supervisor.agent.engine, supervisor.saver.shelves.listed()
    for name, alarm in supervisor.agent.config.alarms.items():
        last, shelf = supervisor.changes.since.get(name), shelves.get(name)
        state = "shelved" if shelf else engine.state_of(name)
        yield name, {
            "state": state,
            "priority": alarm.priority,
            "since": last.time if last else None,
            "message": alarm.message,
            "detail": last.detail if last else "",
            "explanation": engine.explanation(name) if state == "active" else "",
            "activations": supervisor.changes.activations[name],
            "shelved_until": shelf.until if shelf else None,
            "shelved_because": shelf.reason if shelf else "",
        }  # fmt: skip


def _diagnoses(supervisor: Supervisor) -> Iterator[tuple[str, View]]:
    engine = supervisor.agent.engine
    codes = codes_of(engine)
    for name in diagnoses_of(engine):
        value = float(engine.latest[engine.columns[name]])
        code = round(value) if math.isfinite(value) else None
        yield name, {"code": code, "meaning": None if code is None else codes[name].get(code, str(code))}


def _hints(supervisor: Supervisor) -> Iterator[tuple[str, View]]:
    engine = supervisor.agent.engine
    for name, hint in engine.config.hints.items():
        value, last = float(engine.latest[engine.columns[name]]), supervisor.changes.since.get(name)
        state = "suppressed" if engine.state_of(name) == "suppressed" else "unknown"
        yield name, {
            "state": "valid" if math.isfinite(value) else state,
            "value": value if math.isfinite(value) else None,
            "unit": hint.unit,
            "limits": hint.limits,
            "since": last.time if last else None,
        }  # fmt: skip
