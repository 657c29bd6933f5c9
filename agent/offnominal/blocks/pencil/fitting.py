"""Fits a `pencil` block: scaling, the noise terms c and variance Λ, and the coefficients that it starts from.

The noise terms maximise the likelihood of the tracking filter's own innovations, so gaps, spikes and drift
in the data are treated as they will be online.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import least_squares

from offnominal.blocks.base import Fitted
from offnominal.blocks.pencil.block import Tracker, tracker_of
from offnominal.blocks.pencil.design import describe
from offnominal.blocks.pencil.noise import correction, describe_correction
from offnominal.blocks.pencil.settings import PencilSettings
from offnominal.blocks.pencil.validation import LEAST_VARIANCE, run, validation
from offnominal.blocks.training import Training
from offnominal.errors import DataError, listing
from offnominal.findings import Finding, Plot, Text
from offnominal_kernels import Floats
from offnominal_kernels import pencil_parts as k

SEARCH_ROWS = 20_000
"""More would slow the search down, and hardly sharpen it."""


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
        nis = run(replace(blank, variance=variance), x)[0][:, k.NIS]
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
        y = run(replace(blank, noise_terms=_stable(free)), x)[0]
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
    y, belief = run(replace(blank, memory=max(10 * len(x), blank.memory)), x)
    o = settings.order
    model.update(
        noise_terms=blank.noise_terms,
        variance=blank.variance,
        coefficients=belief[o:, -1],
        covariance=belief[o:, o:-1],
        samples=int(np.isfinite(y[:, k.NIS]).sum()),
    )
    model.update(correction(settings, training.period, model, x))
    return model, start


def _joined(settings: PencilSettings, training: Training) -> Floats:
    return training.joined(1 + round(max(settings.delays.values(), default=0) / training.period)).x


def _entangled(settings: PencilSettings, x: Floats) -> list[Finding]:
    # In their changes, since all flows follow the throughput and may still differ from sample to sample.
    inputs = np.diff(x[:, 1:], axis=0)
    inputs = inputs[np.isfinite(inputs).all(axis=1)]
    if min(inputs.shape) < 2 or not inputs.std(axis=0).all():
        return []
    inflation = np.diag(np.linalg.inv(np.corrcoef(inputs.T) + 1e-9 * np.eye(inputs.shape[1])))
    names = [signal.text for signal, factor in zip(settings.inputs, inflation, strict=True) if factor > 200]
    if not names:
        return []
    text = (
        f"{listing(names, 'and')} move as combinations of each other, as flows in a mass balance do, "
        "so their effects can't be told apart. Leave one of them out."
    )
    return [Text(text, warning=True)]


def fit(settings: PencilSettings, training: Training) -> Fitted:
    least = max(5 * settings.coefficients, 30)
    training.require(least)
    earlier, later = training.split()
    start = np.zeros(settings.order)
    try:
        earlier.require(least // 2)
        model, start = _estimate(settings, earlier, start)
        checked = validation(settings, later, model)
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
            *describe_correction(settings, training.period, model),
            *checked,
            *(f for f in describe(settings, training.period, model) if isinstance(f, Plot)),
        ],
    )
