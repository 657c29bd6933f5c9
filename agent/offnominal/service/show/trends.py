"""The recent course of the signals that matter most, for the status page."""

import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from offnominal.blocks.base import Expectation
from offnominal.engine import Engine
from offnominal.formula import Formula
from offnominal.service.agent import Agent
from offnominal.service.show.signals import codes_of, diagnoses_of, expectations_of, units_of
from offnominal_kernels import Floats

POINTS, MOST_SIGNALS = 600, 24


@dataclass(frozen=True)
class Expected:
    values: Floats
    below: float
    above: float
    """How far the band reaches either side. Infinite where there is no limit."""


@dataclass(frozen=True)
class Trend:
    name: str
    unit: str
    values: Floats
    limits: list[float]
    """At which alarms come."""
    step: float
    """Seconds between values."""
    end: float
    """The time of the last value. Both are by the wall clock, as the journal's times are."""
    codes: Mapping[int, str] | None = None
    """What its values stand for, if it is no quantity."""
    expected: Expected | None = None


def _limits(formula: Formula) -> Iterator[tuple[str, float]]:
    """From comparisons of a signal with a number, also where they are joined by `and` or `or`."""
    if formula.steps[-1][0] in ("and", "or"):
        for operand in formula.operands():
            yield from _limits(operand)
    elif formula.steps[-1][0] in ("lt", "le", "gt", "ge") and len(formula.steps) == 3:
        operands = dict(formula.steps[:2])
        if operands.keys() == {"load", "constant"}:
            yield operands["load"], operands["constant"]


def _chosen(engine: Engine) -> list[str]:
    """The most telling first. No kind takes all the places."""
    config, share = engine.config, MOST_SIGNALS // 3
    watched = [name for alarm in config.alarms.values() for name in alarm.when.names]
    measured = [expectation.signal for _, expectation in expectations_of(engine)]
    formulas = [entry.value for entry in config.hints.values()]
    formulas += [entry.value for entry in config.publish.values()]
    used = [name for formula in formulas for name in formula.names]
    in_order = [
        *list(config.hints)[:share],
        *watched[:share],
        *measured[:share],
        *diagnoses_of(engine)[:share],
        *watched,
        *measured,
        *used,
        *config.tags,
    ]
    return [name for name in dict.fromkeys(in_order) if name not in config.alarms][:MOST_SIGNALS]


class Trends:
    def __init__(self) -> None:
        self._engine: Engine | None = None
        self._shown: list[str] = []
        self._kept: list[str] = []
        """The columns of `_values`: those shown, and what they are expected to read."""
        self._values = np.empty((POINTS, 0))
        self._limits: dict[str, list[float]] = {}
        self._expected: dict[str, tuple[str, Expectation]] = {}
        self._units: dict[str, str] = {}
        self._codes: dict[str, Mapping[int, str]] = {}
        self._count = 0
        self._interval = 0.0
        self._due = 0.0

    def sample(self, agent: Agent) -> float:
        """Returns the seconds after which it wants to be called again."""
        if agent.engine is not self._engine:
            self._follow(agent)
        now = time.monotonic()
        while self._due <= now:
            on_time = now - self._due < max(self._interval, 1.0)
            self._values[self._count % POINTS] = agent.engine.latest[self._columns] if on_time else np.nan
            self._count += 1
            self._due = max(self._due, now - POINTS * self._interval) + self._interval
        return min(self._due - now, 2.0)

    def recent(self) -> list[Trend]:
        rows = np.arange(max(0, self._count - POINTS), self._count) % POINTS
        values = dict(zip(self._kept, self._values[rows].T, strict=True))
        end = time.time() - time.monotonic() + self._due - self._interval
        trends = []
        for name in self._shown:
            expected = None
            if name in self._expected:
                signal, expectation = self._expected[name]
                expected = Expected(values[signal], expectation.below, expectation.above)
            unit, limits = self._units.get(name, ""), self._limits.get(name, [])
            codes = self._codes.get(name)
            trends.append(Trend(name, unit, values[name], limits, self._interval, end, codes, expected))
        return trends

    def _follow(self, agent: Agent) -> None:
        self._engine = engine = agent.engine
        self._shown = _chosen(engine)
        self._units, self._codes = units_of(engine), codes_of(engine)
        self._expected = {
            expectation.signal: (signal, expectation)
            for signal, expectation in expectations_of(engine)
            if expectation.signal in self._shown
        }
        fastest = min(scan.period for scan in agent.config.scans.values())
        interval = max(min(max(fastest, 1.0), 3600.0) / agent.clock.speed, 0.1)
        if interval != self._interval:
            self._count = 0
            self._interval = interval
            self._due = time.monotonic()
        self._keep(list(dict.fromkeys([*self._shown, *(signal for signal, _ in self._expected.values())])))
        self._columns = np.array([engine.columns[name] for name in self._kept], dtype=np.intp)
        self._limits = {}
        for alarm in agent.config.alarms.values():
            for name, limit in _limits(alarm.when):
                self._limits.setdefault(name, []).append(limit)

    def _keep(self, names: list[str]) -> None:
        """What was kept before a reload keeps its past."""
        values = np.full((POINTS, len(names)), np.nan)
        for i, name in enumerate(names):
            if self._count and name in self._kept:
                values[:, i] = self._values[:, self._kept.index(name)]
        self._kept, self._values = names, values
