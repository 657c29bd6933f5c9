"""A value and the flag that vouches for it: when each is written, and when the flag may be true."""

from collections.abc import Callable

from offnominal.config import Output
from offnominal.connections.base import Gone, Value
from offnominal.service.write.places import Duty, Flag
from offnominal.service.write.slots import AT_ONCE, NUMBER_INTERVAL, Due, Line, Slot, Stage

GONE_AFTER = 3
"""How many times running a server has to say that an address does not exist."""
GONE_AFTER_ALONE = 30
"""The same, while nothing shows that the server is not hiding all its addresses, as in a download."""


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
        if not self.is_backed() or (self.sent != 1 and not self._is_recorded(self.duty)):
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
        if self.sent != 1 and self._is_recorded(self.duty) is None:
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
