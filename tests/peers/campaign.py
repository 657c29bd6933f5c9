"""A seeded campaign of faults against the running agent, with a judge of all that it reads and writes.

Tag k of each server holds 1e9·(k + 1) plus the monotonic clock at the moment of the read. So a value shows
which tag it belongs to and how old it is, and no judgement depends on how fast the machine is.
"""

import asyncio
import bisect
import json
import random
import re
import signal
import struct
import time
from collections import Counter
from contextlib import AsyncExitStack, ExitStack
from dataclasses import dataclass, field

import numpy as np
import psutil
from pymodbus.framer import FramerRTU

from offnominal.connections.opcua import pki
from offnominal.connections.opcua.channel import discover
from tests.connections.support import connection, until
from tests.live import agent_for
from tests.peers import Libmodbus, NodeOpcua
from tests.peers.proxy import Proxy, changed

FAULTS = ["killed", "frozen", "cut", "late", "short", "garbled", "exception"]
POLL, TAGS, LIMIT = 0.2, 4, 0.6
CLOCK, HINT, FLAG = 100, 110, 120
# Timestamps are rounded to a millisecond, and node-opcua keeps a value for one.
ROUNDING = 0.005


@dataclass
class Verdict:
    faults: Counter = field(default_factory=Counter)
    recoveries: dict = field(default_factory=dict)
    """Seconds from the end of each fault to a row of good values, by protocol."""
    seen: Counter = field(default_factory=Counter)
    offences: Counter = field(default_factory=Counter)
    before: dict = field(default_factory=dict)
    after: dict = field(default_factory=dict)


class Victim:
    """A server, the proxy in front of it, and the faults that the two can have."""

    def __init__(self, name, kind, server, timeout, seed):
        self.name, self.kind, self.server, self.random = name, kind, server, random.Random(seed)
        self.timeout = timeout or (5 if kind == "opcua" else 2)
        self.proxy, self.good_at, self.nodes_written = Proxy(server.port), 0.0, []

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

    def place(self, node, **modbus):
        return {"node": f"nsu=urn:plant;s={node}"} if self.kind == "opcua" else modbus

    def writes(self):
        """Each write that passed the proxy: when its connection was opened, which output, and the value."""
        for opened, request in zip(self.proxy.opened, self.proxy.requests, strict=True):
            if self.kind == "opcua":
                for name, number in re.findall(
                    rb"Out([01])\r\0\0\0\xff{4}\x01\x0b(.{8})", request, re.DOTALL
                ):
                    yield opened, (CLOCK, HINT)[int(name)], struct.unpack("<d", number)[0]
            elif (pdu := request[7:] if self.kind == "tcp" else request[1:-2])[0] > 4:
                address, count = struct.unpack(">HH", pdu[1:5])
                form = {(16, CLOCK, 4): ">d", (16, HINT, 2): ">f"}.get((pdu[0], address, count))
                if (pdu[0], address) != (5, FLAG):
                    yield opened, form and address, form and struct.unpack(form, pdu[6:])[0]

    async def killed(self):
        if self.kind == "opcua":
            self.nodes_written += self.server.ask("writes")
            self.server.options["shift"] = (self.server.options.get("shift", 0) + 1) % 3
        self.server.kill()
        await asyncio.sleep(self.random.uniform(0, 2) * self.timeout)
        await asyncio.to_thread(self.server.start)
        if self.kind != "opcua":
            self.server.tell("clocks", TAGS)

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

    async def suffer(self, faults, verdict):
        for fault in self.random.sample(faults, len(faults)):
            await getattr(self, fault)()
            ended = time.monotonic()
            await until(lambda: self.good_at > ended)  # noqa: B023
            verdict.faults[fault] += 1
            verdict.recoveries.setdefault(self.kind, []).append((self.good_at - ended, fault))
            await asyncio.sleep(self.random.uniform(0, 2) * POLL)


def plant(victims, steady):
    """Outputs follow a connection that never fails, so they keep changing through every outage."""
    text = {
        "mode": "live",
        "connections": {
            "steady": {"protocol": "modbus", "host": "127.0.0.1", "port": steady.port, "timeout": "1 min"}
        },
        "scans": {name: {"poll": f"{POLL} s"} for name in ["steady", *(victim.name for victim in victims)]},
        "tags": {"clock": {"from": "steady", "scan": "steady", "holding": 0, "type": "float64"}},
        "hints": {},
        "publish": {},
    }
    for v in victims:
        text["connections"][v.name] = v.settings(v.proxy.port)
        for k in range(TAGS):
            place = v.place(f"Clock{k}", holding=4 * k, type="float64")
            text["tags"][f"{v.name}_{k}"] = {"from": v.name, "scan": v.name, **place}
        text["publish"][f"{v.name}_clock"] = {
            "value": "clock",
            "write": {"to": v.name, **v.place("Out0", holding=CLOCK, type="float64")},
        }
        text["hints"][f"{v.name}_hint"] = {
            "value": "sin(3 * clock)",
            "limits": [-LIMIT, LIMIT],
            "write": {"to": v.name, **v.place("Out1", holding=HINT, type="float32")},
            "write_valid": {"to": v.name, **v.place("OutBoolean", coil=FLAG)},
        }
    return json.dumps(text)


def resources(victims):
    return {
        "sessions": sum(v.server.ask("sessions") for v in victims if v.kind == "opcua"),
        "sockets and files": psutil.Process().num_fds(),
        "tasks": len(asyncio.all_tasks()),
    }


async def campaign(folder, kinds, faults, timeout=None, seed=1):
    """Each server in `kinds` has each of `faults`, in an order of its own and alongside the others."""
    verdict, victims, handed = Verdict(), {}, [(0.0, 0.0)]

    def judge(scan, times, rows):
        for due, row in zip(times - agent.clock.at(0), rows, strict=True):
            known = np.isfinite(row)
            read_at = (row - 1e9 * np.arange(1, len(row) + 1))[known]
            own = (read_at > 0) & (read_at < time.monotonic() + ROUNDING)
            verdict.seen["good values"] += len(read_at)
            verdict.offences["values under the wrong tag"] += int((~own).sum())
            verdict.offences["stale values marked good"] += int((own & (read_at < due - ROUNDING)).sum())
            if scan == "steady":
                verdict.seen["polls of the sound link"] += 1
                verdict.seen["polls of the sound link, good"] += len(read_at)
                handed.extend((time.monotonic(), value) for value in row[known])
            elif known.all():
                victims[scan].good_at = due

    with ExitStack() as servers:
        steady = servers.enter_context(Libmodbus(folder))
        steady.tell("clocks", 1)
        for k, kind in enumerate(kinds):
            name = f"{kind}{k}"
            server = NodeOpcua(folder / name) if kind == "opcua" else Libmodbus(folder, framing=kind)
            victims[name] = victim = Victim(
                name, kind, servers.enter_context(server), timeout, 1000 * seed + k
            )
            if kind == "opcua":
                settings = connection(
                    **{**victim.settings(server.port), "timeout": "30 s"}, pki=folder / "pki"
                )
                pki.trust(settings, name, (await discover(settings))[1])
            else:
                server.tell("clocks", TAGS)
        async with AsyncExitStack() as running:
            for victim in victims.values():
                await running.enter_async_context(victim.proxy)
            (folder / "plant.yaml").write_text(plant(victims.values(), steady))
            agent = agent_for(folder / "plant.yaml")
            agent.on_polls.append(judge)
            await running.enter_async_context(agent.running())
            await until(lambda: all(victim.good_at for victim in victims.values()))
            verdict.before = resources(victims.values())
            await asyncio.gather(*(victim.suffer(faults, verdict) for victim in victims.values()))
            # A session whose creation was cut short has to expire, which takes up to ten seconds.
            for _ in range(60):
                verdict.after = resources(victims.values())
                if all(verdict.after[key] <= count for key, count in verdict.before.items()):
                    break
                await asyncio.sleep(0.25)
        for victim in victims.values():
            judge_writes(victim, handed, verdict)
    return verdict


def judge_writes(victim, handed, verdict):
    for opened, output, value in victim.writes():
        verdict.seen[f"writes over {victim.kind}"] += 1
        present = handed[bisect.bisect(handed, (opened,)) - 1][1]
        verdict.offences["writes outside the allow-list"] += output is None
        verdict.offences["writes outside their limits"] += output == HINT and not abs(value) <= LIMIT
        verdict.offences["old writes after a reconnect"] += output == CLOCK and not value >= present
    if victim.kind == "opcua":
        names = [write["node"] for write in victim.nodes_written + victim.server.ask("writes")]
        strays = [name for name in names if name not in ("Out0", "Out1", "OutBoolean")]
        verdict.offences["writes outside the allow-list"] += len(strays)
