"""A million cycles of `run`, with faults, reloads, alarms and requests. It takes about ten minutes.

Two fast scans poll libmodbus, which is killed and stalled now and then. A third reads both protocols through
lines that are cut. An argument sets the number of cycles.
"""

import asyncio
import random
import signal
import sys
import time
from collections import Counter
from pathlib import Path
from tempfile import TemporaryDirectory

import aiohttp
import numpy as np
import psutil

from offnominal.service.show.client import ask
from tests.live import Dials, hosted
from tests.peers import Libmodbus
from tests.peers.proxy import Proxy, changed
from tests.service.bench import bench

OPC_UA = """
connections: {dcs: {protocol: opcua, url: "opc.tcp://127.0.0.1:4840", security: none}}
scans: {main: {poll: 1 s}}
tags: {flow: {from: dcs, node: "nsu=urn:plant;s=Flow"}}
"""
CHECKS = 10


def extend(plant, quick, dcs):
    plant["connections"]["plc"]["timeout"] = "300 ms"
    plant["connections"]["quick"] = {
        "protocol": "modbus",
        "host": "127.0.0.1",
        "port": quick,
        "timeout": "300 ms",
    }
    plant["connections"]["dcs"] = {
        "protocol": "opcua",
        "url": f"opc.tcp://127.0.0.1:{dcs}",
        "security": "none",
    }
    plant["scans"]["main"]["poll"] = "100 ms"
    plant["tags"]["flow"] = {"from": "dcs", "node": "nsu=urn:plant;s=Flow"}
    for tag in plant["tags"].values():
        tag["scan"] = "main"
    for k in range(2):
        plant["scans"][f"fast{k}"] = {"poll": "1 ms"}
        plant["tags"][f"x{k}"] = {"from": "quick", "holding": k, "scan": f"fast{k}"}
        plant["blocks"][f"f{k}"] = {**plant["blocks"]["tank"], "measurements": [f"x{k}"], "max_gap": "1 s"}
        plant["alarms"][f"a{k}"] = {"when": f"f{k}.level > 50", "write": {"to": "quick", "coil": k}}
    plant["http"], plant["state"] = {"port": 0}, {"journal_size": "200 kB"}
    plant["flight_recorder"] = {"before": "1 s", "after": "200 ms", "budget": "2 MB"}


async def disturb(fault, rng, b, agent, quick, dcs):
    if fault == "server killed":
        quick.kill()
        await asyncio.sleep(0.1)
        quick.start()
    elif fault == "server stalled":
        quick.process.send_signal(signal.SIGSTOP)
        await asyncio.sleep(0.4)
        quick.process.send_signal(signal.SIGCONT)
    elif fault == "line cut":
        rng.choice([b.line, dcs]).cut()
    elif fault == "reply garbled":
        b.line.once(changed(lambda reply: rng.randbytes(len(reply))))
    elif fault == "bad value":
        b.values["level"] = rng.choice([60.0, 5000.0, float("nan")])
    elif fault == "reload":
        b.plant["blocks"]["tank"]["R"] = rng.choice([1, 2, "a mistake"])
        b.plant["connections"]["dcs"]["timeout"] = rng.choice(["2 s", "3 s"])
        b.save()
        agent.send_signal(signal.SIGHUP)
    else:
        b.values["switch"] = 1 - b.values["switch"]
        quick.set("holding", 0, [rng.choice([0, 100]) for _ in range(2)])


async def soak(folder, cycles):
    rng, faults, rows = random.Random(0), Counter(), []
    kinds = [
        "server killed",
        "server stalled",
        "line cut",
        "reply garbled",
        "bad value",
        "reload",
        "alarm",
        "alarm",
    ]
    with Libmodbus(folder) as quick:
        async with (
            hosted(folder / "dcs.yaml", Dials(flow=1.0), OPC_UA) as host,
            Proxy(host.servers["dcs"].port) as dcs,
            bench(folder) as b,
        ):
            extend(b.plant, quick.port, dcs.port)
            async with b.process() as agent:
                await agent.says("Ready")
                process, done, began = psutil.Process(agent.pid), 0, time.monotonic()
                while done < cycles:
                    faults[fault := rng.choice(kinds)] += 1
                    await disturb(fault, rng, b, agent, quick, dcs)
                    await asyncio.sleep(0.7)
                    view = await asyncio.to_thread(ask, b.state, "status")
                    async with aiohttp.request("GET", view["http"] + rng.choice(["", "metrics"])) as reply:
                        await reply.read()
                    done = sum(s["ticks"] for name, s in view["scans"].items() if name != "main")
                    disk = sum(entry.stat().st_size for entry in b.state.glob("*.db*"))
                    used = (
                        process.memory_info().rss / 1e6,
                        process.num_fds(),
                        view["tasks"],
                        process.num_threads(),
                    )
                    rows.append((done, *used, disk / 1e3))
    print(f"{done:,} cycles in {time.monotonic() - began:.0f} s; {len(agent.lines):,} lines of log")
    missed = sum(s["missed"] for name, s in view["scans"].items() if name != "main")
    print(f"{missed:,} of them had no poll, and ran on unknown values")
    print(", ".join(f"{fault} {count}" for fault, count in faults.items()))
    return np.array(rows)


def main(cycles=1_000_000):
    with TemporaryDirectory() as folder:
        rows = asyncio.run(soak(Path(folder), cycles))
    print("The most in each tenth:\n   cycles  memory MB  descriptors  tasks  threads  journal kB")
    tenths = np.array([part.max(axis=0) for part in np.array_split(rows, min(CHECKS, len(rows)))])
    for row in tenths:
        print("{:9,.0f}  {:9.1f}  {:11.0f}  {:5.0f}  {:7.0f}  {:10.0f}".format(*row))
    growth = tenths[-1, 1:5] - tenths[: len(tenths) // 2, 1:5].max(axis=0)
    sys.exit("It has grown since the first half." if (growth > [3, 2, 4, 2]).any() else 0)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
