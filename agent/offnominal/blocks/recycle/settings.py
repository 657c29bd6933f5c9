"""The settings of a `recycle` block."""

from collections.abc import Iterator, Sequence
from itertools import combinations
from typing import Annotated, Any, Literal

from pydantic import Field, WithJsonSchema, WrapValidator

from offnominal.blocks.base import BlockSettings
from offnominal.errors import suggestion
from offnominal.formula import Formula, Signal, SignalName
from offnominal.settings import Bounds, Duration, Mistake, Period, Text, format_duration
from offnominal_kernels.pipeline import FACTORS
from offnominal_kernels.recycle import OUTPUTS

MAX_SIGNALS, MAX_DELAY, MAX_LAG = 20, 2000, 100_000
"""The last two are in samples."""


def _or_none(value: Any, validate: Any) -> Any:
    return value if value == "none" else validate(value)


DurationOrNone = Annotated[
    Duration,
    WrapValidator(_or_none),
    WithJsonSchema({"type": ["string", "integer"], "format": "duration or none"}),
]


class RecycleSettings(BlockSettings):
    """A soft sensor for a process with long delays and recycle. Outputs: `prediction` and its `sigma`;
    `coming`, the output one forward delay from now; `heading`, where it settles if the inputs stay; `bias`,
    the correction from results; the latest result's `residual`, and whether it was `rejected`; `age`, the
    seconds since the latest accepted result was sampled; and with a target, `hint`."""

    type: Literal["recycle"]
    output: SignalName
    """What is predicted: an analyser, or lab results on a tag that holds each or is unknown in between."""
    inputs: Annotated[list[Signal], Field(min_length=1, max_length=MAX_SIGNALS)]
    """The signals whose effect returns with the recycle. Each has its own delay."""
    disturbances: Annotated[list[Signal], Field(max_length=MAX_SIGNALS)] = Field(default_factory=list)
    """Measured signals whose effect does not return. Each has its own delay."""
    products: Annotated[list[list[Text]], Field(max_length=MAX_SIGNALS)] = Field(default_factory=list)
    """Lists of two or three inputs or disturbances that act as a product, each at its own delay."""
    max_delay: Period | None = None
    """The longest forward delay and the longest recycle delay to try. Required unless all are given."""
    forward_delays: dict[Text, Duration] = Field(default_factory=dict)
    """The delays that are known, by input or disturbance. `fit` finds the others."""
    recycle_delay: DurationOrNone | None = None
    """From the output back to where the first input enters, or `none`. Default: `fit` finds out."""
    lab_delay: Duration = 0.0
    """How long after its sample was taken a result arrives."""
    lab_time: Signal | None = None
    """Instead of `lab_delay`, when the latest result's sample was taken, in seconds since 1970."""
    outlier_sigmas: Annotated[float, Field(strict=True, ge=2, allow_inf_nan=False)] = 4.0
    """A result this many standard deviations from its prediction is rejected, unless the next confirms it."""
    max_gap: Duration | None = None
    """How long an unknown input counts as unchanged before the outputs are unknown. Default: 10 samples."""
    target: Signal | None = None
    """The value that `hint` brings the output to."""
    adjust: Text | None = None
    """The input that `hint` is a setting for. Default: the first."""
    limits: Bounds | None = None
    """`hint` never leaves them. Required with a target."""

    beside_the_model = frozenset(["outlier_sigmas", "max_gap", "target", "adjust", "limits"])
    designs_tests = True

    @property
    def names(self) -> list[str]:
        return [signal.text for signal in (*self.inputs, *self.disturbances)]

    @property
    def adjusted(self) -> int:
        return self.names.index(self.adjust) if self.adjust else 0

    @property
    def rules_out_recycle(self) -> bool:
        return isinstance(self.recycle_delay, str)

    def mistakes(self) -> Iterator[Mistake]:
        yield from self._name_mistakes()
        if self.max_delay is None and (
            self.recycle_delay is None or set(self.names) - set(self.forward_delays)
        ):
            yield Mistake("max_delay", "required, unless forward_delays and recycle_delay give every delay.")
        if self.lab_time and self.lab_delay:
            yield Mistake("lab_time", "give either lab_delay or lab_time.")
        if self.target and not self.limits:
            yield Mistake("limits", "required with a target: the range that the hint must keep to.")
        for key in ("adjust", "limits"):
            if getattr(self, key) and not self.target:
                yield Mistake(key, "applies only with a target.")

    def _name_mistakes(self) -> Iterator[Mistake]:
        names, inputs = self.names, self.names[: len(self.inputs)]
        for i, signal in enumerate((*self.inputs, *self.disturbances)):
            key = "inputs" if i < len(inputs) else "disturbances"
            if signal.text in names[:i]:
                yield Mistake(key, f'"{signal}" is listed twice.')
            elif self.output.text in signal.names:
                yield Mistake(key, f'"{self.output}" is the output. The block finds its recycle by itself.')
        factors = dict.fromkeys(name for product in self.products for name in product)
        for key, used in (("products", factors), ("forward_delays", self.forward_delays)):
            for name in used:
                if name not in names:
                    yield Mistake(key, f'"{name}" is not an input or disturbance. {suggestion(name, names)}')
        for product in self.products:
            if not 2 <= len(product) <= FACTORS:
                yield Mistake("products", f"expected two or three names in each, found {len(product)}.")
        if self.adjust and self.adjust not in inputs:
            yield Mistake("adjust", f'"{self.adjust}" is not an input. {suggestion(self.adjust, inputs)}')

    def timing_mistakes(self, period: float) -> Iterator[Mistake]:
        for key, seconds, most in (
            ("max_delay", self.max_delay, MAX_DELAY),
            ("forward_delays", max(self.forward_delays.values(), default=0), MAX_DELAY),
            ("recycle_delay", 0 if self.rules_out_recycle else self.recycle_delay, MAX_DELAY),
            ("lab_delay", self.lab_delay, MAX_LAG),
        ):
            if seconds and round(seconds / period) > most:
                longest = format_duration(most * period)
                yield Mistake(key, f"may be at most {most:,} samples ({longest}). Sample more slowly.")
        if self.max_delay and self.max_delay < period:
            yield Mistake("max_delay", f"expected at least one sample ({format_duration(period)}).")
        if self.recycle_delay is not None and not self.rules_out_recycle:
            forward = self.forward_delays.get(self.names[0], period)
            if round(forward / period) + round(self.recycle_delay / period) < 1:
                yield Mistake("recycle_delay", "with the forward delay it must come to at least one sample.")

    def multiplied(self) -> tuple[tuple[int, ...], ...]:
        """The products by position. One of three brings its pairs, so that the origin doesn't matter."""
        whole = [sorted(map(self.names.index, product)) for product in self.products]
        return tuple(
            dict.fromkeys(c for p in whole for n in range(2, len(p) + 1) for c in combinations(p, n))
        )

    def fit_reads(self) -> Sequence[Formula]:
        return [*self.inputs, *self.disturbances, self.output, *filter(None, [self.lab_time])]

    def reads(self) -> Sequence[Formula]:
        return [*self.fit_reads(), *filter(None, [self.target])]

    def unfiltered(self) -> Sequence[str]:
        return [*self.output.names, *(self.lab_time.names if self.lab_time else ())]

    def outputs(self) -> Sequence[str]:
        return [*OUTPUTS, "hint"] if self.target else OUTPUTS

    def learns(self) -> bool:
        return True
