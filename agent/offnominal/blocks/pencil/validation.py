"""Tries a fitted `pencil` model on later data, as it would run."""

from dataclasses import replace

import numpy as np
from scipy.special import chdtrc

from offnominal.blocks.base import Model
from offnominal.blocks.pencil.block import PencilBlock, Tracker, tracker_of
from offnominal.blocks.pencil.settings import PencilSettings
from offnominal.blocks.training import Run, Training
from offnominal.findings import Finding, Plot, Series, Table, Text
from offnominal.settings import format_duration
from offnominal_kernels import Floats
from offnominal_kernels import pencil_parts as k

LEAST_VARIANCE = 1e-8
"""Of the scaled noise. Below it, rounding would spoil the covariance."""


def run(tracker: Tracker, x: Floats, width: int = k.DYNAMICS) -> tuple[Floats, Floats]:
    """The outputs, and the belief at the end."""
    block, y = PencilBlock(tracker), np.empty((len(x), width))
    block.step(np.empty(0), np.ascontiguousarray(x), y)
    return y, block.state["belief"]


def ljung_box(innovations: Floats) -> tuple[float, Floats]:
    """The p-value, and the autocorrelations behind it. Unknown values are left out."""
    count = int(np.isfinite(innovations).sum())
    centred, lags = np.nan_to_num(innovations - np.nanmean(innovations)), np.arange(1, k.LAGS + 1)
    correlations = np.array([centred[lag:] @ centred[:-lag] for lag in lags]) / (centred @ centred or 1)
    statistic = count * (count + 2) * (correlations**2 / np.maximum(count - lags, 1)).sum()
    return float(chdtrc(k.LAGS, statistic)), correlations


def _no_rate(settings: PencilSettings, tracker: Tracker, later: Run) -> Text:
    """Says what `memory` would determine a rate, if one within these data would."""
    names = list(settings.outputs())
    rates = [i for i, name in enumerate(names) if name.startswith("rate_")]
    text = "The rates are unknown most of the time: the inputs move too little beside the noise. "
    memory = 2 * tracker.memory
    while memory < len(later.x):
        y, _ = run(replace(tracker, memory=memory), later.x, len(names))
        if np.isfinite(y[len(y) // 2 :, rates]).mean(axis=0).max() > 0.9:
            needed = format_duration(memory * tracker.period)
            return Text(f"{text}A `memory` of {needed} would determine one.", warning=True)
        memory *= 2
    text += "Try a lower order, which needs far less data, a longer `memory`, or slower sampling."
    return Text(text, warning=True)


def _tracked(settings: PencilSettings, tracker: Tracker, later: Run, y: Floats) -> list[Finding]:
    """Each figure's scatter, and how much of the time it is known."""
    running = int(np.isfinite(y[:, k.UNCERTAINTY]).sum())
    if not running:
        return []
    rows = []
    shares = {}
    plots: list[Finding] = []
    for name, values in zip(settings.outputs()[k.DYNAMICS :], y.T[k.DYNAMICS :], strict=True):
        if name.endswith("_frequency"):
            continue
        known = values[np.isfinite(values)]
        shares[name] = len(known) / running
        figures = [np.median(known), np.std(known)] if len(known) else [None, None]
        rows.append([name, *figures, f"{shares[name]:.0%}"])
        if len(known) and name.startswith("rate_" if settings.order else "gain_"):
            series = [Series(name, later.times, values)]
            plots.append(Plot(f"{name} on the later data", series, over_time=True))
    findings: list[Finding] = [
        Table("Tracked on the later data", ["Output", "Median", "Scatter", "Known"], rows)
    ]
    of_rates = [share for name, share in shares.items() if name.startswith("rate_")]
    if of_rates and max(of_rates) < 0.5 and tracker.input_noise is not None:
        findings.append(_no_rate(settings, tracker, later))
    elif not any(shares.values()):
        text = "These data determine no rate, gain or pole. Try a longer `memory` or a lower order."
        findings.append(Text(text, warning=True))
    return [*findings, *plots]


def validation(settings: PencilSettings, training: Training, model: Model) -> list[Finding]:
    """The block as it would run on `training`, which `model` has not seen."""
    later = training.joined()
    tracker = tracker_of(settings, training.period, model)
    y, _ = run(tracker, later.x, len(settings.outputs()))
    scored = np.isfinite(y[:, k.NIS])
    if scored.sum() < 2 * k.LAGS or not np.ptp(later.x[scored, 0]):
        return [Text("The last 30 % of the data is too short or too still to check on.", warning=True)]
    actual, errors = later.x[scored, 0], y[scored, k.INNOVATION]
    fit = 100 * (1 - np.linalg.norm(errors) / np.linalg.norm(actual - actual.mean()))
    chance, correlations = ljung_box(
        np.sign(y[:, k.INNOVATION]) * np.sqrt(np.minimum(y[:, k.NIS], k.OUTLIER**2))
    )
    largest = float(np.abs(correlations).max())
    # Enough data make any trace of correlation significant.
    coloured = chance < 0.01 and largest > 0.1 and model["variance"] > LEAST_VARIANCE
    if coloured:
        verdict = "are not white"
    elif chance >= 0.01:
        verdict = "are white"
    else:
        verdict = "are nearly white"
    text = (
        f"Fitted on the first 70 % of the data, it predicts the rest one step ahead with a fit of "
        f"{fit:.1f} %. Its innovations {verdict} (Ljung–Box p = {chance:.2g}, largest autocorrelation "
        f"{largest:.2f})."
    )
    if coloured:
        text += " Try a higher order, `delays` or another input."
    bound = 2 / np.sqrt(scored.sum())
    bars = [Series("autocorrelation", np.arange(1, k.LAGS + 1), correlations, "bars")]
    return [
        Text(text, warning=coloured),
        *_tracked(settings, tracker, later, y),
        Plot("Autocorrelation of the innovations", bars, "Lag", limits=[-bound, bound]),
    ]
