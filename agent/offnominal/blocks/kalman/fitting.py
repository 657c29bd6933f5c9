"""Estimates the diagonals of Q and R by maximum likelihood of the innovations."""

import numpy as np
from scipy.optimize import minimize

from offnominal.blocks.base import Fitted
from offnominal.blocks.kalman.block import KalmanBlock, filter_of
from offnominal.blocks.kalman.settings import KalmanSettings
from offnominal.blocks.linear import SECONDS
from offnominal.blocks.training import Training
from offnominal.errors import DataError
from offnominal.findings import Finding, Plot, Series, Table, Text
from offnominal_kernels import Floats

MAX_ROWS = 50_000
"""More would slow the search down, and hardly sharpen it."""


def _filtered(settings: KalmanSettings, training: Training, Q: Floats, R: Floats) -> Floats:
    """For every row: the innovations, NIS and log-determinant. Each run starts from the prior."""
    n, _, m = settings.sizes
    design, found = filter_of(settings, training.period, Q, R), []
    for run in training.runs:
        y = np.empty((len(run.x), 2 * n + m + 2))
        KalmanBlock(design).step(run.times, np.ascontiguousarray(run.x), y)
        # The first innovations say more about the prior than about the noise.
        y[np.flatnonzero(np.isfinite(y[:, -2]))[:n]] = np.nan
        found.append(y[:, 2 * n :])
    return np.vstack(found)


def _scales(settings: KalmanSettings, training: Training) -> tuple[Floats, Floats]:
    """Variances of the right order: what each state and measurement would need to explain all change."""
    n, p, _ = settings.sizes
    x, system = training.joined().x[:, p:], settings.system(training.period)
    changes = np.array([np.var(np.diff(column[np.isfinite(column)])) or np.nanvar(column) for column in x.T])
    seen, rows = np.zeros(n), system.C / np.sqrt(changes)[:, None]
    for _ in range(n):
        seen, rows = np.where(seen > 0, seen, (rows**2).sum(axis=0)), rows @ system.A
    per_sample = training.period / SECONDS[settings.time_unit] if settings.is_continuous else 1.0
    return 1 / np.where(seen > 0, seen, 1e12) / per_sample, changes


def _estimate(settings: KalmanSettings, training: Training) -> tuple[Floats, Floats]:
    n, _, m = settings.sizes
    rows = sum(len(run.x) for run in training.runs)
    if rows > MAX_ROWS:
        training = training.split(1 - MAX_ROWS / rows, by=[len(training.columns) - 1])[1]
    scales = np.concatenate(_scales(settings, training))
    free = np.array([settings.Q is None] * n + [settings.R is None] * m)

    def noise(logs: Floats) -> tuple[Floats, Floats]:
        variances = scales.copy()
        variances[free] *= np.exp(logs)
        Q = np.diag(variances[:n]) if settings.Q is None else np.array(settings.Q, float)
        return Q, np.diag(variances[n:]) if settings.R is None else np.array(settings.R, float)

    def cost(logs: Floats) -> float:
        terms = _filtered(settings, training, *noise(logs))[:, -2:].sum(axis=1)
        return float(np.nanmean(terms)) if np.isfinite(terms).any() else 1e300

    starts = [np.array([q] * n + [-0.7] * m)[free] for q in (-1.0, -6.0)]
    fits = [minimize(cost, start, method="L-BFGS-B", bounds=[(-25, 10)] * free.sum()) for start in starts]
    best = min(fits, key=lambda fit: fit.fun)
    if best.fun >= 1e300:
        raise DataError("the filter diverges on this data whatever its noise. Check the model.")
    return noise(best.x)


def fit(settings: KalmanSettings, training: Training) -> Fitted:
    n, p, m = settings.sizes
    training.require(50 * (n + m), moving=False)
    training.require(50 * (n + m), columns=range(p, p + m))
    earlier, later = training.split()
    checked = _filtered(settings, later, *_estimate(settings, earlier))
    Q, R = _estimate(settings, training)

    nis = float(np.nansum(checked[:, m]) / np.isfinite(checked[:, :m]).sum())
    innovations = checked[:, :m] - np.nanmean(checked[:, :m], axis=0)
    lagged = np.nanmean(innovations[1:] * innovations[:-1], axis=0) / np.nanvar(innovations, axis=0)
    names = training.columns[p:]
    rows = [["Q", name, value] for name, value in zip(settings.states, np.diag(Q), strict=True)]
    rows += [["R", name, value] for name, value in zip(names, np.diag(R), strict=True)]
    findings: list[Finding] = [
        Table("Noise variances", ["Matrix", "Of", "Variance"], rows),
        Text(
            f"With noise fitted on the first 70 % of the data, the mean NIS per measurement on the rest is "
            f"{nis:.3g}; it should be near 1.",
            warning=not 0.5 < nis < 2,
        ),
    ]
    times = np.concatenate([run.times for run in later.runs])
    for i, name in enumerate(names):
        if abs(lagged[i]) > 0.2 + 3 / np.sqrt(len(times)):
            text = (
                f"The innovations of {name} are autocorrelated ({lagged[i]:.2f}): the model misses dynamics."
            )
            findings.append(Text(text, warning=True))
        series = [Series("innovation", times, checked[:, i])]
        findings.append(Plot(f"Innovations of {name} on the later data", series, over_time=True))
    return Fitted({"Q": Q, "R": R}, findings)
