"""Learns the offsets of a `modes` block from labelled data, and the noise about them."""

from collections import defaultdict
from dataclasses import replace
from typing import Any

import numpy as np

from offnominal.blocks.base import Fitted
from offnominal.blocks.modes.block import Bank, ModesBlock, bank_of
from offnominal.blocks.modes.design import separation
from offnominal.blocks.modes.settings import ModesSettings
from offnominal.blocks.training import Training
from offnominal.errors import DataError
from offnominal.findings import Finding, Plot, Series, Text
from offnominal.settings import format_duration
from offnominal_kernels import Floats, Ints
from offnominal_kernels import modes as k

LEAST_SAMPLES = 30


def _run(bank: Bank, x: Floats) -> Floats:
    width = 1 + next(iter(bank.systems.values())).D.shape[1]
    y = np.empty((len(x), k.EACH + k.PER_MODE * len(bank.systems)))
    ModesBlock(bank).step(np.empty(0), np.ascontiguousarray(x[:, :width]), y)
    return y


def _labels(settings: ModesSettings, x: Floats, settle: float) -> Ints:
    """Each row's mode, counted from 0. It is −1 where there is none, or the process is still settling."""
    labelled = [i for i, mode in enumerate(settings.modes.values()) if mode.when]
    labels, names = np.full(len(x), -1), list(settings.modes)
    for i, column in zip(labelled, x[:, len(settings.reads()) :].T, strict=True):
        holds, known = np.abs(column) > 0, np.flatnonzero(np.isfinite(column))
        for start in known[1:][np.diff(holds[known].astype(int)) > 0]:
            holds[start : start + int(settle)] = False
        if (both := labels[holds & (labels >= 0)]).size:
            raise DataError(
                f"the `when` of {names[both[0]]} and {names[i]} both hold in {both.size:,} samples."
            )
        labels[holds] = i
    return labels


def _typical(values: Floats) -> Floats:
    """Without those far from the median, which are disturbances and not noise."""
    distance = np.abs(values - np.nanmedian(values))
    spread = 1.4826 * np.nanmedian(distance) or np.nanmean(distance)
    return np.where(distance <= 5 * spread, values, np.nan)


def _estimate(settings: ModesSettings, training: Training) -> dict[str, Any]:
    # So wide a sigma keeps every mode fitting.
    blank = bank_of(settings, training.period, {"offsets": defaultdict(float), "sigma": 1})
    blank = replace(blank, sigma=k.ABSURD, by_likelihood=False)
    x = training.joined(blank.max_gap + 1).x
    errors, labels = _run(blank, x)[:, k.EACH + k.ITS_ERROR :: k.PER_MODE], _labels(settings, x, blank.settle)
    labels[np.isnan(errors[:, 0])] = -1
    offsets = {}
    for i, (name, mode) in enumerate(settings.modes.items()):
        if mode.learns:
            if (count := int((labels == i).sum())) < LEAST_SAMPLES:
                raise DataError(
                    f"too little data of mode {name}: {mode.when} holds in {count} good samples, and it "
                    f"takes {LEAST_SAMPLES}. The first {format_duration(blank.settle * training.period)} "
                    "after each change (`settle`) don't count."
                )
            offsets[name] = float(np.nanmean(_typical(errors[labels == i, i])))
            errors[:, i] -= offsets[name]
    if settings.sigma:
        return {"offsets": offsets}
    if (labels >= 0).sum() < LEAST_SAMPLES:
        labels = np.nan_to_num(_run(blank, x)[:, k.MODE]).astype(int) - 1
    own = np.where(labels >= 0, errors[np.arange(len(x)), labels], np.nan)
    if np.isfinite(own[1:] * own[:-1]).sum() < LEAST_SAMPLES // 2:
        raise DataError("too little data in any one mode to learn the noise. Add data, or type `sigma`.")
    own = _typical(own)
    # About zero and not about the mean, so that a typed offset that is a little off counts as noise.
    variance = float(np.nanmean(own**2))
    if variance <= (1e-12 * np.nanmedian(np.abs(x[:, 0]))) ** 2:
        raise DataError("the models fit this data exactly, so it shows no noise. Type `sigma`.")
    correlation = 1 - np.nanmean(np.diff(own) ** 2) / (2 * variance)
    return {"offsets": offsets, "sigma": variance**0.5, "correlation": float(np.clip(correlation, 0, 0.999))}


def _trial(settings: ModesSettings, training: Training, model: dict[str, Any], which: str) -> list[Finding]:
    bank = bank_of(settings, training.period, model)
    run = training.joined(bank.max_gap + 1)
    y, labels = _run(bank, run.x), _labels(settings, run.x, bank.settle)
    mode, judged = y[:, k.MODE], np.isfinite(y[:, k.NO_MODE])
    named = np.isfinite(mode)
    misfit = float(y[judged, k.NO_MODE].mean()) if judged.any() else 1.0
    count, compared, right = np.count_nonzero(np.diff(mode[named])), named & (labels >= 0), 1.0
    text = f"{which}, it makes {count} switch{'' if count == 1 else 'es'}. "
    text += f"In {misfit:.1%} of samples no mode fits."
    if compared.any():
        right = float((mode[compared] == labels[compared] + 1).mean())
        text += f" It names the labelled mode in {right:.1%} of settled samples."
    series = [Series("mode", run.times, mode, "steps")]
    series += [Series("label", run.times, np.where(labels >= 0, labels + 1, np.nan))] * bool(compared.any())
    errors = [
        Series(name, run.times, y[:, k.EACH + k.PER_MODE * i + k.ITS_ERROR])
        for i, name in enumerate(list(settings.modes)[:8])
    ]
    return [
        Text(text, warning=right < 0.9 or misfit > 0.05),
        Plot("Each mode's error", errors, over_time=True),
        Plot("The mode", series, over_time=True),
    ]


def fit(settings: ModesSettings, training: Training) -> Fitted:
    reads = range(len(settings.reads()))
    training.require(LEAST_SAMPLES, reads, moving=False)
    model = _estimate(settings, training)
    earlier, later = training.split(by=reads)
    try:
        trial = _trial(settings, later, _estimate(settings, earlier), "Fitted on 70 % and tried on the rest")
    except DataError:
        trial = _trial(
            settings, training, model, "On the data that it was fitted on (too little to hold back)"
        )
    return Fitted(model, [*separation(bank_of(settings, training.period, model), training.period), *trial])
