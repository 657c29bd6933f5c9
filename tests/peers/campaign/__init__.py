"""A seeded campaign of faults, reloads and kills against the whole service, judged from the servers' side."""

import asyncio
import json
import os
import random
import signal
import sqlite3
import time
from collections import Counter
from contextlib import AsyncExitStack, closing, suppress

import psutil

from offnominal.connections.opcua.login import discover
from offnominal.connections.opcua.trust import trust
from offnominal.service.remember.history import journal
from offnominal.service.show.client import ask
from tests.connections.support import connection
from tests.live import eventually
from tests.peers import Libmodbus
from tests.peers.campaign.judge import LIMIT, Judge, Verdict
from tests.peers.campaign.victims import CLOCKS, PAIRS, Victim

BEATS_BETWEEN_ROUNDS = 5
PATIENCE = 180


class Plant:
    """An agent with its servers. Its outputs follow a link that never fails, so they change in an outage."""

    def __init__(self, folder, victims, steady, verdict, poll, seed):
        self.poll = poll
        self.path, self.state = folder / "plant.yaml", folder / "plant.state"
        self.victims, self.steady, self.verdict, self.random = victims, steady, verdict, random.Random(seed)
        self.judge = Judge(self.path.with_suffix(".witness"), victims, verdict)
        self.pairs = {victim.name: list(range(PAIRS)) for victim in victims}
        """For each victim, the hint that each pair of a value and a flag holds, if any."""
        self.logged, self.process = Counter(), None
        self.path.with_suffix(".log").touch()
        self.save()

    def save(self):
        steady = {"protocol": "modbus", "host": "127.0.0.1", "port": self.steady.port, "timeout": "1 min"}
        first = self.victims[0]
        text = {
            "mode": "live",
            "connections": {"steady": steady},
            "scans": {"steady": {"poll": f"{self.poll} s"}},
            "tags": {"clock": {"from": "steady", "scan": "steady", "holding": 0, "type": "float64"}},
            "hints": {},
            "publish": {},
            "heartbeat": {"period": f"{self.poll} s", "write": {"to": first.name, **first.place("Beat")}},
        }
        for number, victim in enumerate(self.victims):
            self._add(text, victim, first_hint=2 + number * PAIRS)
        self.path.write_text(json.dumps(text))

    def _add(self, text, victim, first_hint):
        name = victim.name

        def to(output):
            return {"to": name, **victim.place(output)}

        text["connections"][name] = victim.settings(victim.proxy.port)
        text["scans"][name] = {"poll": f"{self.poll} s"}
        for clock in CLOCKS:
            text["tags"][f"{name}_{clock}"] = {"from": name, "scan": name, **victim.place(clock)}
        text["publish"][f"{name}_copy"] = {"value": "clock", "write": to("Copy")}
        text["hints"][f"{name}_limited"] = {
            "value": "sin(3 * clock)",
            "limits": [-LIMIT, LIMIT],
            "write": to("Limited"),
        }
        for pair, hint in enumerate(self.pairs[name]):
            if hint is not None:
                text["hints"][f"{name}_{hint}"] = {
                    "value": f"clock + {first_hint + hint}e9",
                    "enable": f"sin({1 + 0.3 * hint} * clock) > -0.6",
                    "write": to(f"Value{pair}"),
                    "write_valid": to(f"Flag{pair}"),
                }

    def edit(self):
        """Removes hints, moves them, and gives one's addresses to another."""
        for name in self.pairs:
            self.pairs[name] = self.random.sample([*range(PAIRS), None, None], PAIRS)
        self.save()

    async def expect(self, words):
        self.logged[words] += 1
        await eventually(lambda: self.log().count(words) >= self.logged[words], PATIENCE)

    def log(self):
        return self.path.with_suffix(".log").read_text()

    async def start(self, launcher):
        self.launcher, self.process = launcher, psutil.Process(launcher.launch(self.path))
        await self.expect("Ready: ")

    def end(self):
        with suppress(psutil.NoSuchProcess):
            if self.process:
                self.process.kill()

    async def reload(self):
        self.edit()
        os.kill(self.process.pid, signal.SIGHUP)
        await self.expect("Reloaded ")

    async def kill(self):
        self.end()
        await eventually(lambda: not self.process.is_running(), PATIENCE)
        self.edit()
        await self.start(self.launcher)

    async def play(self, faults, event):
        """A fault for each victim at once, and meanwhile a reload or a kill."""

        async def suffer(victim, fault):
            await getattr(victim, fault)()
            ended = time.monotonic()
            await eventually(lambda: self.judge.hear_the_witness() or victim.good_at > ended, PATIENCE)
            self.verdict.faults[fault] += 1
            if event is None:
                self.verdict.recoveries.setdefault(victim.kind, []).append((victim.good_at - ended, fault))

        async def meanwhile():
            await asyncio.sleep(self.random.uniform(0, 1) * min(victim.timeout for victim in self.victims))
            await getattr(self, event)()
            self.verdict.faults[f"{event} of the agent"] += 1

        jobs = [
            suffer(v, fault) for v, fault in zip(self.victims, faults, strict=True) if v.can_suffer(fault)
        ]
        if event:
            jobs.append(meanwhile())
        await asyncio.gather(*jobs)
        await self.beats()

    async def beats(self):
        """The heartbeat has to come back, and what is stale has to be seen under it."""
        first, since = self.victims[0], time.monotonic()
        async with asyncio.timeout(PATIENCE):
            while (
                sum(s.name == "Beat" and s.time > since for s in first.stores[-500:]) < BEATS_BETWEEN_ROUNDS
            ):
                await asyncio.sleep(self.poll)
                await first.collect()

    async def resources(self):
        return Counter(
            {
                "sessions": sum([await v.ask("sessions") for v in self.victims if v.kind == "opcua"]),
                "sockets and files": self.process.num_fds(),
                "tasks": (await asyncio.to_thread(ask, self.state, "status"))["tasks"],
            }
        )

    async def settled_resources(self, before):
        """A session whose creation was cut short has to expire, which takes up to ten seconds."""
        for _ in range(120):
            if (after := await self.resources()) <= before:
                break
            await asyncio.sleep(0.25)
        return after

    def judge_the_journal(self):
        path, offences = self.state / "journal.db", self.verdict.offences
        states = Counter(entry.state for entry in journal.read(path, journal.Query()))
        self.verdict.seen["entries in the journal"] += states.total()
        self.verdict.seen["old flags lowered later"] += states["lowered"]
        starts, reloads = self.logged["Ready: "], self.logged["Reloaded "]
        offences["gaps in the journal"] += abs(states["started"] - starts) + abs(states["reloaded"] - reloads)
        offences["gaps in the journal"] += abs(states["crashed"] - (starts - 1))
        with closing(sqlite3.connect(path)) as database:
            offences["damaged files"] += database.execute("PRAGMA integrity_check").fetchone() != ("ok",)
        offences["damaged files"] += states["damaged"]
        offences["tracebacks"] += self.log().count("Traceback")


async def campaign(folder, launcher, kinds, faults, events, verdict=None, timeout=None, poll=0.2, seed=1):
    """Each server in `kinds` has each of `faults`, in an order of its own. The heartbeat goes to the first.

    `events` has "reload", "kill" or None for each round. Up to the first kill, leaks are looked for too.
    """
    verdict = verdict or Verdict()
    async with AsyncExitStack() as stack:
        steady = stack.enter_context(Libmodbus(folder))
        steady.tell("clocks", 1)
        victims = []
        for k, kind in enumerate(kinds):
            victim = await stack.enter_async_context(
                Victim(f"{kind}{k}", kind, folder, timeout, 1000 * seed + k)
            )
            victims.append(victim)
            if kind == "opcua":
                keys = {**victim.settings(victim.server.port), "timeout": "60 s"}
                settings = connection(**keys, pki=folder / "pki")
                trust(settings, victim.name, await discover(settings))
        plant = Plant(folder, victims, steady, verdict, poll, seed)
        stack.callback(plant.end)
        await plant.start(launcher)
        await plant.beats()
        before = await plant.resources()
        orders = [victim.random.sample(faults, len(faults)) for victim in victims]
        for round_, event in enumerate(events):
            if event == "kill" and "kill" not in events[:round_]:
                verdict.before += before
                verdict.after += await plant.settled_resources(before)
            suffered = [order[round_] for order in orders]
            try:
                await plant.play(suffered, event)
            except TimeoutError:
                verdict.offences["plants that did not recover"] += 1
                print(f"{kinds} after {suffered} and {event}:", plant.log()[-6000:], flush=True)
                status = await asyncio.to_thread(ask, plant.state, "status")
                print(*(status[key] for key in ("problems", "bad_tags", "scans")), sep="\n", flush=True)
                break
        plant.process.terminate()
        await eventually(lambda: not plant.process.is_running(), PATIENCE)
        for victim in victims:
            await victim.collect()
        plant.judge.judge_the_writes()
        plant.judge_the_journal()
    return verdict
