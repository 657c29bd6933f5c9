"""What each kind of output should hold, and from when it may be written."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

from offnominal.config import Output
from offnominal.connections.base import Gone, Value
from offnominal.service.write.places import Duty, Flag, Place
from offnominal_kernels import Floats

RETRY = 1.0
"""Seconds from a failed write to the next try."""
NUMBER_INTERVAL, TEXT_INTERVAL = 0.1, 1.0
"""The least time between writes of a moving number or a changing text, where the output names none."""
GONE_AFTER = 3
"""How many times running a server has to say that an address does not exist."""
GONE_AFTER_ALONE = 30
"""The same, while nothing shows that the server is not hiding all its addresses, as in a download."""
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


class ValueSlot(Slot):
    """An alarm, a hint or a published signal. It is left alone while unknown."""

    flag: "FlagSlot | None" = None

    @property
    def interval(self) -> float:
        given = self.output.target.options.min_interval
        if given is not None:
            return given
        return 0.0 if self.output.section == "alarms" else NUMBER_INTERVAL

    def due(self, now: float) -> Due | None:
        if self.blocked or self.withdrawn or not self.known:
            return None
        if self._differs_from(self.sent):
            stage = Stage.ALARM if self.output.section == "alarms" else Stage.ROUTINE
            return self._change(self.present, stage, self.interval)
        refresh = self.output.target.options.refresh
        at = self.sent_at + refresh
        if self.flag and self.flag.sent == 1 and self.sent_at < self.flag.refresh_at:
            # The flag is rewritten only behind its value, which so has to keep step with it.
            at = min(at, max(self.flag.refresh_at, self.flag.value_sent_at + refresh))
        return self._rewrite(self.present, at)

    def is_as_of(self, moment: float) -> bool:
        """Whether the server holds the value of that moment or later, within the deadband and interval."""
        if self.sent is None:
            return False
        if self.sent_at + self.interval >= moment:
            return True
        return not self._differs_from(self.sent) and (
            self.sending is None or not self._differs_from(self.sending)
        )

    def is_held_back(self, now: float) -> bool:
        """Whether it has yet to be written, and `min_interval` does not allow that."""
        given = self.output.target.options.min_interval or 0.0
        return self.sent is None and self.sending is None and now < self.tried_at + given

    def _differs_from(self, written: Value | None) -> bool:
        return (
            not isinstance(written, float)
            or abs(self.present - written) > self.output.target.options.deadband
        )


class FlagSlot(Slot):
    """A validity flag. It counts as up unless it is known not to be."""

    def __init__(
        self, output: Output, flag: Flag, line: Line, is_recorded: Callable[[Duty], bool | None]
    ) -> None:
        """`is_recorded` says whether a duty is on disk, and gives None if there is no such duty."""
        super().__init__(output, flag.place, line)
        self.flag, self._is_recorded = flag, is_recorded
        self.value: ValueSlot | None = None
        self.down = False
        """Confirmed as false, and not raised since. That outlasts a lost link, but not a new session."""
        self.value_sent_at = AT_ONCE
        """When its value had last been written, at the flag's last write."""
        self.gone = False
        self._times_missing, self._missing_since = 0, AT_ONCE

    @property
    def duty(self) -> Duty:
        return Duty(self.flag, self.line.server)

    @property
    def refresh_at(self) -> float:
        return self.value_sent_at + self.output.target.options.refresh

    def identity(self) -> tuple[object, ...]:
        return *super().identity(), self.flag

    def is_backed(self) -> bool:
        """Whether the agent stands behind the value, and the server has confirmed it since that began."""
        if self.withdrawn or self.blocked or not self.known:
            return False
        return self.value is None or self.value.sent is not None

    def misleads(self) -> bool:
        """Whether it may be up without backing."""
        return not (self.down or self.gone or self.is_backed())

    def is_stuck(self) -> bool:
        """Whether it misleads, and its lowering is not merely on its way."""
        return self.misleads() and (bool(self.problem) or not self.line.connected)

    def due(self, now: float) -> Due | None:
        options = self.output.target.options
        if self._has_to_be_down(now):
            if self.sent != 0:
                return Due(0.0, self.retry_at, Stage.LOWERING)
            return None if self.withdrawn else self._rewrite(0.0, self.sent_at + options.refresh)
        if not self.is_backed() or not self._is_recorded(self.duty):
            # Its value, or the record of the duty, is on its way.
            return None
        if self.sent != 1:
            return self._change(1.0, Stage.RAISING, options.min_interval or 0.0)
        if self.value is None:
            return self._rewrite(1.0, self.sent_at + options.refresh)
        # A PLC that has forgotten the flag has forgotten the value too, so that goes first.
        if self.value.sent_at >= self.refresh_at:
            return self._rewrite(1.0, AT_ONCE)
        return None

    def _has_to_be_down(self, now: float) -> bool:
        # A new flag, or one whose write has failed, has to show that it can be lowered before it may rise.
        if self.withdrawn or self.blocked or not self.known or self.problem:
            return True
        if self._is_recorded(self.duty) is None:
            return True
        if (value := self.value) is None:
            return False
        return bool(value.problem) or value.blocked or not value.line.connected or value.is_held_back(now)

    def session_changed(self) -> None:
        super().session_changed()
        if self.line.connected:
            # The server may have come back with old memory, or be another of a pair.
            self.down = False
            self.may_exist()

    def may_exist(self) -> None:
        self.gone, self._times_missing = False, 0

    def begin(self, value: Value, now: float) -> None:
        super().begin(value, now)
        if value:
            self.down = False
        if self.value:
            self.value_sent_at = self.value.sent_at

    def end(self, problem: str, now: float) -> None:
        recovered, was_rising = self.problem and not problem, self.sending == 1
        super().end(problem, now)
        if isinstance(problem, Gone):
            self._found_missing(now)
        else:
            self.may_exist()
        if self.sent == 0:
            self.down = True
        if was_rising:
            self.retry_at = AT_ONCE
        if recovered and self.value:
            # A PLC that has refused writes for a while may have been restarting.
            self.value.void()

    def _found_missing(self, now: float) -> None:
        if not self._times_missing:
            self._missing_since = now
        self._times_missing += 1
        # A heartbeat on the same server is its own test: in a download it would fail too.
        others_exist = self.line.has_heartbeat or self.line.confirmed_at > self._missing_since
        self.gone = self._times_missing >= (GONE_AFTER if others_exist else GONE_AFTER_ALONE)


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
