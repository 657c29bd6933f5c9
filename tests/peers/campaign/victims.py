"""A server, the proxy in front of it, and the faults that the two can have."""

import asyncio
import random
import re
import signal
import struct
import time
from typing import NamedTuple

from pymodbus.framer import FramerRTU

from tests.peers import Libmodbus, NodeOpcua
from tests.peers.proxy import Proxy, changed

LINK_FAULTS = ["killed", "frozen", "cut", "late", "short", "garbled", "exception", "unwritable", "renumbered"]
TAGS, PAIRS = 4, 3
OUTPUTS = {
    "Copy": {"holding": 100, "type": "float64"},
    "Limited": {"holding": 110, "type": "float32"},
    "Beat": {"holding": 112},
    **{f"Value{k}": {"holding": 120 + 4 * k, "type": "float64"} for k in range(PAIRS)},
    **{f"Flag{k}": {"coil": 140 + k} for k in range(PAIRS)},
}
CLOCKS = {f"Clock{k}": {"holding": 4 * k, "type": "float64"} for k in range(TAGS)}
NUMBERED = [*CLOCKS, *OUTPUTS]
"""On OPC UA, their ids count from 1000, until a download moves them round."""
RESTART = "restart"
_FORMATS = {"float64": ">d", "float32": ">f", None: ">H"}


class Store(NamedTuple):
    """What a server has put into its memory. A restart, which clears that, is one too."""

    time: float
    server: str
    name: str | None
    value: float


def decode(pdu):
    """The output that a Modbus request writes, or None if it is none of them, and the value."""
    function, address, count = struct.unpack(">BHH", pdu[:5])
    for name, place in OUTPUTS.items():
        form = _FORMATS[place.get("type")]
        if function == 5 and place.get("coil") == address:
            return name, float(count != 0)
        if function == 6 and place.get("holding") == address and form == ">H":
            return name, float(count)
        if function == 16 and place.get("holding") == address and 2 * count == struct.calcsize(form):
            return name, struct.unpack_from(form, pdu, 6)[0]
    return None, 0.0


class Victim:
    def __init__(self, name, kind, folder, timeout, seed):
        self.name, self.kind, self.random = name, kind, random.Random(seed)
        self.timeout = timeout or (5 if kind == "opcua" else 2)
        self.stores, self.good_at = [], 0.0
        self._log, self._logged = folder / f"{name}.stores", 0
        if kind == "opcua":
            self.server = NodeOpcua(folder / name, numbered=NUMBERED)
        else:
            self.server = Libmodbus(folder, framing=kind)

    async def __aenter__(self):
        await self._start()
        self.proxy = await Proxy(self.server.port).__aenter__()
        return self

    async def __aexit__(self, *error):
        await self.proxy.__aexit__()
        self.server.kill()

    async def _start(self):
        self.stores.append(Store(time.monotonic(), self.name, RESTART, 0.0))
        await asyncio.to_thread(self.server.start)
        if self.kind != "opcua":
            self.server.tell("log", self._log)
            self.server.tell("clocks", TAGS)

    def settings(self, port):
        timeout = f"{self.timeout} s"
        if self.kind == "opcua":
            # Signed, so that garbling can be detected, and not encrypted, so that the proxy can read writes.
            return {
                "protocol": "opcua",
                "url": f"opc.tcp://127.0.0.1:{port}",
                "security": "sign",
                "timeout": timeout,
            }
        # Four requests that look alike, so that a late RTU reply would fit the wrong one.
        alike = {"max_registers": 4, "framing": self.kind}
        return {"protocol": "modbus", "host": "127.0.0.1", "port": port, "timeout": timeout, **alike}

    async def ask(self, *words):
        """In a thread, or a node-opcua that is slow to answer would hold up every plant's proxies."""
        return await asyncio.to_thread(self.server.ask, *words)

    def place(self, name):
        if self.kind != "opcua":
            return {**CLOCKS, **OUTPUTS}[name]
        # An id is looked up when an output first names it, so those that move between outputs have paths.
        if name.startswith(("Value", "Flag")):
            return {"path": f"Plant/{name}"}
        return {"node": f"nsu=urn:plant;i={1000 + NUMBERED.index(name)}"}

    async def collect(self):
        """Fetch the server's own record of what it has stored."""
        if self.kind == "opcua":
            for store in await self.ask("stores"):
                name = store["node"] if store["node"] in OUTPUTS else None
                self.stores.append(Store(store["time"], self.name, name, store["value"]))
            return
        with self._log.open("rb") as log:
            log.seek(self._logged)
            for line in log:
                if line.endswith(b"\n"):
                    self._logged += len(line)
                    at, pdu = line.decode().split()
                    self.stores.append(Store(float(at), self.name, *decode(bytes.fromhex(pdu))))

    def copies(self):
        """Each write of `Copy` that passed the proxy: when its connection was opened, and the value."""
        for opened, request in zip(self.proxy.opened, self.proxy.requests, strict=True):
            if self.kind == "opcua":
                # The value attribute, no index range, and a Double. Only the copy is of this size.
                for number in re.findall(rb"\r\0\0\0\xff{4}\x01\x0b(.{8})", request, re.DOTALL):
                    if 1e9 < (value := struct.unpack("<d", number)[0]) < 2e9:
                        yield opened, value
            else:
                name, value = decode(request[7:] if self.kind == "tcp" else request[1:-2])
                if name == "Copy":
                    yield opened, value

    def can_suffer(self, fault):
        return fault != "renumbered" or self.kind == "opcua"

    async def killed(self):
        await self.collect()
        self.server.kill()
        if self.kind == "opcua":
            self.server.options["shift"] = (self.server.options.get("shift", 0) + 1) % 3
            self.server.options["rotation"] = self.server.options.get("rotation", 0) + 1
        await asyncio.sleep(self.random.uniform(0, 2) * self.timeout)
        await self._start()

    async def renumbered(self):
        """A download that keeps the session. The nodes are absent while it lasts."""
        milliseconds = self.random.randrange(500, 3000)
        self.server.options["rotation"] = await self.ask("renumber", milliseconds)

    async def unwritable(self):
        """One flag can't be written, for long enough that its hint becomes invalid meanwhile."""
        flag = f"Flag{self.random.randrange(PAIRS)}"
        if self.kind == "opcua":
            await self.ask(
                "refuse", flag, self.random.choice(["BadNoCommunication", "GoodCompletesAsynchronously"])
            )
        else:
            self.server.tell("refuse", OUTPUTS[flag]["coil"])
        await asyncio.sleep(self.random.uniform(2, 6))
        if self.kind == "opcua":
            await self.ask("refuse", flag, "Good")
        else:
            self.server.tell("refuse", -1)

    async def frozen(self):
        self.server.process.send_signal(signal.SIGSTOP)
        await asyncio.sleep(self.random.uniform(0.5, 3) * self.timeout)
        self.server.process.send_signal(signal.SIGCONT)

    async def cut(self):
        share = self.random.random()

        async def spoil(reply):
            self.proxy.send(reply[: int(share * len(reply))])
            raise ConnectionError

        await self.proxy.once(spoil)

    async def late(self):
        delay, held = self.random.uniform(0.5, 3) * self.timeout, []

        async def keep(reply):
            held.append(reply)
            return b""

        self.proxy.spoil = keep
        await asyncio.sleep(delay)
        # Like a serial device server, it sends old replies in order to whoever is connected now.
        while held:
            self.proxy.send(held.pop(0))
            await asyncio.sleep(0.03 if self.kind == "rtu" else 0)
        self.proxy.spoil = None

    async def short(self):
        share = self.random.random()
        await self.proxy.once(changed(lambda reply: reply[: int(share * len(reply))]))

    async def garbled(self):
        share, flips = self.random.random(), self.random.randrange(1, 256)

        def garble(reply):
            # Modbus TCP has no checksum, so nothing could detect a change after its header.
            at = int(share * (9 if self.kind == "tcp" else len(reply)))
            return reply[:at] + bytes([reply[at] ^ flips]) + reply[at + 1 :]

        await self.proxy.once(changed(garble))

    async def exception(self):
        code = self.random.choice([1, 2, 3, 4, 5, 6, 10, 11])

        def refuse(reply):
            if self.kind == "opcua":
                return b"ERRF" + struct.pack("<IIi", 16, 0x807D0000 + (code << 16), -1)
            if self.kind == "tcp":
                return reply[:4] + bytes([0, 3, reply[6], reply[7] | 0x80, code])
            frame = bytes([reply[0], reply[1] | 0x80, code])
            return frame + FramerRTU.compute_CRC(frame).to_bytes(2)

        self.proxy.spoil = changed(refuse)
        await asyncio.sleep(self.random.uniform(0.2, 1) * self.timeout)
        self.proxy.spoil = None
