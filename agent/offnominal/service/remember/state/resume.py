"""Puts earlier state into a new engine, after a restart or a reload.

Downtime is an outage like any other: the polls that were missed go through the engine as unknown. So filters
widen their uncertainty, delay lines move on, and samples keep their phase. Only a block that a long gap
would wipe, such as a CUSUM, is shown no more of it than it rides through.
"""

import math
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from offnominal.config.fingerprint import digest
from offnominal.engine import Engine
from offnominal.service.remember.state.snapshot import Layout, Snapshot
from offnominal.settings import format_duration
from offnominal_kernels.advice import LATCH, SETPOINT, SHOWN, TIMER

MOST_SAMPLES = 20_000
"""Of a longer gap only this many are run. By then every block has noticed."""
DEFAULT_GAP = 10
CLOCK_SLACK = 5.0
_CELLS = 500_000


@dataclass
class Resumption:
    resumed: set[str] = field(default_factory=set)
    """Keys of `Engine.parts`."""
    cold: dict[str, str] = field(default_factory=dict)
    """The others, and why."""
    hints: set[str] = field(default_factory=set)
    """Those that have their last value again."""


def restore(layout: Layout, saved: Snapshot, downtime: float | None) -> Resumption:
    """`downtime` is None for a reload."""
    engine, result = layout.engine, Resumption()
    for key, part in engine.parts.items():
        fingerprint, state = saved.parts.get(key, (None, {}))
        stale = _staleness(downtime, engine.config.top.state.max_age, part.period)
        if key.startswith("learning:"):
            # How a plant behaves doesn't age as an estimate of its present state does.
            stale = ""
        blocks = layout.behind[key][1] if key in layout.behind else ()
        cold_inputs = sorted(name for name in blocks if f"block:{name}" in result.cold)
        if fingerprint is None:
            result.cold[key] = "it is new"
        elif stale:
            result.cold[key] = stale
        elif fingerprint != layout.fingerprints[key]:
            result.cold[key] = "its settings, inputs or model have changed"
        elif cold_inputs:
            result.cold[key] = "a block behind it starts cold"
        elif key == "carried" and result.cold:
            continue
        elif part.restore(state):
            result.resumed.add(key)
        else:
            result.cold[key] = "another release saved it in a different form"
        if key.startswith("hint:") and not stale and len(state.get("memory", ())) > LATCH:
            # Whatever has changed behind it, the DCS holds this value, and `max_rate` counts from there.
            part.state["memory"][LATCH] = state["memory"][LATCH]
            part.state["memory"][SETPOINT] = state["memory"][SETPOINT]
            result.hints.add(key.removeprefix("hint:"))
    return result


def _staleness(downtime: float | None, max_age: float, period: float) -> str:
    if downtime is None:
        return ""
    if downtime < -CLOCK_SLACK:
        return "the clock has been set back, so the age of the saved state is unknown"
    if not max_age or downtime > max(max_age, 3 * period):
        return f"the saved state is {format_duration(downtime)} old"
    return ""


def carry_over(new: Engine, old: Engine, resumption: Resumption) -> None:
    """On a reload, keep the filters of unchanged tags, and the latest values of all that is unchanged."""
    config, before = new.config, old.config
    kept: set[str] = set()
    for scan, tags in config.tags_of.items():
        if config.scans[scan] != before.scans.get(scan):
            continue
        places = {tag: i for i, tag in enumerate(before.tags_of[scan])}
        rows = [i for i, tag in enumerate(tags) if tag in places and _same_tag(new, old, tag)]
        earlier = [places[tags[i]] for i in rows]
        state, was = new.parts[f"scan:{scan}"].state, old.parts[f"scan:{scan}"].state
        width = min(state["history"].shape[1], was["history"].shape[1])
        state["clock"][:] = was["clock"]
        state["memory"][rows] = was["memory"][earlier]
        state["history"][rows, :width] = was["history"][earlier, :width]
        kept.update(tags[i] for i in rows)
    for key in resumption.resumed:
        kind, _, name = key.partition(":")
        if kind == "block":
            kept.update([*config.blocks[name].signals(name), f"while:{name}"])
        elif kind not in ("scan", "learning"):
            kept.add(name)
    # A hint's fingerprint outlasts changes that make its latest value void.
    kept -= {name for name, hint in config.hints.items() if digest(hint) != digest(before.hints.get(name))}
    for name, entry in config.publish.items():
        same = name in before.publish and before.publish[name].value.text == entry.value.text
        if same and kept.issuperset(entry.value.names):
            kept.add(f"publish:{name}")
    names = [name for name in kept if name in new.columns and name in old.columns]
    new.latest[[new.columns[name] for name in names]] = old.latest[[old.columns[name] for name in names]]
    carried, was = new.parts["carried"].state, old.parts["carried"].state
    for key in carried.keys() & was.keys() - {"latest"}:
        # Only the counts: what an age may reach follows from the new periods.
        carried[key][:2] = was[key][:2]


def _same_tag(new: Engine, old: Engine, tag: str) -> bool:
    a, b = [
        (
            (t := c.tags[tag]).range,
            t.spikes,
            t.frozen,
            tag in c.states,
            vars(c.sources[tag].address) if tag in c.sources else None,
        )
        for c in (new.config, old.config)
    ]
    return a == b


def allowances(engine: Engine, downtime: float) -> dict[str, int]:
    """For the blocks that pause through this downtime, how many unknown samples they are shown at most."""
    found = {}
    for name, block in engine.blocks.items():
        if downtime < block.longest_pause:
            max_gap, period = (
                getattr(engine.config.blocks[name], "max_gap", None),
                engine.parts[f"block:{name}"].period,
            )
            # Half, since the first real samples may be unknown too.
            found[name] = (DEFAULT_GAP if max_gap is None else int(max_gap / period)) // 2
    return found


def miss(
    engine: Engine, polls: Mapping[str, int], allowed: dict[str, int], cold: Iterable[str] = ()
) -> set[str]:
    """Let these many polls of each scan go by, and return the scans that lost a sample by it.

    It uses up what is `allowed`.
    The `cold` parts stay as they are. So do alarms and hints: nobody saw what a filter predicted meanwhile.
    """
    parts, config = engine.parts, engine.config
    untouched = {key: parts[key].save() for key in (*cold, *(f"hint:{name}" for name in config.hints))}
    alarms = {name: parts[f"alarm:{name}"].state["memory"] for name in config.alarms}
    before = {name: memory.copy() for name, memory in alarms.items()}
    lost: Counter[str] = Counter()
    for scan, count in polls.items():
        ratio, tags = config.scans[scan].ratio, len(config.tags_of[scan])
        if count // ratio > MOST_SAMPLES:
            count = MOST_SAMPLES * ratio + count % ratio
            # A delay may be longer than that, and would give its old values at the wrong time.
            for name, past in engine.look_backs.items():
                if engine.scan_of[name] == scan:
                    past.forget()
        most = max(1, min(_CELLS // tags, _CELLS * ratio // len(engine.columns)))
        ends: dict[int, list[str]] = {}
        for name in [name for name in allowed if config.block_scans[name] == scan]:
            ends.setdefault(allowed[name] * ratio, []).append(f"block:{name}")
            allowed[name] = max(0, allowed[name] - count // ratio)
        for done, end in pairwise(sorted({*range(0, count, most), *(e for e in ends if e < count), count})):
            untouched = {key: parts[key].save() for key in ends.get(done, ())} | untouched
            rows = end - done
            samples, _ = engine.step({scan: (np.zeros(rows), np.full((rows, tags), math.nan))})
            if samples:
                lost[scan] += len(samples[scan][0])
    for name, memory in alarms.items():
        was, samples_lost = before[name], lost[engine.scan_of[name]]
        memory[SHOWN], memory[LATCH], memory[TIMER] = was[SHOWN], was[LATCH], min(was[TIMER], memory[TIMER])
        if was[LATCH] and was[TIMER]:
            # It was clearing, and may have cleared since it was saved. It must not be raised again for that.
            memory[TIMER] = was[TIMER] + samples_lost
    for key, state in untouched.items():
        parts[key].restore(state)
    if lost:
        engine.latest[[column for name, column in engine.columns.items() if engine.scan_of[name] in lost]] = (
            math.nan
        )
    return set(lost)
