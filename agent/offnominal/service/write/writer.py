"""Carries out what the guard decides: a task for each link, and one that keeps the ledger."""

import asyncio
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import numpy as np

from offnominal.config import Config
from offnominal.connections.base import Link
from offnominal.engine import Engine
from offnominal.service.stop import in_thread
from offnominal.service.write.duties import Notice, RetiredFlag
from offnominal.service.write.guard import Guard, Signals
from offnominal.service.write.ledger import Ledger
from offnominal.service.write.places import AddressMap, Duty
from offnominal.service.write.slots import NUMBER_INTERVAL, RETRY, TEXT_INTERVAL, Slot, TextSlot
from offnominal.service.write.texts import text_for
from offnominal_kernels import Floats

_GLANCE = 0.005


@dataclass(eq=False)
class _Channel:
    link: Link
    own: bool
    """Whether the link exists only to lower old flags, so that nobody else maintains it."""
    wake: asyncio.Event = field(default_factory=asyncio.Event)
    tasks: list[asyncio.Task[None]] = field(default_factory=list)


class Writer:
    def __init__(self, engine: Engine, links: Mapping[str, Link]) -> None:
        self.guard = Guard()
        self.listeners: list[Callable[[Notice], None]] = []
        self.on_ledger: list[Callable[[str], None]] = []
        """Told after each save why it failed, or nothing if it did not."""
        self.on_own_link: list[Callable[[Link], None]] = []
        """Told of a link that is made to lower old flags, before it connects."""
        self._ledger: Ledger | None = None
        self._channels: dict[str, _Channel] = {}
        self._tasks: asyncio.TaskGroup | None = None
        self._unsaved, self._saving = asyncio.Event(), False
        self._numbers_at, self._numbers_waiting, self._texts_at = 0.0, False, 0.0
        self.configure(engine, links)

    def resume(self, folder: Path) -> list[str]:
        """Take over the duties of the last run, and return what was damaged. It comes before `run`."""
        self._ledger = Ledger(folder)
        found = self._ledger.read()
        self.guard.duties.inherit(found.duties)
        if not found.complete:
            for flag in self.guard.flags:
                self.guard.duties.take_on(Duty(flag.flag, ""))
        self.configure(self._engine, self._links)
        return found.damage

    def configure(self, engine: Engine, links: Mapping[str, Link]) -> None:
        self._engine, self._links, self._addresses = engine, links, AddressMap(engine.config)
        self.guard.configure(self._addresses, Signals(engine.latest, engine.columns))
        signals = [slot for slot in self.guard.slots if slot is not self.guard.heartbeat]
        self._alarm_slots = [s for s in signals if s.output.section == "alarms" and not s.output.is_flag]
        self._alarms = np.array([slot.column for slot in self._alarm_slots], dtype=np.int64)
        self._columns = np.array(sorted({slot.column for slot in signals}), dtype=np.int64)
        self._seen_alarms = engine.latest.take(self._alarms)
        self._seen_known = self._seen_values = b""
        self._texts = [slot for slot in signals if isinstance(slot, TextSlot)]
        self._word_texts(time.monotonic())
        self._stir()

    async def run(self) -> None:
        try:
            async with asyncio.TaskGroup() as self._tasks:
                self._stir()
                await self._keep_ledger()
        finally:
            self._tasks = None

    def update(self, now: float) -> None:
        """Called after every sample, so it does no more than see whether anything has changed."""
        if not self.guard.slots:
            return
        values = self._engine.latest.take(self._columns)
        if (seen := values.tobytes()) != self._seen_values:
            self._seen_values = seen
            self._values_changed(values, now)
        if self._texts and now >= self._texts_at:
            self._word_texts(now)
            self._wake_all()

    def _values_changed(self, values: Floats, now: float) -> None:
        known, alarms = np.isfinite(values).tobytes(), self._engine.latest.take(self._alarms)
        before, self._seen_alarms = self._seen_alarms, alarms
        if known != self._seen_known:
            self._seen_known = known
            self.guard.sampled()
            self._word_texts(now)
            self._stir()
        elif alarms.tobytes() != before.tobytes():
            self._word_texts(now)
            changed = np.flatnonzero((alarms == 1) != (before == 1))
            self.guard.alarms_changed([self._alarm_slots[i] for i in changed], now)
            self._wake_all()
        elif not self._numbers_waiting:
            self._numbers_waiting = True
            if now >= self._numbers_at:
                self._numbers_moved(now)
            else:
                asyncio.get_running_loop().call_at(self._numbers_at, self._numbers_moved, self._numbers_at)

    def beat(self, now: float) -> None:
        self.guard.beat(now)
        self._tell()
        if self.guard.heartbeat and (channel := self._channels.get(self.guard.heartbeat.line.name)):
            channel.wake.set()

    def forget(self, label: str, user: str) -> list[str]:
        places = self.guard.forget(label, user)
        self._stir()
        return places

    def link_problem(self, slot: Slot) -> str:
        channel = self._channels.get(slot.line.name)
        return channel.link.problem if channel else ""

    async def make_way(self, config: Config, links: Mapping[str, Link], patience: float) -> None:
        """Before a reload, take back what it ends. It waits for as long as that makes headway."""
        kept = [name for name, link in self._links.items() if links.get(name) is link]
        self.guard.withdraw(self.guard.ended_by(AddressMap(config), kept))
        self._stir()
        while left := self.guard.still_to_withdraw(time.monotonic()):
            if not await _within(patience, partial(self._fewer_left_than, left)):
                return

    async def stop(self, patience: float) -> None:
        """Lower every flag. Those that are not confirmed in time stay in the ledger."""
        self.guard.withdraw(self.guard.slots)
        self._stir()
        await _within(patience, partial(self._fewer_left_than, 1))
        await self.saved(patience / 5)

    async def saved(self, patience: float) -> bool:
        return await _within(patience, lambda: not self._saving and not self.guard.duties.unsaved)

    def _fewer_left_than(self, count: int) -> bool:
        return self._tasks is None or self.guard.still_to_withdraw(time.monotonic()) < count

    def _numbers_moved(self, now: float) -> None:
        self._numbers_at, self._numbers_waiting = now + NUMBER_INTERVAL, False
        self._wake_all()

    def _word_texts(self, now: float) -> None:
        self._texts_at = now + TEXT_INTERVAL
        for slot in self._texts:
            slot.text = text_for(slot.output, self._engine)
            self._texts_at = min(self._texts_at, now + slot.interval)

    def _stir(self) -> None:
        """The guard has been told of something that may concern every task."""
        self._tell()
        if self._tasks is not None:
            self._adjust_channels(self._tasks)
            self._wake_all()

    def _tell(self) -> None:
        if self.guard.duties.unsaved and self._tasks is not None:
            self._unsaved.set()
        for notice in self.guard.notices:
            for listener in self.listeners:
                listener(notice)
        self.guard.notices.clear()

    def _wake_all(self) -> None:
        for channel in self._channels.values():
            channel.wake.set()

    def _adjust_channels(self, tasks: asyncio.TaskGroup) -> None:
        retired = self.guard.duties.retired.values() if self.guard.live else []
        own = {flag.line.name: flag for flag in retired if flag.line.name not in self._links}
        for name, channel in list(self._channels.items()):
            if not (name in own if channel.own else self._links.get(name) is channel.link):
                self._close(name)
        for name, link in self._links.items():
            if name not in self._channels:
                self._open(name, _Channel(link, own=False), tasks)
        for name, flag in own.items():
            if name not in self._channels:
                self._open(name, _Channel(self._own_link(flag), own=True), tasks)

    def _own_link(self, flag: RetiredFlag) -> Link:
        link = flag.connection.link(flag.place.source.connection_name)
        for listener in self.on_own_link:
            listener(link)
        return link

    def _open(self, name: str, channel: _Channel, tasks: asyncio.TaskGroup) -> None:
        link, self._channels[name] = channel.link, channel
        link.listeners.append(self._link_changed)
        self.guard.link_changed(name, link.connected, link.server)
        channel.tasks.append(tasks.create_task(self._serve(name, channel)))
        if channel.own:
            channel.tasks.append(tasks.create_task(link.maintain()))

    def _close(self, name: str) -> None:
        channel = self._channels.pop(name)
        channel.link.listeners.remove(self._link_changed)
        for task in channel.tasks:
            task.cancel()
        self.guard.link_changed(name, connected=False)

    def _link_changed(self, link: Link) -> None:
        for name, channel in self._channels.items():
            if channel.link is link:
                self.guard.link_changed(name, link.connected, link.server)
        self._tell()
        self._wake_all()

    async def _serve(self, name: str, channel: _Channel) -> None:
        guard, link = self.guard, channel.link
        range_known_for: object = None
        while True:
            beat = guard.heartbeat
            if beat and beat.line.name == name and beat.output.limits and link.connected:
                # Only the server may know the heartbeat's type, and a download may change that.
                situation = beat, link.session, beat.failures
                if situation != range_known_for:
                    beat.highest = await link.counts_to(beat.output.target.address, beat.output.limits[1])
                    range_known_for = situation
                    continue
            channel.wake.clear()
            if batch := guard.next_writes(name, time.monotonic(), link.writes_at_once):
                values = [(slot.output.target.address, value) for slot, value in batch]
                results = await link.write(values, [slot.output.limits for slot, _ in batch])
                guard.written(batch, results, time.monotonic())
                self._after_writes(name)
                # A write that fails at once would not let other tasks run.
                await asyncio.sleep(0)
            else:
                if guard.notices:
                    self._stir()
                agenda = guard.agenda(name)
                with suppress(TimeoutError):
                    async with asyncio.timeout_at(agenda.next_due if agenda and link.connected else None):
                        await channel.wake.wait()

    def _after_writes(self, name: str) -> None:
        agenda = self.guard.agenda(name)
        if agenda is None or agenda.is_done:
            self._stir()
        else:
            self._tell()

    async def _keep_ledger(self) -> None:
        duties = self.guard.duties
        while True:
            await self._unsaved.wait()
            self._unsaved.clear()
            owed, problem, self._saving = duties.begin_saving(), "", True
            try:
                if self._ledger:
                    await in_thread(partial(self._ledger.write, owed, list(self._addresses.flags.values())))
                duties.saved(owed)
            except OSError as error:
                problem = f"{error.strerror or error}. A flag that is not recorded stays down"
            for listener in self.on_ledger:
                listener(problem)
            if problem:
                await asyncio.sleep(RETRY)
                self._unsaved.set()
            else:
                self._saving = False
                self._wake_all()


async def _within(seconds: float, condition: Callable[[], bool]) -> bool:
    end = time.monotonic() + seconds
    while not (met := condition()) and time.monotonic() < end:
        await asyncio.sleep(_GLANCE)
    return met
