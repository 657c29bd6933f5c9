"""Aligns the signals in time by cross-correlation (§4.3)."""

import numpy as np
from scipy.signal import correlate

from offnominal.blocks.balance.network import Network
from offnominal_kernels import Floats, Ints

EVIDENCE = 30.0
"""The rise in rows × correlation² that a delay must bring. Chance alone gives about 1."""


def shifted(x: Floats, delays: Ints) -> Floats:
    """Each column as it was that many rows earlier."""
    found = np.full_like(x, np.nan)
    for j, delay in enumerate(delays):
        kept = len(x) - abs(delay)
        found[max(delay, 0) :, j][:kept] = x[max(-delay, 0) :, j][:kept]
    return found


def _changes(x: Floats) -> Floats:
    """From row to row, since slow signals correlate at any delay. Scaled, and zero where unknown."""
    steps = np.diff(x, axis=0)
    steps = (
        np.nan_to_num(steps - np.nanmean(steps, axis=0))
        if np.isfinite(steps).any(axis=0).all()
        else 0 * x[1:]
    )
    steps = np.nan_to_num(steps)
    return np.asarray(steps / np.maximum(steps.std(axis=0), 1e-300))


def _align(changes: Floats, target: int, others: list[int], free: list[int], delays: Ints, most: int) -> None:
    """Move each free signal in turn to where it best explains what the others leave of the target."""
    for _ in range(3):
        before = delays.copy()
        for j in free:
            columns = [target, *(other for other in others if other != j)]
            moved = np.nan_to_num(shifted(changes[:, columns], delays[columns]))
            y, X = moved[:, 0], moved[:, 1:]
            left = y - X @ np.linalg.lstsq(X.T @ X, X.T @ y)[0]
            lags = np.arange(-most, most + 1) + delays[target]
            # What the other signals already say about this one is no evidence for a delay.
            own = np.nan_to_num(shifted(changes[:, [j]], delays[[j]]))[:, 0]
            own -= X @ np.linalg.lstsq(X.T @ X, X.T @ own)[0]
            gains = correlate(left, changes[:, j], method="fft")[len(y) - 1 + lags] ** 2 / len(y)
            present = (left @ own) ** 2 / max(float(own @ own), 1e-6)
            if gains.max() > 1.1 * present + EVIDENCE * left.var():
                delays[j] = lags[gains.argmax()]
        if (delays == before).all():
            return


def find_delays(network: Network, x: Floats, most: int) -> list[tuple[list[int], Ints]]:
    """For each set of equations that share signals and may need it, the delay of every signal, from zero."""
    most = min(most, len(x) // 20)
    delays, changes = np.zeros(x.shape[1], dtype=np.int64), _changes(x)
    sets: list[tuple[list[int], set[int]]] = []
    for e in network.sequence() if most else ():
        columns = network.columns_of(e)
        joined = [entry for entry in sets if entry[1].intersection(columns)]
        placed = {j for entry in joined for j in entry[1]}
        target = next((j for j in columns if j in placed), columns[0])
        others = [j for j in columns if j != target]
        _align(changes, target, others, [j for j in others if j not in placed], delays, most)
        sets = [entry for entry in sets if entry not in joined]
        sets.append(([e, *(other for entry in joined for other in entry[0])], placed.union(columns)))
    found = []
    for equations, signals in sets:
        is_own = np.isin(np.arange(len(delays)), list(signals))
        if (own := (delays - delays[is_own].min()) * is_own).any():
            found.append((equations, own))
    return found
