"""Turns standardised signals into channels whose healthy range the data can show.

A signal that wanders through only a few slow swings has no known range, and its level would raise false
alarms later. If other signals explain it, its channel is what they leave; otherwise it is mostly its change.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from offnominal.blocks.calibration.limits import SWINGS, memory_of
from offnominal_kernels import Floats

DRIFT_WEIGHT = 0.3
"""In the charts of the mean. What drifts also changes its pace, more than a short recording shows."""
FAR = 40.0
"""Sigmas. About this far away, a signal that was only presumed to drift is a fault after all."""
SPANS = (8, 40, 200, 1000)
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
    spans: list[float]
    """The numbers of samples over which their innovations are averaged."""
    level: float
    """How much of a drifting signal's z is added to its whitened innovation."""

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


def _spans(rows: int, memory: float) -> list[float]:
    """Long enough to find a shift in the slowest channel, and short enough for the data to calibrate."""
    longest = round(float(np.clip(min(rows / 30, max(5 * memory, SPANS[1])), SPANS[0], SPANS[-1])))
    return [*(span for span in SPANS if 2 * span <= longest), longest]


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
            # Noise in the partners would flatten the slopes, which shows once they leave the range seen.
            means = np.array([part.mean(axis=0) for part in np.array_split(complete, 40)])
            now[found, j] = -np.linalg.lstsq(means[:, found], means[:, j], rcond=1e-6)[0]
            left = complete @ now[:, j]
            memory[j] = memory_of(left)
            now[:, j] /= max(float(left.std()), 1e-3)
        else:
            step = max(float(np.sqrt(np.mean(np.diff(z[known[:, j], j]) ** 2))), 1e-6)
            now[j, j], before[j, j], memory[j] = 1 / step, -1 / step, 1
    spans, changes = _spans(len(complete), memory.max()), [j for j in slow if j not in partners]
    # A mean over n samples typically reaches its limit at 5 / √n sigmas.
    level = 5 / spans[-1] ** 0.5 / (FAR * DRIFT_WEIGHT) if drifting is None else 0.0
    return Channels(now, before, changes, partners, spans, level)
