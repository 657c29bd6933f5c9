"""The settings of a `balance` block."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Annotated, Any, Literal

from pydantic import Field, PlainValidator, WithJsonSchema

from offnominal.blocks.base import BlockSettings
from offnominal.errors import suggestion
from offnominal.formula import Formula, Signal, parse
from offnominal.settings import Duration, Mistake, Name, Rate, Settings, Text, format_duration
from offnominal.settings.base import show

MAX_ENTRIES = 200
MAX_NODES = 1000
MAX_DELAY = 10_000
"""In samples."""

SUMMARY = ("fault", "cause", "outside", "blind")
PER_EQUATION = ("", "_score", "_side", "_mean")


def _difference(value: Any) -> Formula:
    """Left minus right, under the text as it was written."""
    sides = re.split(r"(?<![<>=!])=(?!=)", value) if isinstance(value, str) else []
    if len(sides) != 2 or not all(side.strip() for side in sides):
        raise ValueError(f'expected two sums around one "=", such as "a + b = flow"; found {show(value)}.')
    left, right = (parse(side) for side in sides)
    return Formula(f"{left} = {right}", (*left.steps, *right.steps, ("sub", None)))


Equation = Annotated[
    Formula, PlainValidator(_difference), WithJsonSchema({"type": "string", "format": "equation"})
]


class DeviceSettings(Settings):
    """A valve, pump or pipe whose flow is not measured, but follows from a few signals."""

    of: Annotated[
        dict[Signal, Literal["increasing", "decreasing", "free"]], Field(min_length=1, max_length=3)
    ]
    """One to three signals or formulas, each with the way that the flow goes as it rises."""
    nodes: Annotated[int, Field(strict=True, ge=2, le=50)] | None = None
    """Nodes per signal. Default: 12 for one signal, 7 for two and 5 for three."""

    def mistakes(self) -> Iterator[Mistake]:
        if self.nodes and self.nodes ** len(self.of) > MAX_NODES:
            yield Mistake(
                "nodes", f"a map may have {MAX_NODES:,} nodes, and this has {self.nodes ** len(self.of):,}."
            )
        if len({signal.steps for signal in self.of}) < len(self.of):
            yield Mistake("of", "names one signal twice.")
        for fixed in (signal for signal in self.of if not signal.names):
            yield Mistake("of", f"{fixed} never changes. Name a signal.")


class BalanceSettings(BlockSettings):
    """Balances of flows through devices whose monotone maps are fitted, and the fault that breaks them.
    Outputs: `fault`; `cause`, the code that `design` lists, negative while it is only the best guess;
    `outside` the range seen in fitting; `blind`, the number of unknown equations; each device's flow; each
    equation's residual (left minus right), with `<equation>_score`, `_side` and `_mean`."""

    type: Literal["balance"]
    devices: Annotated[dict[Name, DeviceSettings], Field(max_length=MAX_ENTRIES)] = Field(
        default_factory=dict
    )
    """The devices, by name. At most 200."""
    coefficients: Annotated[list[Name], Field(max_length=MAX_ENTRIES)] = Field(default_factory=list)
    """Names of constants to fit. In an equation each stands alone or multiplies signals."""
    equations: Annotated[dict[Name, Equation], Field(min_length=1, max_length=MAX_ENTRIES)]
    """By name, `left = right`: sums of devices, signals, formulas and coefficients. At most 200."""
    inflows: Literal["left", "right"] | None = None
    """The side on which every equation has what flows in. Without it, a leak matches either sign."""
    faults: Annotated[
        dict[Text, dict[Text, Literal["high", "low", "any"]]], Field(max_length=MAX_ENTRIES)
    ] = Field(default_factory=dict)
    """Further faults by name, each with what it does to the residuals that it moves."""
    false_alarms: Rate | None = None
    """For all equations together, such as `1 / month`. Default: `1 / week`, and less on slow scans."""
    max_delay: Duration | None = None
    """The longest delay between signals that `fit` looks for; 0 for none. Default: 30 samples."""
    max_gap: Duration | None = None
    """How long an equation keeps its state without a signal before it is unknown. Default: 10 samples."""

    beside_the_model = frozenset(["inflows", "faults", "max_gap"])

    def timing_mistakes(self, period: float) -> Iterator[Mistake]:
        if (self.max_delay or 0) > MAX_DELAY * period:
            longest = format_duration(MAX_DELAY * period)
            yield Mistake("max_delay", f"may be at most {MAX_DELAY:,} samples ({longest}).")

    def outputs(self) -> Sequence[str]:
        return [*SUMMARY, *self.devices, *(name + end for end in PER_EQUATION for name in self.equations)]

    def learns(self) -> bool:
        return True

    def mistakes(self) -> Iterator[Mistake]:
        counts = Counter([*self.outputs(), *self.coefficients])
        for key in ("devices", "coefficients", "equations"):
            for name in dict.fromkeys(getattr(self, key)):
                if counts[name] > 1:
                    where = key if key == "coefficients" else (key, name)
                    yield Mistake(where, f'"{name}" is also the name of another output or coefficient.')
        for fault, pattern in self.faults.items():
            for name in (name for name in pattern if name not in self.equations):
                text = f'"{name}" is not an equation. {suggestion(name, self.equations)}'
                yield Mistake(("faults", fault, name), text)
