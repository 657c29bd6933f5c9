"""A small plant behind a real Modbus server, and the whole service against it, in this process or its own."""

import asyncio
import json
import os
import socket
from contextlib import asynccontextmanager, suppress
from copy import deepcopy

from offnominal.service.lifecycle import Options, Service
from offnominal.service.remember.history import journal
from offnominal.service.scan.poller import alongside
from offnominal.service.show.client import ask
from tests.live import Dials, eventually, held, hosted
from tests.peers.proxy import Proxy
from tests.support import COMMAND, offnominal


def coils(first):
    return {"write": {"to": "plc", "coil": first}, "write_valid": {"to": "plc", "coil": first + 1}}


PLANT = {
    "mode": "live",
    "connections": {"plc": {"protocol": "modbus", "host": "127.0.0.1", "port": 5020, "timeout": "20 s"}},
    "scans": {"main": {"poll": "20 ms"}},
    "tags": {
        "level": {"from": "plc", "holding": 0, "type": "float32", "range": [-1000, 1000], "unit": "cm"},
        "switch": {"from": "plc", "holding": 2, "type": "float32"},
    },
    "blocks": {
        "tank": {
            "type": "kalman",
            "measurements": ["level"],
            "states": ["level"],
            "A": [[1]],
            "C": [[1]],
            "Q": 1e-4,
            "R": 1,
            "x0": [0],
            "P0": 1e6,
            "max_gap": "1 h",
        }
    },
    # The long delays for unknowns keep a test machine's stalls from showing as events.
    "alarms": {
        "high": {
            "when": "tank.level > 50",
            "message": "The tank is <full>",
            "unknown_delay": "1 min",
            **coils(0),
        },
        "switched": {"when": "switch > 0.5", "unknown_delay": "1 min", **coils(2)},
    },
    "hints": {
        "ramp": {
            "value": "tank.level + 1e5",
            "start_from": "switch - 100",
            "max_rate": "1 / s",
            "unknown_delay": "1 min",
            "write": {"to": "plc", "holding": 10, "type": "float64"},
            "write_valid": {"to": "plc", "coil": 4},
        }
    },
    "heartbeat": {"period": "40 ms", "write": {"to": "plc", "holding": 20, "type": "uint16"}},
}

# Runs the command line, and names on standard error what it compiles, loads or imports once it is ready.
OBSERVED = """
import sys
from numba.core import event
from offnominal.commands import main
from offnominal.service.show import systemd as notify

class Compiling(event.Listener):
    def on_start(self, _): print("LATE: numba", file=sys.stderr)
    def on_end(self, _): pass

def notified(*lines, original=notify.notify):
    original(*lines)
    if "READY=1" in lines:
        print("MODULES", *sys.modules, file=sys.stderr)
        event.register("numba:compiler_lock", Compiling())

notify.notify = notified
main()
"""


class Bench:
    """`plant` is the configuration, which `save` writes. `values` are the tags, and `line` is the wire."""

    def __init__(self, path, plant, values, host, line):
        self.path, self.plant, self.values, self._host, self.line = path, plant, values, host, line
        self.state = path.with_suffix(".state")
        self.history = []
        """Each different set of values that the server has held."""

    def save(self):
        self.path.write_text(json.dumps(self.plant, indent=1))

    def note(self):
        if self.history[-1:] != [now := held(self._host)]:
            self.history.append(now)

    def held(self, label):
        return held(self._host)[label]

    async def read_back(self):
        await self._host.read_back()

    def served(self, tag):
        return self._host.row[list(self.values).index(tag)]

    async def holds(self, label, value):
        await eventually(lambda: self.held(label) == value)

    async def beats(self, count):
        """Let the agent complete some cycles."""
        for _ in range(count):
            before = self.held("heartbeat.write")
            await eventually(lambda before=before: self.held("heartbeat.write") != before)

    def events(self, *kinds, name=None):
        path = self.state / "journal.db"
        return list(journal.read(path, journal.Query(kinds=kinds, name=name))) if path.exists() else []

    async def journalled(self, kind, state, count=1):
        def found():
            return [entry for entry in self.events(kind) if entry.state == state]

        await eventually(lambda: len(found()) >= count)
        return found()[count - 1]

    async def status(self):
        return await asyncio.to_thread(ask, self.state, "status")

    async def command(self, *words):
        return await asyncio.to_thread(offnominal, *words, cwd=self.path.parent)

    @asynccontextmanager
    async def service(self, **options):
        self.save()
        service, stop = Service(self.path, Options(self.state, **options)), asyncio.Event()
        async with alongside([service.run(stop)]) as tasks:
            await service.ready.wait()
            yield service
            stop.set()
            await asyncio.wait(tasks)

    async def reload(self, service):
        count = len(self.events("config"))
        self.save()
        service.reload_asked.set()
        await eventually(lambda: len(self.events("config")) > count)

    @asynccontextmanager
    async def process(self, *arguments, command=COMMAND, **environment):
        """`run` as a user starts it. The process gets `lines`, its log so far."""
        self.save()
        process = await asyncio.create_subprocess_exec(
            *command,
            "run",
            self.path,
            *arguments,
            stderr=asyncio.subprocess.PIPE,
            env=os.environ | environment,
        )
        process.lines = []

        async def listen():
            async for line in process.stderr:
                process.lines.append(line.decode().rstrip())

        async def says(words):
            await eventually(lambda: any(words in line for line in process.lines) or listening.done(), 240)
            assert any(words in line for line in process.lines), process.lines

        listening, process.says = asyncio.create_task(listen()), says
        try:
            yield process
        finally:
            with suppress(ProcessLookupError):
                process.kill()
            await listening
            await process.wait()
        assert not any("Traceback" in line for line in process.lines), "\n".join(process.lines)


@asynccontextmanager
async def bench(folder, **changes):
    folder.mkdir(exist_ok=True, parents=True)
    path, plant, dials = folder / "plant.yaml", deepcopy(PLANT) | changes, Dials(level=60.0, switch=0.0)
    async with hosted(path, dials, json.dumps(plant)) as host, Proxy(host.servers["plc"].port) as line:
        plant["connections"]["plc"]["port"] = line.port
        made = Bench(path, plant, dials.values, host, line)
        async with alongside([host.run(1.0, each_tick=made.note)]):
            yield made


class Systemd(asyncio.DatagramProtocol):
    """The other end of NOTIFY_SOCKET."""

    def __init__(self):
        self.heard = []

    def datagram_received(self, data, address):
        self.heard += data.decode().splitlines()

    async def hears(self, line, count=1):
        before = self.heard.count(line) if line == "WATCHDOG=1" else 0
        await eventually(lambda: self.heard.count(line) >= before + count, 240)


@asynccontextmanager
async def systemd(address):
    channel = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
    channel.bind(address.replace("@", "\0", 1))
    transport, manager = await asyncio.get_running_loop().create_datagram_endpoint(Systemd, sock=channel)
    manager.environment = {"NOTIFY_SOCKET": address, "WATCHDOG_USEC": "200000"}
    try:
        yield manager
    finally:
        transport.close()
