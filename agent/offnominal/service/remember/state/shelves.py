"""Alarms that are put aside for a time."""

import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass

from offnominal.engine import Engine
from offnominal.errors import UserError, suggestion
from offnominal.service.remember.history.journal import Entry
from offnominal.settings import format_duration

LONGEST = 30 * 86400


@dataclass(frozen=True)
class Shelf:
    until: float
    """On the wall clock."""
    reason: str


class Shelves:
    def __init__(self, engine: Engine, tell: Callable[[Entry], None]) -> None:
        self._engine, self._tell = engine, tell
        # On the monotonic clock, so that setting the wall clock back prolongs nothing.
        self._ends: dict[str, tuple[float, str]] = {}

    def listed(self) -> dict[str, Shelf]:
        offset = time.time() - time.monotonic()
        return {alarm: Shelf(end + offset, reason) for alarm, (end, reason) in self._ends.items()}

    def resume(self, engine: Engine, shelves: Mapping[str, Shelf]) -> None:
        """A shelf is an operator's decision about a name, so it outlasts changes to the alarm's settings."""
        self._engine, self._ends = engine, {}
        for alarm, shelf in shelves.items():
            if alarm in engine.config.alarms:
                self._put(alarm, min(shelf.until - time.time(), LONGEST), shelf.reason)
        self.expire()

    def shelve(self, alarm: str, seconds: float, reason: str, user: str) -> None:
        self._require(alarm)
        if not 0 < seconds <= LONGEST:
            raise UserError(
                f"--for: expected more than 0 and at most 30 d, found {format_duration(seconds)}."
            )
        self._put(alarm, seconds, reason)
        detail = f"for {format_duration(seconds)} by {user}"
        self._tell(Entry("shelf", alarm, "shelved", message=reason, detail=detail))

    def unshelve(self, alarm: str, user: str) -> None:
        self._require(alarm)
        if alarm not in self._ends:
            raise UserError(f"{alarm} is not shelved.")
        self._take(alarm, f"by {user}")

    def expire(self) -> None:
        for alarm in [alarm for alarm, (end, _) in self._ends.items() if end <= time.monotonic()]:
            self._take(alarm, "its time is up")

    def _require(self, alarm: str) -> None:
        if alarm not in (alarms := self._engine.config.alarms):
            raise UserError(f'"{alarm}" is not an alarm. {suggestion(alarm, alarms)}')

    def _put(self, alarm: str, seconds: float, reason: str) -> None:
        self._ends[alarm] = time.monotonic() + seconds, reason
        self._engine.shelve(alarm, True)

    def _take(self, alarm: str, why: str) -> None:
        del self._ends[alarm]
        self._engine.shelve(alarm, False)
        self._tell(Entry("shelf", alarm, "unshelved", detail=why))
