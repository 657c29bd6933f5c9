"""How long `run` takes to be ready, with a warm cache, and to stop. Arguments may name the plants."""

import asyncio
import io
import signal
import subprocess
import sys
import time
from contextlib import redirect_stdout
from pathlib import Path
from tempfile import TemporaryDirectory

import psutil

from benchmarks._live import warn_if_busy
from offnominal.simulation.demo import prepare
from offnominal.simulation.plants import PLANTS, plant_named
from tests.live import hosted
from tests.peers.proxy import swallow
from tests.service.bench import OBSERVED, Bench, bench
from tests.support import COMMAND

HEAVY = {
    "polars",
    "matplotlib",
    "sympy",
    "daqp",
    "scipy.signal",
    "scipy.optimize",
    "scipy.stats",
    "offnominal.offline",
}


async def stopped(agent):
    began = time.monotonic()
    agent.send_signal(signal.SIGTERM)
    assert await agent.wait() == 0
    return time.monotonic() - began


async def example(name, folder):
    with redirect_stdout(io.StringIO()):
        path = prepare(name, folder)
    async with hosted(path, plant_named(name)()):
        runner = Bench(path, None, None, None, None)
        runner.save = lambda: None
        for _ in ("compiles", "is measured"):
            began = time.monotonic()
            async with runner.process(command=[sys.executable, "-c", OBSERVED]) as agent:
                await agent.says("Ready")
                ready, cpu = time.monotonic() - began, sum(psutil.Process(agent.pid).cpu_times()[:2])
                await asyncio.sleep(2)
                stop = await stopped(agent)
    late = sum(line.startswith("LATE") for line in agent.lines)
    heavy = HEAVY & {word for line in agent.lines if line.startswith("MODULES") for word in line.split()}
    print(
        f"{name:17} {ready:5.1f} s {cpu:5.1f} s {stop:5.2f} s {late:14}  {' '.join(sorted(heavy))}",
        flush=True,
    )


async def hard_stops(folder):
    async with bench(folder) as b:
        async with b.process() as agent:
            await agent.says("Alarm high is active")
            b.line.spoil = swallow
            await asyncio.sleep(0.5)
            print(f"SIGTERM with a PLC that has gone silent: {await stopped(agent):.2f} s (target 3)")
        async with b.process(NUMBA_CACHE_DIR=str(folder / "cache")) as agent:
            while not any(folder.glob("cache/*/*.nbi")):
                await asyncio.sleep(0.1)
            print(f"SIGTERM while it compiles: {await stopped(agent):.2f} s")


def main():
    warn_if_busy()
    began = time.monotonic()
    subprocess.run([*COMMAND, "--help"], capture_output=True, check=True)
    print(f"--help: {time.monotonic() - began:.2f} s (target 0.5)")
    print(f"{'targets: 3 s each':17} {'ready':>7} {'its CPU':>7} {'stop':>7} compiled later  large imports")
    with TemporaryDirectory() as folder:
        for name in sys.argv[1:] or PLANTS:
            asyncio.run(example(name, Path(folder)))
        asyncio.run(hard_stops(Path(folder)))


if __name__ == "__main__":
    main()
