"""The settings of a `responses` block."""

from collections.abc import Iterator, Sequence
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, PlainValidator, WithJsonSchema, WrapValidator

from offnominal.blocks.base import BlockSettings
from offnominal.blocks.steerable import Steerable
from offnominal.errors import suggestion
from offnominal.formula import Formula, parse, signal
from offnominal.settings import Duration, Mistake, Number, Period, Settings, Text, parse_duration
from offnominal.settings.base import show

MAX_SIGNALS = 50
MAX_DELAYED_SAMPLES = 5_000_000
"""In all delay lines of a block together. Each sample takes 8 bytes, in memory and in the saved state."""
FIGURES = ("gain", "lag", "lag2", "lead", "delay")


def _gain_or_fit(value: Any, validate: Any) -> Any:
    if isinstance(value, str) and value != "fit":
        raise ValueError(f"expected a number or `fit`, found {show(value)}.")
    return value if value == "fit" else validate(value)


def _time_or_fit(value: Any) -> Any:
    return value if value == "fit" else parse_duration(value)


def _signed_time_or_fit(value: Any) -> Any:
    if isinstance(value, str) and value.startswith("-"):
        return -parse_duration(value[1:])
    return _time_or_fit(value)


def _figures_or_fit(value: Any) -> Any:
    if value == "fit":
        return None
    if not isinstance(value, dict):
        raise ValueError(f"expected `fit` or figures such as {{gain: 2, lag: 5 min}}, found {show(value)}.")
    return value


_TIME_SCHEMA = WithJsonSchema({"type": ["string", "integer"], "format": "duration or fit"})
Gain = Annotated[
    Number | Literal["fit"],
    WrapValidator(_gain_or_fit),
    WithJsonSchema({"type": ["number", "string"], "format": "number or fit"}),
]
Time = Annotated[float | Literal["fit"], PlainValidator(_time_or_fit), _TIME_SCHEMA]
SignedTime = Annotated[float | Literal["fit"], PlainValidator(_signed_time_or_fit), _TIME_SCHEMA]


class ResponseSettings(Settings):
    """How one output answers a step of one input. Write `fit` for any figure, or for the whole response."""

    gain: Gain
    """The lasting change of the output per unit of the input."""
    per: Literal["s", "min", "h", "d"] | None = None
    """For a response that integrates, as a level does: the output changes by `gain` in each such time."""
    lag: Time = 0.0
    """The time constant: after the dead time, it covers 63 % of its way in this time."""
    lag2: Time = 0.0
    """A second time constant, for a response that starts gently."""
    lead: SignedTime = 0.0
    """A lead time. Above the lags it gives an overshoot, and below zero an inverse response."""
    delay: Time = 0.0
    """The dead time, which need not be a whole number of samples."""

    def to_fit(self) -> list[str]:
        return [figure for figure in FIGURES if getattr(self, figure) == "fit"]

    def mistakes(self) -> Iterator[Mistake]:
        if self.gain == 0:
            yield Mistake("gain", "is 0. Leave out a response that does not exist.")
        if self.lag2 and not self.lag:
            yield Mistake("lag2", "needs a `lag`.")
        if self.lead and not self.lag and not self.per:
            yield Mistake("lead", "needs a `lag`, or the response would be infinite at first.")


Entry = Annotated[
    ResponseSettings | None,
    BeforeValidator(_figures_or_fit, json_schema_input_type=ResponseSettings | Literal["fit"]),
]
"""None stands for `fit`, which then chooses the form too."""


def _is_signal_name(text: str) -> bool:
    try:
        return parse(text).name == text
    except ValueError:
        return False


class ResponsesSettings(Steerable, BlockSettings):
    """Predicts measured signals from their responses to steps of inputs, and follows what that leaves out.
    Outputs: each output's estimate under its own name; `<output>_heading`, where it will settle if the
    inputs stay; and `<output>_innovation`."""

    type: Literal["responses"]
    responses: Annotated[
        dict[Text, Annotated[dict[Text, Entry], Field(min_length=1, max_length=MAX_SIGNALS)]],
        Field(alias="outputs", min_length=1, max_length=MAX_SIGNALS),
    ]
    """By measured signal, then by input signal."""
    filter: Period | None = None
    """The time constant with which the estimates follow the measurements. Default: from the responses."""
    trailing: list[Text] = Field(default_factory=list)
    """Inputs whose value tells of the time before a sample. While it runs, the moves of its advisors count as
    such without being listed. `fit` goes by this list alone."""
    max_gap: Duration | None = None
    """How long it predicts without a signal before what depends on that is unknown. Default: 10 samples."""

    beside_the_model = frozenset(["filter", "max_gap"])

    @property
    def inputs(self) -> list[str]:
        return list(dict.fromkeys(name for row in self.responses.values() for name in row))

    def mistakes(self) -> Iterator[Mistake]:
        not_a_name = "expected a signal's name. Give it one with a formula block."
        for output, row in self.responses.items():
            if not _is_signal_name(output):
                yield Mistake(("outputs", output), not_a_name)
            for name in row:
                if not _is_signal_name(name):
                    yield Mistake(("outputs", output, name), not_a_name)
                elif name in self.responses:
                    advice = "Give the responses to the inputs behind it instead."
                    yield Mistake(("outputs", output, name), f"is one of the outputs. {advice}")
        for name in self.trailing:
            if name not in self.inputs:
                yield Mistake("trailing", f'"{name}" is not an input. {suggestion(name, self.inputs)}')

    def timing_mistakes(self, period: float) -> Iterator[Mistake]:
        entries = [entry for row in self.responses.values() for entry in row.values() if entry]
        samples = sum(entry.delay for entry in entries if entry.delay != "fit") / period
        if samples > MAX_DELAYED_SAMPLES:
            found = f"{samples:,.0f} samples, and may come to {MAX_DELAYED_SAMPLES:,}"
            yield Mistake("outputs", f"the dead times come to {found}. Choose a longer `sample`.")

    def reads(self) -> Sequence[Formula]:
        return [signal(name) for name in (*self.inputs, *self.responses)]

    def outputs(self) -> Sequence[str]:
        names = [name.replace(".", "_") for name in self.responses]
        return [f"{name}{suffix}" for suffix in ("", "_heading", "_innovation") for name in names]

    def learns(self) -> bool:
        return any(
            entry is None or entry.to_fit() for row in self.responses.values() for entry in row.values()
        )
