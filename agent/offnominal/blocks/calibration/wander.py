"""Limits that hold where a healthy error wanders slowly, as that of a meter or of a fitted map does.

A limit from peaks knows only what the data have shown. A slow error may never have passed the slack there,
and so shows in no peak; but it does in the spread of long sums and means. These limits come from that spread.
"""

import numpy as np

from offnominal.blocks.calibration.limits import memory_of
from offnominal_kernels import Floats

FAT_TAILS = 8
"""Degrees of freedom for an error that is worse where the plant seldom goes, such as a map's."""
THIN_TAILS = 30
"""Nothing in a plant is quite Gaussian, so no more are granted."""


def lagged(values: Floats, length: float) -> Floats:
    """Through a first-order lag of `length` samples, from zero."""
    from scipy.signal import lfilter

    return np.asarray(lfilter([1 / length], [1, 1 / length - 1], values))


def slack_for(z: Floats) -> float:
    """From 1 σ for white noise up to 3 σ for an error that lasts, which no sum can tell from a fault."""
    lasting = float(lagged(z, 30).std()) / max(float(z.std()), 1e-9)
    return min(1 + 3 * lasting, 3.0)


def cusum_floor(z: Floats, slack: float, chance: float) -> float:
    """The least limit that the sum of z − slack over no window passes, but with this chance a sample."""
    from scipy.special import stdtrit

    totals, least = np.concatenate([[0], np.cumsum(z - z.mean())]), 0.0
    for window in 2 ** np.arange(int(np.log2(len(z) / 10)) + 1):
        spread = np.sqrt(np.mean((totals[window:] - totals[:-window]) ** 2))
        rare = -stdtrit(FAT_TAILS, min(chance * window / 2, 0.5))
        least = max(least, float(rare * spread - slack * window))
    return least


def crossing_limit(mean: Floats, chance: float, tails: float) -> float:
    """The size that a smooth healthy statistic passes with this chance a sample. NaN is unknown.

    By Rice (1945), a Gaussian process of angular frequency ω passes ±u sigmas at the rate ω/π exp(−u²/2).
    With a sigma that is known to ν degrees of freedom, the exponential becomes (1 + u²/ν)^(−ν/2).
    """
    known = mean[np.isfinite(mean)]
    independent = len(known) / memory_of(known)
    sigma = float(np.sqrt(np.mean(known**2)))
    if not sigma > 0:
        return 0.0
    frequency = float(np.sqrt(np.nanmean(np.diff(mean) ** 2))) / sigma
    freedom = float(np.clip(1.5 * independent, 2, tails))
    rarity = max(frequency / (np.pi * chance), 10.0)
    u = np.sqrt(freedom * (rarity ** (2 / freedom) - 1))
    # The centre came from the same data, so new data stray further from it.
    return float(u * sigma * (1 + 1 / independent))
