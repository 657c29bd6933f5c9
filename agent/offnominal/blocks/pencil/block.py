"""Packs a `pencil` filter into the few arrays that its kernel takes."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from offnominal.blocks.base import Block, Model, gap_samples
from offnominal.blocks.pencil.settings import PencilSettings
from offnominal_kernels import Floats
from offnominal_kernels import pencil_parts as k
from offnominal_kernels.pencil import pencil

LEVEL_SPEED = 10
"""The level is followed this much faster than the coefficients, lest its drift be taken for a slow pole."""


@dataclass(frozen=True)
class Tracker:
    """Arrays by signal have the output first. All but `centre` and `scale` are for the scaled signals."""

    centre: Floats
    scale: Floats
    motion: Floats
    """The mean squared change of each signal from one sample to the next."""
    delays: Sequence[int]
    """In samples, as are `memory`, `max_gap` and `warm_up`."""
    noise_terms: Floats
    """c₁, c₂, …, as many as the order."""
    variance: float
    coefficients: Floats
    """[d, h, a₁, b₁, a₂, b₂, …] at the start."""
    covariance: Floats
    period: float
    memory: float
    tolerance: float
    max_gap: int
    warm_up: int
    level_memory: float
    """How long the level is remembered, if that is shorter than `memory`. Otherwise infinite."""


class PencilBlock(Block):
    def __init__(self, tracker: Tracker, names: Sequence[str] = ()) -> None:
        self._names = names
        o, m = len(tracker.noise_terms), len(tracker.centre)
        n, width = o + (o + 1) * m, max(m, o, k.LAGS + 1)
        walk = tracker.variance * ((1 + tracker.noise_terms.sum()) / tracker.level_memory) ** 2
        rules = [o, tracker.period, tracker.variance, 1 / tracker.memory, walk]
        rules += [tracker.tolerance, tracker.max_gap, tracker.warm_up]
        rows = tracker.centre, tracker.scale, tracker.delays, tracker.motion, tracker.noise_terms, rules
        setup = np.array([np.pad(np.array(row, float), (0, width - len(row))) for row in rows])

        belief = np.zeros((n, n + 1))
        belief[:o, :o] = k.WIDEST * np.eye(o)
        belief[o:, o:n] = (tracker.covariance + tracker.covariance.T) / 2
        belief[o:, n] = tracker.coefficients
        memory = np.zeros((k.COUNTS + 1, width))
        memory[k.LAST] = np.nan
        memory[k.REAL], memory[k.IMAGINARY] = (
            np.cos(2 * np.arange(width) + 1),
            np.sin(2 * np.arange(width) + 1),
        )
        memory[k.COUNTS, [k.UNSETTLED, k.INFLATION]] = o, 1
        history = np.full((max(tracker.delays) + 1, m), np.nan)
        self.arrays = setup, belief, memory, history, np.zeros((k.AHEAD + o, n + 1))
        self.state = {"belief": belief, "memory": memory, "history": history}

    def step(self, times: Floats, x: Floats, y: Floats) -> None:
        pencil(*self.arrays, x, y)

    def explain(self, outputs: Floats) -> str:
        named = list(zip(self._names, outputs, strict=True))
        shown = [item for item in named if item[0].startswith("rate_")] or named[k.DYNAMICS :]
        known = [f"{name} is {value:.4g}" for name, value in shown if np.isfinite(value)]
        if known or np.isnan(outputs[k.UNCERTAINTY]):
            return ", ".join(known[:3])
        return f"the data don't determine {shown[0][0]}"


def tracker_of(settings: PencilSettings, period: float, model: Model) -> Tracker:
    memory = settings.samples_remembered(period)
    # The fitted coefficients start it off, but count for so little that the plant soon outweighs them.
    worth = min(memory, 10 * settings.coefficients, model["samples"])
    sizes, directions = np.linalg.eigh(np.array(model["covariance"]) * model["samples"] / worth)
    covariance = directions * np.clip(sizes, 1e-15, k.WIDEST) @ directions.T
    return Tracker(
        np.array(model["centre"], float),
        np.array(model["scale"], float),
        np.array(model["motion"], float),
        [0, *(round(settings.delays.get(signal.text, 0) / period) for signal in settings.inputs)],
        np.array(model["noise_terms"], float),
        model["variance"],
        np.array(model["coefficients"], float),
        covariance,
        period,
        memory,
        settings.tolerance,
        gap_samples(settings.max_gap, period),
        int(worth),
        max(memory / LEVEL_SPEED, 10) if settings.order else np.inf,
    )
