"""Chooses the few points of a long series that draw the same picture as all of them."""

import numpy as np
from numpy.typing import NDArray

from offnominal.recordings.live import Floats

Places = NDArray[np.intp]

COLUMNS = 800
"""About one for each pixel of a wide plot."""


def outline(x: Floats, *curves: Floats) -> Places:
    """In each column of pixels, the first, last, lowest and highest point (M4: Jugel et al., 2014)."""
    if len(x) <= 4 * COLUMNS:
        return np.arange(len(x))
    known = x[np.isfinite(x)]
    ordered = len(known) > 1 and known[-1] > known[0] and (np.diff(known) >= 0).all()
    along = np.fmax.accumulate(np.fmax(x, known[0])) if ordered else np.arange(len(x), dtype=np.float64)
    starts = np.unique(np.searchsorted(along, np.linspace(along[0], along[-1], COLUMNS, endpoint=False)))
    ends = np.append(starts[1:], len(x))
    kept = [starts, ends - 1]
    for y in curves:
        for extreme in (np.fmin, np.fmax):
            places = np.flatnonzero(y == np.repeat(extreme.reduceat(y, starts), ends - starts))
            kept.append(np.append(places, 0)[np.searchsorted(places, starts)])
    return np.unique(np.concatenate(kept))


def spread(x: Floats, y: Floats) -> Places:
    """One point from each small cell of the plane, so that no outlier is lost."""
    known = np.flatnonzero(np.isfinite(x) & np.isfinite(y))
    if len(known) <= 4 * COLUMNS:
        return known
    across, up = (np.rint((v - v.min()) / (np.ptp(v) or 1) * 250) for v in (x[known], y[known]))
    return known[np.unique(across * 251 + up, return_index=True)[1]]
