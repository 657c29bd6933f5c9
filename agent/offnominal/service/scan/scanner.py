"""Polls one scan's tags at its rate, and hands on exactly one row for every tick, in order."""

import asyncio
import math
import time
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from offnominal.config import Config
from offnominal.connections.base import Link, Reader
from offnominal.service.scan.ticker import Clock, Ticker
from offnominal_kernels import Floats, Ints

Take = Callable[[str, Floats, Floats], None]
"""Gets a scan's name, times and rows. The arrays are reused afterwards."""

LEAST_PATIENCE = 0.05
SECOND_THOUGHTS = 2.0
"""Seconds that a link may take to find itself down, once its reads fail at once."""


@dataclass
class Timing:
    ticks: int = 0
    missed: int = 0
    """Ticks at which nothing could be asked, because the agent or every connection was still busy."""
    late_reads: int = 0
    """Answers that came too late to be used."""
    cycle: float = 0.0
    """Seconds from the last completed tick to the end of its work."""
    longest_cycle: float = 0.0
    completed_at: float = 0.0
    """On the monotonic clock."""


@dataclass
class _Cycle:
    row: Floats
    tick: int = 0
    waiting: set["_Source"] = field(default_factory=set)
    open: bool = True
    asked: bool = False


@dataclass(eq=False)
class _Source:
    link: Link
    reader: Reader
    columns: Ints
    request: "asyncio.Future[tuple[_Cycle, int]] | None" = None
    """Set while it is idle."""
    behind: _Cycle | None = None
    """The present cycle, where that found it busy. It may still join it, until the next tick."""
    late: bool = False
    """Its last answer was late. No row waits for it until it has been on time again."""
    states: Mapping[int, str] | None = None
    """Those of its reader that the scanner has taken note of."""
    giving: bool = False
    """Its last read gave some value."""
    silent_until: float = 0.0
    """Its values have stopped coming. Until this time, the link may be dead and not know it yet."""


def _note_answer(source: _Source, values: Floats, took: float) -> None:
    giving = not math.isnan(values[0]) or not np.isnan(values).all()
    if giving:
        source.silent_until = 0.0
    elif source.giving:
        # A link tries again before it gives up, and each try may take as long as this one did.
        source.silent_until = time.monotonic() + SECOND_THOUGHTS + 2 * took
    source.giving = giving


class Scanner:
    def __init__(
        self, name: str, config: Config, links: Mapping[str, Link], clock: Clock, take: Take
    ) -> None:
        self.name, self.tags, self.timing = name, config.tags_of[name], Timing()
        self._clock, self._take, self._poll = clock, take, config.scans[name].poll
        self.period = self._poll / clock.speed
        columns: dict[str, list[int]] = {}
        for i, tag in enumerate(self.tags):
            if tag in config.sources:
                columns.setdefault(config.sources[tag].connection, []).append(i)
        self._sources = [
            _Source(
                links[c], links[c].reader([config.sources[self.tags[i]].address for i in own]), np.array(own)
            )
            for c, own in columns.items()
        ]
        self.connections = list(columns)
        # With one connection nobody else is kept waiting, and a late row is better than an empty one.
        alone = len(self._sources) == 1
        self.patience = max(
            min(3 * self.period, self.period + 1) if alone else 0.8 * self.period, LEAST_PATIENCE
        )
        for source in self._sources:
            source.reader.pace(self.period, self.patience)
        self.states: Mapping[str, str] = {}
        """The types of the tags that a server has shown not to be measurements. Replaced as it grows."""
        self.started, self._stopped = asyncio.Event(), False
        self._cycles: deque[_Cycle] = deque()
        self._spare: list[_Cycle] = []
        self._handed = 0
        self._time, self._nothing = np.empty(1), np.full((1, len(self.tags)), np.nan)

    def problems(self) -> Iterator[tuple[str, str]]:
        """The tags that the last poll did not get, and why."""
        for source in self._sources:
            if source.late and source.link.connected:
                problems = dict.fromkeys(range(len(source.columns)), "answers too slowly for this scan")
            else:
                problems = dict(source.reader.problems())
            for i, problem in problems.items():
                yield self.tags[source.columns[i]], problem

    def silent(self) -> list[str]:
        """The connections that were answering, and have fallen silent."""
        now = time.monotonic()
        return [source.link.name for source in self._sources if source.silent_until > now]

    def on_time(self, now: float) -> bool:
        return now - self.timing.completed_at < 2 * self.period + self.patience + 1

    def stop(self) -> None:
        """Hand on nothing more. `run` ends once the reads under way have, so the links can be used on."""
        self._stopped = True
        self._cycles.clear()
        for source in self._sources:
            source.reader.close()
            if source.request is not None:
                source.request.cancel()
        if self.started.is_set():
            self._ticker.close()
            if not self._failure.done():
                self._failure.set_result(None)

    async def run(self) -> None:
        self._loop = asyncio.get_running_loop()
        self._failure: asyncio.Future[None] = self._loop.create_future()
        async with asyncio.TaskGroup() as tasks:
            for source in self._sources:
                tasks.create_task(self._read(source))
            await self._first_attempts()
            if self._stopped:
                return
            self._ticker = Ticker(self.period, self._guarded_tick)
            self._offset = round(self._clock.at(self._ticker.start), 3) - self._clock.origin()
            self.timing.completed_at = self._ticker.start
            self.started.set()
            try:
                await self._failure
            finally:
                self._ticker.close()
                self._cycles.clear()

    async def _first_attempts(self) -> None:
        """A first poll ahead of the connection would be unknown for a whole period, which may be a day."""
        await asyncio.sleep(0)
        with suppress(TimeoutError):
            async with asyncio.timeout(min(max(self.period, 2), 15)):
                for source in self._sources:
                    await source.link.attempted.wait()

    async def _read(self, source: _Source) -> None:
        took = 0.0
        while not self._stopped:
            cycle, tick = await self._next_cycle(source, took)
            began = self._loop.time()
            values = await source.reader.read()
            took = self._loop.time() - began
            _note_answer(source, values, took)
            if source.states is not source.reader.states:
                source.states = source.reader.states
                found = {self.tags[source.columns[i]]: kind for i, kind in source.states.items()}
                self.states = {**self.states, **found}
            if cycle.open and cycle.tick == tick:
                cycle.row[0, source.columns] = values
                cycle.waiting.discard(source)
                source.late = False
                self._finish()
            else:
                self.timing.late_reads += 1
                source.late = self._loop.time() > self._due(tick) + self.patience

    async def _next_cycle(self, source: _Source, took: float) -> tuple[_Cycle, int]:
        if (cycle := source.behind) is not None:
            source.behind = None
            if cycle.open and self._loop.time() + took < self._due(cycle.tick) + self.patience:
                cycle.asked = True
                return cycle, cycle.tick
            cycle.waiting.discard(source)
            self._finish()
        source.request = self._loop.create_future()
        return await source.request

    def _due(self, tick: int) -> float:
        return self._ticker.start + tick * self.period

    def _guarded_tick(self, tick: int | None = None) -> None:
        # The loop would only log what a callback raises, and the service would run on without its scan.
        try:
            if tick is not None:
                self._tick(tick)
            self._finish(self._loop.time())
        except Exception as error:
            if not self._failure.done():
                self._failure.set_exception(error)

    def _tick(self, tick: int) -> None:
        cycle = self._spare.pop() if self._spare else _Cycle(self._nothing.copy())
        cycle.tick, cycle.open, cycle.asked = tick, True, not self._sources
        cycle.row.fill(np.nan)
        hopeless = all(source.late for source in self._sources)
        for source in self._sources:
            if source.behind is not None:
                source.behind.waiting.discard(source)
                source.behind = None
            if source.request is not None and not source.request.done():
                source.request.set_result((cycle, tick))
                cycle.asked = True
                if hopeless or not source.late:
                    cycle.waiting.add(source)
            elif not source.late:
                source.behind = cycle
                cycle.waiting.add(source)
        self.timing.missed += tick - self.timing.ticks
        self.timing.ticks = tick + 1
        self._cycles.append(cycle)
        if self.period > LEAST_PATIENCE and len(self._sources) > 1:
            self._loop.call_at(self._due(tick) + self.patience + 1e-3, self._guarded_tick)

    def _finish(self, now: float = 0.0) -> None:
        while self._cycles:
            cycle = self._cycles[0]
            if cycle.waiting and now < self._due(cycle.tick) + self.patience:
                return
            for source in cycle.waiting:
                if source.giving and not source.late:
                    source.silent_until = math.inf
                source.late = True
            cycle.waiting.clear()
            cycle.open = False
            if not cycle.asked:
                self.timing.missed += 1
            self._spare.append(self._cycles.popleft())
            self._hand_on(cycle)

    def _hand_on(self, cycle: _Cycle) -> None:
        first = self._clock.origin() + self._offset
        while self._handed < cycle.tick:
            # Few gaps are long, but after a suspended machine one can be hours.
            rows = 1 if cycle.tick - self._handed < 256 else 256
            times = np.round((first + (self._handed + np.arange(rows)) * self._poll) * 1e6) / 1e6
            self._take(self.name, times, self._nothing.repeat(rows, axis=0))
            self._handed += rows
        # Whole microseconds are what a recording holds.
        self._time[0] = round((first + cycle.tick * self._poll) * 1e6) / 1e6
        self._handed += 1
        timing = self.timing
        timing.completed_at = self._loop.time()
        self._take(self.name, self._time, cycle.row)
        timing.cycle = self._loop.time() - self._due(cycle.tick)
        timing.longest_cycle = max(timing.longest_cycle, timing.cycle)
