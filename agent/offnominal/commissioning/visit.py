"""One attempt to connect, for a command that someone is waiting for."""

import asyncio
from collections.abc import AsyncIterator, Iterable
from contextlib import asynccontextmanager

from offnominal.connections.base import Link


@asynccontextmanager
async def visiting(links: Iterable[Link]) -> AsyncIterator[None]:
    """Entered once each link has come up or failed."""
    tasks, attempts = [], []
    for link in links:
        attempts.append(tried := asyncio.Event())
        link.listeners.append(lambda _, tried=tried: tried.set())  # type: ignore[misc]
        tasks.append(asyncio.create_task(link.maintain()))
    try:
        for tried in attempts:
            await tried.wait()
        yield
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
