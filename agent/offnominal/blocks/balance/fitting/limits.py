"""The CUSUMs' limits, for residuals whose errors last: a map is wrong for as long as the plant stays put."""

import numpy as np
from scipy.signal import lfilter
from scipy.special import stdtrit

from offnominal.blocks.calibration import Cusums, fit_cusums
from offnominal_kernels import Floats

TAILS = 8
"""Degrees of freedom of a window's sum. Maps are worse where the plant seldom goes: a fat tail."""


def _averaged(residual: Floats, memory: int) -> Floats:
    return np.asarray(lfilter([1 / memory], [1, 1 / memory - 1], residual))


def reach(residual: Floats, memory: int) -> float:
    """How far the mean of a healthy residual, given in σ, strays. Never less than 1."""
    return max(float(np.quantile(abs(_averaged(residual, memory)), 0.995)), 1.0)


def _slack(z: Floats) -> float:
    """From 1 σ for white noise up to 3 σ for an error that lasts, which no sum can tell from a fault."""
    return min(1 + 3 * float(np.std(_averaged(z, 30))) / max(float(z.std()), 1e-9), 3.0)


def _wander(z: Floats, slack: float, chance: float) -> float:
    """The least limit that the sum over no window passes, but with this chance a sample.

    The calibration extrapolates from the peaks of the healthy sums. An error that wanders slowly may never
    have passed the slack in the data, and so shows in none of them; but it does in the spread of long sums.
    """
    totals, least = np.concatenate([[0], np.cumsum(z - z.mean())]), 0.0
    for window in 2 ** np.arange(int(np.log2(len(z) / 10)) + 1):
        spread = np.sqrt(np.mean((totals[window:] - totals[:-window]) ** 2))
        rare = -stdtrit(TAILS, min(chance * window / 2, 0.5))
        least = max(least, float(rare * spread - slack * window))
    return least


def fit_limits(z: Floats, period: float, rate: float) -> tuple[dict[str, Floats], Floats]:
    """The model for `Cusums` and its scores, from held-out residuals in σ (rows × equations)."""
    models, scores, share = [], [], rate / z.shape[1]
    for column in z.T:
        known = column[np.isfinite(column)]
        slack = _slack(np.clip(known, -4, 4))
        model = fit_cusums(column, period, share, slack=slack, least_sigma=1.0)[0]
        scaled = np.clip((known - model["centre"]) / model["sigma"], -4, 4)
        model["limit"] = np.maximum(model["limit"], _wander(scaled, slack, share * period))
        # A gross fault should not have to creep up to a high limit.
        model["clip"] = np.maximum(model["clip"], slack + model["limit"] / 12)
        score = np.empty((len(column), 1))
        Cusums(model, [0], scores=[0], max_gap=len(column)).step(column[:, None].copy(), score)
        models.append(model)
        scores.append(np.where(np.isfinite(column), score[:, 0], np.nan))
    return {key: np.concatenate([model[key] for model in models]) for key in models[0]}, np.column_stack(
        scores
    )
