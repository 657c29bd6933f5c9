"""OPC UA against node-opcua: the cost of polling and subscribing, a change-over, and a device that is off.

It takes about seven minutes. An argument sets the seconds for which each process is measured.
"""

import asyncio
import json
import signal
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil

from benchmarks._live import agent, started, warn_if_busy
from tests.connections.opcua.support import at, by_path, plain, reads, url
from tests.connections.support import reading
from tests.peers import NodeOpcua

TAGS = 5000
SETTLING = 12.0


def cost(folder, server, seconds, address, **keys):
    plant = {
        "connections": {"dcs": plain(server.port, **keys)},
        "scans": {"main": {"poll": "1 s"}},
        "tags": {f"t{k}": {"from": "dcs", **address(k)} for k in range(TAGS)},
    }
    (folder / "plant.yaml").write_text(json.dumps(plant, indent=0))

    def lines():
        return (folder / "log").read_text().splitlines()

    def used(pid):
        return sum(psutil.Process(pid).cpu_times()[:2])

    with started(agent(folder / "plant.yaml"), folder) as process:
        # A server takes a while over its first thousands of nodes, so wait until the log is quiet.
        pids, told = (process.pid, server.process.pid), 0
        while told != len(lines()):
            told = len(lines())
            time.sleep(SETTLING)
        asked = server.ask("seen")
        before = [used(pid) for pid in pids]
        time.sleep(seconds)
        own, other = ((used(pid) - first) / seconds for pid, first in zip(pids, before, strict=True))
        trouble = "".join(f"\n    {line[:150]}" for line in lines()[told:] if "on time again" not in line)
        requests = sum(
            count - asked.get(kind, 0)
            for kind, count in server.ask("seen").items()
            if kind.endswith("Request")
        )
    return f"agent {own:.1%} of a core, server {other:.1%}, {requests / seconds:.0f} requests/s{trouble}"


def costs(folder, seconds):
    def named(k):
        return {"node": f"nsu=urn:plant;s=T{k}"}

    print(f"{TAGS:,} tags at 1 Hz")
    with NodeOpcua(folder, tags=TAGS) as server:
        for words in ("none changes", "all change every second"):
            print(f"  {words}, polled: {cost(folder, server, seconds, named)}")
            print(
                f"  {words}, subscribed: {cost(folder, server, seconds, named, subscribe=True)}", flush=True
            )
            if words == "none changes":
                server.ask("stir")


async def verifying(folder, tags=1000, polls=5):
    print(f"CPU for a poll of {tags:,} tags by path, in folders of 100")
    names = [f"{k // 100}/N{k}" for k in range(tags)]
    with NodeOpcua(folder, numbered=names) as server:

        def used():
            return np.array([time.process_time(), sum(psutil.Process(server.process.pid).cpu_times()[:2])])

        for words, every in (("verified", "0 s"), ("not verified", "1 h")):
            async with reading(plain(server.port, verify_every=every), list(map(by_path, names))) as (
                _,
                reader,
            ):
                await reader.read()
                before = used()
                for _ in range(polls):
                    assert list(await reader.read()) == list(range(tags))
                own, other = 1000 * (used() - before) / polls
            print(f"  {words}: agent {own:.1f} ms, server {other:.0f} ms", flush=True)


async def change_over(first, second):
    faults = {
        "ServiceLevel 1": (lambda: first.ask("level", 1), lambda: first.ask("level", 255)),
        "frozen": (
            lambda: first.process.send_signal(signal.SIGSTOP),
            lambda: first.process.send_signal(signal.SIGCONT),
        ),
        "killed": (first.kill, first.start),
    }
    print("From a fault of the server in use to a read and a write on the other (target: 5 s)")
    second.ask("set", "Out0", 2)
    for words, (fault, repair) in faults.items():
        times = []
        for subscribe in (False, True):
            first.ask("set", "Out0", 1)
            settings = plain(0, url=[url(first.port), url(second.port)], timeout="5 s", subscribe=subscribe)
            async with reading(settings, [at("Out0")]) as (link, reader):
                await reads(reader, [1])
                began = time.monotonic()
                fault()
                await reads(reader, [2])
                assert await link.write([(at("Out1"), 1)]) == [None]
                times.append(time.monotonic() - began)
            repair()
        print(f"  {words}: {times[0]:.1f} s polled, {times[1]:.1f} s subscribed", flush=True)


async def dead_device(server, period=0.5, polls=40):
    print(f"Good polls of a healthy device, of {polls} at {1 / period:g} Hz from when another goes off")
    tags = [at(f"{device}.T{k}") for device in ("Fine", "Far") for k in range(20)]
    for words, after in (("is reported after 3 s", 3000), ("is never reported", 10**6)):
        async with reading(plain(server.port, timeout="5 s"), tags) as (_, reader):
            reader.pace(period, 3 * period)
            await reader.read()
            server.ask("delay", "Far", after, "BadNoCommunication")
            start, good, tick = time.monotonic(), 0, 0
            while tick < polls:
                await asyncio.sleep(start + tick * period - time.monotonic())
                values = await reader.read()
                now = int((time.monotonic() - start) / period)
                good += now == tick and not np.isnan(values[:20]).any()
                tick = now + 1
            server.ask("delay", "Far", 0, "Good")
        print(f"  the other {words}: {good}", flush=True)


def main(seconds=20.0):
    warn_if_busy()
    with tempfile.TemporaryDirectory() as name:
        with NodeOpcua(name) as first, NodeOpcua(name, odd=True) as second:
            asyncio.run(change_over(first, second))
            asyncio.run(dead_device(second))
        asyncio.run(verifying(name))
        costs(Path(name), seconds)


if __name__ == "__main__":
    main(*map(float, sys.argv[1:]))
