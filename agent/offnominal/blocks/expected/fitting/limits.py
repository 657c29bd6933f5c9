"""The three limits of a signal, from the size that matters and from deviations that were not fitted."""

import math
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from offnominal.blocks.expected.fitting.regression import robust_sigma
from offnominal.blocks.expected.model import Limits, Window
from offnominal.blocks.expected.settings import SHORTEST_WINDOW
from offnominal_kernels import Floats
from offnominal_kernels.expected.evidence import BRIEF_BUCKETS
from offnominal_kernels.expected.tables import RECENT


class Allowed(NamedTuple):
    """The range for a limit, as multiples of the size that matters."""

    least: float
    most: float


SUDDEN, BRIEF, LASTING = Allowed(3.5, 4.5), Allowed(2.5, 4.5), Allowed(0.75, 0.85)
HEADROOM = 1.2
SIGMAS = 5.0
BUCKETS = 24
WINDOWS_IN_DATA = 20
DAY = 86400.0
_MOST_MEDIANS = 20_000


def window_for(seconds: float | None, rows: int, period: float) -> Window:
    """Unless it is given, a day, or less where the data would hold too few to show how they scatter."""
    wanted = min(DAY / period, rows / WINDOWS_IN_DATA) if seconds is None else seconds / period
    samples = max(round(wanted), SHORTEST_WINDOW)
    bucket = max(1, round(samples / BUCKETS))
    # An odd number, so that the median is one bucket's value and never half of a wild one.
    return Window(2 * (round(samples / bucket) // 2) + 1, bucket)


def _medians(values: Floats, span: int) -> Floats:
    spans = sliding_window_view(values, min(span, len(values)))
    return np.asarray(np.median(spans[:: math.ceil(len(spans) / _MOST_MEDIANS)], axis=1))


def _limit(medians: Floats, matters: float, allowed: Allowed) -> float:
    """Clear of the healthy peaks where the size that matters leaves room, and of the scatter in any case."""
    above_peaks = HEADROOM * float(np.abs(medians).max())
    wanted = min(max(above_peaks, allowed.least * matters), allowed.most * matters)
    return max(wanted, SIGMAS * robust_sigma(medians))


def _rounded_up(value: float) -> float:
    """To two digits."""
    place = 10.0 ** (math.floor(math.log10(value)) - 1)
    return float(f"{math.ceil(value / place) * place:.2g}")


def limits_of(deviations: Floats, matters: float | None, resolution: float, window: Window) -> Limits:
    known = deviations[np.isfinite(deviations)]
    scatter = robust_sigma(known)
    bucket = min(window.bucket, len(known))
    means = known[: len(known) // bucket * bucket].reshape(-1, bucket).mean(axis=1)
    over_windows = _medians(means, window.buckets)
    if matters is None:
        # Twice what these data would allow, since the seasons to come will stray further than they did.
        matters = _rounded_up(max(2 * SIGMAS * robust_sigma(over_windows), 3 * scatter, 2 * resolution))
    lasting = _limit(over_windows, matters, LASTING)
    brief = max(_limit(_medians(means, BRIEF_BUCKETS), matters, BRIEF), lasting)
    sudden = max(_limit(_medians(known, RECENT), matters, SUDDEN), brief)
    return Limits(matters, scatter, sudden, brief, lasting)
