"""Judges a model by simulation, and looks for a better one where it simulates badly.

The search minimises whitened errors, which finds delays sharply. But whitening weighs fast changes most, so
on data that are sampled far faster than the process moves, it fits the noise and gets the gain wrong.
"""

from dataclasses import replace

import numpy as np

from offnominal.blocks.recycle.fitting.estimate import Estimate, autoregression
from offnominal.blocks.recycle.fitting.record import Record
from offnominal.blocks.recycle.fitting.search import Brief, identify
from offnominal.blocks.recycle.fitting.smooth import smooth_estimate, tamed_misses

CLEARLY_LESS = 0.85
"""The share of its squared error that a model must undercut to replace the one from the search."""
OVERSAMPLED = 0.01
"""Results are thinned until the variance of their changes is this share of their own."""
FEWEST_THINNED = 150
REGULAR = 1e-4
"""An input whose own past leaves less than this share of its variance is as regular as a sine."""


def simulation_error(estimate: Estimate, record: Record) -> float:
    """The mean squared miss from inputs alone, raised by what so many coefficients could fit by chance."""
    misses = replace(estimate, record=record).misses[record.used]
    spent = min(estimate.freedom() / len(estimate.record.rows), 0.9)
    return float(np.var(tamed_misses(misses))) / (1 - spent) ** 2


def stride_for(record: Record) -> int:
    """Every how many results are worth fitting."""
    values, stride = record.values[record.used], 1
    while len(values) >= 2 * stride * FEWEST_THINNED:
        if np.var(values[stride:] - values[:-stride]) >= OVERSAMPLED * np.var(values):
            break
        stride *= 2
    return stride


def thinned(record: Record, stride: int) -> Record:
    return record.only(np.arange(0, len(record.values), stride))


def searched(record: Record, brief: Brief) -> tuple[Estimate, int]:
    """The estimate from the search, and every how many results it was fitted to."""
    found, stride = identify(record, brief), stride_for(record)
    if stride == 1:
        return found, 1
    to_beat = CLEARLY_LESS * simulation_error(found, record)
    # A second search is slow, so it is made only if the first model's own form could simulate better.
    unwhitened = replace(found, order=0, noise_returns=False).improved(steps=40)
    if simulation_error(unwhitened, record) < to_beat:
        rival = identify(thinned(record, stride), brief)
        if simulation_error(rival, record) < to_beat:
            return rival, stride
    return found, 1


def smoother(found: Estimate, record: Record, brief: Brief, is_clear: bool) -> Estimate | None:
    """The smooth model, if it simulates clearly better, or about as well as one with no clear delay."""
    if brief.recycle is not None:
        return None
    rival = smooth_estimate(thinned(record, stride_for(record)), brief, found.process)
    error, theirs = simulation_error(rival, record), simulation_error(found, record)
    if error < CLEARLY_LESS * theirs:
        return rival
    # Any model fits the response to a sine, so such a fit shows nothing.
    is_determined = all(autoregression(x, 4, 0.0)[1] > REGULAR * x.var() for x in record.known)
    beats_the_mean = error < CLEARLY_LESS * np.var(tamed_misses(record.values[record.used]))
    if not is_clear and is_determined and beats_the_mean and CLEARLY_LESS * error < theirs:
        return rival
    return None
