"""As many agents as this machine carries, against one Mosquitto. An argument gives their number instead.

Each polls 50 noisy Modbus tags once a second, runs five filters and ten alarms, and publishes every tag as
Sparkplug B. Agents are added until memory or the processors run short, or ticks are missed.
"""

import asyncio
import json
import subprocess
import sys
import time
from collections import Counter
from contextlib import ExitStack
from copy import deepcopy
from itertools import chain, count
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import psutil

from benchmarks._live import warn_if_busy
from offnominal.errors import UserError
from offnominal.service.scan.poller import alongside
from offnominal.service.show.client import ask
from tests.live import eventually, hosted
from tests.peers.mqtt import Mosquitto, Subscriber
from tests.support import COMMAND

TAGS = [f"t{i}" for i in range(50)]
STEP, WATCH = 40, 30.0
AT_ONCE = 2
"""So many start together."""
SPARE_MEMORY, BUSIEST, MOST_MISSED = 0.15, 80.0, 0.01

FILTER = {"type": "kalman", "states": ["level"], "A": 1, "Q": 0.01, "R": 1}
PLANT = {
    "connections": {"plc": {"protocol": "modbus", "host": "127.0.0.1", "port": 5020}},
    "scans": {"main": {"poll": "1 s"}},
    "tags": {tag: {"from": "plc", "holding": 2 * i, "type": "float32"} for i, tag in enumerate(TAGS)},
    "blocks": {f"{tag}_filter": {**FILTER, "measurements": [tag]} for tag in TAGS[:5]},
    "alarms": {f"{tag}_high": {"when": f"{tag} > 10"} for tag in TAGS[:10]},
}


class Noise:
    period, columns = 0.5, TAGS
    random = np.random.default_rng(0)

    def advance(self, rows, hints):
        return self.random.normal(size=(rows, len(TAGS)))


class Tally(Subscriber):
    """Counts, without decoding."""

    def __init__(self, port):
        super().__init__(port)
        self.born, self.total = set(), Counter()

    def _hear(self, client, data, message):
        self.total.update(messages=1, bytes=len(message.topic) + len(message.payload))
        if "/NBIRTH/" in message.topic:
            self.born.add(message.topic)


class Agent:
    def __init__(self, folder, name, plant):
        path = folder / f"{name}.yaml"
        path.write_text(json.dumps(plant))
        self.state = path.with_suffix(".state")
        self.process = psutil.Popen([*COMMAND, "run", path], stderr=subprocess.DEVNULL)

    async def ready(self):
        while True:
            assert self.process.poll() is None, "an agent has ended"
            try:
                return await self.counts()
            except UserError:
                await asyncio.sleep(0.2)

    def end(self):
        if self.process.poll() is None:
            self.process.kill()
            self.process.wait()

    async def status(self):
        return await asyncio.to_thread(ask, self.state, "status")

    async def counts(self):
        scan = (await self.status())["scans"]["main"]
        return np.array([scan["ticks"], scan["missed"]])


def cpu_seconds(processes):
    return np.array([sum(process.cpu_times()[:2]) for process in processes])


async def measure(agents, broker, tally):
    """Prints a row. Returns why no more agents should be added, or nothing."""
    processes = [psutil.Process(broker.process.pid), *(agent.process for agent in agents)]
    before = sum([await agent.counts() for agent in agents])
    psutil.cpu_percent()
    began, cpu, traffic = time.monotonic(), cpu_seconds(processes), tally.total.copy()
    await asyncio.sleep(WATCH)
    took, load = time.monotonic() - began, psutil.cpu_percent()
    broker_share, *shares = 100 * (cpu_seconds(processes) - cpu) / took
    traffic = tally.total - traffic
    ticks, missed = sum([await agent.counts() for agent in agents]) - before
    memory = [agent.process.memory_full_info() for agent in agents]
    resident, shared_out = np.mean([(each.rss, each.pss) for each in memory], axis=0) / 1e6
    assert (await agents[-1].status())["connections"]["plc"]["up"]
    print(
        f"{len(agents):6} {np.mean(shares):8.2f} % {resident:6.0f} MB"
        f" {shared_out:7.0f} MB {traffic['messages'] / took:10.1f}"
        f" {traffic['bytes'] / took / 1e3:6.1f} {broker_share:8.2f} % {load:5.0f} % {missed:6} of {ticks}",
        flush=True,
    )
    machine = psutil.virtual_memory()
    if machine.available - STEP * memory[0].uss < SPARE_MEMORY * machine.total:
        return "memory"
    if missed > MOST_MISSED * ticks:
        return "missed ticks"
    return "the processors" if load > BUSIEST else ""


async def site(folder, broker, tally, number, processes):
    async def start(name, plant):
        agent = Agent(folder, name, plant)
        processes.callback(agent.end)
        await agent.ready()
        return agent

    path = folder / "plant.yaml"
    async with hosted(path, Noise(), json.dumps(PLANT)) as host, alongside([host.run(1.0)]):
        plant = deepcopy(PLANT)
        plant["connections"]["plc"]["port"] = host.servers["plc"].port
        # The first may have to compile, which leaves it larger.
        (await start("first", plant)).end()
        print("agents  CPU, each  resident  its share messages/s   kB/s     broker  machine missed ticks")
        alone = await start("without", plant)
        await measure([alone], broker, tally)
        alone.end()
        print("with MQTT:")
        plant["mqtt"] = {"host": "127.0.0.1", "port": broker.port, "security": "none", "signals": ["t*"]}
        agents = []
        for wanted in [1, number] if number else chain([1], count(STEP, STEP)):
            while len(agents) < wanted:
                numbers = range(len(agents), min(len(agents) + AT_ONCE, wanted))
                agents.extend(await asyncio.gather(*(start(f"agent{k}", plant) for k in numbers)))
            await eventually(lambda: len(tally.born) == len(agents))
            limit = await measure(agents, broker, tally)
            if limit and not number:
                print(f"Stopped at {len(agents)} agents, for {limit}.")
                break
        broker.kill()
        await asyncio.sleep(10)
        broker.start()
        began = time.monotonic()
        for agent in agents:
            while not (await agent.status())["mqtt"]["up"]:
                await asyncio.sleep(0.1)
        print(f"After 10 s without the broker, all were back within {time.monotonic() - began:.1f} s.")


def main():
    warn_if_busy()
    number = int(sys.argv[1]) if sys.argv[1:] else None
    with (
        TemporaryDirectory() as folder,
        Mosquitto(folder) as broker,
        Tally(broker.port) as tally,
        ExitStack() as processes,
    ):
        asyncio.run(site(Path(folder), broker, tally, number, processes))


if __name__ == "__main__":
    main()
