"""Judges what the agent read, and what the servers stored.

Tag k of each server holds 1e9·(k + 1) plus the monotonic clock at the moment of the read, and each hint is
such a clock plus a number of its own. So a value shows where it belongs and how old it is, and no judgement
depends on how fast the machine is.
"""

import bisect
import json
import math
from collections import Counter
from dataclasses import dataclass, field

from offnominal.service.write.slots import NUMBER_INTERVAL
from tests.peers.campaign.victims import PAIRS, RESTART

LIMIT = 0.6
# Timestamps are rounded to a millisecond, and node-opcua keeps a value for one.
ROUNDING = 0.005


@dataclass
class Verdict:
    faults: Counter = field(default_factory=Counter)
    recoveries: dict = field(default_factory=dict)
    """Seconds from the end of each fault to a row of good values, by protocol."""
    seen: Counter = field(default_factory=Counter)
    offences: Counter = field(default_factory=Counter)
    before: Counter = field(default_factory=Counter)
    after: Counter = field(default_factory=Counter)


class Judge:
    def __init__(self, witness, victims, verdict):
        self._witness, self._read_to = witness, 0
        self._victims, self._verdict = {victim.name: victim for victim in victims}, verdict
        self._clocks = [(0.0, 0.0)]
        self._sampled_at, self._hints = [0.0], [[]]

    def hear_the_witness(self):
        with self._witness.open("rb") as file:
            file.seek(self._read_to)
            for line in file:
                if line.endswith(b"\n"):
                    self._read_to += len(line)
                    self._hear(json.loads(line))

    def _hear(self, note):
        if "hints" in note:
            self._sampled_at.append(note["at"])
            self._hints.append(note["hints"])
            return
        seen, offences, row = self._verdict.seen, self._verdict.offences, note["row"]
        read_at = [value - 1e9 * k for k, value in enumerate(row, 1) if math.isfinite(value)]
        own = [at for at in read_at if 0 < at < note["at"] + ROUNDING]
        seen["good values"] += len(read_at)
        offences["values under the wrong tag"] += len(read_at) - len(own)
        offences["stale values marked good"] += sum(at < note["due"] - ROUNDING for at in own)
        if note["scan"] == "steady":
            seen["polls of the sound link"] += 1
            seen["polls of the sound link, good"] += len(read_at)
            if read_at:
                self._clocks.append((note["at"], row[0]))
        elif len(read_at) == len(row):
            self._victims[note["scan"]].good_at = note["due"]

    def judge_the_writes(self):
        self.hear_the_witness()
        seen, offences = self._verdict.seen, self._verdict.offences
        for victim in self._victims.values():
            for store in victim.stores:
                seen[f"writes over {victim.kind}"] += store.name != RESTART
                offences["writes in the wrong place"] += not _belongs(store)
                offences["writes outside their limits"] += (
                    store.name == "Limited" and abs(store.value) > LIMIT
                )
            for opened, value in victim.copies():
                seen["writes of the clock"] += 1
                present = self._clocks[bisect.bisect(self._clocks, (opened,)) - 1][1]
                offences["old writes after a reconnect"] += value < present
        self._judge_the_promise()

    def _judge_the_promise(self):
        """At each beat, every true flag on any server must stand beside a hint that the agent had just then.

        A beat is counted after the one before it was sent, and that after the one before that was stored.
        """
        memory, beats = {name: {} for name in self._victims}, [0.0, 0.0]
        stores = [store for victim in self._victims.values() for store in victim.stores]
        for store in sorted(stores, key=lambda store: store.time):
            if store.name == RESTART:
                memory[store.server].clear()
            memory[store.server][store.name] = store.value
            if store.name != "Beat":
                continue
            first = max(bisect.bisect(self._sampled_at, beats[-2] - NUMBER_INTERVAL) - 1, 0)
            last = bisect.bisect(self._sampled_at, store.time)
            recent = {hint for hints in self._hints[first:last] for hint in hints}
            beats.append(store.time)
            self._verdict.seen["beats"] += 1
            for held in memory.values():
                for k in range(PAIRS):
                    if held.get(f"Flag{k}"):
                        self._verdict.seen["true flags under a beat"] += 1
                        self._verdict.offences["stale hints believed"] += held.get(f"Value{k}") not in recent


def _belongs(store):
    """Each kind of output has values of its own size."""
    name, value = store.name, store.value
    if name is None:
        return False
    if name == "Copy":
        return 1e9 < value < 2e9
    if name.startswith("Value"):
        return value > 2e9
    if name.startswith("Flag"):
        return value in (0, 1)
    if name == "Beat":
        return value == round(value) and 0 <= value <= 32767
    return abs(value) < 1
