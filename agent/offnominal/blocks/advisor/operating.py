"""Where an advisor's plant settles while its signals have their usual values."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from offnominal.blocks.advisor.block import AdvisorBlock
from offnominal.blocks.advisor.laws import steady
from offnominal.blocks.advisor.problem import Problem
from offnominal.blocks.symbolic.equations import StateTerms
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


def _guess(state: StateTerms) -> float:
    """For a state whose initial value takes a signal with no usual value."""
    low, high = state.low.number, state.high.number
    middle = np.nan if low is None or high is None else (low + high) / 2
    return middle if np.isfinite(middle) else 1.0


class Settler:
    def __init__(self, problem: Problem) -> None:
        self._problem, self._block = problem, AdvisorBlock(problem, [])
        self._fresh = {key: array.copy() for key, array in self._block.state.items()}
        self._names = problem.read_signals()
        self._columns = problem.plant_columns()
        self._reads = Program(list(self._columns.values()), {name: i for i, name in enumerate(self._names)})

    def _read(self, signals: Mapping[str, float]) -> dict[Term, float]:
        row = self._reads(np.array([[signals.get(name, np.nan) for name in self._names]]))[0]
        switched_on = dict.fromkeys(self._problem.switches, 1.0)
        return dict(zip(self._columns, row, strict=True)) | switched_on

    def start(self, nominal: Mapping[str, float], guess: bool = False) -> dict[Term, float]:
        """The initial states, with moves that have no usual value halfway. What is missing is NaN."""
        problem, model, signals = self._problem, self._problem.model, dict(nominal)
        columns = self._read(signals)
        for name, bounds in problem.bounds.items():
            signals.setdefault(name, float(np.nan_to_num(values_at(bounds, columns).mean())))
        values = {leaf: signals.get(name, np.nan) for name, leaf in model.signals.items()}
        initial = values_at([state.initial for state in model.states.values()], values)
        for (name, state), value in zip(model.states.items(), initial, strict=True):
            values[state.variable] = _guess(state) if guess and np.isnan(value) else value
            signals.setdefault(problem.estimate_of(name), values[state.variable])
        uncorrected = dict.fromkeys([*problem.margins, *problem.corrections.leaves()], 0.0)
        return values | self._read(signals) | uncorrected

    def at(self, nominal: Mapping[str, float], guess: bool = False) -> OperatingPoint:
        problem, values = self._problem, self.start(nominal, guess)
        needed = [values[leaf] for leaf in problem.columns]
        x = np.array([[*needed, *[np.nan] * len(problem.corrections.readings)]])
        y = np.empty((1, len(problem.settings.outputs())))
        for key, array in self._block.state.items():
            array[...] = self._fresh[key]
        self._block.step(np.zeros(1), x, y)
        for variables in (problem.variables, steady(problem, problem.variables)):
            values |= dict(zip(variables, self._block.steady_state, strict=True))
        trouble = self._block.explain(y[0])
        if np.isnan(needed).any():
            trouble = "A nominal or initial value cannot be computed."
        return OperatingPoint(values, y[0], trouble)
