"""The data for one output, and what a response would have made of it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.signal import lfilter

from offnominal.blocks.responses.model import Response
from offnominal.blocks.responses.settings import ResponsesSettings
from offnominal.blocks.training import Run, Training
from offnominal_kernels import Floats, Ints
from offnominal_kernels.responses import FIRST_LAG, INPUT, INTEGRAL, SECOND_LAG

LONGEST_HOLD = 10
"""An input that is unknown for more samples than this ends a stretch."""
LEAST_MEASUREMENTS = 5


@dataclass(frozen=True)
class Stretch:
    """Samples in a row, all through which the inputs are known."""

    times: Floats
    inputs: dict[str, Floats]
    """From their first values. Each value holds until the next sample."""
    known: Ints
    """The samples at which the output was measured."""
    measured: Floats


def simulate(response: Response, u: Floats, period: float) -> Floats:
    """The output at each sample, from rest. The live block computes the same."""
    late = response.whole_samples(period) + 1
    weights = response.reading(late * period - response.delay)
    undelayed = weights[INPUT] * u
    for part, kept in zip((FIRST_LAG, SECOND_LAG), response.kept(period), strict=True):
        if weights[part]:
            undelayed += weights[part] * lfilter([0, 1 - kept], [1, -kept], u)
    if weights[INTEGRAL]:
        undelayed += weights[INTEGRAL] * period * (np.cumsum(u) - u)
    output = np.zeros(len(u))
    if late < len(u):
        output[late:] = undelayed[:-late]
    return output


class Record:
    """Columns have a row for each measurement, stretch after stretch."""

    def __init__(self, stretches: Sequence[Stretch], period: float) -> None:
        self.stretches, self.period = stretches, period
        self.measured = np.concatenate([stretch.measured for stretch in stretches])
        self.times = np.concatenate([stretch.times[stretch.known] for stretch in stretches])
        self.elapsed = np.concatenate([stretch.known * period for stretch in stretches])
        """Seconds since the stretch began."""
        self.stretch_of = np.repeat(np.arange(len(stretches)), [len(each.known) for each in stretches])
        self.span = max(len(stretch.times) for stretch in stretches) * period
        self.background = lru_cache(maxsize=4)(self._background)

    def simulated(self, name: str, response: Response) -> Floats:
        parts = [simulate(response, each.inputs[name], self.period)[each.known] for each in self.stretches]
        return np.concatenate(parts)

    def input(self, name: str) -> Floats:
        return np.concatenate([stretch.inputs[name][stretch.known] for stretch in self.stretches])

    def moves(self, name: str) -> bool:
        return any(stretch.inputs[name][: stretch.known[-1]].any() for stretch in self.stretches)

    def _background(self, degree: int, fading: float) -> "Background":
        """A polynomial for each stretch, and perhaps a start that fades with this time constant."""
        bases = []
        for stretch in self.stretches:
            elapsed = stretch.known * self.period
            # A short stretch gets a straighter one.
            own_degree = math.ceil(degree * len(stretch.times) * self.period / self.span - 1e-9)
            shapes = [(elapsed / self.span) ** power for power in range(own_degree + 1)]
            if fading:
                shapes.append(np.exp(-elapsed / fading))
            bases.append(np.linalg.qr(np.column_stack(shapes))[0])
        return Background(bases)


class Background:
    """What each stretch may hold that no input accounts for."""

    def __init__(self, bases: Sequence[Floats]) -> None:
        self.bases = bases
        """Orthonormal columns, for each stretch."""
        self._ends = np.cumsum([len(basis) for basis in bases])[:-1]

    def split(self, columns: Floats) -> list[Floats]:
        return np.split(columns, self._ends)

    def removed(self, columns: Floats) -> Floats:
        pieces = zip(self.bases, self.split(columns), strict=True)
        return np.concatenate([piece - basis @ (basis.T @ piece) for basis, piece in pieces])


def _stretches(run: Run, columns: dict[str, int], output: int, trailing: Sequence[str]) -> list[Stretch]:
    inputs, rows = run.x[:, list(columns.values())], np.arange(len(run.x))
    last_good = np.maximum.accumulate(np.where(np.isfinite(inputs), rows[:, None], -LONGEST_HOLD - 1))
    usable = (rows[:, None] - last_good <= LONGEST_HOLD).all(axis=1)
    edges = np.flatnonzero(np.diff(usable, prepend=False, append=False))
    found = []
    for start, end in edges.reshape(-1, 2):
        known = np.flatnonzero(np.isfinite(run.x[start:end, output]))
        if len(known) < LEAST_MEASUREMENTS:
            continue
        moved = {}
        for j, name in enumerate(columns):
            held = inputs[last_good[start:end, j], j]
            offsets = held - held[0]
            moved[name] = np.append(offsets[1:], offsets[-1]) if name in trailing else offsets
        found.append(Stretch(run.times[start:end], moved, known, run.x[start:end, output][known]))
    return found


def stretches_of(settings: ResponsesSettings, training: Training, output: str) -> list[Stretch]:
    columns = {name: settings.inputs.index(name) for name in settings.responses[output]}
    place = len(settings.inputs) + list(settings.responses).index(output)
    runs = [run for run in training.runs if len(run.x)]
    return [stretch for run in runs for stretch in _stretches(run, columns, place, settings.trailing)]
