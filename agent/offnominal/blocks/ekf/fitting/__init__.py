"""Estimates the constants of an `ekf` model that are marked `fit`."""

from collections.abc import Sequence

import numpy as np

from offnominal.blocks.base import Fitted
from offnominal.blocks.ekf.fitting import report
from offnominal.blocks.ekf.fitting.search import ByPrediction, BySimulation, Search
from offnominal.blocks.ekf.fitting.stretches import FEWEST, Stretch, stretches_of
from offnominal.blocks.ekf.fitting.uncertainty import covariance
from offnominal.blocks.ekf.settings import EkfSettings
from offnominal.blocks.symbolic.graph import leaves
from offnominal.blocks.training import Training
from offnominal.errors import DataError
from offnominal.findings import Finding, Text
from offnominal_kernels import Floats

UNSTABLE = 7.0
"""A simulation that magnifies an error by e to this power cannot follow the data."""
SCATTERED = 6
"""Further guesses, each constant within a factor of ten of its own."""


def _stretches(settings: EkfSettings, training: Training) -> tuple[list[Stretch], int]:
    model = settings.equations()
    p, n = len(model.signals), len(model.states)
    for column in range(len(training.columns)):
        training.require(FEWEST, columns=[column], moving=False)
    used = leaves(
        [*model.measured.values(), *(t for s in model.states.values() for t in (s.rate, s.low, s.high))]
    )
    needed = [j for j, leaf in enumerate(model.signals.values()) if leaf in used]
    stretches, left_out = stretches_of(training, needed, p, n)
    counts = sum((np.isfinite(s.measured).sum(axis=0) for s in stretches), np.zeros(len(model.measured), int))
    wanted = 5 * (len(settings.unknowns) + n * max(len(stretches), 1))
    if counts.sum() < wanted:
        raise DataError(
            f"too little data: {counts.sum():,} measured values come with every input good, and the "
            f"constants and initial states take at least {wanted:,}."
        )
    for name, count in zip(model.measured, counts, strict=True):
        if count < FEWEST:
            raise DataError(f"{name} is hardly ever good while every input is.")
    return stretches, left_out


def _guesses(search: Search) -> list[Floats]:
    factors = 10 ** np.random.default_rng(0).uniform(-1, 1, (SCATTERED, len(search.guess)))
    return [search.guess, *np.clip(search.guess * factors, search.low, search.high)]


def _best(search: Search, guesses: Sequence[Floats]) -> Floats | None:
    """The lowest of the minima that a short descent from each guess finds. None if the model never runs."""
    found = []
    for values in guesses:
        z = search.start(values)
        if isinstance(search, BySimulation) and not search.refine(z):
            continue
        if np.isfinite(search.misfit(z)):
            z, _ = search.descend(z, patience=30)
            if not isinstance(search, BySimulation) or search.refine(z):
                found.append((search.misfit(z), z))
        # The same minimum from three sides is taken to be the one.
        lowest = min((misfit for misfit, _ in found), default=np.inf)
        if sum(misfit < lowest + 1e-3 for misfit, _ in found) >= 3:
            break
    for misfit, z in found:
        if misfit < lowest + 1e-3:
            return z
    return None


def _search(settings: EkfSettings, stretches: Sequence[Stretch], period: float) -> tuple[Search, Floats]:
    """The filter's predictions have few false minima, so they give the simulation one more guess."""
    predicting, simulating = (
        ByPrediction(settings, stretches, period),
        BySimulation(settings, stretches, period),
    )
    guesses = _guesses(simulating)
    predicted = _best(predicting, guesses[:1])
    if predicted is None or predicting.follower.growth(predicted) > UNSTABLE:
        predicted = _best(predicting, guesses)
        if predicted is not None and predicting.follower.growth(predicted) > UNSTABLE:
            return predicting, predicted
    if predicted is not None:
        guesses.insert(1, predicted)
    simulated = _best(simulating, guesses)
    if simulated is None:
        raise DataError(
            "the model cannot be run on this data from its guesses: a formula is undefined, or a state runs "
            "away or is too fast. Check the guesses and `initial`, and give states `bounds`."
        )
    return simulating, simulated


def fit(settings: EkfSettings, training: Training) -> Fitted:
    stretches, left_out = _stretches(settings, training)
    with np.errstate(all="ignore"):
        search, z = _search(settings, stretches, training.period)
        for _ in range(3):
            if isinstance(search, BySimulation):
                search.refine(z)
            search.reweigh(z)
            z, converged = search.descend(z, patience=100)
        values, spread = search.values(z), covariance(search, z)

    names = list(settings.unknowns)
    findings: list[Finding] = list(report.constants(names, search, values, spread))
    if isinstance(search, ByPrediction):
        text = (
            "The model is unstable on this data, so no simulation can follow it. The constants are those "
            "with which the filter predicts best, and so depend on `drift` and `sigma`."
        )
        findings.append(Text(text))
    if not converged:
        findings.append(
            Text("The search had not settled. Fit again with these values as guesses.", warning=True)
        )
    if left_out:
        findings.append(Text(f"The longest stretches were enough, which leaves out {left_out:,} samples."))
    if search.spikes:
        findings.append(Text(f"Spikes that were left out: {search.spikes:,}."))
    findings += report.agreement(settings, stretches, search, z)
    sigmas = np.sqrt(np.diag(spread))
    model = {"values": dict(zip(names, values, strict=True)), "sigmas": dict(zip(names, sigmas, strict=True))}
    return Fitted(model, findings)
