"""The agent against real loopback servers, in the test's own process."""

import asyncio
import textwrap
from contextlib import asynccontextmanager

import numpy as np

from offnominal.config import load
from offnominal.engine import Engine
from offnominal.service.agent import Agent
from offnominal.service.scan.ticker import Clock
from offnominal.simulation.demo import ANY_PORTS, move_to_free_ports
from offnominal.simulation.host import Host


class Dials:
    """A plant whose values the test sets, in `values`."""

    period = 0.01

    def __init__(self, **values):
        self.values, self.columns = values, list(values)

    def advance(self, rows, hints):
        return np.tile(np.array(list(self.values.values()), dtype=float), (rows, 1))


@asynccontextmanager
async def hosted(path, process, text=None):
    """Serve a configuration's addresses on free ports, and rewrite its file to point there."""
    if text is not None:
        path.write_text(textwrap.dedent(text))
    async with Host(load(path), process, ANY_PORTS) as host:
        move_to_free_ports(path, host)
        yield host


def agent_for(path, speed=1.0, models=None):
    engine = Engine(load(path), models or {}, joined=True)
    engine.warm_up()
    return Agent(engine, Clock(speed))


def held(host):
    """What the servers hold, under labels such as `alarms.high.write`."""
    return {output.label: value for output, value in host.written.items()}


async def eventually(condition, seconds=60):
    async with asyncio.timeout(seconds):
        while not condition():
            await asyncio.sleep(0.01)
