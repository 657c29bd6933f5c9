"""The stages that run all alarms, or all hints, of a scan in one call."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from offnominal.config.sections import Alarm, Hint
from offnominal.engine.blocks import gather
from offnominal.engine.stage import Call, Event
from offnominal.formula import Formula
from offnominal.formula.program import Program
from offnominal_kernels import Floats
from offnominal_kernels import advice as k

STATES = {k.NORMAL: "normal", k.ACTIVE: "active", k.UNKNOWN: "unknown", k.SUPPRESSED: "suppressed"}


@dataclass(frozen=True)
class Entry:
    settings: Alarm | Hint
    formulas: Sequence[Formula]
    """The four columns that the kernel takes."""
    explain: Callable[[Floats], str]
    """What the blocks behind it say about a row of the table."""


def _rules(settings: Alarm | Hint, period: float) -> list[float]:
    bridge = math.floor(settings.unknown_delay / period + 1e-9)
    if isinstance(settings, Alarm):
        return [bridge, 0, *(math.ceil(d / period - 1e-9) for d in (settings.on_delay, settings.off_delay))]
    low, high = settings.limits or (-math.inf, math.inf)
    step = (settings.max_rate or math.inf) * period
    carries_on = False
    return [bridge, low, high, step, settings.start_from is not None, carries_on]


class AdviceStage:
    def __init__(self, entries: Mapping[str, Entry], period: float, columns: Mapping[str, int]) -> None:
        self.names = list(entries)
        self._entries = list(entries.values())
        self._program = Program([formula for entry in self._entries for formula in entry.formulas], columns)
        self._first = columns[self.names[0]]
        are_alarms = isinstance(self._entries[0].settings, Alarm)
        self._kernel = k.alarms if are_alarms else k.hints
        self.rules = np.array([_rules(entry.settings, period) for entry in self._entries], dtype=np.float64)
        self.memory = np.zeros((len(entries), 4))
        self.memory[:, k.SHOWN] = k.UNCHANGED
        self.memory[:, k.LATCH] = 0 if are_alarms else np.nan

    def bind(self, times: Floats, table: Floats, events: list[Event]) -> Sequence[Call]:
        x, fill = gather(self._program, table)
        changed = np.empty((len(table), len(self.names)), dtype=np.int8)

        def step() -> None:
            if self._kernel(x, self.rules, self.memory, table, self._first, changed):
                for row, i in zip(*np.nonzero(changed != k.UNCHANGED), strict=True):
                    events.append(self._event(float(times[row]), int(i), STATES[changed[row, i]], table[row]))

        return [fill, step]

    def _event(self, time: float, i: int, state: str, row: Floats) -> Event:
        entry = self._entries[i]
        detail = entry.explain(row) if state in ("active", "unknown") else ""
        if isinstance(entry.settings, Alarm):
            return Event(
                time, "alarm", self.names[i], state, entry.settings.priority, entry.settings.message, detail
            )
        return Event(time, "hint", self.names[i], state, detail=detail)
