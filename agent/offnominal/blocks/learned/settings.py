"""The settings of a `learned` block."""

from collections.abc import Iterator, Sequence
from typing import Annotated, Literal

from pydantic import Field

from offnominal.blocks.base import BlockSettings
from offnominal.errors import suggestion
from offnominal.formula import Formula, Signal
from offnominal.settings import Count, Duration, Mistake, Rate
from offnominal_kernels.learned_parts import TOP

OUTPUTS = ("score", "fault", *(f"top_{place + 1}" for place in range(TOP)), "missing")


class LearnedSettings(BlockSettings):
    """A monitor fitted on healthy data alone. Outputs: `score` (1 is the limit), `fault` (1 from there until
    the score is under 0.5), `top_1` to `top_3` (the places in `signals`, from 1, of those that contribute
    most; 0 for none) and `missing`, the number of signals that are unknown."""

    type: Literal["learned"]
    inputs: Annotated[list[Signal], Field(alias="signals", min_length=1, max_length=200)]
    """What it watches: the signals of one piece of plant. At most 200."""
    false_alarms: Rate | None = None
    """Sets the limit, such as `1 / month`. Default: 1 / week, or less for samples over 5 min apart."""
    drifting: list[Signal] | None = None
    """The signals that wander when healthy, whose changes count far more than their level. Default: those
    that move too slowly for the data to show their range."""
    max_gap: Duration | None = None
    """How long a signal may be gone before it counts as missing. Default: 10 samples."""
    max_missing: Count | None = None
    """With more signals missing, it still reports a fault in the others, but is otherwise unknown instead
    of normal. Default: a tenth of the signals, rounded down."""

    beside_the_model = frozenset(["max_gap", "max_missing"])

    @property
    def names(self) -> list[str]:
        return [signal.text for signal in self.inputs]

    def mistakes(self) -> Iterator[Mistake]:
        names = self.names
        for i, name in enumerate(names):
            if name in names[:i]:
                yield Mistake(("signals", i), f"{name} is listed twice.")
        for i, signal in enumerate(self.drifting or []):
            if signal.text not in names:
                hint = suggestion(signal.text, names)
                yield Mistake(("drifting", i), f"{signal.text} is not one of `signals`. {hint}")
        if (self.max_missing or 0) >= len(names):
            yield Mistake("max_missing", f"expected fewer than its {len(names)} signals.")

    def timing_mistakes(self, period: float) -> Iterator[Mistake]:
        if self.false_alarms and self.false_alarms * period > 0.1:
            yield Mistake("false_alarms", "that is more than one in ten samples. Ask for fewer.")

    def reads(self) -> Sequence[Formula]:
        return self.inputs

    def outputs(self) -> Sequence[str]:
        return OUTPUTS

    def learns(self) -> bool:
        return True
