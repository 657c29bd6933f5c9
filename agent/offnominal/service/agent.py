"""Joins the scans, the engine and the guard into one running agent."""

import asyncio
import math
import time
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager

from offnominal.config import Config
from offnominal.config.plant import names_in
from offnominal.engine import Engine, Event
from offnominal.errors import ConfigError, listing
from offnominal.service.guard import Guard
from offnominal.service.poller import Poller, alongside
from offnominal.service.scan import Take
from offnominal.service.ticker import Clock
from offnominal_kernels import Floats

LOWERING = 1.5
"""Seconds that a stop waits for the validity flags to go down."""


def require_sources(config: Config) -> None:
    needed = config.upstream(names_in(formula for formula, _ in config.formulas()))[0]
    absent = [
        tag for tag in config.tags if tag not in config.sources and (tag in needed or not config.sources)
    ]
    if absent:
        raise ConfigError(
            f"{config.path}: tags: {listing(absent[:20], 'and')} exist{'s' * (len(absent) == 1)} only in "
            "recordings. To run live, give each a connection with `from:`, and its address."
        )


class Agent:
    def __init__(self, engine: Engine, clock: Clock) -> None:
        self.engine, self.config, self.clock = engine, engine.config, clock
        written = [output.target.connection for output in self.config.outputs] if self.config.live else []
        self.poller = Poller(self.config, clock, self._cycle, written)
        self.guard = Guard(self.config, self.poller.links, engine.columns, engine.latest)
        # Listeners run on the scan loop, so they must be quick and leave the disk to a thread.
        self.on_polls: list[Take] = []
        self.on_samples: list[Take] = []
        self.on_event: list[Callable[[Event], None]] = []
        self._beat_at = 0.0 if self.config.top.heartbeat else math.inf

    def healthy(self) -> bool:
        """Whether every scan completes its cycles. It does so with its PLC unreachable, too."""
        now = time.monotonic()
        return all(scan.on_time(now) for scan in self.poller.scans.values())

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        """Polls and writes for the length of the block, and then lowers the flags and closes the sessions."""
        async with alongside(self.poller.connecting()), alongside([self.guard.run()]) as writing:
            try:
                async with alongside(self.poller.scanning()):
                    yield
            finally:
                self.guard.stop()
                await asyncio.wait(writing, timeout=LOWERING)

    def _cycle(self, scan: str, times: Floats, polls: Floats) -> None:
        samples, events = self.engine.step({scan: (times, polls)})
        now = time.monotonic()
        if samples:
            self.guard.update(now)
        if now >= self._beat_at and self.config.top.heartbeat and self.healthy():
            period = self.config.top.heartbeat.period / self.clock.speed
            # Due a little early, or jitter would put off every other beat by a whole poll.
            early = min(period, self.poller.scans[scan].period) / 2
            self._beat_at = max(self._beat_at + period, now + period - early)
            self.guard.beat()
        for listener in self.on_polls:
            listener(scan, times, polls)
        for listener in self.on_samples if samples else ():
            listener(scan, *samples[scan])
        for event in events:
            for hear in self.on_event:
                hear(event)
