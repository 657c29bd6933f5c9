"""The links of a configuration and the scans that read them."""

import asyncio
from collections.abc import AsyncIterator, Coroutine, Iterable
from contextlib import asynccontextmanager
from typing import Any

from offnominal.config import Config
from offnominal.connections.base import Link
from offnominal.service.scan.scanner import Scanner, Take
from offnominal.service.scan.ticker import Clock


class Poller:
    def __init__(
        self,
        config: Config,
        clock: Clock,
        take: Take,
        also: Iterable[str] = (),
        after: "Poller | None" = None,
    ) -> None:
        """It connects where tags are read, and to the connections named in `also`.

        From the poller that it comes `after`, it takes the links and scans whose settings are unchanged.
        """
        used = {*(source.connection for source in config.sources.values()), *also}
        self._connections = {name: c for name, c in config.connections.items() if name in used}
        self.links: dict[str, Link] = {}
        for name, connection in self._connections.items():
            same = after and after._connections.get(name) == connection
            self.links[name] = after.links[name] if after and same else connection.link(name)
        self._reads = {name: self._reads_of(config, name) for name in config.scans}
        self.scans: dict[str, Scanner] = {}
        for name in config.scans:
            same = after and after._reads.get(name) == self._reads[name]
            self.scans[name] = (
                after.scans[name] if after and same else Scanner(name, config, self.links, clock, take)
            )

    def _reads_of(self, config: Config, scan: str) -> list[object]:
        sources = [config.sources.get(tag) for tag in config.tags_of[scan]]
        reads = [source and (self.links[source.connection], vars(source.address)) for source in sources]
        return [config.scans[scan].poll, config.tags_of[scan], reads]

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
