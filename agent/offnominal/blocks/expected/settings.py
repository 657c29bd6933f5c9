"""The settings of an `expected` block."""

import math
from collections.abc import Iterator, Sequence
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, PlainValidator, WithJsonSchema

from offnominal.blocks.base import BlockSettings
from offnominal.formula import Formula, Signal, SignalName
from offnominal.settings import Count, Mistake, Period, Positive, Settings, format_duration, parse_duration

MOST_GIVEN, MOST_WATCHED = 64, 64
SHORTEST_WINDOW = 3
"""Samples. The median of fewer would follow a lone spike."""
SUMMARY = ("score", "fault", "outside", "worst", "unfamiliar")
PER_SIGNAL = ("expected", "deviation", "score")


def _period_or_never(value: Any) -> float:
    if value == "never":
        return math.inf
    try:
        seconds = parse_duration(value)
    except ValueError as error:
        raise ValueError(f'{error} To stop learning, write "never".') from None
    if not seconds:
        raise ValueError('expected a duration above zero, or "never".')
    return seconds


Relearning = Annotated[
    float, PlainValidator(_period_or_never), WithJsonSchema({"type": "string", "format": "duration or never"})
]


class Watched(Settings):
    """A signal that an `expected` block watches."""

    matters: Positive | None = None
    """The smallest lasting deviation that is worth an alarm, in the signal's unit. Default: `fit` proposes
    one from the scatter of the data."""
    direction: Literal["both", "up", "down"] = "both"
    """Which deviations are faults."""


def _empty_if_bare(entry: Any) -> Any:
    return {} if entry is None else entry


def output_of(signal: str, part: str) -> str:
    """The name of one of a watched signal's outputs."""
    return f"{signal.replace('.', '_')}_{part}"


class ExpectedSettings(BlockSettings):
    """What each watched signal should read under the given conditions, fitted on healthy data and kept
    current while it runs. Outputs: `score` (1 is the limit), `fault` (1 from there until the score is under
    0.5), `outside` (1 in conditions that it has not learned), `worst` and `unfamiliar` (the places in `watch`
    and `given`, from 1, of the signals behind those; 0 for none), and for each watched signal
    `<signal>_expected`, `<signal>_deviation` and `<signal>_score`."""

    type: Literal["expected"]
    given: Annotated[list[Signal], Field(min_length=1, max_length=MOST_GIVEN)]
    """The conditions, such as load and weather. They are never a fault themselves. At most 64."""
    watch: Annotated[
        dict[SignalName, Annotated[Watched, BeforeValidator(_empty_if_bare)]],
        Field(min_length=1, max_length=MOST_WATCHED),
    ]
    """The signals in which a fault would show. At most 64."""
    relearn: Relearning = Field(7 * 86400.0, json_schema_extra={"default": "7 d"})
    """How often it takes in what it has seen, or `never`. Samples wait at least this long first, and are
    dropped if an alarm follows."""
    window: Period | None = None
    """A deviation is lasting once it fills half of this time. Default: a day, but at most a twentieth of
    the data and at least 3 samples."""
    max_missing: Count | None = None
    """With more watched signals that cannot be judged, it still reports a fault in the others, but is
    otherwise unknown instead of normal. Default: a tenth of them, rounded down."""

    beside_the_model = frozenset(["relearn", "max_missing"])

    @property
    def given_names(self) -> list[str]:
        return [signal.text for signal in self.given]

    @property
    def watched_names(self) -> list[str]:
        return [signal.text for signal in self.watch]

    def mistakes(self) -> Iterator[Mistake]:
        given, watched = self.given_names, self.watched_names
        for i, signal in enumerate(self.given):
            if signal.text in given[:i]:
                yield Mistake(("given", i), f"{signal.text} is listed twice.")
            for name in signal.names:
                if name in watched:
                    yield Mistake(
                        ("given", i), f"{name} is watched, so as a condition it would hide its fault."
                    )
        if (self.max_missing or 0) >= len(watched):
            yield Mistake("max_missing", f"expected fewer than its {len(watched)} watched signals.")

    def timing_mistakes(self, period: float) -> Iterator[Mistake]:
        least = SHORTEST_WINDOW * period
        for key, seconds in (("window", self.window), ("relearn", self.relearn)):
            if key in self.model_fields_set and seconds is not None and seconds < least * (1 - 1e-9):
                yield Mistake(key, f"expected at least {SHORTEST_WINDOW} samples, {format_duration(least)}.")

    def reads(self) -> Sequence[Formula]:
        return [*self.given, *self.watch]

    def outputs(self) -> Sequence[str]:
        return [*SUMMARY, *(output_of(name, part) for name in self.watched_names for part in PER_SIGNAL)]

    def learns(self) -> bool:
        return True
