"""The recent course of the signals that matter most, for the status page."""

import time
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from offnominal.config import Config
from offnominal.engine import Engine
from offnominal.formula import Formula
from offnominal.service.agent import Agent
from offnominal_kernels import Floats

POINTS, MOST_SIGNALS = 600, 24


@dataclass(frozen=True)
class Trend:
    name: str
    unit: str
    values: Floats
    limits: list[float]
    """At which alarms come."""
    step: float
    """Seconds between values, on the plant's clock."""


def _limits(formula: Formula) -> Iterator[tuple[str, float]]:
    """From comparisons of a signal with a number, also where they are joined by `and` or `or`."""
    if formula.steps[-1][0] in ("and", "or"):
        for operand in formula.operands():
            yield from _limits(operand)
    elif formula.steps[-1][0] in ("lt", "le", "gt", "ge") and len(formula.steps) == 3:
        operands = dict(formula.steps[:2])
        if operands.keys() == {"load", "constant"}:
            yield operands["load"], operands["constant"]


def _chosen(config: Config) -> list[str]:
    watched = [name for alarm in config.alarms.values() for name in alarm.when.names]
    values = [hint.value for hint in config.hints.values()] + [
        entry.value for entry in config.publish.values()
    ]
    used = [name for value in values for name in value.names]
    names = dict.fromkeys([*list(config.hints)[: MOST_SIGNALS // 3], *watched, *used, *config.tags])
    return [name for name in names if name not in config.alarms][:MOST_SIGNALS]


class Trends:
    def __init__(self) -> None:
        self._engine: Engine | None = None
        self._names: list[str] = []
        self._values = np.empty((POINTS, 0))
        self._limits: dict[str, list[float]] = {}
        self._count, self._interval, self._speed, self._due = 0, 0.0, 1.0, 0.0

    def sample(self, agent: Agent) -> float:
        """Returns the seconds after which it wants to be called again."""
        if agent.engine is not self._engine:
            self._follow(agent)
        now = time.monotonic()
        while self._due <= now:
            on_time = now - self._due < max(self._interval, 1.0)
            self._values[self._count % POINTS] = agent.engine.latest[self._columns] if on_time else np.nan
            self._count, self._due = (
                self._count + 1,
                max(self._due, now - POINTS * self._interval) + self._interval,
            )
        return min(self._due - now, 2.0)

    def recent(self) -> list[Trend]:
        if self._engine is None:
            return []
        config, rows = self._engine.config, np.arange(max(0, self._count - POINTS), self._count) % POINTS
        units = {
            name: e.unit for name in self._names if (e := config.tags.get(name) or config.hints.get(name))
        }
        step = self._interval * self._speed
        return [
            Trend(name, units.get(name, ""), self._values[rows, i], self._limits.get(name, []), step)
            for i, name in enumerate(self._names)
        ]

    def _follow(self, agent: Agent) -> None:
        self._engine, self._speed, names = agent.engine, agent.clock.speed, _chosen(agent.config)
        fastest = min(scan.period for scan in agent.config.scans.values())
        interval = max(min(max(fastest, 1.0), 3600.0) / self._speed, 0.1)
        values = np.full((POINTS, len(names)), np.nan)
        if interval != self._interval:
            self._count, self._interval, self._due = 0, interval, time.monotonic()
        for i, name in enumerate(names):
            if self._count and name in self._names:
                values[:, i] = self._values[:, self._names.index(name)]
        self._names, self._values, self._limits = names, values, {}
        self._columns = np.array([agent.engine.columns[name] for name in names], dtype=np.intp)
        for alarm in agent.config.alarms.values():
            for name, limit in _limits(alarm.when):
                self._limits.setdefault(name, []).append(limit)
