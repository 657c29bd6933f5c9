"""Joins the scans, the engine and the guard into one running agent."""

import asyncio
import math
import time
from collections.abc import AsyncIterator, Callable, Coroutine, Sequence
from contextlib import asynccontextmanager
from typing import Any

from offnominal.config import Config
from offnominal.connections.base import Link
from offnominal.engine import Engine, Event
from offnominal.service.scan.poller import Poller, alongside
from offnominal.service.scan.scanner import Scanner, Take
from offnominal.service.scan.ticker import Clock
from offnominal.service.write.writer import Writer
from offnominal_kernels import Floats

LOWERING = 1.5
"""Seconds that a stop or a reload waits for validity flags to go down."""


def _written(config: Config) -> list[str]:
    return [output.target.connection for output in config.outputs] if config.live else []


class Agent:
    def __init__(self, engine: Engine, clock: Clock) -> None:
        self.engine, self.config, self.clock = engine, engine.config, clock
        self.poller = Poller(self.config, clock, self._cycle, _written(self.config))
        self.writer = Writer(engine, self.poller.links)
        self.guard = self.writer.guard
        # Listeners run on the scan loop, so they must be quick and leave the disk to a thread.
        self.on_first_poll: list[Callable[[str], None]] = []
        self.on_polls: list[Take] = []
        self.on_samples: list[Take] = []
        self.on_event: list[Callable[[Event], None]] = []
        self._unheard: list[Event] = []
        self.on_link: list[Callable[[Link], None]] = []
        self._beat_at = 0.0 if self.config.top.heartbeat else math.inf
        self._tasks: dict[Link | Scanner | Writer, asyncio.Task[None]] = {}
        self._unpolled: set[str] = set()

    def healthy(self) -> bool:
        """Whether every scan completes its cycles. It does so with its PLC unreachable, too."""
        now = time.monotonic()
        return all(scan.on_time(now) for scan in self.poller.scans.values())

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        """Polls and writes for the length of the block, and then lowers the flags and closes the sessions."""
        self._failure: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        self._start()
        self._spawn(self.writer, self.writer.run())
        try:
            async with alongside([self._until_failure()]):
                yield
        finally:
            await self._end(Scanner)
            await self.writer.stop(LOWERING)
            await self._end(Writer)
            await self._end(Link)

    async def reload(self, engine: Engine, adopt: Callable[[], None]) -> None:
        """Go on with another engine. `adopt` is called between the old one's last cycle and its first."""
        config, old = engine.config, self.poller
        poller = Poller(config, self.clock, self._cycle, _written(config), after=old)
        await self.writer.make_way(config, poller.links, LOWERING)
        self.engine, self.config, self.poller = engine, config, poller
        self._beat_at = 0.0 if config.top.heartbeat else math.inf
        for name, scan in old.scans.items():
            if poller.scans.get(name) is not scan:
                scan.stop()
        closing = [link for name, link in old.links.items() if poller.links.get(name) is not link]
        for link in closing:
            self._tasks[link].cancel()
        adopt()
        self.writer.configure(engine, poller.links)
        self._start([self._tasks[link] for link in closing])

    def _start(self, closing: Sequence[asyncio.Task[None]] = ()) -> None:
        async def connect(link: Link) -> None:
            # A serial port, and many a gateway, takes only one master.
            if closing:
                await asyncio.wait(closing)
            await link.maintain()

        for link in self.poller.links.values():
            if link not in self._tasks:
                link.listeners += self.on_link
                self._spawn(link, connect(link))
        for name, scan in self.poller.scans.items():
            if scan not in self._tasks:
                self._unpolled.add(name)
                self._spawn(scan, scan.run())

    def _spawn(self, owner: Link | Scanner | Writer, job: Coroutine[Any, Any, None]) -> None:
        def ended(task: asyncio.Task[None]) -> None:
            del self._tasks[owner]
            if not task.cancelled() and (error := task.exception()) and not self._failure.done():
                self._failure.set_exception(error)

        self._tasks[owner] = asyncio.create_task(job)
        self._tasks[owner].add_done_callback(ended)

    async def _until_failure(self) -> None:
        await self._failure

    async def _end(self, kind: type) -> None:
        tasks = [task for owner, task in self._tasks.items() if isinstance(owner, kind)]
        for task in tasks:
            task.cancel()
        if tasks:
            await asyncio.wait(tasks)

    def _cycle(self, scan: str, times: Floats, polls: Floats) -> None:
        if self._unheard:
            self._announce()
        if scan in self._unpolled:
            self._unpolled.remove(scan)
            for notice in self.on_first_poll:
                notice(scan)
        samples, events = self.engine.step({scan: (times, polls)})
        now = time.monotonic()
        if samples:
            self.writer.update(now)
        if now >= self._beat_at and self.config.top.heartbeat and self.healthy():
            period = self.config.top.heartbeat.period / self.clock.speed
            # Due a little early, or jitter would put off every other beat by a whole poll.
            early = min(period, self.poller.scans[scan].period) / 2
            self._beat_at = max(self._beat_at + period, now + period - early)
            self.writer.beat(now)
        for listener in self.on_polls:
            listener(scan, times, polls)
        if samples:
            for listener in self.on_samples:
                listener(scan, *samples[scan])
        if events:
            # Behind the guard, which has just been woken: to log first would hold up the write.
            self._unheard += events
            asyncio.get_running_loop().call_soon(self._announce)

    def _announce(self) -> None:
        events, self._unheard = self._unheard, []
        try:
            for event in events:
                for hear in self.on_event:
                    hear(event)
        except Exception as error:
            # The loop would only log it, and the service would run on without its journal.
            if not self._failure.done():
                self._failure.set_exception(error)
