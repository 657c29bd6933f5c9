"""The settings of a `chart` block."""

from collections.abc import Iterator, Sequence
from typing import Annotated, Literal

from pydantic import Field

from offnominal.blocks.base import BlockSettings
from offnominal.errors import listing
from offnominal.formula import Formula, Signal
from offnominal.settings import Count, Duration, Mistake, NonNegative, Number, Period, Positive, Rate

_IN_SIGMAS = ("cusum", "ewma", "shewhart", "average", "range")
_USED_BY = {
    "slack": ("cusum",),
    "weight": ("ewma",),
    "run": ("average", "range"),
    "sigma": _IN_SIGMAS,
    "direction": (*_IN_SIGMAS, "difference"),
}
_THESIS_LIMITS = {"difference": 1.0, "rising": 2.0}


class ChartSettings(BlockSettings):
    """A control chart on one signal. `fit` learns whichever of `healthy`, `sigma` and `limit` is left out.
    Outputs: `score` (1 is the limit), `fault` (1 from there until the score is under 0.5), `side` (+1 high,
    −1 low, 0 no fault) and `statistic`, what is charted, in the signal's unit."""

    type: Literal["chart"]
    signal: Signal
    """What it watches."""
    method: Literal["cusum", "ewma", "shewhart", "average", "difference", "range", "rising"] = "cusum"
    """`cusum` and `ewma` find small lasting shifts, and `shewhart` single large values. `average`,
    `difference` and `range` are cumulative rules; `rising` is "rising, and above twice its healthy value"."""
    direction: Literal["both", "up", "down"] = "both"
    """Which way is a fault."""
    healthy: Number | None = None
    """The signal's mean when healthy."""
    sigma: Positive | None = None
    """Its standard deviation when healthy, after averaging over `window`."""
    false_alarms: Rate | None = None
    """Sets the limit, such as `1 / month`. Default: 1 / week, or less for samples over 5 min apart."""
    limit: Positive | None = None
    """A typed limit instead, in sigmas (for `ewma`, those of the average). For `difference` and `rising`
    it is in multiples of `healthy`, and they default to 1 and 2."""
    slack: NonNegative = 1.0
    """`cusum`: the shift that it ignores, in sigmas. Best at half the shift to be found. Unless it,
    `sigma`, `limit` or `window` is typed, `fit` adds means over longer spans, which find smaller shifts."""
    weight: Annotated[Positive, Field(le=1)] = 0.1
    """`ewma`: the weight of the newest point."""
    run: Annotated[Count, Field(ge=1, le=1000)] = 2
    """`average` and `range`: how many points in succession must pass the limit."""
    window: Period | None = None
    """Each point of the chart is the mean over this long. Default: one sample."""
    max_gap: Duration | None = None
    """How long it waits for the signal before it is unknown and starts again. Default: 10 samples."""

    beside_the_model = frozenset(["max_gap"])

    @property
    def relative(self) -> bool:
        """Whether the limit is in multiples of the healthy value."""
        return self.method not in _IN_SIGMAS

    @property
    def chooses_spans(self) -> bool:
        """Whether `fit` adds means over longer spans. Typing what shift to ignore rules that out."""
        return self.method == "cusum" and self.model_fields_set.isdisjoint(
            ["slack", "sigma", "limit", "window"]
        )

    def typed(self) -> dict[str, float | None]:
        """What the chart needs, None being left to `fit`."""
        limit = self.limit or (None if self.false_alarms else _THESIS_LIMITS.get(self.method))
        return {"healthy": self.healthy, **({} if self.relative else {"sigma": self.sigma}), "limit": limit}

    def samples_per_point(self, period: float) -> int:
        return max(round((self.window or period) / period), 1)

    def mistakes(self) -> Iterator[Mistake]:
        if self.limit and self.false_alarms:
            yield Mistake("limit", "give either `limit` or `false_alarms`, which sets it.")
        for key, methods in _USED_BY.items():
            if key in self.model_fields_set and self.method not in methods:
                yield Mistake(key, f"has no effect on {self.method}; it is for {listing(methods, 'and')}.")
        if self.relative and self.healthy == 0:
            yield Mistake("healthy", f"{self.method} measures in multiples of it, so it cannot be zero.")
        if self.method == "rising" and self.limit and self.limit <= 1:
            yield Mistake("limit", f"expected more than 1 times the healthy value, found {self.limit:g}.")

    def timing_mistakes(self, period: float) -> Iterator[Mistake]:
        if self.false_alarms and self.false_alarms * period * self.samples_per_point(period) > 0.1:
            yield Mistake("false_alarms", "that is more than one in ten points. Ask for fewer.")

    def reads(self) -> Sequence[Formula]:
        return [self.signal]

    def outputs(self) -> Sequence[str]:
        return ["score", "fault", "side", "statistic"]

    def learns(self) -> bool:
        return None in self.typed().values()
