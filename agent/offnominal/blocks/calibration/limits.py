"""The limit that a statistic passes no more often than asked, from the peaks of its healthy excursions.

Counting excursions instead of samples makes autocorrelation harmless. The highest peaks are taken to follow
a generalised Pareto law, which carries the count on to rates that the data are too short to show. The
limit averages over every such law that fits, so it is higher where there is less to go on.
"""

import numpy as np

from offnominal_kernels import Floats

MARGIN = 2.0
"""The limit aims at this many times fewer alarms than were asked for, since it is only an estimate."""
PEAKS = 30
"""The tail is fitted to this many: fewer are noisy, and more reach down to where the law doesn't hold."""
FEWEST = 10
SWINGS = 12
"""With fewer independent samples than this, data don't show the range of a signal."""
UNREACHED = 1e100
"""The limit under which a chart shows its healthy statistic, uncapped."""


def default_rate(period: float) -> float:
    """Per second: one a week, or less where a week has too few samples for that to be rare."""
    return 1 / (86400 * (7 if period <= 300 else 30 if period <= 3600 else max(365, period / 864)))


def tamed(values: Floats) -> Floats:
    """With wild values pulled in, so that a few of them can't blind a chart."""
    known = values[np.isfinite(values)]
    for tail in (0.02, 0.002):
        low, middle, high = np.quantile(known, [tail, 0.5, 1 - tail], method="nearest")
        if high > low:
            return np.asarray(np.clip(values, middle - 3 * (high - low), middle + 3 * (high - low)))
    return np.clip(values, -1e100, 1e100)


def memory_of(values: Floats) -> float:
    """How many samples count as one independent sample: the sum of the autocorrelations, both ways."""
    values = values[np.isfinite(values)]
    spectrum = np.fft.rfft(values - values.mean(), 2 << len(values).bit_length())
    covariance = np.fft.irfft(abs(spectrum) ** 2)[: len(values)]
    if not covariance[0] > 0:
        return 1.0
    reach = int(np.argmax(covariance < 0.05 * covariance[0]))
    return max(float(2 * covariance[:reach].sum() / covariance[0] - 1), 1.0)


def allowance(values: Floats) -> float:
    """The factor on a limit that covers the error in a mean and a sigma taken from these same values."""
    return 1 + 2 * float(np.sqrt(memory_of(tamed(values)) / np.isfinite(values).sum()))


def excursions(statistic: Floats, base: float) -> Floats:
    """The peak of each stretch above `base`, highest first."""
    starts = np.flatnonzero(np.diff((statistic > base).astype(np.int8), prepend=0) == 1)
    return np.sort(np.maximum.reduceat(statistic, starts))[::-1] if len(starts) else np.empty(0)


def limit_for(statistic: Floats, period: float, rate: float, heavy: bool = False) -> float:
    """The limit for a statistic that is near zero when healthy and grows with a fault.

    `statistic` comes from healthy data that its model was not fitted on, NaN being unknown; each known
    value stands for `period` seconds; `rate` is per second. The alarm is taken to clear at half the limit.
    `heavy` says that nothing bounds the effect of one sample, so that the tail may be a power law.
    The result is zero if the statistic never rises.
    """
    values = statistic[np.isfinite(statistic)]
    if not len(values):
        return 0.0
    allowed = rate * period * len(values) / MARGIN
    base = max(float(np.median(values)), 0.0)
    peaks = excursions(values, base)
    if not len(peaks):
        return 2 * base
    count = min(max(PEAKS, int(2 * allowed)), max(len(peaks) // 2, min(len(peaks), FEWEST)))
    threshold = peaks[count] if count < len(peaks) else base
    excess = peaks[:count] - threshold
    # A quantised signal has equal peaks, and a limit on one of its steps would be reached by all of them.
    clearance = 0.05 * threshold
    if allowed >= count or excess.mean() <= 1e-9 * threshold:
        return float(threshold + clearance)
    return float(threshold + max(_quantile(excess, allowed / count, heavy), clearance))


def _quantile(excess: Floats, chance: float, heavy: bool) -> float:
    """What the next excess passes with this chance, averaged over the posterior of shape and scale."""
    mean = excess.mean()
    shape = np.linspace(1e-3, 0.6 if heavy else 0.2, 21)[:, None]
    scale = np.geomspace(0.1, 6, 80)[None, :]
    sample = np.quantile(excess, np.linspace(0, 1, 300)) if len(excess) > 300 else excess
    terms = np.log1p((shape / scale)[..., None] * sample / mean).mean(axis=-1)
    # With next to no peaks, the honest posterior is so wide that no fault would ever be seen.
    fit = -max(len(excess), FEWEST) * (np.log(scale) + (1 + 1 / shape) * terms)
    fit -= shape / (0.2 if heavy else 0.02)
    weight = np.exp(fit - fit.max())
    weight /= weight.sum()
    low, high = 1e-6, 1e12
    for _ in range(40):
        middle = (low * high) ** 0.5
        passed = (weight * np.exp(-np.log1p(shape * middle / scale) / shape)).sum()
        low, high = (middle, high) if passed > chance else (low, middle)
    return float(high * mean)
