"""Learns the offsets and dead times of a `modes` block from labelled data, and the noise about them."""

from collections import defaultdict
from dataclasses import replace
from typing import Any

import numpy as np

from offnominal.blocks.base import Fitted, Model
from offnominal.blocks.modes.block import bank_of
from offnominal.blocks.modes.dead_time import dead_times
from offnominal.blocks.modes.design import separation
from offnominal.blocks.modes.labels import (
    LEAST_SAMPLES,
    UNLABELLED,
    errors_in,
    labels_of,
    own_errors,
    run,
    typical,
)
from offnominal.blocks.modes.settings import ModesSettings
from offnominal.blocks.modes.trial import Trial
from offnominal.blocks.training import Training
from offnominal.errors import DataError, listing
from offnominal.findings import Finding, Text
from offnominal.settings import format_duration
from offnominal_kernels import Floats
from offnominal_kernels import modes as k


def _noise(own: Floats, output: Floats) -> dict[str, float]:
    """From the error of the right mode in each row."""
    if np.isfinite(own[1:] * own[:-1]).sum() < LEAST_SAMPLES // 2:
        raise DataError("too little data in any one mode to learn the noise. Add data, or type `sigma`.")
    own = typical(own)
    # About zero and not about the mean, so that a typed offset that is a little off counts as noise.
    variance = float(np.nanmean(own**2))
    if variance <= (1e-12 * np.nanmedian(np.abs(output))) ** 2:
        raise DataError("the models fit this data exactly, so it shows no noise. Type `sigma`.")
    correlation = 1 - np.nanmean(np.diff(own) ** 2) / (2 * variance)
    return {"sigma": variance**0.5, "correlation": float(np.clip(correlation, 0, 0.999))}


def _estimate(settings: ModesSettings, training: Training) -> dict[str, Any]:
    # So wide a sigma keeps every mode fitting.
    blank = bank_of(settings, training.period, {"offsets": defaultdict(float), "sigma": 1})
    blank = replace(blank, sigma=k.ABSURD, by_likelihood=False)
    x = training.joined(blank.max_gap + 1).x
    labels = labels_of(settings, x, blank.settle)
    model: dict[str, Any] = {"offsets": {}}

    typed = [settings.typed_delays(name, training.period) for name in settings.modes]
    delays = dead_times(blank, x, labels, typed)
    if not np.array_equal(delays, blank.delays):
        model["delays"] = dict(zip(settings.modes, delays.tolist(), strict=True))
        blank = replace(blank, delays=delays)

    y = run(blank, x)
    errors = errors_in(y)
    labels[np.isnan(errors[:, 0])] = UNLABELLED
    for i, (name, mode) in enumerate(settings.modes.items()):
        if mode.learns:
            if (count := int((labels == i).sum())) < LEAST_SAMPLES:
                raise DataError(
                    f"too little data of mode {name}: {mode.when} holds in {count} good samples, and it "
                    f"takes {LEAST_SAMPLES}. The first {format_duration(blank.settle * training.period)} "
                    "after each change (`settle`) don't count."
                )
            model["offsets"][name] = float(np.nanmean(typical(errors[labels == i, i])))
            errors[:, i] -= model["offsets"][name]
    if settings.sigma:
        return model
    if (labels != UNLABELLED).sum() < LEAST_SAMPLES:
        labels = np.nan_to_num(y[:, k.MODE] - 1, nan=UNLABELLED).astype(int)
    return model | _noise(own_errors(errors, labels), x[:, 0])


def _trials(settings: ModesSettings, training: Training, model: Model) -> list[Finding]:
    earlier, later = training.split(by=range(len(settings.reads())))
    whole = Trial.of(settings, training, model)
    try:
        held_back = Trial.of(settings, later, _estimate(settings, earlier))
    except DataError:
        return [whole.summary("On the data that it was fitted on (too little to hold back)"), *whole.plots()]
    findings: list[Finding] = [held_back.summary("Fitted on 70 % and tried on the rest")]
    untried = [name for name in whole.tried() if name not in held_back.tried()]
    if untried:
        findings.append(Text(f"That trial has too little of {listing(untried, 'and')} to judge by."))
    # The last 30 % may happen to be easy.
    if untried or (whole.faults() and not held_back.faults()):
        findings.append(whole.summary("On all the data that it was fitted on"))
    return [*findings, *held_back.plots()]


def fit(settings: ModesSettings, training: Training) -> Fitted:
    training.require(LEAST_SAMPLES, range(len(settings.reads())), moving=False)
    model = _estimate(settings, training)
    findings = separation(settings, bank_of(settings, training.period, model), training.period)
    if "delays" in model:
        findings.append(Text("Dead times that are not typed were found in the labelled data."))
    return Fitted(model, [*findings, *_trials(settings, training, model)])
