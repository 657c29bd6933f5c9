"""Calibrated two-sided CUSUMs on residuals, with means over longer spans beside them."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from offnominal.blocks.base import State
from offnominal.blocks.calibration.limits import UNREACHED, allowance, limit_for, tamed
from offnominal.blocks.calibration.spans import NO_SPANS, SHARE, fit_spans, span_tables
from offnominal.blocks.calibration.wander import THIN_TAILS, cusum_floor, slack_for
from offnominal.errors import DataError
from offnominal_kernels import Floats
from offnominal_kernels import cusums as kernel

CLIP = 4.0
"""Sigmas. One sample counts for no more, so a spike is no fault and the sum's tail is exponential."""
LEAST_SAMPLES = 30


class Cusums:
    """Watches m residuals. One is unknown after `max_gap` samples without it.

    The model has a list of m entries under each key. It may lack `spans`.
    """

    def __init__(self, model: Mapping[str, Any], max_gap: int = 10) -> None:
        m = len(model["limit"])
        spans = model.get("spans", [NO_SPANS] * m)
        self._design = design = np.empty((m, kernel.MAX_GAP + 1))
        design[:, kernel.CENTRE] = model["centre"]
        design[:, kernel.SIGMA] = model["sigma"]
        design[:, kernel.SLACK] = model["slack"]
        design[:, kernel.CLIP] = model["clip"]
        design[:, kernel.LIMIT] = model["limit"]
        design[:, kernel.SPAN_CLIP] = [own["clip"] for own in spans]
        design[:, kernel.MAX_GAP] = max_gap
        self._sums = np.zeros((m, kernel.GAP + 1))
        self._sums[:, kernel.GAP] = np.inf
        self._span_design, self._span_state = span_tables(spans)
        self.state: State = {"cusums": self._sums}
        if self._span_state.size:
            self.state["spans"] = self._span_state

    def step(self, y: Floats, first: int = 0) -> None:
        """Replace the residuals from column `first` on by their signed scores. The sides go after them."""
        kernel.cusums(self._design, self._sums, self._span_design, self._span_state, first, y)


def centre_and_sigma(values: Floats) -> tuple[float, float]:
    values = tamed(values[np.isfinite(values)])
    return float(values.mean()), float(values.std())


def scores_of(model: Mapping[str, Any], residuals: Floats) -> Floats:
    """The signed scores that a model gives on rows × residuals, unknown where those are."""
    y = np.hstack([residuals, np.empty_like(residuals)])
    Cusums(model, max_gap=len(y)).step(y)
    return np.where(np.isfinite(residuals), y[:, : residuals.shape[1]], np.nan)


def fit_cusums(
    residuals: Floats,
    period: float,
    rate: float,
    least_sigma: float = 0.0,
    tails: Floats | float = THIN_TAILS,
) -> dict[str, Any]:
    """The model for `Cusums`, from rows × m residuals. All of them together raise `rate` alarms a second.

    They come from healthy data that their model was not fitted on, NaN being unknown. Each known value
    stands for `period` seconds. `tails` are the most degrees of freedom granted to each one's long means.
    """
    m = residuals.shape[1]
    if (found := int(np.isfinite(residuals).sum(axis=0).min())) < LEAST_SAMPLES:
        raise DataError(f"too little data to set a limit: {found} residuals, and it takes {LEAST_SAMPLES}.")
    fits = [
        _fit_one(residual[np.isfinite(residual)], period, rate / m, least_sigma, float(own_tails))
        for residual, own_tails in zip(residuals.T, np.broadcast_to(tails, m), strict=True)
    ]
    return {key: [fit[key] for fit in fits] for key in fits[0]}


def _fit_one(
    residual: Floats, period: float, rate: float, least_sigma: float, tails: float
) -> dict[str, Any]:
    centre, sigma = centre_and_sigma(residual)
    sigma = max(sigma, least_sigma)
    if not sigma > 0:
        raise DataError("a residual never changes in this data, so no limit can be set for it.")
    z = (residual - centre) / sigma
    slack = slack_for(np.clip(z, -CLIP, CLIP))

    def sums(clip: float) -> Floats:
        model = {"centre": [0.0], "sigma": [1.0], "slack": [slack], "clip": [clip], "limit": [UNREACHED]}
        return np.abs(scores_of(model, z[:, None])[:, 0]) * UNREACHED

    chance = rate * period
    floor = cusum_floor(np.clip(z, -CLIP, CLIP), slack, chance)
    clip, limit = clip_and_limit(sums, period, rate, slack, allowance(z), floor)
    spans = fit_spans(z, slack, SHARE * chance, tails)
    return {"centre": centre, "sigma": sigma, "slack": slack, "clip": clip, "limit": limit, "spans": spans}


def clip_and_limit(
    sums: Callable[[float], Floats], period: float, rate: float, slack: float, factor: float, floor: float
) -> tuple[float, float]:
    """For a CUSUM whose healthy, uncapped sums at a given clip come from `sums`."""
    step = CLIP - 1
    # Slow noise needs a high limit, and a gross fault should not have to creep up to it.
    step = max(step, limit_for(sums(slack + step), period, rate) / 12)
    # Clipped spikes make equal peaks, which hide the tail. So two in succession never suffice.
    limit = max(factor * limit_for(sums(slack + step), period, rate), 2.5 * step)
    return slack + max(step, floor / 12), max(limit, floor)
