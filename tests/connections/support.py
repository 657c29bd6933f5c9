"""Links and servers inside a test."""

import asyncio
import functools
from contextlib import asynccontextmanager

from offnominal.connections import PROTOCOLS

PATIENCE = 60


def asynchronous(test):
    @functools.wraps(test)
    def run(*arguments, **named):
        asyncio.run(test(*arguments, **named))

    return run


async def until(condition):
    """Wait for a condition, which may be asynchronous."""
    async with asyncio.timeout(PATIENCE):
        while not (await met if asyncio.iscoroutine(met := condition()) else met):
            await asyncio.sleep(0.01)


def connection(**settings):
    return PROTOCOLS[settings["protocol"]].model_validate(settings)


@asynccontextmanager
async def maintained(link):
    task = asyncio.create_task(link.maintain())
    try:
        yield link
    finally:
        task.cancel()
        await asyncio.wait([task])


@asynccontextmanager
async def reading(settings, addresses=()):
    """A link that has made its first attempt, and a reader of `addresses`."""
    link, tried = connection(**settings).link("plc"), asyncio.Event()
    reader = link.reader(addresses)
    link.listeners.append(lambda _: tried.set())
    async with maintained(link):
        await tried.wait()
        yield link, reader
