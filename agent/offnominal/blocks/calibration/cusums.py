"""Calibrated two-sided CUSUMs on residuals, for any block to embed."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from offnominal.blocks.calibration.limits import UNREACHED, allowance, limit_for, tamed
from offnominal.errors import DataError
from offnominal_kernels import Floats
from offnominal_kernels.chart import CAP, cusums

CLIP = 4.0
"""Sigmas. One sample counts for no more, so a spike is no fault and the sum's tail is exponential."""
LEAST_SAMPLES = 30


class Cusums:
    """Reads residuals from columns of one table and writes to columns of another, or of the same.

    `scores` get each signed score (±1 is the limit) and `sides` each +1, −1 or 0; `score` gets the largest
    size and `fault` 0 or 1. A residual is unknown after `max_gap` samples without it, and then `score` and
    `fault` are too, unless another one is at fault.
    """

    def __init__(
        self,
        model: Mapping[str, Any],
        residuals: Sequence[int],
        *,
        scores: Sequence[int] = (),
        sides: Sequence[int] = (),
        score: int = -1,
        fault: int = -1,
        max_gap: int = 10,
    ) -> None:
        m = len(residuals)
        keys = [model[key] for key in ("centre", "sigma", "slack", "clip", "limit")]
        self._design = np.column_stack([*keys, CAP * np.asarray(model["limit"]), np.full(m, float(max_gap))])
        rows = zip(residuals, list(scores) or [-1] * m, list(sides) or [-1] * m, strict=True)
        self._columns = np.array([*rows, (-1, score, fault)], dtype=np.int64)
        self.state = np.tile([0.0, 0.0, 0.0, np.inf], (m, 1))

    def step(self, x: Floats, y: Floats) -> None:
        cusums(self._design, self._columns, self.state, x, y)


def centre_and_sigma(values: Floats) -> tuple[float, float]:
    values = tamed(values[np.isfinite(values)])
    return float(values.mean()), float(values.std())


def fit_cusums(
    residuals: Floats, period: float, rate: float, *, slack: float = 1.0, least_sigma: Floats | float = 0.0
) -> tuple[dict[str, Any], Floats]:
    """The model for `Cusums`, and the signed scores that it gives on these residuals (rows × m).

    They come from healthy data that their model was not fitted on, NaN being unknown. Each known value
    stands for `period` seconds. All of them together raise `rate` false alarms a second. A lasting shift is
    seen once it passes `slack` sigmas; `least_sigma` keeps that above what is too small to matter.
    """
    residuals = np.ascontiguousarray(residuals, dtype=float).reshape(len(residuals), -1)
    m = residuals.shape[1]
    if (found := int(np.isfinite(residuals).sum(axis=0).min())) < LEAST_SAMPLES:
        raise DataError(f"too little data to set a limit: {found} residuals, and it takes {LEAST_SAMPLES}.")
    centre, sigma = np.array([centre_and_sigma(column) for column in residuals.T]).T
    sigma = np.maximum(sigma, least_sigma)
    if not (sigma > 0).all():
        raise DataError("a residual never changes in this data, so no limit can be set for it.")
    slacks = np.full(m, float(slack))
    fits = [_fit_one(column, period, rate / m, slack) for column in ((residuals - centre) / sigma).T]
    clip, limit = np.array(fits).T
    model = {"centre": centre, "sigma": sigma, "slack": slacks, "clip": clip, "limit": limit}
    return model, _scores(model, residuals)


def _scores(model: Mapping[str, Any], residuals: Floats) -> Floats:
    y, columns = np.empty_like(residuals), range(residuals.shape[1])
    Cusums(model, columns, scores=columns, max_gap=len(y)).step(residuals, y)
    return np.where(np.isfinite(residuals), y, np.nan)


def _fit_one(z: Floats, period: float, rate: float, slack: float) -> tuple[float, float]:
    def sums(clip: float) -> Floats:
        model = {"centre": [0.0], "sigma": [1.0], "slack": [slack], "clip": [clip], "limit": [UNREACHED]}
        return np.abs(_scores(model, z[:, None].copy())[:, 0]) * UNREACHED

    return clip_and_limit(sums, period, rate, slack, allowance(z))


def clip_and_limit(
    sums: Callable[[float], Floats], period: float, rate: float, slack: float, factor: float
) -> tuple[float, float]:
    """For a CUSUM whose healthy, uncapped sums at a given clip come from `sums`."""
    step = CLIP - 1
    # Slow noise needs a high limit, and a gross fault should not have to creep up to it.
    step = max(step, limit_for(sums(slack + step), period, rate) / 12)
    # Clipped spikes make equal peaks, which hide the tail. So two in succession never suffice.
    return slack + step, max(factor * limit_for(sums(slack + step), period, rate), 2.5 * step)
