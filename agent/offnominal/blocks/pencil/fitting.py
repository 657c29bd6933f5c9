"""Fits a `pencil` block: scaling, the noise terms c and variance Λ, and the coefficients that it starts from.

The noise terms maximise the likelihood of the tracking filter's own innovations, so gaps, spikes and drift
in the data are treated as they will be online.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import least_squares
from scipy.special import chdtrc

from offnominal.blocks.base import Fitted
from offnominal.blocks.pencil.block import PencilBlock, Tracker, tracker_of
from offnominal.blocks.pencil.design import describe
from offnominal.blocks.pencil.settings import PencilSettings
from offnominal.blocks.training import Training
from offnominal.errors import DataError, listing
from offnominal.findings import Finding, Plot, Series, Table, Text
from offnominal_kernels import Floats
from offnominal_kernels import pencil_parts as k

SEARCH_ROWS = 20_000
"""More would slow the search down, and hardly sharpen it."""
LEAST_VARIANCE = 1e-8
"""Of the scaled noise. Below it, rounding would spoil the covariance."""


def _run(tracker: Tracker, x: Floats, width: int = k.DYNAMICS) -> tuple[Floats, Floats]:
    """The outputs, and the belief at the end."""
    block, y = PencilBlock(tracker), np.empty((len(x), width))
    block.step(np.empty(0), np.ascontiguousarray(x), y)
    return y, block.state["belief"]


def _stable(free: Floats) -> Floats:
    """Noise terms from any numbers, by way of reflection coefficients, so that the filter is stable."""
    terms = np.empty(0)
    for reflection in 0.995 * np.tanh(free):
        terms = np.r_[terms + reflection * terms[::-1], reflection]
    return terms


def _signals(settings: PencilSettings, x: Floats) -> dict[str, Any]:
    """A model that knows the size of each signal and nothing else."""
    # Without the extremes, so that one wild value in the data doesn't set the scale.
    low = np.nanquantile(x, 0.01, axis=0, method="higher")
    high = np.nanquantile(x, 0.99, axis=0, method="lower")
    inner = np.clip(x, 2 * low - high, 2 * high - low)
    inner = np.where(np.nanmax(inner, axis=0) > np.nanmin(inner, axis=0), inner, x)
    scale, size = np.nanstd(inner, axis=0), settings.coefficients
    changes = np.diff(inner / scale, axis=0) ** 2
    return {
        "centre": np.nanmean(inner, axis=0),
        "scale": scale,
        "motion": np.nansum(changes, axis=0) / np.maximum(np.isfinite(changes).sum(axis=0), 1),
        "noise_terms": np.zeros(settings.order),
        "variance": 1.0,
        "coefficients": np.zeros(size),
        "covariance": k.WIDEST * np.eye(size),
        "samples": 1,
    }


def _variance(blank: Tracker, x: Floats) -> float:
    """Λ at which the mean NIS is 1. It also decides what is an outlier, so it takes a few rounds."""
    variance = 1.0
    for _ in range(3):
        nis = _run(replace(blank, variance=variance), x)[0][:, k.NIS]
        nis = nis[np.isfinite(nis)]
        if len(nis) < 2 * len(blank.coefficients):
            raise DataError(
                f"too little unbroken data: it takes stretches of more than "
                f"{len(blank.noise_terms) + max(blank.delays)} samples (the order and the longest delay)."
            )
        variance = max(variance * float(np.minimum(nis, k.OUTLIER**2).mean()), LEAST_VARIANCE)
    return variance


def _noise_terms(blank: Tracker, x: Floats, start: Floats) -> Floats:
    """The free numbers of `_stable` with the greatest likelihood."""

    def residuals(free: Floats) -> Floats:
        y = _run(replace(blank, noise_terms=_stable(free)), x)[0]
        used = y[:, k.NIS] > 0
        nis, errors = y[used, k.NIS], y[used, k.INNOVATION]
        # With Λ concentrated out, the likelihood is the sum of squares times the variances' geometric mean.
        spread = np.exp(np.log(errors**2 / nis).mean() / 2) / blank.scale[0] if used.any() else 0.0
        found = np.zeros(len(x))
        found[used] = np.sign(errors) * np.sqrt(np.minimum(nis, k.OUTLIER**2)) * spread
        return np.asarray(found / np.sqrt(blank.variance))

    # The search steps are relative to the numbers, which are therefore shifted away from zero.
    best = least_squares(lambda z: residuals(z - 10), start + 10, diff_step=1e-5, ftol=1e-5, max_nfev=25)
    return np.asarray(best.x - 10)


def _estimate(settings: PencilSettings, training: Training, start: Floats) -> tuple[dict[str, Any], Floats]:
    """The model, and where the search for its noise terms ended."""
    x = _joined(settings, training)
    model = _signals(settings, x)
    blank = tracker_of(settings, training.period, model)
    complete = np.cumsum(np.isfinite(x).all(axis=1))
    rows = min(SEARCH_ROWS, max(40 * settings.coefficients, 20_000_000 // settings.coefficients**2))
    latest = x[np.searchsorted(complete, complete[-1] - rows, side="right") :]
    if settings.order and (variance := _variance(blank, latest)) > LEAST_VARIANCE:
        # Outliers are judged generously here, since a row that flips in and out would roughen the search.
        start = _noise_terms(replace(blank, variance=4 * variance), latest, start)
    blank = replace(blank, noise_terms=_stable(start))
    blank = replace(blank, variance=_variance(blank, x))
    y, belief = _run(replace(blank, memory=max(10 * len(x), blank.memory)), x)
    o = settings.order
    model.update(
        noise_terms=blank.noise_terms,
        variance=blank.variance,
        coefficients=belief[o:, -1],
        covariance=belief[o:, o:-1],
        samples=int(np.isfinite(y[:, k.NIS]).sum()),
    )
    return model, start


def _joined(settings: PencilSettings, training: Training) -> Floats:
    return training.joined(1 + round(max(settings.delays.values(), default=0) / training.period)).x


def ljung_box(innovations: Floats) -> tuple[float, Floats]:
    """The p-value, and the autocorrelations behind it. Unknown values are left out."""
    count = int(np.isfinite(innovations).sum())
    centred, lags = np.nan_to_num(innovations - np.nanmean(innovations)), np.arange(1, k.LAGS + 1)
    correlations = np.array([centred[lag:] @ centred[:-lag] for lag in lags]) / (centred @ centred or 1)
    statistic = count * (count + 2) * (correlations**2 / np.maximum(count - lags, 1)).sum()
    return float(chdtrc(k.LAGS, statistic)), correlations


def _entangled(settings: PencilSettings, x: Floats) -> list[Finding]:
    # In their changes, since all flows follow the throughput and may still differ from sample to sample.
    inputs = np.diff(x[:, 1:], axis=0)
    inputs = inputs[np.isfinite(inputs).all(axis=1)]
    if min(inputs.shape) < 2 or not inputs.std(axis=0).all():
        return []
    inflation = np.diag(np.linalg.inv(np.corrcoef(inputs.T) + 1e-9 * np.eye(inputs.shape[1])))
    names = [signal.text for signal, factor in zip(settings.inputs, inflation, strict=True) if factor > 200]
    text = (
        f"{listing(names or [''], 'and')} move as combinations of each other, as flows in a mass balance do, "
        "so their effects can't be told apart. Leave one of them out."
    )
    return [Text(text, warning=True)] if names else []


def _validation(settings: PencilSettings, training: Training, model: dict[str, Any]) -> list[Finding]:
    """The block as it would run on `training`, which `model` has not seen."""
    run, names = training.joined(), list(settings.outputs())
    y = _run(tracker_of(settings, training.period, model), run.x, len(names))[0]
    scored = np.isfinite(y[:, k.NIS])
    if scored.sum() < 2 * k.LAGS or not np.ptp(run.x[scored, 0]):
        return [Text("The last 30 % of the data is too short or too still to check on.", warning=True)]
    actual, errors = run.x[scored, 0], y[scored, k.INNOVATION]
    fit = 100 * (1 - np.linalg.norm(errors) / np.linalg.norm(actual - actual.mean()))
    chance, correlations = ljung_box(
        np.sign(y[:, k.INNOVATION]) * np.sqrt(np.minimum(y[:, k.NIS], k.OUTLIER**2))
    )
    largest = float(np.abs(correlations).max())
    # Enough data make any trace of correlation significant.
    coloured = chance < 0.01 and largest > 0.1 and model["variance"] > LEAST_VARIANCE
    verdict = "are not white" if coloured else "are white" if chance >= 0.01 else "are nearly white"
    findings: list[Finding] = [
        Text(
            f"Fitted on the first 70 % of the data, it predicts the rest one step ahead with a fit of "
            f"{fit:.1f} %. Its innovations {verdict} (Ljung–Box p = {chance:.2g}, largest autocorrelation "
            f"{largest:.2f})." + " Try a higher order, `delays` or another input." * coloured,
            warning=coloured,
        )
    ]
    rows, running = [], np.isfinite(y[:, k.UNCERTAINTY])
    plots: list[Finding] = []
    for name, values in zip(names[k.DYNAMICS :], y.T[k.DYNAMICS :], strict=True):
        if name.endswith("_frequency") or not running.any():
            continue
        known = values[np.isfinite(values)]
        figures = [np.median(known), np.std(known)] if len(known) else [None, None]
        rows.append([name, *figures, f"{len(known) / running.sum():.0%}"])
        if len(known) and name.startswith("rate_" if settings.order else "gain_"):
            plots.append(Plot(f"{name} on the later data", [Series(name, run.times, values)], over_time=True))
    if rows:
        findings.append(Table("Tracked on the later data", ["Output", "Median", "Scatter", "Known"], rows))
        if all(row[1] is None for row in rows):
            text = "These data determine no rate, gain or pole. Try a longer `memory` or a lower order."
            findings.append(Text(text, warning=True))
    bound = 2 / np.sqrt(scored.sum())
    bars = [Series("autocorrelation", np.arange(1, k.LAGS + 1), correlations, "bars")]
    return [
        *findings,
        Plot("Autocorrelation of the innovations", bars, "Lag", limits=[-bound, bound]),
        *plots,
    ]


def fit(settings: PencilSettings, training: Training) -> Fitted:
    least = max(5 * settings.coefficients, 30)
    training.require(least)
    earlier, later = training.split()
    start = np.zeros(settings.order)
    try:
        earlier.require(least // 2)
        model, start = _estimate(settings, earlier, start)
        checked = _validation(settings, later, model)
    except DataError as error:
        checked = [Text(f"It could not be checked on later data. In the first 70 %, {error}", warning=True)]
    model, _ = _estimate(settings, training, start)

    terms = ", ".join(f"{term:.3f}" for term in model["noise_terms"])
    noise = f"The noise has a standard deviation of {model['scale'][0] * np.sqrt(model['variance']):.3g}"
    return Fitted(
        model,
        [
            *_entangled(settings, _joined(settings, training)),
            Text(f"{noise}, and its terms c are {terms}." if terms else f"{noise}."),
            *checked,
            *(f for f in describe(settings, training.period, model) if isinstance(f, Plot)),
        ],
    )
