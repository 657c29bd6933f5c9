"""Whole processes under measurement, and the bare polling loops that they are compared with.

Run as a module, it is such a loop: `modbus PORT RATE REQUESTS` or `opcua PORT RATE TAGS`.
"""

import asyncio
import json
import math
import os
import subprocess
import sys
import time
from contextlib import contextmanager
from dataclasses import dataclass

import psutil

PROBE_COIL = 29999
"""The libmodbus peer times each write to this coil."""
SETTLING = 3.0


@dataclass
class Measurement:
    start_up: float
    """CPU seconds until it was ready."""
    load: float
    """Its share of one core."""
    memory: float
    """The peak of its resident memory, in MB."""
    rate: float
    """Polls a second, as the server counted them."""


def agent(path):
    return ["offnominal", "run", path]


def bare(*arguments):
    return ["benchmarks._live", *map(json.dumps, arguments)]


def _cpu(process):
    # The process's own clock: what psutil gives is in steps of 10 ms.
    return time.clock_gettime(~process.pid << 3 | 2)


@contextmanager
def started(command, folder):
    environment = {**os.environ, "STATE_DIRECTORY": str(folder / f"state {time.monotonic_ns()}")}
    with (folder / "log").open("w") as log:
        process = subprocess.Popen([sys.executable, "-m", *command], stderr=log, env=environment)
    try:
        while "Ready" not in (folder / "log").read_text():
            if process.poll() is not None:
                sys.exit((folder / "log").read_text())
            time.sleep(0.02)
        yield process
    finally:
        process.terminate()
        process.wait()


def measure(command, folder, seconds, count):
    """`count` gives the monotonic clock and the number of polls that the server has seen."""
    with started(command, folder) as process:
        start_up = _cpu(process)
        time.sleep(SETTLING)
        (began, first), used = count(), _cpu(process)
        time.sleep(seconds)
        (ended, last), used = count(), _cpu(process) - used
        with open(f"/proc/{process.pid}/status") as status:  # noqa: PTH123
            peak = next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) / 1024
    return Measurement(start_up, used / (ended - began), peak, (last - first) / (ended - began))


def missed(measurement, rate):
    return max(0.0, 1 - measurement.rate / rate)


def warn_if_busy():
    if (load := psutil.cpu_percent(interval=1)) > 10:
        print(f"The machine is {load:.0f} % busy, which will show in missed ticks and delays.")


async def _every(rate, poll):
    """The agent's rule: deadlines on a grid, and a late cycle skips the ticks that are over."""
    print("Ready", file=sys.stderr, flush=True)
    start, tick = time.monotonic(), 0
    while True:
        await asyncio.sleep(start + tick / rate - time.monotonic())
        tick = max(tick, math.floor((time.monotonic() - start) * rate)) + 1
        await poll()


async def _modbus(port, rate, requests, alarm=False):
    from pymodbus.client import AsyncModbusTcpClient

    client = AsyncModbusTcpClient("127.0.0.1", port=port)
    await client.connect()
    reads = {3: client.read_holding_registers, 4: client.read_input_registers, 1: client.read_coils}
    state = None

    async def poll():
        nonlocal state
        for function, start, count in requests:
            reply = await reads[function](start, count=count)
        if alarm and state != (state := reply.registers[-1] > 0):
            await client.write_coil(PROBE_COIL, state)

    await _every(rate, poll)


async def _opcua(port, rate, tags):
    from asyncua import Client

    async with Client(f"opc.tcp://127.0.0.1:{port}", timeout=30, watchdog_intervall=30) as client:
        index = await client.get_namespace_index("urn:plant")
        nodes = [client.get_node(f"ns={index};s=T{k}") for k in range(tags)]
        await _every(rate, lambda: client.read_attributes(nodes))


if __name__ == "__main__":
    protocol, *arguments = map(json.loads, sys.argv[1:])
    asyncio.run({"modbus": _modbus, "opcua": _opcua}[protocol](*arguments))
