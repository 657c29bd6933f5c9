"""The one door to the plant. It writes the present state of the configured outputs, and nothing else."""

import asyncio
import math
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from offnominal.config import Config, Output
from offnominal.connections.base import Link
from offnominal_kernels import Floats

REFRESH = 10.0
"""Seconds between rewrites of what has not changed, which a restarted PLC has forgotten."""
RETRY = 1.0
ANALOGUE_INTERVAL = 0.1
"""A moving number is written no more often than this. Alarms and flags go at once."""
_PORTION = 8


@dataclass(eq=False)
class Slot:
    output: Output
    link: Link
    column: int
    """In the engine's latest values; -1 for the heartbeat."""
    partner: "Slot | None" = None
    """A flag's value, or a value's flag."""
    sent: float | None = None
    """What the server has confirmed in this session."""
    sent_at: float = 0.0
    due_at: float = 0.0
    """When it is written even if unchanged. After a failure, nothing is tried before then."""
    problem: str = ""
    writes: int = 0
    failures: int = 0


class Guard:
    def __init__(
        self, config: Config, links: Mapping[str, Link], columns: Mapping[str, int], latest: Floats
    ) -> None:
        self._latest, self._beats, self._stopping = latest, 0, False
        self.listeners: list[Callable[[Slot], None]] = []
        """Called when an output starts to fail, fails in a new way, or works again."""
        # In shadow mode there is no slot, and so nothing that could be written.
        self.slots = [
            Slot(o, links[o.target.connection], -1 if o.section == "heartbeat" else columns[o.column])
            for o in (config.outputs if config.live else [])
        ]
        values = {(s.output.section, s.output.name): s for s in self.slots if not s.output.is_flag}
        self._by_link: dict[Link, list[Slot]] = {}
        for slot in self.slots:
            self._by_link.setdefault(slot.link, []).append(slot)
            if slot.output.is_flag and (value := values.get((slot.output.section, slot.output.name))):
                slot.partner, value.partner = value, slot
        self._wake = {link: asyncio.Event() for link in self._by_link}
        for link in self._by_link:
            link.listeners.append(self._link_changed)
        used = {slot.column: slot.output.section == "alarms" for slot in self.slots if slot.column >= 0}
        self._alarms = np.array([column for column, is_alarm in used.items() if is_alarm], dtype=np.int64)
        self._numbers = np.array(
            [column for column, is_alarm in used.items() if not is_alarm], dtype=np.int64
        )
        self._seen_states = self._seen_numbers = b""
        self._numbers_at, self._numbers_waiting = 0.0, False
        self._highest = 1.0
        self._spared: Collection[Slot] = ()

    def update(self, now: float) -> None:
        """Called after every sample, so it does no more than see whether anything has changed."""
        if not self.slots:
            return
        numbers = self._latest.take(self._numbers)
        states = self._latest.take(self._alarms).tobytes() + np.isnan(numbers).tobytes()
        if states != self._seen_states:
            self._seen_states = states
            self._wake_all()
        if not self._numbers_waiting and numbers.tobytes() != self._seen_numbers:
            self._numbers_waiting = True
            if now >= self._numbers_at:
                self._numbers_moved(now)
            else:
                asyncio.get_running_loop().call_at(self._numbers_at, self._numbers_moved, self._numbers_at)

    def beat(self) -> None:
        self._beats += 1
        for slot in self.slots[-1:]:
            self._wake[slot.link].set()

    async def run(self) -> None:
        """Ends after `stop`, once the flags are down."""
        async with asyncio.TaskGroup() as tasks:
            for link in self._by_link:
                tasks.create_task(self._serve(link))

    def stop(self, spared: Collection[Slot] = ()) -> None:
        """The `spared` flags are left up, for a guard that follows this one."""
        self._stopping, self._spared = True, spared
        self._wake_all()

    def follow(self, old: "Guard") -> None:
        """Take over from a guard that has stopped, after a reload."""
        self._beats, self.listeners = old._beats, old.listeners
        before = {slot.output.label: slot for slot in old.slots}
        for slot in self.slots:
            if was := before.get(slot.output.label):
                slot.writes, slot.failures = was.writes, was.failures
                if was.link is slot.link and was.output.target == slot.output.target:
                    slot.problem = was.problem
        for link in old._by_link:
            link.listeners.remove(old._link_changed)

    def _numbers_moved(self, now: float) -> None:
        self._seen_numbers = self._latest.take(self._numbers).tobytes()
        self._numbers_at, self._numbers_waiting = now + ANALOGUE_INTERVAL, False
        self._wake_all()

    def _wake_all(self) -> None:
        for event in self._wake.values():
            event.set()

    def _link_changed(self, link: Link) -> None:
        for slot in self._by_link[link]:
            slot.sent, slot.due_at = None, 0.0
        self._wake_all()

    def _wanted(self, slot: Slot) -> float | None:
        """What the output should hold now. None leaves it alone."""
        if self._stopping:
            return 0.0 if slot.output.is_flag and slot not in self._spared else None
        if slot.column < 0:
            return self._beats % (self._highest + 1) if self._beats else None
        value = float(self._latest[slot.column])
        if not slot.output.is_flag:
            if not math.isfinite(value):
                # Once it is known again it has to be written before its flag may rise.
                slot.sent = None
                return None
            return value
        other = slot.partner
        if not math.isfinite(value) or (other and (other.problem or not other.link.connected)):
            return 0.0
        return 1.0 if other is None or other.sent is not None else None

    async def _serve(self, link: Link) -> None:
        loop, wake, slots = asyncio.get_running_loop(), self._wake[link], self._by_link[link]
        flags = [slot for slot in slots if slot.output.is_flag]
        values = [slot for slot in slots if not slot.output.is_flag]
        while True:
            wake.clear()
            last_round = self._stopping
            await self._write(link, flags, lowering=True)
            if (beat := slots[-1]).column < 0 and beat.sent is None and beat.output.limits and not last_round:
                self._highest = await link.counts_to(beat.output.target.address, beat.output.limits[1])
            await self._write(link, values)
            await self._write(link, flags)
            if last_round:
                return
            if wake.is_set():
                # Waiting on an event that is set would not let the other links' tasks run.
                await asyncio.sleep(0)
            with suppress(TimeoutError):
                async with asyncio.timeout_at(loop.time() + RETRY):
                    await wake.wait()

    def _due(self, link: Link, slots: list[Slot], lowering: bool, now: float) -> list[tuple[Slot, float]]:
        """What has changed, and a portion of the rewrites: all at once would hold up the next alarm."""
        batch, rewrites = [], max(_PORTION, len(slots) // _PORTION)
        for slot in slots:
            value = self._wanted(slot)
            if value is None or (lowering and value):
                continue
            if self._stopping:
                batch += [(slot, value)] * lowering
            elif value != slot.sent:
                batch += [(slot, value)] * (now >= slot.due_at or not slot.problem)
            elif now < slot.due_at:
                continue
            elif value and slot.output.is_flag and slot.partner and slot.partner.sent_at < slot.due_at:
                # A PLC that has forgotten the flag has forgotten the value too, so that goes first.
                if slot.partner.due_at:
                    slot.partner.due_at = 0.0
                    self._wake[slot.partner.link].set()
            elif rewrites:
                batch.append((slot, value))
                rewrites -= 1
            else:
                self._wake[link].set()
        return batch

    async def _write(self, link: Link, slots: list[Slot], lowering: bool = False) -> None:
        now, session = asyncio.get_running_loop().time(), link.session
        batch = []
        for slot, value in self._due(link, slots, lowering, now) if link.connected else ():
            limits = slot.output.limits
            if limits and not limits[0] <= value <= limits[1]:
                self._settle(slot, value, f"{value:g} is outside its limits", now)
            else:
                batch.append((slot, value))
        if batch:
            results = await link.write(
                [(slot.output.target.address, value) for slot, value in batch],
                [slot.output.limits for slot, _ in batch],
            )
            for (slot, value), problem in zip(batch, results, strict=True):
                self._settle(slot, value, problem or "", now)
            if link.session != session or not link.connected:
                self._link_changed(link)

    def _settle(self, slot: Slot, value: float, problem: str, now: float) -> None:
        news, first = problem != slot.problem, slot.sent is None
        slot.sent, slot.problem = None if problem else value, problem
        slot.sent_at, slot.due_at = now, now + (RETRY if problem else REFRESH)
        slot.writes += not problem
        slot.failures += bool(problem)
        if slot.partner and (news or first or now >= slot.partner.due_at):
            self._wake[slot.partner.link].set()
        for listener in self.listeners if news else ():
            listener(slot)
