"""How each watched signal lags its conditions, and how long it takes to settle after a start."""

import math
from functools import cache

import numpy as np

from offnominal.blocks.expected.fitting.features import Sample
from offnominal.blocks.expected.fitting.regression import held_out_errors, pulled_in, robust_sigma
from offnominal.blocks.expected.model import Timing
from offnominal_kernels import Flags, Floats

GAIN = 0.9
"""A lag is taken only if it brings the error down to this share."""
NEGLIGIBLE = 0.1
"""Errors that are this share of the size that matters are not worth a lag."""
LEAST_SETTLED = 0.3
"""The share of the rows that must be left to judge."""


def _candidates(shortest: float, longest: float, step: float) -> list[float]:
    found = []
    while shortest <= longest:
        found.append(shortest)
        shortest *= step
    return found


class TimingSearch:
    """Tries lags on a cheap model, with each condition and its square, and remembers what signals share."""

    def __init__(self, sample: Sample, longest: float) -> None:
        self._given = sample.z.shape[1]
        self._lags = _candidates(0.5, longest, 2**0.5)
        self._settles = _candidates(1.5, longest / 4, 2**0.5)
        columns = np.hstack([sample.z, sample.z**2])
        self._lagged = cache(lambda lag: sample.lagged(columns, lag))
        self._settled = cache(sample.settled)

    def _errors(self, values: Floats, lags: list[float], rows: Flags) -> Floats:
        """Held out, and NaN but for the rows. The first lag alone has squares, as it alone has bumps."""
        linear = [self._lagged(lag)[rows, : self._given] for lag in lags[1:]]
        features = np.hstack([np.ones((rows.sum(), 1)), self._lagged(lags[0])[rows], *linear])
        penalty = np.full(features.shape[1], 1e-4 * len(features))
        centred = values[rows] - np.median(values[rows])
        pulled = pulled_in(features, centred, penalty)
        errors = np.full(len(values), np.nan)
        errors[rows] = held_out_errors(features, pulled, penalty) + centred - pulled
        return errors

    def _best(
        self, values: Floats, matters: float, present: list[float], options: list[list[float]]
    ) -> list[float]:
        """Of the options, the one that beats the present lags by most, if any does by enough."""
        usable = np.isfinite(values)
        before = usable & self._settled(3 * max(present))
        baseline = np.abs(self._errors(values, present, before))
        cap = max(10 * robust_sigma(baseline), 4 * matters)

        def loss(errors: Floats) -> float:
            """Squared, since it is the rare large error after a change of load that raises an alarm."""
            return math.sqrt(np.mean(np.minimum(errors, cap) ** 2) + (NEGLIGIBLE * matters) ** 2)

        best, least = present, GAIN
        for lags in options:
            rows = usable & self._settled(3 * max(lags))
            if rows.sum() < max(LEAST_SETTLED * usable.sum(), 30) or not cap:
                continue
            errors = np.abs(self._errors(values, lags, rows))
            both = rows & before
            ratio = loss(errors[both]) / loss(baseline[both])
            # A longer lag leaves more time unjudged after each gap, which its accuracy has to pay for.
            ratio *= before.sum() / rows.sum()
            if ratio < least:
                best, least = lags, ratio
        return best

    def _settle(self, values: Floats, lags: list[float], matters: float) -> float:
        """Three time constants, and for as long after that as large deviations are common."""
        settle = 3 * max(lags)
        rows = np.isfinite(values) & self._settled(settle)
        errors = self._errors(values, lags, rows)
        large = np.abs(errors) > max(matters, 3 * robust_sigma(errors))
        for longer in self._settles:
            later = rows & self._settled(longer)
            early = rows & ~later
            if longer <= settle or early.sum() < 5 or later.sum() < LEAST_SETTLED * np.isfinite(values).sum():
                continue
            if large[early].mean() > max(0.25, 2 * large[later].mean()):
                settle, rows = longer, later
        return settle

    def timing(self, values: Floats, matters: float) -> Timing:
        """For a signal's values at the picks. One of its lags is always zero: what acts at once."""
        mostly_lagged = [[lag, 0.0] for lag in self._lags]
        mostly_prompt = [[0.0, lag] for lag in self._lags[::2]]
        lags = self._best(values, matters, [0.0], [*mostly_lagged, *mostly_prompt])
        if max(lags):
            lags = self._best(
                values, matters, lags, [[*lags, lag] for lag in self._lags[::2] if lag not in lags]
            )
        return Timing(lags, self._settle(values, lags, matters))


def padded(timings: list[Timing]) -> list[Timing]:
    """With as many lags each as the one that has most."""
    most = max(len(timing.lags) for timing in timings)
    return [Timing([*timing.lags, *[0.0] * (most - len(timing.lags))], timing.settle) for timing in timings]


def warm_up_of(running: Flags, window: int) -> int:
    """A quarter of a window, but no more than a quarter of the plant's usual run between two stops."""
    edges = np.flatnonzero(np.diff(running, prepend=False, append=False))
    runs = np.sort(edges[1::2] - edges[::2])
    # The run that the middle one of the running samples is in.
    usual = runs[np.searchsorted(np.cumsum(runs), runs.sum() / 2)]
    return int(min(window, usual) // 4)
