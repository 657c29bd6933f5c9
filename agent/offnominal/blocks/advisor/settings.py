"""The settings of an `advisor` block."""

from collections.abc import Iterator, Sequence
from typing import Annotated, Literal

from pydantic import Field

from offnominal.blocks.base import BlockSettings
from offnominal.blocks.ekf.settings import MAX_STATES, is_signal_name
from offnominal.blocks.symbolic.graph import Graph
from offnominal.formula import Expression, Signal
from offnominal.settings import (
    Mistake,
    Name,
    NonNegative,
    Number,
    Period,
    Positive,
    Settings,
    Text,
    format_duration,
)


class AdvisorTarget(Settings):
    """What the plant should reach."""

    of: Expression | None = None
    """A formula of the model's states, `let`s, measurements and inputs. Default: the target's name."""
    value: Signal
    """A number, or a signal such as the operator's setpoint."""
    tolerance: Positive
    """The error that is still acceptable. Targets that conflict share their errors by it."""
    response: Period | None = None
    """For `linearising`: this target's own time constant."""


class AdvisorMove(Settings):
    """An input of the model that the advisor gives a value for."""

    bounds: Annotated[list[Signal], Field(min_length=2, max_length=2)]
    """`[low, high]`, as numbers or formulas."""
    prefer: Signal | None = None
    """Where the targets leave a choice, it goes towards this. Default: towards its present value."""
    uncertainty: Annotated[float, Field(strict=True, ge=0, lt=1)] = 0.0
    """For `robust_switching`: the part by which its effect may be off, such as 0.3."""

    def mistakes(self) -> Iterator[Mistake]:
        graph = Graph()
        low, high = (graph.read(bound, graph.leaf).number for bound in self.bounds)
        if low is not None and high is not None and low >= high:
            yield Mistake("bounds", f"expected [low, high] with low below high, found [{low:g}, {high:g}].")


class AdvisorSettings(BlockSettings):
    """Values for the inputs of an `ekf` or `kalman` model that bring it to its targets, for use in hints.
    Outputs: each move; `<move>_steady`, where it will settle; `<move>_limit`, −1 or 1 if its low or high
    bound keeps a target out of reach; `<target>_shortfall`, the error that will remain; `reachable`; and
    `status`."""

    type: Literal["advisor"]
    model: Name
    """The `ekf` or `kalman` block."""
    law: Literal["steady_state", "linearising", "switching", "robust_switching", "poles", "lqg"] = (
        "steady_state"
    )
    """How it moves the plant. A law ignores the keys of the others."""
    targets: Annotated[dict[Name, AdvisorTarget], Field(min_length=1, max_length=MAX_STATES)]
    """By name."""
    moves: Annotated[dict[Text, AdvisorMove], Field(min_length=1, max_length=MAX_STATES)]
    """By the signal that tells the model what is really applied."""
    response: Period | None = None
    """The time constant of the errors, for every law but `steady_state`. Default: 10 samples."""
    boundary: NonNegative = 3.0
    """For `robust_switching`: the error, in tolerances, within which it blends instead of switching."""
    poles: list[Annotated[float, Field(strict=True, allow_inf_nan=False, lt=0)]] | None = None
    """For `poles`: one for each state that it steers, per time unit. Default: from `response`."""
    effort: Positive | None = None
    """For `lqg`: how many tolerances of error weigh as much as moving an input across its bounds.
    Default: from `response`."""
    nominal: dict[Text, Number] = Field(default_factory=dict)
    """The usual value of each signal that it doesn't move, beside those under the model's `nominal`.
    `poles`, `lqg` and `design` linearise the model there."""

    def time_constant(self, period: float, target: str | None = None) -> float:
        """In seconds."""
        return (self.targets[target].response if target else None) or self.response or 10 * period

    def mistakes(self) -> Iterator[Mistake]:
        for name in self.moves:
            if not is_signal_name(name):
                yield Mistake(("moves", name), "expected the name of a signal that the model reads.")

    def timing_mistakes(self, period: float) -> Iterator[Mistake]:
        given = {("targets", name, "response"): target.response for name, target in self.targets.items()}
        for where, response in [(("response",), self.response), *given.items()]:
            if response is not None and response < period:
                found = f"{format_duration(period)}, found {format_duration(response)}"
                yield Mistake(where, f"expected at least one sample, which is {found}.")

    def steers(self) -> str:
        return self.model

    def outputs(self) -> Sequence[str]:
        moves = [name.replace(".", "_") for name in self.moves]
        each = [f"{move}{suffix}" for suffix in ("", "_steady", "_limit") for move in moves]
        return [*each, *(f"{target}_shortfall" for target in self.targets), "reachable", "status"]
