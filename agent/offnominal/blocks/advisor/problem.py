"""An advisor's model, targets and moves as terms of one graph."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce

from offnominal.blocks.advisor.corrections import Corrections
from offnominal.blocks.advisor.equations import ModelSettings, equations_of
from offnominal.blocks.advisor.reach import Reach, is_bounded, is_limited
from offnominal.blocks.advisor.settings import AdvisorSettings
from offnominal.blocks.base import Model
from offnominal.blocks.ekf.settings import EkfSettings
from offnominal.blocks.responses.settings import ResponsesSettings
from offnominal.blocks.symbolic.equations import StateTerms
from offnominal.blocks.symbolic.graph import Term, leaves
from offnominal.errors import suggestion
from offnominal.formula import Formula, apply, constant, signal
from offnominal.settings import Mistake

BOUND_TOLERANCE = 0.01
"""For a state's bounds, as a share of their size."""
MARGIN_SIGMAS, MARGIN_SHARE = 2, 0.005
"""A filter cannot see beyond a state's bound. So the plant is kept inside it by this many deviations of the
estimate, though by no more than this share of the bound."""


@dataclass(frozen=True)
class Limit:
    """In the steady state a quantity is drawn to a slack that stays between `low` and `high`."""

    quantity: Term
    tolerance: float
    slack: Term
    low: Term
    high: Term


class Problem:
    """In its terms a state's variable stands for the estimate, and a move's for the value that is sought."""

    def __init__(
        self, settings: AdvisorSettings, model: ModelSettings, period: float, fitted: Model | None = None
    ) -> None:
        """`fitted` is what `fit` found for the model, if it learns."""
        self.settings, self.period, self.fitted = settings, period, fitted
        self.source = model
        self.responses = model if isinstance(model, ResponsesSettings) else None
        self.model = equations_of(model, period, fitted, settings.moves)
        self.graph, self._inputs = self.model.graph, dict(self.model.signals)
        self.nominal = {**getattr(model, "nominal", {}), **settings.nominal}
        self.columns: dict[Term, Formula] = {}
        """The variables that the block reads, and what it reads into each. It needs them all."""
        self.margins: dict[Term, Formula] = {}
        """Those of them that are the deviations of bounded states."""
        self.switches: dict[Term, Formula] = {}
        """And those that say whether a move is free. Away from the plant, all are."""

        self.moves = {name: self.graph.leaf("signal", name) for name in settings.moves}
        self.u = list(self.moves.values())
        targets = settings.targets
        quantities = {
            name: self.graph.read(t.of or signal(name), self._meaning) for name, t in targets.items()
        }
        values = {name: self._column(target.value) for name, target in targets.items() if target.value}
        sides = {name: self._sides(name) for name in settings.limited_targets()}
        self.bounds = {name: [self._column(f) for f in move.bounds] for name, move in settings.moves.items()}
        self.preferred = {name: self._column(m.prefer) for name, m in settings.moves.items() if m.prefer}
        self.applied = {name: self._column(signal(name)) for name in settings.moves}
        for name, move in settings.moves.items():
            if move.enable:
                self._hold_unless(move.enable, name)

        reach = Reach(self.model, self.u, list(quantities.values()))
        predicts = settings.law == "predictive"
        self._behind = self.model.behind(quantities.values())
        self._read(quantities.values(), reach.steered)
        self.identifying = list(self.columns.values())
        """What it reads for its targets. The rest is of the same model, and stays out of fingerprints."""
        self.watched = (
            reach.bounded if predicts else [n for n in reach.guarded if is_bounded(self.model.states[n])]
        )
        """The states whose bounds it keeps, beyond those that only the steady state holds."""
        followed = [*quantities.values(), *(self.model.states[name].variable for name in self.watched)]
        self._behind = self.model.behind(followed)
        self._read(followed, [*reach.steered, *reach.guarded, *self.watched])

        guards = sides or any(is_limited(self.model.states[name]) for name in self.watched)
        corrects = predicts or (settings.law == "steady_state" and guards)
        applied = dict(zip(self.u, self.applied.values(), strict=True))
        self.corrections = Corrections(self.model, followed if corrects else [], applied)
        self.states = {name: self._kept(name) for name in self.model.states}
        """The model's states, with corrected rates and bounds."""
        self.outputs = {name: self.corrections.shifted(term) for name, term in quantities.items()}
        self.errors = {name: (self.outputs[name] - values[name]) / targets[name].tolerance for name in values}
        """Of the targets that have a value, in tolerances."""
        self.limits = {
            name: Limit(
                self.outputs[name], targets[name].tolerance, self.graph.leaf("slack", name), low, high
            )
            for name, (low, high) in sides.items()
        }
        self.fences = {name: self._fence(name) for name in reach.guarded if name in self.watched}
        """The bounds of guarded states. They are soft, since the moves may well be unable to keep them."""
        self.all_limits = [*self.limits.values(), *self.fences.values()]
        self.steered = {name: self.states[name] for name in reach.steered}
        """The states between the moves and the targets. The others are taken as they are estimated."""
        self.guarded = {name: self._unfenced(name) for name in reach.guarded}
        """The exception: states that settle with them, and must keep a bound or lead to one that does."""
        self.x = [state.variable for state in self.steered.values()]
        self.rates = [state.rate for state in self.steered.values()]
        self.settling = self.steered | self.guarded
        self.variables = [
            *(state.variable for state in self.settling.values()),
            *self.u,
            *(limit.slack for limit in self.all_limits),
        ]
        """Of the steady state."""

    def _sides(self, name: str) -> tuple[Term, Term]:
        target = self.settings.targets[name]
        low = self._column(target.low) if target.low else self.graph.constant(-math.inf)
        high = self._column(target.high) if target.high else self.graph.constant(math.inf)
        return low, high

    def _hold_unless(self, enable: Formula, move: str) -> None:
        """Close a move's bounds on its present value while it is switched off, and another is not."""
        all_switches = [each.enable or constant(1) for each in self.settings.moves.values()]
        none_is_on = apply("not", reduce(partial(apply, "or"), all_switches))
        is_free, leaf = apply("or", enable, none_is_on), self.graph.leaf("switch", move)
        self.columns[leaf] = self.switches[leaf] = is_free
        self.bounds[move] = [
            self.graph.apply("if", leaf, bound, self.applied[move]) for bound in self.bounds[move]
        ]

    def _fence(self, name: str) -> Limit:
        given, kept = self.model.states[name], self.states[name]
        numbers = [abs(term.number or 0) for term in (given.low, given.high, given.initial, given.sigma)]
        size = max(filter(math.isfinite, numbers)) or 1.0
        return Limit(
            kept.variable, BOUND_TOLERANCE * size, self.graph.leaf("fence", name), kept.low, kept.high
        )

    def _unfenced(self, name: str) -> StateTerms:
        """A content still stays above zero, below which its balance may be undefined."""
        state = self.states[name]
        low = state.low if state.low.number == 0 else self.graph.constant(-math.inf)
        return replace(state, low=low, high=self.graph.constant(math.inf))

    def _read(self, terms: Iterable[Term], states: Iterable[str]) -> None:
        """Read the estimates and signals that bear on these terms, and on the bounds of these states."""
        bounds = [
            bound for name in states for bound in (self.model.states[name].low, self.model.states[name].high)
        ]
        used = (self.model.behind(terms) | leaves(bounds)) - set(self.u)
        for name, state in self.model.states.items():
            if state.variable in used:
                # It follows a responses model by itself, and reads that block only to be unknown with it.
                leaf = self.graph.leaf("gate", name) if self.responses else state.variable
                self.columns[leaf] = signal(self.estimate_of(name))
        for name, leaf in self.model.signals.items():
            if leaf in used:
                self.columns[leaf] = signal(name)
                if not isinstance(self.source, EkfSettings):
                    # A linear model is the same everywhere.
                    self.nominal.setdefault(name, 0.0)

    def _kept(self, name: str) -> StateTerms:
        state = self.model.states[name]
        if name not in self.watched:
            return replace(state, rate=self.corrections.pushed(state))
        low, high = self._inside(name, state.low, 1), self._inside(name, state.high, -1)
        return replace(state, rate=self.corrections.pushed(state), low=low, high=high)

    def _inside(self, name: str, bound: Term, inwards: int) -> Term:
        """Where the estimate must stay for the plant to keep a bound."""
        if bound.number in (0, -math.inf, math.inf):
            return bound
        graph, sigma = self.graph, self.graph.leaf("sigma", name)
        self.columns[sigma] = self.margins[sigma] = signal(f"{self.estimate_of(name)}_sigma")
        margin = graph.apply("min", sigma * MARGIN_SIGMAS, graph.apply("abs", bound) * MARGIN_SHARE)
        return bound + margin * inwards - self.corrections.offset(self.model.states[name].variable)

    def as_applied(self, terms: Sequence[Term]) -> list[Term]:
        """The terms under the moves that are in force."""
        return self.graph.substitute(terms, dict(zip(self.u, self.applied.values(), strict=True)))

    def estimate_of(self, state: str) -> str:
        """The signal that holds it."""
        return f"{self.settings.model}.{state.replace('.', '_')}"

    def reported_states(self) -> list[str]:
        return [name for name in self.watched if name in self.settling]

    def reads(self) -> list[Formula]:
        """`columns`, then what may be unknown."""
        found = [*self.columns.values(), *self.corrections.readings.values()]
        if self.responses:
            found += [self.responses.applies or constant(1), *self.responses.reads()]
        return found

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

    def plant_columns(self) -> dict[Term, Formula]:
        """Those that an operating point needs values for."""
        assumed = self.margins | self.switches
        return {leaf: formula for leaf, formula in self.columns.items() if leaf not in assumed}

    def read_signals(self) -> list[str]:
        formulas = self.plant_columns().values()
        return list(dict.fromkeys(name for formula in formulas for name in formula.names))

    def without_nominal(self) -> list[str]:
        """The signals whose usual value is needed to find the operating point, and not given."""
        starts = leaves(
            state.initial for state in self.model.states.values() if state.variable in self._behind
        )
        names = [*self.read_signals(), *(name for name, leaf in self._inputs.items() if leaf in starts)]
        given = {*self.nominal, *self.moves, *map(self.estimate_of, self.model.states)}
        return [name for name in dict.fromkeys(names) if name not in given]

    def mistakes(self) -> Iterator[Mistake]:
        settings, model = self.settings, self.model
        wrong = [name for name in self.moves if name not in self._inputs]
        for name in wrong:
            yield Mistake(
                ("moves", name), f"is not an input of {settings.model}. {suggestion(name, self._inputs)}"
            )
        unmoved = [name for name, term in self.outputs.items() if model.behind([term]).isdisjoint(self.u)]
        if wrong:
            return
        for name in unmoved:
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
            if leaf not in self._behind and not unmoved:
                yield Mistake(("moves", name), "acts on none of the targets.")
        signals = [*self._inputs, *self.read_signals(), *(self.responses.responses if self.responses else ())]
        for name in settings.nominal:
            if name not in signals:
                yield Mistake(
                    ("nominal", name), f"is not a signal that it reads. {suggestion(name, signals)}"
                )
