"""Turns standardised signals into channels whose healthy range the data can show.

A signal that wanders through only a few slow swings has no known range, and its level would raise false
alarms later. If other signals explain it, its channel is what they leave; otherwise it is mostly its change.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from offnominal.blocks.calibration.limits import memory_of
from offnominal_kernels import Floats

SWINGS = 12
"""A signal with fewer independent samples than this is drifting."""
DRIFT_WEIGHT = 0.3
"""In the charts of the mean. What drifts also changes its pace, more than a short recording shows."""
FAR = 25.0
"""A drifting signal that stays this many sigmas away moves the charted mean by one sigma."""
_MOST_PARTNERS = 4
_UNEXPLAINED = 0.05


@dataclass(frozen=True)
class Channels:
    """u[k] = z[k] @ now + z[k − 1] @ before, each with about unit variance."""

    now: Floats
    before: Floats
    drifting: list[int]
    partners: dict[int, list[int]]
    """For each slow signal that others explain, which."""
    memory: Floats
    """Of each channel, in samples."""

    def of(self, z: Floats) -> Floats:
        u = np.nan_to_num(z) @ self.now
        u[1:] += np.nan_to_num(z[:-1]) @ self.before
        unknown = np.isnan(z) @ (self.now != 0)
        unknown[:, self.drifting] |= np.isnan(np.vstack([z[:1] * np.nan, z[:-1]])[:, self.drifting])
        return np.where(unknown, np.nan, u)


def _held_out(z: Floats, target: int, partners: list[int]) -> Floats:
    """What the partners leave of the target, each third predicted from the other two."""
    parts = np.array_split(np.column_stack([z[:, partners], np.ones(len(z)), z[:, target]]), 3)
    grams = [part.T @ part for part in parts]
    left = []
    for part, gram in zip(parts, grams, strict=True):
        rest = np.sum(grams, axis=0) - gram
        slopes = np.linalg.solve(rest[:-1, :-1] + 1e-6 * np.eye(len(rest) - 1), rest[:-1, -1])
        left.append(part[:, -1] - part[:, :-1] @ slopes)
    return np.concatenate(left)


def _partners(z: Floats, target: int, candidates: list[int]) -> list[int]:
    """A few signals that leave of the target only something small and steady, or none."""
    chosen: list[int] = []
    left = z[:, target]
    while len(chosen) < min(_MOST_PARTNERS, len(candidates)):
        tried = {c: _held_out(z, target, [*chosen, c]) for c in candidates if c not in chosen}
        best = min(tried, key=lambda c: float(tried[c] @ tried[c]))
        if tried[best] @ tried[best] > 0.8 * (left @ left) + 1e-9 or np.mean(left**2) < 1e-9:
            break
        chosen, left = [*chosen, best], tried[best]
    steady = memory_of(left) < len(z) / (2 * SWINGS) or np.mean(left**2) < 1e-9
    return chosen if np.mean(left**2) < _UNEXPLAINED and steady else []


def find_channels(z: Floats, drifting: Sequence[int] | None) -> Channels:
    m, known = z.shape[1], np.isfinite(z)
    memory = np.array([memory_of(column) for column in z.T])
    slow = np.flatnonzero(memory > known.sum(axis=0) / SWINGS).tolist() if drifting is None else drifting
    complete = z[known.all(axis=1)]
    sample = complete[:: 1 + len(complete) // 3000]
    now, before, partners = np.eye(m), np.zeros((m, m)), dict[int, list[int]]()
    for j in slow:
        if found := _partners(sample, j, [c for c in range(m) if c != j and c not in partners]):
            partners[j] = found
            now[found, j] = -np.linalg.lstsq(sample[:, found], sample[:, j], rcond=1e-6)[0]
            left = complete @ now[:, j]
            memory[j] = memory_of(left)
            now[:, j] /= max(float(left.std()), 1e-3)
        else:
            step = max(float(np.sqrt(np.nanmean(np.diff(z[:, j]) ** 2))), 1e-6)
            now[j, j], before[j, j], memory[j] = 1 / step, 1 / (FAR * DRIFT_WEIGHT) - 1 / step, 1
    return Channels(now, before, [j for j in slow if j not in partners], partners, memory)
