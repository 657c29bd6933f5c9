"""The links of a configuration and the scans that read them."""

import asyncio
from collections.abc import AsyncIterator, Coroutine, Iterable
from contextlib import asynccontextmanager
from typing import Any

from offnominal.config import Config
from offnominal.service.scan import Scanner, Take
from offnominal.service.ticker import Clock


class Poller:
    def __init__(self, config: Config, clock: Clock, take: Take, also: Iterable[str] = ()) -> None:
        """It connects where tags are read, and to the connections named in `also`."""
        used = {*(source.connection for source in config.sources.values()), *also}
        self.links = {name: c.link(name) for name, c in config.connections.items() if name in used}
        self.scans = {name: Scanner(name, config, self.links, clock, take) for name in config.scans}

    def connecting(self) -> list[Coroutine[Any, Any, None]]:
        return [link.maintain() for link in self.links.values()]

    def scanning(self) -> list[Coroutine[Any, Any, None]]:
        return [scan.run() for scan in self.scans.values()]

    async def started(self) -> None:
        for scan in self.scans.values():
            await scan.started.wait()


@asynccontextmanager
async def alongside(jobs: Iterable[Coroutine[Any, Any, None]]) -> AsyncIterator[list[asyncio.Task[None]]]:
    """Run jobs for the length of a block. If one fails, the block is interrupted with that failure."""
    try:
        async with asyncio.TaskGroup() as group:
            tasks = [group.create_task(job) for job in jobs]
            yield tasks
            for task in tasks:
                task.cancel()
    except BaseExceptionGroup as failures:
        first: BaseException = failures
        while isinstance(first, BaseExceptionGroup):
            first = first.exceptions[0]
        raise first from first.__cause__
