"""An advisor's model, targets and moves as terms of one graph."""

import math
from collections.abc import Iterator

import numpy as np

from offnominal.blocks.advisor.settings import AdvisorSettings
from offnominal.blocks.ekf.settings import EkfSettings
from offnominal.blocks.kalman.settings import KalmanSettings
from offnominal.blocks.linear import SECONDS
from offnominal.blocks.symbolic.equations import Equations, StateTerms
from offnominal.blocks.symbolic.graph import Term, leaves
from offnominal.errors import suggestion
from offnominal.formula import Formula, signal
from offnominal.settings import Mistake

ModelSettings = EkfSettings | KalmanSettings


def _linear_equations(settings: KalmanSettings, period: float) -> Equations:
    model = Equations(settings.time_unit, SECONDS[settings.time_unit], stepped=not settings.is_continuous)
    graph, system, n = model.graph, settings.written(*settings.sizes), len(settings.states)
    # Inputs are read first, since a signal in them may have the name of a state.
    inputs = [model.read(formula) for formula in settings.inputs]
    model.named = {name: graph.leaf("state", name) for name in settings.states}
    both, change = [*model.named.values(), *inputs], np.hstack([system.A, system.B])
    if model.stepped:
        change = (change - np.eye(*change.shape)) / period
    initial = settings.x0 or [0.0] * n
    sigmas = np.sqrt(np.diag(settings.P0)) if settings.P0 else np.ones(n)
    for name, rate, x0, sigma in zip(
        settings.states, graph.product(change, both), initial, sigmas, strict=True
    ):
        constants = map(graph.constant, (x0, sigma, 0, -math.inf, math.inf))
        model.states[name] = StateTerms(model.named[name], rate, *constants)
    readings = graph.product(np.hstack([system.C, system.D]), both)
    model.measured = dict(zip(map(str, settings.measurements), readings, strict=True))
    return model


class Problem:
    """In its terms a state's variable stands for the estimate, and a move's for the value that is sought."""

    def __init__(self, settings: AdvisorSettings, model: ModelSettings, period: float) -> None:
        self.settings, self.period = settings, period
        nonlinear = isinstance(model, EkfSettings)
        self.model = model.equations() if isinstance(model, EkfSettings) else _linear_equations(model, period)
        self.graph, self._inputs = self.model.graph, dict(self.model.signals)
        self.nominal = {**getattr(model, "nominal", {}), **settings.nominal}
        self.columns: dict[Term, Formula] = {}
        """The variables that the block reads, and what it reads into each."""

        self.moves = {name: self.graph.leaf("signal", name) for name in settings.moves}
        self.outputs = {
            name: self.graph.read(target.of or signal(name), self._meaning)
            for name, target in settings.targets.items()
        }
        self.errors = {
            name: (self.outputs[name] - self._column(target.value)) / target.tolerance
            for name, target in settings.targets.items()
        }
        """In tolerances."""
        self.bounds = {name: [self._column(f) for f in move.bounds] for name, move in settings.moves.items()}
        self.preferred = {name: self._column(m.prefer) for name, m in settings.moves.items() if m.prefer}
        self.applied = {name: self._column(signal(name)) for name in settings.moves}

        moved, self._behind = set(self.moves.values()), self.model.behind(self.outputs.values())
        self.steered = {
            name: state
            for name, state in self.model.states.items()
            if state.variable in self._behind and self.model.behind([state.variable]) & moved
        }
        """The states between the moves and the targets. The others are taken as they are estimated."""
        self.x, self.u = [state.variable for state in self.steered.values()], list(self.moves.values())
        self.rates = [state.rate for state in self.steered.values()]

        used = self._behind | leaves(t for s in self.steered.values() for t in (s.low, s.high))
        self._signals = {name: leaf for name, leaf in self.model.signals.items() if leaf in used - moved}
        if not nonlinear:
            # A linear model is the same everywhere.
            self.nominal = dict.fromkeys(self._signals, 0.0) | self.nominal
        estimates = {f"{settings.model}.{name}": s.variable for name, s in self.model.states.items()}
        for name, leaf in (estimates | self._signals).items():
            if leaf in used:
                self.columns[leaf] = signal(name)

    def _meaning(self, name: str) -> Term:
        if (own := name.removeprefix(f"{self.settings.model}.")) in self.model.named:
            return self.model.named[own]
        if name in self.model.measured:
            return self.model.measured[name]
        return self.model.meaning(name)

    def _column(self, formula: Formula) -> Term:
        if not formula.names:
            return self.graph.read(formula, self._meaning)
        leaf = self.graph.leaf("column", formula)
        self.columns[leaf] = formula
        return leaf

    def is_direct(self, term: Term) -> bool:
        """Whether a move acts on it at once."""
        return not leaves([term]).isdisjoint(self.u)

    def read_signals(self) -> list[str]:
        return list(dict.fromkeys(name for formula in self.columns.values() for name in formula.names))

    def without_nominal(self) -> list[str]:
        """The signals whose usual value is needed to find the operating point, and not given."""
        starts = leaves(
            state.initial for state in self.model.states.values() if state.variable in self._behind
        )
        names = [*self.read_signals(), *(name for name, leaf in self._inputs.items() if leaf in starts)]
        given = {*self.nominal, *self.moves, *(f"{self.settings.model}.{name}" for name in self.model.states)}
        return [name for name in dict.fromkeys(names) if name not in given]

    def mistakes(self) -> Iterator[Mistake]:
        settings, model = self.settings, self.model
        wrong = [name for name in self.moves if name not in self._inputs]
        for name in wrong:
            yield Mistake(
                ("moves", name), f"is not an input of {settings.model}. {suggestion(name, self._inputs)}"
            )
        unmoved = [name for name, term in self.outputs.items() if model.behind([term]).isdisjoint(self.u)]
        for name in [] if wrong else unmoved:
            own = [*model.named, *model.measured]
            formula = settings.targets[name].of or signal(name)
            strange = [n for n in formula.names if n not in own and n not in self._inputs]
            hint = (
                f' "{strange[0]}" is not part of {settings.model}. {suggestion(strange[0], own)}'
                if strange
                else ""
            )
            yield Mistake(("targets", name), f"none of the moves acts on it.{hint}")
        for name, leaf in self.moves.items():
            if leaf not in self._behind and not wrong and not unmoved:
                yield Mistake(("moves", name), "acts on none of the targets.")
        signals = [*self._inputs, *self.read_signals()]
        for name in settings.nominal:
            if name not in signals:
                yield Mistake(
                    ("nominal", name), f"is not a signal that it reads. {suggestion(name, signals)}"
                )
