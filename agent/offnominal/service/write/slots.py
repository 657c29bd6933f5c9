"""What is known of an output, and the rules for texts and the heartbeat. `validity.py` has the others."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

from offnominal.config import Output
from offnominal.connections.base import Value
from offnominal.service.write.places import Place
from offnominal_kernels import Floats

RETRY = 1.0
"""Seconds from a failed write to the next try."""
NUMBER_INTERVAL, TEXT_INTERVAL = 0.1, 1.0
"""The least time between writes of a moving number or a changing text, where the output names none."""
AT_ONCE = -math.inf

Latest = Floats | Sequence[float]
"""The engine's latest value of each column."""


class Stage(IntEnum):
    """What is due on a link goes in this order."""

    LOWERING = 0
    RAISING = 1
    MESSAGE = 2
    """Ahead of its alarm, so that a DCS that logs the alarm finds the text."""
    ALARM = 3
    ROUTINE = 4


class Due(NamedTuple):
    value: Value
    at: float
    stage: Stage
    may_wait: float = 0.0
    """For how long, on a busy link, it lets others of its stage go first."""


@dataclass(eq=False)
class Line:
    """What is known of a link."""

    name: str
    connected: bool = False
    server: str = ""
    has_heartbeat: bool = False
    confirmed_at: float = AT_ONCE
    """When a write on it last succeeded."""


class Slot(ABC):
    """An output, and what is known of its address."""

    def __init__(self, output: Output, place: Place, line: Line) -> None:
        self.output, self.place, self.line = output, place, line
        self.latest: Latest = ()
        self.column = 0
        self.sent: Value | None = None
        """What the server has confirmed in this session, while that still counts."""
        self.sending: Value | None = None
        """What is on its way, while that still counts."""
        self.sent_at = self.tried_at = self.retry_at = AT_ONCE
        self.problem = ""
        self.writes = self.failures = 0
        self.blocked = False
        """Whether an old flag that may be up still lays claim to its address."""
        self.withdrawn = False
        """Whether the agent is giving it up."""

    @abstractmethod
    def due(self, now: float) -> Due | None:
        """The next write as things stand. None leaves the address alone."""

    def identity(self) -> tuple[object, ...]:
        """Equal for two slots if what was confirmed for one holds for the other."""
        return self.line, self.place, self.output.target.address, self.output.limits

    @property
    def present(self) -> float:
        return float(self.latest[self.column])

    @property
    def known(self) -> bool:
        return math.isfinite(self.latest[self.column])

    def void(self) -> None:
        """What has been written so far no longer counts."""
        self.sent = self.sending = None

    def session_changed(self) -> None:
        self.void()
        self.retry_at = AT_ONCE

    def begin(self, value: Value, now: float) -> None:
        self.sending, self.tried_at = value, now

    def end(self, problem: str, now: float) -> None:
        self.problem = problem
        if problem:
            self.failures += 1
            self.sent, self.retry_at = None, now + RETRY
        else:
            self.writes += 1
            self.line.confirmed_at = now
            self.sent, self.sent_at = self.sending, self.tried_at
        self.sending = None

    def _change(self, value: Value, stage: Stage, interval: float) -> Due:
        return Due(value, max(self.retry_at, self.tried_at + interval), stage)

    def _rewrite(self, value: Value, at: float) -> Due:
        options = self.output.target.options
        earliest = self.tried_at + (options.min_interval or 0.0)
        return Due(value, max(at, earliest), Stage.ROUTINE, may_wait=options.refresh)


class TextSlot(Slot):
    """The message and explanation of an alarm or a hint. No flag vouches for it."""

    text = ""

    @property
    def interval(self) -> float:
        given = self.output.target.options.min_interval
        return TEXT_INTERVAL if given is None else given

    def due(self, now: float) -> Due | None:
        options = self.output.target.options
        if self.blocked:
            return None
        if self.withdrawn:
            return None if self.sent == "" else Due("", self.retry_at, Stage.MESSAGE)
        if self.text == self.sent:
            return self._rewrite(self.text, self.sent_at + options.refresh)
        if self.text and self.sent:
            return self._change(self.text, Stage.ROUTINE, self.interval)
        return self._change(self.text, Stage.MESSAGE, options.min_interval or 0.0)


class BeatSlot(Slot):
    """The heartbeat. Whether a beat that is due may go out is for the guard to say."""

    count = 0
    highest = 1.0
    counted_at: float | None = None
    """When the beat that waits was counted."""

    def due(self, now: float) -> Due | None:
        if self.counted_at is None or self.withdrawn or self.blocked:
            return None
        value = self.count % (self.highest + 1)
        if value == self.sent:
            # Beats have been skipped, and this one would not show as a change.
            value = (value + 1) % (self.highest + 1)
        return Due(value, max(self.counted_at, self.retry_at), Stage.ROUTINE)

    def begin(self, value: Value, now: float) -> None:
        super().begin(value, now)
        self.counted_at = None

    def end(self, problem: str, now: float) -> None:
        super().end(problem, now)
        if problem and self.counted_at is None:
            self.counted_at = now
