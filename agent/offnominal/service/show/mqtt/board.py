"""What is true now, as the scan loop leaves it for the publisher's thread."""

import threading
import time
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal

Value = str | float | int | bool | None

MOST_CHANGES = 20_000
_JITTER = 60.0
"""A time that falls back by more than this is a step of the clock, and is let through."""


@dataclass(frozen=True, slots=True)
class Reading:
    """The state of one alarm, one hint, or the agent itself."""

    section: Literal["alarms", "hints", "agent"]
    name: str
    fields: Mapping[str, Value]
    time: float


@dataclass(frozen=True, slots=True)
class Signal:
    name: str
    unit: str
    codes: Mapping[int, str] | None
    """What its values stand for, if it is no quantity."""

    def meaning(self, value: float | None) -> str | None:
        if value is None or self.codes is None:
            return None
        return self.codes.get(round(value), "")


@dataclass(frozen=True)
class Samples:
    signals: Sequence[Signal] = ()
    values: Sequence[float | None] = ()
    """None is unknown."""
    time: float = 0.0


@dataclass(frozen=True)
class News:
    readings: Sequence[Reading] = ()
    samples: Samples | None = None


class Board:
    """Every change of a reading is kept, so that a short alarm is seen. Of samples, only the last is."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._present: dict[tuple[str, str], Reading] = {}
        self._changes: list[Reading] = []
        self._samples = Samples()
        self._samples_are_new = False
        self._needs_birth = True
        self.posted_at = time.monotonic()

    def reset(self, readings: Iterable[Reading], samples: Samples) -> None:
        """The names themselves may have changed."""
        present: dict[tuple[str, str], Reading] = {(each.section, each.name): each for each in readings}
        with self._lock:
            self._present = present
            self._samples = samples
            self._needs_birth = True

    def post(self, readings: Iterable[Reading], samples: Samples | None = None) -> None:
        with self._lock:
            self.posted_at = time.monotonic()
            for reading in readings:
                self._note(reading)
            if samples is not None:
                self._samples = samples
                self._samples_are_new = True

    def everything(self) -> News:
        with self._lock:
            self._changes = []
            self._samples_are_new = False
            self._needs_birth = False
            return News(list(self._present.values()), self._samples)

    def changes(self) -> News | None:
        """None if `everything` has to be sent instead."""
        with self._lock:
            if self._needs_birth:
                return None
            news = News(self._changes, self._samples if self._samples_are_new else None)
            self._changes = []
            self._samples_are_new = False
            return news

    def _note(self, reading: Reading) -> None:
        key = reading.section, reading.name
        before = self._present.get(key)
        if before is None or reading.fields == before.fields:
            return
        # An event has the time of its poll. A receiver may drop a value that is older than the one it holds.
        if before.time - _JITTER < reading.time <= before.time:
            reading = replace(reading, time=before.time + 0.001)
        self._present[key] = reading
        if len(self._changes) >= MOST_CHANGES:
            self._needs_birth = True
        if not self._needs_birth:
            self._changes.append(reading)
