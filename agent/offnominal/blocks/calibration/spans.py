"""Means of a residual over spans that double, so that sampling faster costs no sensitivity."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from offnominal.blocks.calibration.limits import SWINGS
from offnominal.blocks.calibration.wander import crossing_limit, lagged
from offnominal_kernels import Floats
from offnominal_kernels import spans as kernel

SpanModel = Mapping[str, Any]
"""The `lengths` of one residual's spans in samples, their `limits` in sigmas, and the `clip` of a value."""

NO_SPANS: SpanModel = {"lengths": [], "limits": [], "clip": 0.0}
SHARE = 0.25
"""Of the false alarms asked for. A CUSUM beside the spans aims at half of them, which leaves this room."""
WINDOW = 4
"""A mean over a span is as steady as a plain mean over this many times its length."""
CLEARANCE = 1.2
"""A limit lies at least this many times as far out as the healthy mean ever did."""


def span_tables(models: Sequence[SpanModel]) -> tuple[Floats, Floats]:
    """The kernel's design and a fresh state, with an entry for each residual."""
    most = max(len(model["lengths"]) for model in models)
    design = np.empty((len(models), kernel.DESIGN_ROWS, most))
    design[:, kernel.LENGTH] = 1.0
    design[:, kernel.LIMIT] = np.inf
    for own, model in zip(design, models, strict=True):
        count = len(model["lengths"])
        own[kernel.LENGTH, :count] = model["lengths"]
        own[kernel.LIMIT, :count] = model["limits"]
    return design, np.zeros((len(models), kernel.STATE_ROWS, most))


def lengths_within(samples: float, shortest: int = 2) -> list[int]:
    """The lengths of which so many samples hold enough independent means to show their range."""
    lengths = []
    length = shortest
    while length * WINDOW * SWINGS <= samples:
        lengths.append(length)
        length *= 2
    return lengths


def span_limits(means: Mapping[int, Floats], chance: float, tails: float, clip: float) -> dict[int, float]:
    """By length, the limits of those healthy means that a fault could reach. They share the chance."""

    def reachable(share: float) -> dict[int, float]:
        limits = {}
        for length, mean in means.items():
            # A lone spike lifts the mean by under half of clip / length, so it stays under half the limit.
            least = max(CLEARANCE * float(np.nanmax(abs(mean))), clip / length)
            limits[length] = max(crossing_limit(mean, share, tails), least)
        return {length: limit for length, limit in limits.items() if limit < clip}

    # Neighbours alarm together, so two count as one.
    return reachable(chance / max(len(reachable(chance)) / 2, 1))


def fit_spans(z: Floats, slack: float, chance: float, tails: float) -> SpanModel:
    """From healthy values in sigmas, all known. The spans together alarm with this chance a sample."""
    if z.std() < 0.25:
        # Sigma is then a floor above the noise, and averaging would only find what is too small to matter.
        return NO_SPANS
    # A level that moves in coarse steps has a rate with rare large values, which must count in full.
    clip = max(4.0, 1.5 * float(np.quantile(abs(z), 0.999)))
    z = np.clip(z, -clip, clip)
    means = {length: lagged(lagged(z, length), length) for length in lengths_within(len(z))}
    limits = span_limits(means, chance, tails, clip)
    if min(limits.values(), default=np.inf) > slack / 2:
        # The error wanders too much for averaging to gain on the CUSUM. Long means would catch only drift.
        return NO_SPANS
    return {"lengths": list(limits), "limits": list(limits.values()), "clip": clip}
