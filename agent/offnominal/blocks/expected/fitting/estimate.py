"""From healthy rows to a model, and to the deviations that it gives on rows that it was not fitted on."""

import math
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from offnominal.blocks.base import Context
from offnominal.blocks.calibration.limits import tamed
from offnominal.blocks.expected.block import ExpectedBlock
from offnominal.blocks.expected.fitting.features import basis_of, believable, features_of, sample_of
from offnominal.blocks.expected.fitting.limits import DAY, WINDOWS_IN_DATA, limits_of, window_for
from offnominal.blocks.expected.fitting.regression import FOLDS, pulled_in, regression_of
from offnominal.blocks.expected.fitting.timing import TimingSearch, padded, warm_up_of
from offnominal.blocks.expected.model import Limits, Model, Regression
from offnominal.blocks.expected.settings import ExpectedSettings
from offnominal.errors import DataError
from offnominal_kernels import Flags, Floats
from offnominal_kernels.expected import monitor as k

FEWEST_ROWS = 50
TRIAL_SHARE = 0.7
_NO_LIMITS = Limits(math.inf, math.inf, math.inf, math.inf, math.inf)


@dataclass(frozen=True)
class Estimate:
    model: Model
    deviations: Floats
    """Rows × watched signals, each fifth as predicted from the other four."""
    trial_start: int
    trial: Floats
    """The block's outputs from that row on, with weights and limits from the rows before it."""


def _resolution(values: Floats) -> float:
    """The step between the values that a signal takes."""
    steps = np.diff(np.unique(values[np.isfinite(values)]))
    return max(float(np.median(steps)), 1e-9 * float(steps.sum())) if len(steps) else 0.0


class Estimator:
    def __init__(self, settings: ExpectedSettings, context: Context, x: Floats) -> None:
        self._settings, self._context, self._x = settings, context, np.ascontiguousarray(x)
        given, watched = x[:, : len(settings.given)], x[:, len(settings.given) :]
        known = believable(given)
        for name, column in zip(settings.given_names, given[known].T, strict=True):
            if len(column) < FEWEST_ROWS or not column.std() > 1e-12 * abs(column).max():
                raise DataError(f"{name} hardly ever changes in this data. Leave it out of `given`.")
        self._sample = sample = sample_of(given, known)
        self._window = window_for(settings.window, len(sample.z), context.period)
        if self._window.samples * FOLDS > len(sample.z):
            raise DataError(f"too little data: it takes at least {FOLDS} times its `window`.")
        self._weight = len(sample.z) / len(sample.picks) / self._window.samples
        self._measured = [tamed(column)[sample.rows] for column in watched.T]

        search = TimingSearch(sample, min(DAY / context.period, len(sample.z) / WINDOWS_IN_DATA))
        timings = []
        for (signal, entry), values in zip(settings.watch.items(), self._measured, strict=True):
            if np.isfinite(values).sum() < FEWEST_ROWS:
                raise DataError(f"too little data: {signal.text} is seldom known along with all of `given`.")
            if entry.matters is None and not _resolution(values):
                raise DataError(f"{signal.text} never changes in this data, so it needs its `matters`.")
            timings.append(search.timing(values, entry.matters or 0.0))
        self._timings = padded(timings)
        self._basis = basis_of(sample, len(self._timings[0].lags))
        self._features = features_of(sample, self._basis, self._timings)
        self._values = [self._to_fit(place) for place in range(len(timings))]

    def _to_fit(self, place: int) -> Floats:
        """A signal at the picks, NaN where it has not settled, and with its wild values pulled in."""
        measured = self._measured[place]
        rows = np.isfinite(measured) & self._sample.settled(self._timings[place].settle)
        values = np.full(len(measured), np.nan)
        penalty = self._basis.penalty / self._weight
        values[rows] = pulled_in(self._features[place][rows], measured[rows], penalty)
        return values

    def _regressions(self, chosen: Flags, seen: Floats) -> list[Regression]:
        """On the chosen picks. A signal that is hardly known among them takes all that it has."""
        found = []
        for features, values in zip(self._features, self._values, strict=True):
            rows = np.isfinite(values)
            if (rows & chosen).sum() >= FEWEST_ROWS / 2:
                rows &= chosen
            found.append(regression_of(features[rows], values[rows], seen, self._weight, self._basis.penalty))
        return found

    def _limits(self, deviations: Floats) -> list[Limits]:
        return [
            limits_of(column, entry.matters, _resolution(measured), self._window)
            for column, entry, measured in zip(
                deviations.T, self._settings.watch.values(), self._measured, strict=True
            )
        ]

    def _run(self, settings: ExpectedSettings, model: Model, start: int, end: int) -> Floats:
        """The outputs for these rows. The conditions before them bring the lags to where they would be."""
        lead = min(start, math.ceil(2 * max(timing.settle for timing in self._timings)))
        x = self._x[start - lead : end].copy()
        x[:lead, len(settings.given) :] = np.nan
        y = np.empty((len(x), len(settings.outputs())))
        ExpectedBlock(settings, model, self._context).step(np.empty(0), x, y)
        return y[lead:]

    def _cross_validated(self, model: Model, picks: int) -> tuple[Model, Floats]:
        """With weights and limits from the first so many picks, and the deviations that set the limits."""
        rows = self._sample.rows
        end = int(rows[picks]) if picks < len(rows) else len(self._x)
        seen = self._sample.z[: self._sample.picks[picks]] if picks < len(rows) else self._sample.z
        extremes = np.array([seen.min(axis=0), seen.max(axis=0)])
        frozen = self._settings.model_copy(update={"relearn": math.inf})
        starts = [int(fold[0]) for fold in np.array_split(rows[:picks], FOLDS)]
        deviations = np.empty((end, len(self._values)))
        for first, last in pairwise([0, *starts[1:], end]):
            others = self._regressions((rows < first) | ((rows >= last) & (rows < end)), extremes)
            y = self._run(frozen, replace(model, regressions=others), first, last)
            deviations[first:last] = y[:, k.SUMMARY + k.DEVIATION :: k.PER_SIGNAL]
        model = replace(model, regressions=self._regressions(rows < end, extremes))
        if np.isfinite(deviations).any(axis=0).all():
            model = replace(model, limits=self._limits(deviations))
        return model, deviations

    def estimate(self) -> Estimate:
        sample = self._sample
        warm_up = warm_up_of(sample.known, self._window.samples)
        unfitted = Model(
            self._basis, self._window, warm_up, self._timings, [], [_NO_LIMITS] * len(self._values)
        )
        model, deviations = self._cross_validated(unfitted, len(sample.rows))
        if _NO_LIMITS in model.limits:
            raise DataError("too little data: the plant never runs for long enough to settle.")
        cut = int(TRIAL_SHARE * len(sample.rows))
        earlier, _ = self._cross_validated(model, cut)
        start = int(sample.rows[cut])
        return Estimate(model, deviations, start, self._run(self._settings, earlier, start, len(self._x)))
