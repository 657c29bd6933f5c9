"""Cuts the recordings into stretches through which the model can be run without a break."""

from dataclasses import dataclass

import numpy as np

from offnominal.blocks.training import Run, Training
from offnominal_kernels import Floats

BRIDGED = 10
"""Samples for which a missing input is held."""
FEWEST = 5
"""Measured values that make a stretch worth its unknown initial states."""
MOST_ROWS, MOST_STARTS, MOST_VALUES = 100_000, 100, 20_000
"""More rows, unknown initial states or measured values would slow the search, and hardly sharpen it."""


@dataclass(frozen=True)
class Stretch:
    times: Floats
    inputs: Floats
    """Short gaps are bridged."""
    measured: Floats


def _held(x: Floats) -> Floats:
    rows = np.arange(len(x))[:, None]
    last = np.maximum.accumulate(np.where(np.isfinite(x), rows, -BRIDGED - 1), axis=0)
    return np.where(rows - last <= BRIDGED, np.take_along_axis(x, np.maximum(last, 0), axis=0), np.nan)


def _cut(run: Run, needed: list[int], p: int) -> list[Stretch]:
    inputs, measured = _held(run.x[:, :p]), run.x[:, p:]
    heard = np.asarray(np.isfinite(measured).any(axis=1))
    usable = np.isfinite(inputs[:, needed]).all(axis=1)
    edges = np.flatnonzero(np.diff(usable, prepend=False, append=False))
    found = []
    for first, end in edges.reshape(-1, 2):
        rows = first + np.flatnonzero(heard[first:end])
        if len(rows) >= FEWEST:
            part = slice(rows[0], rows[-1] + 1)
            found.append(Stretch(run.times[part], inputs[part], measured[part].copy()))
    return found


def stretches_of(training: Training, needed: list[int], p: int, n: int) -> tuple[list[Stretch], int]:
    """The longest ones in their order, and how many rows that leaves out.

    The first p columns are inputs, of which the rates take those that are `needed`. There are n states.
    """
    every = [stretch for run in training.runs for stretch in _cut(run, needed, p)]
    longest = sorted(range(len(every)), key=lambda i: -len(every[i].times))[: max(MOST_STARTS // n, 1)]
    chosen, room = {}, MOST_ROWS
    for i in longest:
        whole = every[i]
        if room >= FEWEST:
            chosen[i] = Stretch(whole.times[:room], whole.inputs[:room], whole.measured[:room])
            room -= len(chosen[i].times)
    left_out = sum(len(stretch.times) for stretch in every) - (MOST_ROWS - room)
    return [chosen[i] for i in sorted(chosen)], left_out
