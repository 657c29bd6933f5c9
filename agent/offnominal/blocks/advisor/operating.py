"""Where an advisor's plant settles while its signals have their usual values."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from offnominal.blocks.advisor.block import AdvisorBlock
from offnominal.blocks.advisor.laws import steady
from offnominal.blocks.advisor.problem import Problem
from offnominal.blocks.symbolic.graph import Term
from offnominal.blocks.symbolic.tape import values_at
from offnominal.formula.program import Program
from offnominal_kernels import Floats


@dataclass(frozen=True)
class OperatingPoint:
    values: dict[Term, float]
    """Of every variable of the problem."""
    outputs: Floats
    """The advisor's row there."""
    trouble: str
    """Why the targets are not met, if they aren't."""

    @property
    def found(self) -> bool:
        return bool(np.isfinite(self.outputs[0]))


class Settler:
    def __init__(self, problem: Problem) -> None:
        self._problem, self._block = problem, AdvisorBlock(problem, [])
        self._fresh = self._block.state["memory"].copy()
        self._names = problem.read_signals()
        self._reads = Program(list(problem.columns.values()), {name: i for i, name in enumerate(self._names)})

    def _read(self, signals: Mapping[str, float]) -> Floats:
        return self._reads(np.array([[signals.get(name, np.nan) for name in self._names]]))

    def at(self, nominal: Mapping[str, float]) -> OperatingPoint:
        """The search starts from the initial states, with moves that have no usual value halfway."""
        problem, model, signals = self._problem, self._problem.model, dict(nominal)
        columns = dict(zip(problem.columns, self._read(signals)[0], strict=True))
        for name, bounds in problem.bounds.items():
            signals.setdefault(name, float(np.nan_to_num(values_at(bounds, columns).mean())))
        values = {leaf: signals.get(name, np.nan) for name, leaf in model.signals.items()}
        initial = values_at([state.initial for state in model.states.values()], values)
        values |= dict(zip(model.variables, initial, strict=True))
        for name, value in zip(model.states, initial, strict=True):
            signals.setdefault(f"{problem.settings.model}.{name}", value)

        x, y = self._read(signals), np.empty((1, len(problem.settings.outputs())))
        self._block.state["memory"][:] = self._fresh
        self._block.step(np.zeros(1), x, y)
        values |= dict(zip(problem.columns, x[0], strict=True))
        for variables in ([*problem.x, *problem.u], steady(problem, [*problem.x, *problem.u])):
            values |= dict(zip(variables, self._block.steady_state, strict=True))
        trouble = (
            "A nominal or initial value cannot be computed."
            if np.isnan(x).any()
            else self._block.explain(y[0])
        )
        return OperatingPoint(values, y[0], trouble)
