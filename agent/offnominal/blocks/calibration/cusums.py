"""Calibrated two-sided CUSUMs on residuals, for any block to embed."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from offnominal.blocks.calibration.limits import limit_for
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
    """The mean and the standard deviation, with wild values pulled in so that a few can't blind a chart."""
    values = values[np.isfinite(values)]
    low, middle, high = np.quantile(values, [0.02, 0.5, 0.98])
    if high > low:
        values = np.clip(values, middle - 2 * (high - low), middle + 2 * (high - low))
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
    model = {
        "centre": centre,
        "sigma": sigma,
        "slack": np.full(m, slack),
        "clip": np.full(m, slack + CLIP - 1),
    }

    def scores(limit: Floats) -> Floats:
        y = np.empty_like(residuals)
        Cusums({**model, "limit": limit}, range(m), scores=range(m), max_gap=len(y)).step(residuals, y)
        return np.where(np.isfinite(residuals), y, np.nan)

    def limits() -> Floats:
        sums = np.abs(scores(np.full(m, 1e100))) * 1e100
        return np.maximum([limit_for(column, period, rate / m) for column in sums.T], CLIP)

    # Slow noise needs a high limit, and a gross fault should not have to creep up to it.
    model["clip"] = np.maximum(model["clip"], limits() / 10)
    model["limit"] = limits()
    return model, scores(model["limit"])
