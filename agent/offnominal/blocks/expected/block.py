"""Packs a fitted model into the tables of its kernel."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from offnominal.blocks.base import Block, Context, Expectation
from offnominal.blocks.expected import wording
from offnominal.blocks.expected.model import Model, Window, rate_of, settling_rate
from offnominal.blocks.expected.settings import ExpectedSettings, Watched, output_of
from offnominal.settings import format_duration
from offnominal_kernels import Floats, Ints
from offnominal_kernels.expected import tables as t
from offnominal_kernels.expected.evidence import forget_evidence
from offnominal_kernels.expected.learning import drop_run_up, empty
from offnominal_kernels.expected.monitor import ADOPTION, monitor

LONGEST_BRIDGE = 10
"""Samples for which a verdict outlives the last one that could be judged, if that is little of a window."""
KEPT_BY_ACCEPT = 3.0
"""Windows of data that all earlier learning counts for after `accept`."""


def _stride(window: Window) -> int:
    """Learning is the dearest part of a step, and samples that are close together tell little more.

    So it takes 64 in a window, or every third while that leaves 8.
    """
    return max(window.samples // 64, min(window.samples // 8, 3), 1)


def _sizes(settings: ExpectedSettings, model: Model, period: float) -> Ints:
    window = model.window
    watched = len(settings.watch)
    sizes = np.zeros(t.SIZES, dtype=np.int64)
    sizes[t.GIVEN] = len(settings.given)
    sizes[t.LAGS] = len(model.timings[0].lags)
    sizes[t.BUCKETS] = window.buckets
    sizes[t.BUCKET] = window.bucket
    sizes[t.STRIDE] = _stride(window)
    sizes[t.BRIDGE] = min(LONGEST_BRIDGE, window.samples // 8)
    sizes[t.WARM_UP] = model.warm_up
    sizes[t.MAX_MISSING] = watched // 10 if settings.max_missing is None else settings.max_missing
    sizes[t.SOLVES] = math.ceil(watched / window.samples)
    if math.isfinite(settings.relearn):
        # Samples must wait until an alarm that they lead to has had time to come.
        sizes[t.RELEARN] = max(round(settings.relearn / period), window.samples)
    return sizes


class ExpectedBlock(Block):
    lasting = frozenset(["learned", "centres", "tally"])

    def __init__(self, settings: ExpectedSettings, model: Model, context: Context) -> None:
        self._settings, self._model, self._context = settings, model, context
        self._sizes = _sizes(settings, model, context.period)
        given, watched = len(settings.given), len(settings.watch)
        lags = len(model.timings[0].lags)
        features = t.feature_count(given, lags)

        conditions = np.zeros(t.conditions_length(given, features))
        parts = t.unpack_conditions(self._sizes, conditions)
        parts.mean[:] = model.basis.mean
        parts.scale[:] = model.basis.scale
        parts.penalty[:] = model.basis.penalty
        centres = np.zeros((given, t.CENTRES))
        centres[:, : len(model.basis.centres)] = model.basis.centres.T
        tally = np.zeros(t.TALLY)
        tally[t.IN_USE] = len(model.basis.centres)

        self._rules = np.zeros((watched, t.RULES + lags))
        self._moving = np.zeros((watched, t.PRESENT + features))
        length = t.signal_length(features) + t.GENERATIONS * t.sums_length(given, features)
        self._learned = np.zeros((watched, length))
        for place, entry in enumerate(settings.watch.values()):
            self._fill(place, entry)
        self._tables = self._sizes, conditions, self._rules, self._moving, self._learned, centres, tally
        self.state = {"moving": self._moving, "learned": self._learned, "centres": centres, "tally": tally}

    def _signal(self, place: int) -> t.Signal:
        return t.unpack_signal(self._sizes, self._rules[place], self._moving[place], self._learned[place])

    def _fill(self, place: int, entry: Watched) -> None:
        timing, limits = self._model.timings[place], self._model.limits[place]
        s = self._signal(place)
        s.rules[t.RISES] = entry.direction != "down"
        s.rules[t.FALLS] = entry.direction != "up"
        s.rules[t.SUDDEN_LIMIT] = limits.sudden
        s.rules[t.BRIEF_LIMIT] = limits.brief
        s.rules[t.LASTING_LIMIT] = limits.lasting
        s.rules[t.CLIP] = 3 * max(limits.lasting, limits.scatter)
        s.rules[t.SETTLING] = settling_rate(timing.settle)
        s.rates[:] = [rate_of(lag) for lag in timing.lags]
        s.present[t.DOUBT] = 1.0
        s.present[t.UNJUDGED] = math.inf
        s.features[0] = 1.0

        for generation in range(t.GENERATIONS):
            empty(t.unpack_sums(self._sizes, self._learned[place], generation))
        regression = self._model.regressions[place]
        trusted = t.unpack_sums(self._sizes, self._learned[place], t.TRUSTED)
        s.weights[: len(regression.weights)] = regression.weights
        trusted.products[: len(regression.products)] = regression.products
        trusted.moments[: len(regression.moments)] = regression.moments
        trusted.low[:] = regression.low
        trusted.high[:] = regression.high

    def step(self, times: Floats, x: Floats, y: Floats) -> None:
        monitor(*self._tables, x, y)

    def accept(self) -> str:
        for place, learned in enumerate(self._learned):
            s = self._signal(place)
            drop_run_up(self._sizes, learned)
            forget_evidence(s)
            s.status[t.FAULT] = 0.0
            s.status[t.SCORE] = 0.0
            s.status[t.ADOPTING] = 1.0
            # Scaling the sums alone would let the penalty pull the weights towards zero.
            trusted = t.unpack_sums(self._sizes, learned, t.TRUSTED)
            share = min(1.0, KEPT_BY_ACCEPT / trusted.products[0])
            trusted.products[:] *= share
            trusted.moments[:] *= share
            trusted.moments[:] += (1 - share) * self._model.basis.penalty * s.weights
        adoption = format_duration(ADOPTION * self._model.window.samples * self._context.period)
        return (
            f"It takes the new level from its next {t.RECENT} samples, and learns the new behaviour over "
            f"{adoption} of running. Until then only a sudden, large deviation is a fault."
        )

    def explain(self, outputs: Floats) -> str:
        return wording.explain(self._settings, self._context.units, outputs)

    def cautions(self) -> Sequence[str]:
        return wording.blunt_limits(self._settings, self._model.limits, self._context.units)

    def limits(self) -> Mapping[str, Sequence[float]]:
        return {"score": [1.0]}

    def expectations(self) -> Sequence[Expectation]:
        found = []
        for (signal, entry), limits in zip(self._settings.watch.items(), self._model.limits, strict=True):
            below = math.inf if entry.direction == "up" else limits.lasting
            above = math.inf if entry.direction == "down" else limits.lasting
            found.append(Expectation(signal.text, output_of(signal.text, "expected"), below, above))
        return found

    def codes(self) -> Mapping[str, Mapping[int, str]]:
        return {
            "worst": dict(enumerate(["none", *self._settings.watched_names])),
            "unfamiliar": dict(enumerate(["none", *self._settings.given_names])),
        }
