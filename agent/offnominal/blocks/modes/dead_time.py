"""Finds the dead times of a `modes` block that are not typed, from labelled data.

A model is linear, so a dead time only shifts its response to that input. Each shift is scored by the
likelihood of the errors that it leaves, whitened so that slow drift doesn't count as many samples. All modes
share one dead time for an input, unless a mode's own data clearly ask for another.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.signal import correlate

from offnominal.blocks.modes.block import Bank
from offnominal.blocks.modes.labels import LEAST_SAMPLES, errors_in, run, typical
from offnominal_kernels import Floats, Ints

LONGEST = 500
"""In samples. The search also stays within a tenth of the data."""
SIGNIFICANT = 25.0
"""Twice the log-likelihood that a dead time must gain. Chance gives the best of 500 about half as much."""
LEAST_CUT = 0.05
"""And the share of the error's variance that it must remove, as enough data make any trifle significant."""


@dataclass(frozen=True)
class _Score:
    """Each array has an entry for each dead time."""

    cost: Floats
    """−2 times the log-likelihood, less that without this input."""
    variance: Floats
    """Of the error, summed over the samples."""

    def best(self, usual: int) -> int:
        """The best dead time if it is clearly better than the usual one, and otherwise that."""
        best = int(np.argmin(self.cost))
        # A model with the wrong sign gains from any shift, but then it is worse than none.
        explains = self.cost[best] < -SIGNIFICANT
        significant = self.cost[best] < self.cost[usual] - SIGNIFICANT
        matters = self.variance[best] < (1 - LEAST_CUT) * self.variance[usual]
        return best if explains and significant and matters else usual


def _shifted(values: Floats, samples: int) -> Floats:
    return np.concatenate([np.full(samples, np.nan), values[: len(values) - samples]])


def _variances(target: Floats, response: Floats, longest: int) -> Floats:
    """Of the target less the response, for each shift of the response. Unknown values are left out."""

    def sums(a: Floats, b: Floats) -> Floats:
        return np.asarray(correlate(a, b, method="fft")[len(b) - 1 : len(b) + longest])

    has_target, has_response = np.isfinite(target).astype(float), np.isfinite(response).astype(float)
    target = np.nan_to_num(target - np.nanmean(target))
    response = np.nan_to_num(response - np.nanmean(response))
    count = np.maximum(sums(has_target, has_response), 1)
    mean = (sums(target, has_response) - sums(has_target, response)) / count
    squares = sums(target**2, has_response) - 2 * sums(target, response) + sums(has_target, response**2)
    variances = np.maximum(squares / count - mean**2, 1e-12 * np.mean(target**2) + 1e-300)
    return np.where(count > has_target.sum() / 2, variances, np.inf)


def _score(error: Floats, response: Floats, delay: int, longest: int) -> _Score | None:
    """`error` is a mode's in its own samples, and has the `response` to one input in it at this `delay`."""
    if np.isfinite(error + _shifted(response, delay)).sum() < LEAST_SAMPLES:
        return None
    # The errors that a wrong dead time makes are as large as the response, and are no outliers.
    low, high = np.nanquantile(response, [0.005, 0.995])
    response = typical(response, 3 * (high - low))
    target = typical(error, high - low) + _shifted(response, delay)
    count = int(np.isfinite(np.diff(target)).sum())
    if count < LEAST_SAMPLES or high == low:
        return None
    plain = _variances(target, response, longest)
    rest = target - _shifted(response, int(np.argmin(plain)))
    if np.isfinite(np.diff(rest)).sum() < LEAST_SAMPLES:
        return None
    correlation = np.clip(1 - np.nanmean(np.diff(rest) ** 2) / (2 * plain.min()), 0, 1)
    white_target = target[1:] - correlation * target[:-1]
    white_response = response[1:] - correlation * response[:-1]
    if not np.nanvar(white_target) > 0:
        return None
    white = _variances(white_target, white_response, longest)
    return _Score(count * np.log(white / np.nanvar(white_target)), count * plain)


def _responses(bank: Bank, x: Floats, j: int) -> Floats:
    """Rows × modes: what each model makes of input j alone, without dead time."""
    alone = np.zeros((len(x), 1 + bank.delays.shape[1]))
    alone[:, 1 + j] = x[:, 1 + j]
    return -errors_in(run(replace(bank, delays=np.zeros_like(bank.delays)), alone))


def dead_times(bank: Bank, x: Floats, labels: Ints, typed: list[list[int | None]]) -> Ints:
    """Modes × inputs, in samples. `bank` has the typed ones, and a sigma so wide that every mode fits."""
    longest = min(LONGEST, len(x) // 10)
    delays = bank.delays.copy()
    # In rounds, since one input's wrong dead time hides another's.
    for _ in range(3):
        before = delays.copy()
        for j in range(delays.shape[1]):
            free = [i for i, own in enumerate(typed) if own[j] is None]
            if not free:
                continue
            errors = errors_in(run(replace(bank, delays=delays), x))
            responses = _responses(bank, x, j)
            scores = {}
            for i in free:
                error = np.where(labels == i, errors[:, i], np.nan)
                if score := _score(error, responses[:, i], int(delays[i, j]), longest):
                    scores[i] = score
            if not scores:
                continue
            cost = np.sum([score.cost for score in scores.values()], axis=0)
            variance = np.sum([score.variance for score in scores.values()], axis=0)
            shared = _Score(cost, variance).best(0)
            for i in free:
                delays[i, j] = scores[i].best(shared) if i in scores else shared
        if np.array_equal(delays, before):
            break
    return delays
