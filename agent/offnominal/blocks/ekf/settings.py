"""The settings of an `ekf` block."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from graphlib import CycleError, TopologicalSorter
from typing import Annotated, Any, Literal

from pydantic import Field, PlainValidator, TypeAdapter

from offnominal.blocks.base import BlockSettings, Model
from offnominal.blocks.linear import SECONDS
from offnominal.blocks.steerable import Steerable
from offnominal.blocks.symbolic.equations import Equations, StateTerms
from offnominal.blocks.symbolic.graph import Term, leaves
from offnominal.errors import ConfigError, suggestion
from offnominal.formula import Expression, Formula, constant, parse, signal
from offnominal.settings import Duration, Mistake, Name, Number, Positive, Settings, Text

MAX_STATES = 50
MAX_UNKNOWNS = 30


class EkfUnknown(Settings):
    """A constant that `fit` estimates from recordings."""

    fit: Number
    """A first guess, of the right sign and size if that is known."""
    bounds: Annotated[list[Number | None], Field(min_length=2, max_length=2)] | None = None
    """`[low, high]`. `null` leaves a side open."""

    @property
    def limits(self) -> tuple[float, float]:
        low, high = self.bounds or (None, None)
        return -math.inf if low is None else low, math.inf if high is None else high

    def mistakes(self) -> Iterator[Mistake]:
        low, high = self.limits
        if low >= high:
            yield Mistake("bounds", f"expected [low, high] with low below high, found [{low:g}, {high:g}].")
        elif not low <= self.fit <= high:
            yield Mistake("fit", f"{self.fit:g} lies outside the bounds [{low:g}, {high:g}].")


def _formula_or_unknown(value: Any) -> Any:
    """By the form, so that a mistake is worded for the one that was meant."""
    if isinstance(value, dict):
        return EkfUnknown.model_validate(value)
    return _EXPRESSION.validate_python(value)


_EXPRESSION: TypeAdapter[Formula] = TypeAdapter(Expression)
Let = Annotated[
    Formula | EkfUnknown, PlainValidator(_formula_or_unknown, json_schema_input_type=Expression | EkfUnknown)
]


class EkfState(Settings):
    """A quantity that the filter estimates. Each key takes a number or a formula."""

    initial: Expression
    """Its value at a start or restart. It may use signals, but no state."""
    sigma: Expression
    """The standard deviation of that value."""
    drift: Expression = constant(0)
    """How fast it strays from the model: the growth of its standard deviation per √(time unit)."""
    rate: Expression = constant(0)
    """Its change per time unit. With 0 it is a parameter."""
    bounds: Annotated[list[Expression | None], Field(min_length=2, max_length=2)] | None = None
    """`[low, high]`, which the estimate never leaves. `null` leaves a side open."""


class EkfMeasurement(Settings):
    """A signal that corrects the estimate."""

    equals: Expression
    """What it should read."""
    sigma: Expression
    """The standard deviation of its noise."""
    optional: Annotated[bool, Field(strict=True)] = False
    """Whether the states stay known without it, as for a spare sensor, while another one bears on them."""


def is_signal_name(text: str) -> bool:
    try:
        return parse(text).name == text
    except ValueError:
        return False


class EkfSettings(Steerable, BlockSettings):
    """An extended Kalman filter on a nonlinear model written as formulas. Outputs: each state and each `let`
    that depends on one, with `<name>_sigma`; `<measurement>_innovation`; `nis`, the normalised innovation
    squared; and `fault`, which is 0 while the model is sound."""

    type: Literal["ekf"]
    time_unit: Literal["s", "min", "h", "d"] = "s"
    """The unit of time of every rate and drift."""
    let: Annotated[dict[Name, Let], Field(max_length=200)] = Field(default_factory=dict)
    """Names for constants and parts of formulas, in any order. `{fit: GUESS}` leaves a constant to `fit`."""
    states: Annotated[dict[Name, EkfState], Field(min_length=1, max_length=MAX_STATES)]
    """By name, at most 50. In the block's formulas a state or a `let` hides a signal of the same name."""
    measurements: Annotated[dict[Text, EkfMeasurement], Field(min_length=1, max_length=MAX_STATES)]
    """By signal."""
    max_gap: Duration | None = None
    """How long it predicts without a signal before what depends on that is unknown. Default: 10 samples."""
    max_innovation: Positive = 100.0
    """A measurement this many standard deviations off is left out. Five in a row restart the filter."""
    nominal: dict[Text, Number] = Field(default_factory=dict)
    """The usual value of each input, for `design` and for an advisor."""

    beside_the_model = frozenset(["max_gap", "max_innovation", "nominal"])

    @property
    def unknowns(self) -> dict[str, EkfUnknown]:
        return {name: let for name, let in self.let.items() if isinstance(let, EkfUnknown)}

    def learns(self) -> bool:
        return bool(self.unknowns)

    def equations(self, fitted: Model | None = None) -> Equations:
        """Until the unknowns are fitted, their guesses stand in."""
        model = Equations(self.time_unit, SECONDS[self.time_unit])
        for name, unknown in self.unknowns.items():
            value = unknown.fit if fitted is None else fitted["values"][name]
            # The graph would drop what a plain 0 multiplies, and the block's outputs would depend on the fit.
            model.named[name] = model.graph.apply("finite", value)
        return self.read_into(model, lambda _, formula: model.read(formula))

    def open_equations(self) -> Equations:
        """With the unknowns as the first signals."""
        model = Equations(self.time_unit, SECONDS[self.time_unit])
        for name in self.unknowns:
            model.meaning(name)
        return self.read_into(model, lambda _, formula: model.read(formula))

    def read_into(self, model: Equations, read: Callable[[str, Formula], Term]) -> Equations:
        """`read` is told where each formula stands."""
        model.named |= {name: model.graph.leaf("state", name) for name in self.states}
        lets = {name: let for name, let in self.let.items() if isinstance(let, Formula)}
        uses = {name: [used for used in formula.names if used in lets] for name, formula in lets.items()}
        for name in TopologicalSorter(uses).static_order():
            model.named[name] = read(name, lets[name])
        model.named = {name: model.named[name] for name in (*self.states, *self.let) if name in model.named}
        for name, state in self.states.items():
            terms = [read(f"the rate of {name}", state.rate)]
            terms += [model.read(formula) for formula in (state.initial, state.sigma, state.drift)]
            for bound, side in zip(state.bounds or (None, None), (-math.inf, math.inf), strict=True):
                terms.append(model.read(bound) if bound else model.graph.constant(side))
            model.states[name] = StateTerms(model.named[name], *terms)
        for name, measurement in self.measurements.items():
            model.measured[name] = read(f"the formula for {name}", measurement.equals)
            model.noise[name] = model.read(measurement.sigma)
        return model

    @cached_property
    def _names(self) -> tuple[list[str], list[str]]:
        """Its inputs, and what it estimates."""
        model = self.equations()
        return list(model.signals), [*model.states, *model.derived()]

    def mistakes(self) -> Iterator[Mistake]:
        for name in self.measurements:
            if not is_signal_name(name):
                yield Mistake(
                    ("measurements", name), "expected a signal's name. Give it one with a formula block."
                )
        if both := [name for name in self.let if name in self.states]:
            yield from (Mistake(("let", name), "a state has this name. Choose another.") for name in both)
            return
        try:
            model = self.equations()
        except CycleError as error:
            loop = error.args[1]
            yield Mistake(("let", loop[0]), f"is defined by itself: {' → '.join(loop[:20])}.")
            return
        except ConfigError as error:
            yield Mistake((), str(error))
            return
        states = set(model.variables)
        for name, state in model.states.items():
            for key, message in _state_mistakes(state, states):
                yield Mistake(("states", name, key), message)
        for name, term in model.measured.items():
            if not leaves([term]) & states:
                yield Mistake(
                    ("measurements", name, "equals"), "uses no state, so it tells the filter nothing."
                )
            if (sigma := model.noise[name].number) is not None and sigma <= 0:
                yield Mistake(("measurements", name, "sigma"), f"expected more than 0, found {sigma:g}.")
        yield from self._unknown_mistakes()
        yield from self.trailing_mistakes(model.signals)
        for name in self.nominal:
            if name not in model.signals:
                yield Mistake(
                    "nominal", f'"{name}" is not an input of the model. {suggestion(name, model.signals)}'
                )

    def _unknown_mistakes(self) -> Iterator[Mistake]:
        if len(self.unknowns) > MAX_UNKNOWNS:
            yield Mistake("let", f"at most {MAX_UNKNOWNS} can be fitted, found {len(self.unknowns)}.")
        if not self.unknowns:
            return
        model = self.open_equations()
        seen = model.behind(model.measured.values())
        for state in model.states.values():
            if state.variable in seen:
                seen |= leaves([state.initial, state.low, state.high])
        for name in self.unknowns:
            if model.signals[name] not in seen:
                yield Mistake(("let", name), "bears on no measurement, so no recording can tell its value.")

    def reads(self) -> Sequence[Formula]:
        return [signal(name) for name in (*self._names[0], *self.measurements)]

    def outputs(self) -> Sequence[str]:
        estimates = self._names[1]
        innovations = [f"{name.replace('.', '_')}_innovation" for name in self.measurements]
        return [*estimates, *(f"{name}_sigma" for name in estimates), *innovations, "nis", "fault"]


def _state_mistakes(state: StateTerms, states: set[Term]) -> Iterator[tuple[str, str]]:
    for key, term in (("initial", state.initial), ("sigma", state.sigma)):
        if leaves([term]) & states:
            yield key, "may use numbers and signals, but no state."
    for key, term in (("sigma", state.sigma), ("drift", state.drift)):
        if term.number is not None and term.number < 0:
            yield key, f"expected at least 0, found {term.number:g}."
    low = -math.inf if state.low.number is None else state.low.number
    high = math.inf if state.high.number is None else state.high.number
    if low >= high:
        yield "bounds", f"expected [low, high] with low below high, found [{low:g}, {high:g}]."
    elif state.initial.number is not None and not low <= state.initial.number <= high:
        yield "initial", f"{state.initial.number:g} lies outside the bounds [{low:g}, {high:g}]."
