"""Puts a plant behind loopback servers, at the addresses that a configuration reads and writes."""

import asyncio
import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import AsyncExitStack
from typing import Protocol, Self

import numpy as np

from offnominal.config import Config, Output
from offnominal.errors import ConfigError, suggestion
from offnominal.service.scan.ticker import Ticker
from offnominal_kernels import Floats

SHORTEST_TICK = 0.002


class Process(Protocol):
    """A simulated plant or a recording."""

    @property
    def period(self) -> float: ...

    @property
    def columns(self) -> Sequence[str]: ...

    def advance(self, rows: int, hints: Mapping[str, float]) -> Floats: ...


class Host:
    def __init__(self, config: Config, process: Process, ports: Mapping[str, int | None]) -> None:
        """`ports` replaces the configured port of each protocol's connections; 0 is any free one."""
        self.config, self._process = config, process
        self.row = process.advance(1, {})[0]
        self._rows = 1
        self.written: dict[Output, float] = {o: 0.0 for o in config.outputs if not o.is_text}
        """What the servers hold."""
        self.texts: dict[Output, str] = {o: "" for o in config.outputs if o.is_text}
        place = {column: i for i, column in enumerate(process.columns)}
        for tag in config.sources:
            if config.column(tag) not in place:
                raise ConfigError(
                    f'{config.path}: tags.{tag}: the plant has no "{config.column(tag)}". '
                    + suggestion(config.column(tag), place)
                )
        self.servers, self._wiring = {}, {}
        # Connections that reach one peer, as for several units on one link, would fight over its port.
        peers = {connection.peer(): name for name, connection in reversed(list(config.connections.items()))}
        for name in reversed(peers.values()):
            connection = config.connections[name]
            names = {other for other, c in config.connections.items() if c.peer() == connection.peer()}
            tags = [tag for tag, source in config.sources.items() if source.connection in names]
            outputs = [output for output in config.outputs if output.target.connection in names]
            targets = [config.sources[tag] for tag in tags] + [output.target for output in outputs]
            addresses = [config.connections[t.connection].qualified(t.address) for t in targets]
            booleans = [a for a, o in zip(addresses[len(tags) :], outputs, strict=True) if o.is_boolean]
            texts = [a for a, o in zip(addresses[len(tags) :], outputs, strict=True) if o.is_text]
            port = ports.get(getattr(connection, "protocol", ""))
            self.servers[name] = connection.server(
                addresses[: len(tags)], addresses[len(tags) :], port, booleans, texts
            )
            self._wiring[name] = (
                np.array([place[config.column(tag)] for tag in tags], dtype=np.int64),
                outputs,
            )

    @property
    def time(self) -> float:
        """Seconds on the plant's clock."""
        return (self._rows - 1) * self._process.period

    async def __aenter__(self) -> Self:
        async with AsyncExitStack() as stack:
            for server in self.servers.values():
                await stack.enter_async_context(server)
            await self._serve()
            self._stack = stack.pop_all()
        return self

    async def __aexit__(self, *error: object) -> None:
        await self._stack.aclose()

    async def read_back(self) -> None:
        for name, server in self.servers.items():
            for output, value in zip(self._wiring[name][1], await server.written(), strict=True):
                if isinstance(value, str):
                    self.texts[output] = value
                else:
                    self.written[output] = value

    def valid(self, output: Output) -> bool:
        """Whether a DCS would trust it: by its flag. A hint without one counts once it is not zero."""
        for other, value in self.written.items():
            if other.is_flag and (other.section, other.name) == (output.section, output.name):
                return value == 1
        return output.section != "hints" or self.written[output] != 0

    async def run(
        self, speed: float, until: float = math.inf, each_tick: Callable[[], None] | None = None
    ) -> None:
        """Let the plant's clock run on to `until`."""
        period, first, due = self._process.period, self._rows, asyncio.Event()
        stride = math.ceil(SHORTEST_TICK * speed / period)
        hints = [output for output in self.written if output.section == "hints" and not output.is_flag]
        target = first

        def on_tick(tick: int) -> None:
            nonlocal target
            target = first + tick * stride
            due.set()

        ticker = Ticker(stride * period / speed, on_tick, phase=0.5)
        try:
            while self.time < until - period / 2:
                await due.wait()
                due.clear()
                await self.read_back()
                left = 10_000 if until == math.inf else min(10_000, round((until - self.time) / period))
                if rows := min(target - self._rows, left):
                    taken = {output.name: self.written[output] for output in hints if self.valid(output)}
                    self.row = self._process.advance(rows, taken)[-1]
                    self._rows += rows
                    await self._serve()
                if each_tick:
                    each_tick()
        finally:
            ticker.close()

    async def _serve(self) -> None:
        for name, server in self.servers.items():
            await server.serve(self.row[self._wiring[name][0]].tolist())
