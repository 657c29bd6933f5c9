"""The settings of a `pencil` block."""

from collections.abc import Iterator, Sequence
from typing import Annotated, Literal

from pydantic import Field

from offnominal.blocks.base import BlockSettings
from offnominal.errors import suggestion
from offnominal.formula import Formula, Signal, SignalName
from offnominal.settings import Count, Duration, Mistake, NonNegative, Period, format_duration
from offnominal_kernels.pencil_instruments import LEAST_ROWS, LONGER_LAGS

MAX_STATES = 200
MAX_INSTRUMENTS = 200
MAX_DELAY = 100_000


class PencilSettings(BlockSettings):
    """Tracks the dynamics from inputs to one output, as an ARMAX model whose coefficients drift. Outputs:
    `rate_<input>` (1/s), `gain_<input>`, `pole_<k>` (its decay in 1/s, slowest first), `pole_<k>_frequency`
    (rad/s), `prediction`, `innovation`, `nis`, `whiteness` (a p-value) and `uncertainty`. It needs `fit`."""

    type: Literal["pencil"]
    output: Signal
    """The signal that responds."""
    inputs: Annotated[list[SignalName], Field(max_length=MAX_STATES)] = Field(default_factory=list)
    """The signals that drive it. They must move, and not as combinations of each other."""
    order: Count = 2
    """The number of poles. Order 0 is recursive regression."""
    delays: dict[str, Duration] = Field(default_factory=dict)
    """The dead time of any input, such as `{steam: 30 s}`, rounded to whole samples."""
    noise: dict[str, NonNegative] = Field(default_factory=dict)
    """The standard deviation of the white noise on any input, in its unit, such as `{feed_flow: 10}`. Rates,
    gains and poles are corrected for it. Default: what `fit` can tell from the input's real movement."""
    memory: Period | None = None
    """How long data count, which is also how late a drift is seen. Default: 400 samples, or 10 for each
    coefficient if that is more."""
    tolerance: Annotated[float, Field(strict=True, gt=0, le=1)] = 0.15
    """A rate, gain or pole is unknown while its standard error is more than this share of it."""
    max_gap: Duration | None = None
    """How long the estimates stay known without a complete sample. Default: 10 samples."""

    beside_the_model = frozenset(["tolerance", "max_gap"])

    @property
    def coefficients(self) -> int:
        return (self.order + 1) * (len(self.inputs) + 1)

    @property
    def instruments(self) -> int:
        return (self.order + 1 + LONGER_LAGS) * len(self.inputs)

    @property
    def least_memory_for_noise(self) -> int:
        """In samples, with room for some to be missing."""
        return 2 * LEAST_ROWS * self.instruments

    def mistakes(self) -> Iterator[Mistake]:
        names = [signal.text for signal in self.inputs]
        if not names and not self.order:
            yield Mistake("inputs", "order 0 needs at least one input.")
        if (states := self.order + self.coefficients) > MAX_STATES:
            found = f"order {self.order} with {len(names)} inputs takes {states}"
            yield Mistake("order", f"a filter may have {MAX_STATES} states, and {found}.")
        for name in dict.fromkeys(names):
            if names.count(name) > 1:
                yield Mistake("inputs", f'"{name}" is listed twice.')
        if self.output.text in names:
            yield Mistake("inputs", f'"{self.output}" is the output. Its past is in the model already.')
        for key, by_input in (("delays", self.delays), ("noise", self.noise)):
            for name in by_input:
                if name not in names:
                    yield Mistake((key, name), f'"{name}" is not an input. {suggestion(name, names)}')
        if self.noise and self.instruments > MAX_INSTRUMENTS:
            most = MAX_INSTRUMENTS * len(names) // self.instruments
            yield Mistake("noise", f"at order {self.order} it can be corrected for with up to {most} inputs.")

    def timing_mistakes(self, period: float) -> Iterator[Mistake]:
        least = max(2 * self.coefficients, 4)
        if self.samples_remembered(period) < least - 1e-9:
            yield Mistake(
                "memory",
                f"{self.coefficients} coefficients need at least {least} samples "
                f"({format_duration(least * period)}), found {format_duration(self.memory or 0)}.",
            )
        elif self.noise and self.samples_remembered(period) < self.least_memory_for_noise - 1e-9:
            needed = format_duration(self.least_memory_for_noise * period)
            yield Mistake("memory", f"correcting for `noise` takes at least {needed}.")
        for name, delay in self.delays.items():
            if delay / period > MAX_DELAY:
                yield Mistake(("delays", name), f"may be at most {MAX_DELAY:,} samples. Sample more slowly.")

    def reads(self) -> Sequence[Formula]:
        return [self.output, *self.inputs]

    def outputs(self) -> Sequence[str]:
        inputs = [signal.text.replace(".", "_") for signal in self.inputs]
        return [
            *["prediction", "innovation", "nis", "whiteness", "uncertainty"],
            *(f"gain_{name}" for name in inputs),
            *(f"rate_{name}" for name in inputs if self.order),
            *(f"pole_{i + 1}{part}" for i in range(self.order) for part in ("", "_frequency")),
        ]

    def samples_remembered(self, period: float) -> float:
        return self.memory / period if self.memory else max(400, 10 * self.coefficients)

    def learns(self) -> bool:
        return True
