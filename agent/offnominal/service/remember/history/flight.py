"""The flight recorder: the polls before and after each alarm, in the form that `replay` reads.

The scan loop only copies each poll into a ring. A thread begins a file as soon as the alarm comes and adds to
it as the polls arrive, so that a crash loses little of it.
"""

import math
import threading
import time
from collections import deque
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from offnominal.config import Config
from offnominal.recordings.live import RowWriter
from offnominal.service.remember.history.journal import Entry
from offnominal.service.remember.history.reporter import Reporter
from offnominal.service.remember.history.wording import some_of
from offnominal_kernels import Floats

MOST_VALUES = 2_000_000
"""In the part before the alarm, which bounds the memory, and the time that writing it takes."""
SLACK = 20.0
"""Seconds by which the thread may fall behind."""
_BYTES_PER_VALUE = 25
_PIECE = 2_000
_INTERVAL = 0.5


class Ring:
    def __init__(self, config: Config, scan: str, speed: float) -> None:
        self.tags, self.poll = config.tags_of[scan], config.scans[scan].poll
        settings, most = config.top.flight_recorder, MOST_VALUES // (len(self.tags) + 2)
        before = min(math.ceil(settings.before / self.poll), most)
        self.size = before + 4 + min(math.ceil(SLACK * speed / self.poll), most)
        self.count = 0
        self.retired = False
        self.values = np.full((self.size, len(self.tags)), np.nan)
        self.times = np.zeros(self.size)
        self.order = np.full(self.size, np.inf)
        """Numbers the polls of all scans, since the wall clock may step back."""

    def last(self, rows: int) -> Floats:
        found: Floats = self.values[np.arange(self.count - min(rows, self.size), self.count) % self.size]
        return found

    def as_of(self, order: Floats) -> Floats:
        """The row that was the latest at each of these polls of another scan."""
        count = self.count
        held = np.arange(max(0, count - self.size + 2), count) % self.size
        found = np.searchsorted(self.order[held], order) - 1
        rows = np.full((len(order), len(self.tags)), np.nan)
        rows[found >= 0] = self.values[held[found[found >= 0]]]
        return rows


class _File(NamedTuple):
    path: Path
    writer: RowWriter
    places: list[int]
    """Of each of its columns, among the tags of all rings."""


@dataclass
class _Flight:
    config: Config
    rings: dict[str, Ring]
    scan: str
    """It has a row for each poll of this one."""
    alarms: list[str]
    next: int
    end: int
    began: float = field(default_factory=time.time)
    file: _File | None = None


class FlightRecorder:
    def __init__(self, folder: Path, config: Config, reporter: Reporter, speed: float) -> None:
        self._folder = folder
        self._reporter = reporter
        self._speed = speed
        self._rings: dict[str, Ring] = {}
        self._order = 0
        self._asked: deque[_Flight] = deque(maxlen=1000)
        self._open: dict[str, _Flight] = {}
        self._wake = threading.Event()
        self._closing = False
        self.configure(config)
        self.thread = threading.Thread(target=self._work, name="flights", daemon=True)
        self.thread.start()

    def configure(self, config: Config) -> None:
        """A scan that is unchanged keeps its history."""
        rings = {}
        for scan in config.scans:
            new, old = Ring(config, scan, self._speed), self._rings.get(scan)
            rings[scan] = (
                old if old and (old.tags, old.poll, old.size) == (new.tags, new.poll, new.size) else new
            )
        for scan, ring in self._rings.items():
            ring.retired = rings.get(scan) is not ring
        self._config, self._rings = config, rings

    def take(self, scan: str, times: Floats, polls: Floats) -> None:
        ring = self._rings[scan]
        for i in range(len(times)):
            at = ring.count % ring.size
            self._order += 1
            ring.values[at] = polls[i]
            ring.times[at] = times[i]
            ring.order[at] = self._order
            ring.count += 1

    def ring(self, scan: str) -> Ring:
        return self._rings[scan]

    def raised(self, alarm: str, tags: set[str]) -> None:
        """`tags` are those that the alarm depends on. The fastest of them sets the recording's rate."""
        config, settings = self._config, self._config.top.flight_recorder
        if not settings.before and not settings.after:
            return
        scans = {str(config.tags[tag].scan) for tag in tags} or set(config.scans)
        scan = min(sorted(scans), key=lambda name: config.scans[name].poll)
        ring = self._rings[scan]
        most = min(MOST_VALUES, settings.budget // 4 // _BYTES_PER_VALUE) // (len(config.tags) + 2)
        start = max(0, ring.count - 1 - min(math.ceil(settings.before / ring.poll), most))
        end = ring.count + math.ceil(settings.after / ring.poll)
        self._asked.append(_Flight(config, self._rings, scan, [alarm], start, end))
        self._wake.set()

    def close(self) -> None:
        self._closing = True
        self._wake.set()

    def _work(self) -> None:
        last = False
        while not last:
            self._wake.wait(_INTERVAL if self._open else None)
            self._wake.clear()
            last = self._closing
            try:
                for _ in range(len(self._asked)):
                    self._begin(self._asked.popleft())
                for flight in list(self._open.values()):
                    if last:
                        self._finish(flight)
                    else:
                        self._write(flight, last=False)
            except OSError as error:
                self._reporter.condition("flight recorder", error.strerror or str(error))
                for flight in self._open.values():
                    with suppress(OSError):
                        if flight.file:
                            flight.file.writer.close()
                self._open.clear()

    def _begin(self, flight: _Flight) -> None:
        if (earlier := self._open.get(flight.scan)) and (
            earlier.rings != flight.rings or earlier.end < flight.next
        ):
            self._finish(earlier)
        elif earlier:
            earlier.end = flight.end
            earlier.alarms += [alarm for alarm in flight.alarms if alarm not in earlier.alarms]
            return
        self._open[flight.scan] = flight

    def _finish(self, flight: _Flight) -> None:
        while flight.scan in self._open:
            self._write(flight, last=True)

    def _create(self, flight: _Flight) -> _File:
        config = flight.config
        columns: dict[str, int] = {}
        for i, tag in enumerate(tag for ring in flight.rings.values() for tag in ring.tags):
            if tag in config.sources or config.column(tag) not in columns:
                columns[config.column(tag)] = i
        self._folder.mkdir(exist_ok=True)
        stem = f"{time.strftime('%Y%m%dT%H%M%SZ', time.gmtime(flight.began))}-{flight.alarms[0][:100]}"
        path, number = self._folder / f"{stem}.csv", 1
        while path.exists():
            number += 1
            path = self._folder / f"{stem}-{number}.csv"
        writer = RowWriter(path, list(columns), flight.rings[flight.scan].poll)
        return _File(path, writer, list(columns.values()))

    def _write(self, flight: _Flight, last: bool) -> None:
        ring, budget = flight.rings[flight.scan], flight.config.top.flight_recorder.budget
        last |= any(other.retired for other in flight.rings.values())
        if flight.file is None:
            flight.file = self._create(flight)
        path, writer, places = flight.file
        step = max(1, min(_PIECE, budget // 1000) // len(places))
        stop = min(flight.end, ring.count)
        size = path.stat().st_size
        to_come = (stop - flight.next) * (len(places) + 2) * _BYTES_PER_VALUE
        self._make_room(budget - min(budget // 2, to_come))
        while flight.next < stop and size < 0.4 * budget:
            at = np.arange(flight.next, min(flight.next + step, stop)) % ring.size
            times, order = ring.times[at], ring.order[at]
            rows = np.hstack([r.values[at] if r is ring else r.as_of(order) for r in flight.rings.values()])
            if ring.count - flight.next >= ring.size:
                # The ring has come round while the disk stalled, so these are no longer the right rows.
                flight.end = stop = flight.next
                break
            writer.write(times, rows[:, places])
            writer.flush()
            flight.next += len(at)
            size = path.stat().st_size
        full = size >= 0.4 * budget
        done = flight.next >= (stop if last else flight.end)
        if done or full:
            writer.close()
            flight.file = None
            flight.began = time.time()
            # Alarms that keep coming go on in another file, so that the budget can drop this one.
            if done:
                del self._open[flight.scan]
            self._reporter.condition("flight recorder", "")
            self._reporter.tell(Entry("flight", some_of(flight.alarms), "saved", detail=str(path)))

    def _make_room(self, allowed: int) -> None:
        writing = {flight.file.path for flight in self._open.values() if flight.file}
        files = {}
        for path in self._folder.glob("*Z-*.csv"):
            with suppress(FileNotFoundError):
                files[path] = path.stat()
        total = sum(stat.st_size for stat in files.values())
        for path in sorted(files.keys() - writing, key=lambda path: files[path].st_mtime):
            if total > allowed:
                path.unlink(missing_ok=True)
                total -= files[path].st_size
