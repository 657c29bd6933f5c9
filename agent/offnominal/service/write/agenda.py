"""The order of the writes on one link. It holds slots and never values, so nothing in it can be stale."""

from collections import deque
from collections.abc import Callable, Iterable

from offnominal.connections.base import Value
from offnominal.service.write.slots import AT_ONCE, RETRY, BeatSlot, Slot, Stage

Batch = list[tuple[Slot, Value]]

GATHERING = 0.05
"""A refresh is put off by this share of its period, so that one plan serves all that fall due meanwhile."""


class Agenda:
    def __init__(self, slots: Iterable[Slot]) -> None:
        self.slots = list(slots)
        self.next_due = AT_ONCE
        """When to ask again, if nothing happens before."""
        self._waiting: deque[Slot] = deque()
        self._planned_at = AT_ONCE

    @property
    def is_done(self) -> bool:
        return not self._waiting

    def discard(self) -> None:
        """Something may have to go ahead of what was planned."""
        self._waiting.clear()
        self._planned_at = AT_ONCE

    def hurry(self, slot: Slot, now: float) -> None:
        """Put one slot in its place. With thousands of outputs, to plan anew would delay an alarm."""
        if (due := slot.due(now)) is None:
            return
        if slot in self._waiting:
            self._waiting.remove(slot)
        position = 0
        for other in self._waiting:
            if (other_due := other.due(now)) and other_due.stage > due.stage:
                break
            position += 1
        self._waiting.insert(position, slot)

    def take(self, now: float, most: int, may_beat: Callable[[], bool]) -> Batch:
        """The next writes, all of one stage. The heartbeat goes alone."""
        if now < self._planned_at + RETRY and (batch := self._take_planned(now, most, may_beat)):
            return batch
        self._plan(now)
        return self._take_planned(now, most, may_beat)

    def _plan(self, now: float) -> None:
        """Within a stage, what has been due longest goes first, so that a slow link starves nothing."""
        turns: list[tuple[Stage, float, int]] = []
        self._planned_at, self.next_due = now, now + RETRY
        for position, slot in enumerate(self.slots):
            if (due := slot.due(now)) is None:
                continue
            if due.at <= now:
                turns.append((due.stage, due.at + due.may_wait, position))
            else:
                self.next_due = min(self.next_due, due.at + GATHERING * due.may_wait)
        self._waiting = deque(self.slots[position] for _, _, position in sorted(turns))

    def _take_planned(self, now: float, most: int, may_beat: Callable[[], bool]) -> Batch:
        batch: Batch = []
        stage = None
        while self._waiting and len(batch) < most:
            slot = self._waiting[0]
            due, is_beat = slot.due(now), isinstance(slot, BeatSlot)
            if due is None or due.at > now:
                self._waiting.popleft()
                continue
            if batch and (due.stage != stage or is_beat):
                break
            self._waiting.popleft()
            if not is_beat:
                batch.append((slot, due.value))
                stage = due.stage
            elif may_beat():
                return [(slot, due.value)]
        return batch
