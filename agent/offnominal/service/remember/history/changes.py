"""Turns what the agent does into entries: one for each change of state, and never one for a cycle."""

import math
import time
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from offnominal.connections.base import Link
from offnominal.engine import Event
from offnominal.service.agent import Agent
from offnominal.service.remember.history.flight import FlightRecorder
from offnominal.service.remember.history.journal import Entry
from offnominal.service.remember.history.outages import Outages
from offnominal.service.remember.history.reporter import Reporter
from offnominal.service.remember.state.saver import StateSaver
from offnominal.service.scan.scanner import Scanner
from offnominal.service.write.duties import Notice
from offnominal.settings import format_duration
from offnominal_kernels.conditioning import UNCHANGED

WINDOW = 10.0
LATE, ON_TIME = 0.02, 0.005
"""The shares of a window's ticks that are missed when a scan starts, and stops, to count as late."""


class _Count(NamedTuple):
    """A scan's counters at the start of a window."""

    scan: Scanner
    time: float
    ticks: int
    missed: int


class ChangeTracker:
    def __init__(self, agent: Agent, reporter: Reporter, saver: StateSaver, flights: FlightRecorder) -> None:
        self._agent = agent
        self._tell = reporter.tell
        self._saver = saver
        self._flights = flights
        self._outages = Outages(agent, reporter)
        self.bad_tags: dict[str, str] = {}
        self.late: set[str] = set()
        self.since: dict[str, Entry] = {}
        """The last event of each alarm and hint."""
        self.activations: Counter[str] = Counter()
        self._standing: set[str] = set()
        """Alarms that are active, or were when last known. Coming back as active is no new activation."""
        self._last_link_problems: dict[str, str] = {}
        self._suspects: dict[str, str] = {}
        self._counts: dict[str, _Count] = {}
        self._stalled: set[str] = set()
        self._good_at: dict[str, float] = {}
        self.reloaded()

    def reloaded(self) -> None:
        config = self._agent.config
        self._judged = {
            scan: [
                (i, name)
                for i, name in enumerate(tags)
                if config.tags[name].range or config.tags[name].frozen
            ]
            for scan, tags in config.tags_of.items()
        }
        self.bad_tags = {tag: problem for tag, problem in self.bad_tags.items() if tag in config.sources}
        self._standing &= config.alarms.keys()
        self.since = {n: e for n, e in self.since.items() if n in config.alarms or n in config.hints}

    def resumed(self) -> None:
        engine = self._agent.engine
        self._standing = {name for name in engine.config.alarms if engine.state_of(name) == "active"}

    def link(self, link: Link) -> None:
        peer = self._agent.config.connections[link.name].describe()
        if link.connected:
            self._tell(Entry("connection", link.name, "up", detail=link.server or peer))
        else:
            self._last_link_problems[link.name] = link.problem
            self._outages.lost(link.name)
            # The ticks that were missed while waiting for it are part of the outage.
            for name, scan in self._agent.poller.scans.items():
                if link.name in scan.connections:
                    self._counts.pop(name, None)
            self._tell(Entry("connection", link.name, "down", detail=f"{peer}: {link.problem}"))

    def write(self, notice: Notice) -> None:
        entry = Entry("write", notice.label, notice.state, detail=notice.detail)
        if notice.state == "failed":
            self._outages.failure(entry, [notice.link])
        else:
            self._outages.recovery(entry, is_news=notice.state != "normal")

    def event(self, event: Event) -> None:
        # The journal keeps to the wall clock, which a simulated plant's time outruns.
        at = event.time if self._agent.clock.speed == 1 else time.time()
        entry = Entry(event.kind, event.name, event.state, event.priority, event.message, event.detail, at)
        if event.state == "unknown":
            self._outages.failure(entry, self._connections_behind(event))
        else:
            self._outages.recovery(entry, is_news=(event.state == "active") != (event.name in self._standing))
        if event.kind != "block":
            self.since[event.name] = entry
        if event.state == "active" and event.name not in self._standing:
            self._standing.add(event.name)
            self.activations[event.name] += 1
            self._flights.raised(event.name, self._saver.layout.behind[f"alarm:{event.name}"][0])
        elif event.state in ("normal", "suppressed"):
            self._standing.discard(event.name)

    def _connections_behind(self, event: Event) -> set[str]:
        sources = self._agent.config.sources
        tags, _ = self._saver.layout.behind[f"{event.kind}:{event.name}"]
        return {sources[tag].connection for tag in tags if tag in sources}

    def tend(self, now: float) -> None:
        """Called about once a second."""
        for name, scan in self._agent.poller.scans.items():
            if scan.timing.ticks:
                self._timing(name, scan, now)
                self.data_age(name, now)
        self._tags()
        self._outages.check()

    def data_age(self, name: str, now: float) -> float | None:
        """Seconds since the scan last got a good value, give or take a few polls."""
        if not np.isnan(self._flights.ring(name).last(3)).all():
            self._good_at[name] = max(
                self._agent.poller.scans[name].timing.completed_at, self._good_at.get(name, 0)
            )
        return now - self._good_at[name] if name in self._good_at else None

    def scan_state(self, name: str, now: float) -> str:
        scan, age = self._agent.poller.scans[name], self.data_age(name, now)
        if not scan.started.is_set() or (age is None and scan.timing.ticks < 2 and scan.on_time(now)):
            return "starting"
        if not scan.on_time(now):
            return "stalled"
        reads = any(tag in self._agent.config.sources for tag in scan.tags)
        if reads and (age is None or age > scan.period + scan.patience + 2):
            return "blind"
        return "late" if name in self.late else "running"

    def _timing(self, name: str, scan: Scanner, now: float) -> None:
        if not scan.on_time(now) and name not in self._stalled:
            self._stalled.add(name)
            self._tell(Entry("scan", name, "stalled"))
        elif scan.on_time(now) and name in self._stalled:
            self._stalled.remove(name)
            self._tell(Entry("scan", name, "normal"))

        start, end = self._counts.get(name), _Count(scan, now, scan.timing.ticks, scan.timing.missed)
        if start is None or start.scan is not scan:
            self._counts[name] = end
        elif now - start.time >= WINDOW and end.ticks > start.ticks and not scan.silent():
            self._judge_window(name, start, end)
            self._counts[name] = end

    def _judge_window(self, name: str, start: _Count, end: _Count) -> None:
        ticks, missed = end.ticks - start.ticks, end.missed - start.missed
        if name not in self.late and missed > ticks * LATE:
            self.late.add(name)
            detail = f"{missed:,} of {ticks:,} in {format_duration(round(end.time - start.time))}"
            self._tell(Entry("scan", name, "late", detail=detail))
        elif name in self.late and missed <= ticks * ON_TIME:
            self.late.remove(name)
            self._tell(Entry("scan", name, "normal"))

    def _tags(self) -> None:
        links, sources = self._agent.poller.links, self._agent.config.sources
        silent = self._outages.silent()
        found = dict(self._tag_problems())
        # Twice running, so that one slow reply, or a link about to be found dead, is not blamed on its tags.
        suspects = self._suspects
        self._suspects = {
            tag: problem for tag, problem in found.items() if sources[tag].connection not in silent
        }
        for tag in {**self.bad_tags, **found}:
            problem = found.get(tag, "")
            connection = sources[tag].connection
            answering = links[connection].connected and connection not in silent
            settled = answering and problem == suspects.get(tag, "")
            if settled and problem != self.bad_tags.get(tag, ""):
                self._tell(Entry("tag", tag, "bad" if problem else "good", detail=problem))
                if problem:
                    self.bad_tags[tag] = problem
                else:
                    del self.bad_tags[tag]

    def _tag_problems(self) -> Iterator[tuple[str, str]]:
        config, links = self._agent.config, self._agent.poller.links
        for name, scan in self._agent.poller.scans.items():
            if not scan.timing.ticks:
                continue
            poll, memory = (
                self._flights.ring(name).last(1)[0],
                self._agent.engine.parts[f"scan:{name}"].state["memory"],
            )
            values, unchanged = poll.tolist(), memory[:, UNCHANGED].tolist()
            for i, tag in self._judged[name]:
                limits, frozen = config.tags[tag].range, config.tags[tag].frozen
                if math.isnan(values[i]):
                    if tag in self.bad_tags:
                        yield tag, self.bad_tags[tag]
                elif limits and not limits[0] <= values[i] <= limits[1]:
                    yield tag, f"outside its range of {limits[0]:g} to {limits[1]:g}"
                elif frozen and unchanged[i] >= frozen / config.scans[name].poll - 1e-9:
                    yield tag, f"has not changed for {format_duration(frozen)}"
            for tag, problem in scan.problems():
                # A slow scan still holds the reason of an outage that has long ended.
                connection = config.sources[tag].connection
                if links[connection].connected and problem != self._last_link_problems.get(connection):
                    yield tag, problem
