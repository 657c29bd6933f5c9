"""Kills `run` at random moments, and counts what a restart gets wrong. `make bench ONLY=kills` does 100."""

import asyncio
import random
import shutil
import sqlite3
import time
from collections import Counter
from contextlib import closing
from dataclasses import dataclass, field

from offnominal.service.remember.history import journal
from offnominal.service.remember.state import snapshot
from offnominal.service.scan.poller import alongside
from tests.live import eventually
from tests.service.bench import bench

RATE = 1.0


@dataclass
class Verdict:
    offences: Counter = field(default_factory=Counter)
    before_ready: int = 0
    events: int = 0
    largest_step: float = 0.0
    """Of the hint across a restart, in seconds of its greatest rate."""


def _inspect(b, scratch, known, logged, verdict):
    """On a copy, so that the agent is the first to open what the kill has left."""
    shutil.rmtree(scratch, ignore_errors=True)
    shutil.copytree(b.state, scratch, ignore=shutil.ignore_patterns("*.sock"))
    try:
        snapshot.read(scratch / "state.bin")
    except snapshot.UnreadableError:
        verdict.offences["unreadable state"] += 1
    entries = list(journal.read(scratch / "journal.db", journal.Query()))
    with closing(sqlite3.connect(scratch / "journal.db")) as database:
        verdict.offences["unreadable state"] += database.execute("PRAGMA integrity_check").fetchone() != (
            "ok",
        )
    verdict.offences["lost events"] += entries[: len(known)] != known
    journalled = sum((e.name, e.state) == ("switched", "active") for e in entries[len(known) :])
    verdict.offences["lost events"] += journalled < logged
    return entries


async def campaign(folder, kills, longest=3.0, early=0.2, seed=0):
    """A share `early` of the kills comes during start-up."""
    rng, verdict = random.Random(seed), Verdict()
    async with bench(folder) as b:
        # A filter that lost its state would believe its first noisy measurement, and raise `never`.
        b.plant["blocks"]["tank"]["Q"] = 1e-8
        b.plant["alarms"]["high"] |= {"when": "tank.level > 40", "on_delay": "1 s"}
        b.plant["alarms"]["never"] = {"when": "abs(tank.level - 60) > 20"}
        # A setpoint that moved with the switch would rightly make the hint start from it again.
        b.plant["hints"]["ramp"]["start_from"] = "-100"
        noisy = False

        async def disturb():
            while True:
                await asyncio.sleep(rng.uniform(0.01, 0.06))
                b.values["level"] = 60 + rng.choice([-25, 25]) * noisy
                b.values["switch"] = float(rng.random() < 0.5)

        async with alongside([disturb()]):
            async with b.process() as agent:
                await agent.says("Ready")
                await b.holds("alarms.high.write", 1)
                await eventually(lambda: any(e.state == "active" for e in b.events(name="high")), 240)
            noisy, start_up, known, first = True, 1.0, [], len(b.history)
            known = _inspect(b, folder / "copy", known, 0, verdict)
            for _ in range(kills):
                await asyncio.sleep(0.05)
                began, hint, moved = time.monotonic(), b.held("hints.ramp.write"), len(b.history)
                async with b.process() as agent:
                    if rng.random() < early:
                        await asyncio.sleep(start_up * rng.uniform(0.5, 1.02))
                    else:
                        await agent.says("Ready")
                        start_up = time.monotonic() - began
                        await eventually(lambda hint=hint: b.held("hints.ramp.write") != hint)
                        await asyncio.sleep(rng.uniform(0, longest))
                verdict.before_ready += not any("Ready" in line for line in agent.lines)
                verdict.offences["cold starts"] += any("cold" in line for line in agent.lines)
                for value in [
                    row["hints.ramp.write"] for row in b.history[moved:] if row["hints.ramp.write"] != hint
                ][:1]:
                    verdict.largest_step = max(verdict.largest_step, abs(value - hint) / RATE)
                    verdict.offences["jumps of the hint"] += abs(value - hint) > RATE * start_up
                logged = sum("Alarm switched is active" in line for line in agent.lines)
                known = _inspect(b, folder / "copy", known, logged, verdict)
        verdict.events = len(known)
        verdict.offences["false alarms"] += sum((e.name, e.state) == ("never", "active") for e in known)
        verdict.offences["alarms dropped"] += not all(row["alarms.high.write"] for row in b.history[first:])
    return verdict
