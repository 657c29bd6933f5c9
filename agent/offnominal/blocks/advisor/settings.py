"""The settings of an `advisor` block."""

from collections.abc import Iterator, Sequence
from typing import Annotated, Literal

from pydantic import Field

from offnominal.blocks.base import BlockSettings, Move
from offnominal.blocks.ekf.settings import MAX_STATES, is_signal_name
from offnominal.blocks.symbolic.graph import Graph
from offnominal.formula import Expression, Formula, Signal
from offnominal.settings import (
    Mistake,
    Name,
    NonNegative,
    Number,
    Period,
    Positive,
    Rate,
    Settings,
    Text,
    format_duration,
)


def number_in(formula: Formula | None) -> float | None:
    """Its value, if it uses no signal."""
    graph = Graph()
    return graph.read(formula, graph.leaf).number if formula else None


class AdvisorTarget(Settings):
    """What the plant should reach."""

    of: Expression | None = None
    """A formula of the model's states, `let`s, measurements and inputs. Default: the target's name."""
    value: Signal | None = None
    """A number, or a signal such as the operator's setpoint."""
    low: Signal | None = None
    """A limit that it should stay above, instead of a value or beside it. Limits come before values."""
    high: Signal | None = None
    """A limit that it should stay below."""
    tolerance: Positive
    """The error that is still acceptable. Targets that conflict share their errors by it."""
    response: Period | None = None
    """For `linearising`: this target's own time constant."""

    def mistakes(self) -> Iterator[Mistake]:
        if not (self.value or self.low or self.high):
            yield Mistake("value", "required, unless there is a `low` or a `high`.")
        low, high = number_in(self.low), number_in(self.high)
        if low is not None and high is not None and low >= high:
            yield Mistake("low", f"expected less than `high`, found {low:g} and {high:g}.")


class AdvisorMove(Settings):
    """An input of the model that the advisor gives a value for."""

    bounds: Annotated[list[Signal], Field(min_length=2, max_length=2)]
    """`[low, high]`, as numbers or formulas."""
    max_rate: Rate | None = None
    """For `predictive`: how fast it may move, such as `0.05 / min`. Give its hint the same or more."""
    enable: Signal | None = None
    """The operator's switch for this move. While it is false, the move is held where it is and the others
    make up for it. While every move's is false, none is held."""
    prefer: Signal | None = None
    """Where the targets leave a choice, it goes towards this. Default: towards its present value."""
    uncertainty: Annotated[float, Field(strict=True, ge=0, lt=1)] = 0.0
    """For `robust_switching`: the part by which its effect may be off, such as 0.3."""

    def mistakes(self) -> Iterator[Mistake]:
        low, high = map(number_in, self.bounds)
        if low is not None and high is not None and low >= high:
            yield Mistake("bounds", f"expected [low, high] with low below high, found [{low:g}, {high:g}].")


class AdvisorSettings(BlockSettings):
    """Values for the inputs of a `responses`, `ekf` or `kalman` model that bring it to its targets, for use
    in hints. Outputs: each move; `<move>_steady`, where it will settle; `<move>_limit`, −1 or 1 if its low or
    high bound keeps a target out of reach; `<target>_shortfall`, the error that will remain; `<target>_limit`
    and `<state>_bound`, −1 or 1 if it will settle on its low or high limit; `reachable`; and `status`."""

    type: Literal["advisor"]
    model: Name
    """The `responses`, `ekf` or `kalman` block."""
    law: Literal[
        "steady_state", "predictive", "linearising", "switching", "robust_switching", "poles", "lqg"
    ] = "steady_state"
    """How it moves the plant. A law ignores the keys of the others."""
    targets: Annotated[dict[Name, AdvisorTarget], Field(min_length=1, max_length=MAX_STATES)]
    """By name."""
    moves: Annotated[dict[Text, AdvisorMove], Field(min_length=1, max_length=MAX_STATES)]
    """By the signal that tells the model what is really applied."""
    response: Period | None = None
    """The time constant of the errors, for every law but `steady_state`. Default: from the model for
    `predictive` and `lqg`, and 10 samples for the others."""
    every: Period | None = None
    """For `predictive` and `trial`: how often the hint is acted on. Default: at every sample."""
    boundary: NonNegative = 3.0
    """For `robust_switching`: the error, in tolerances, within which it blends instead of switching."""
    poles: list[Annotated[float, Field(strict=True, allow_inf_nan=False, lt=0)]] | None = None
    """For `poles`: one for each state that it steers, per time unit. Default: from `response`."""
    effort: Positive | None = None
    """For `lqg`: how many tolerances of error weigh as much as moving an input across its bounds.
    Default: from `response`."""
    nominal: dict[Text, Number] = Field(default_factory=dict)
    """The usual value of each signal that it doesn't move, beside those under the model's `nominal`.
    `poles`, `lqg` and `design` linearise the model there, `predictive` takes its pace from there, and `trial`
    starts there."""

    def time_constant(self, period: float, target: str | None = None) -> float:
        """In seconds."""
        return (self.targets[target].response if target else None) or self.response or 10 * period

    def mistakes(self) -> Iterator[Mistake]:
        for name, move in self.moves.items():
            if not is_signal_name(name):
                yield Mistake(("moves", name), "expected the name of a signal that the model reads.")
            if move.max_rate and self.law != "predictive":
                yield Mistake(
                    ("moves", name, "max_rate"), "only the law predictive keeps it. Give it to the hint."
                )

    def timing_mistakes(self, period: float) -> Iterator[Mistake]:
        given = {("targets", name, "response"): target.response for name, target in self.targets.items()}
        for where, response in [(("response",), self.response), (("every",), self.every), *given.items()]:
            if response is not None and response < period:
                found = f"{format_duration(period)}, found {format_duration(response)}"
                yield Mistake(where, f"expected at least one sample, which is {found}.")

    def steers(self) -> str:
        return self.model

    def advised_moves(self) -> Sequence[Move]:
        return [
            Move(name, name.replace(".", "_"), move.max_rate, move.enable is not None)
            for name, move in self.moves.items()
        ]

    def bounded_states(self) -> Sequence[str]:
        """The model's states whose bounds it reports on."""
        return []

    def limited_targets(self) -> list[str]:
        return [name for name, target in self.targets.items() if target.low or target.high]

    def outputs(self) -> Sequence[str]:
        moves = [name.replace(".", "_") for name in self.moves]
        return [
            *(f"{move}{suffix}" for suffix in ("", "_steady", "_limit") for move in moves),
            *(f"{target}_shortfall" for target in self.targets),
            *(f"{target}_limit" for target in self.limited_targets()),
            *(f"{state}_bound" for state in self.bounded_states()),
            "reachable",
            "status",
        ]
