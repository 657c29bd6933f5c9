"""A ridge-regularised vector autoregression, with its order and penalty chosen by cross-validation."""

from dataclasses import dataclass

import numpy as np

from offnominal.errors import DataError
from offnominal_kernels import Floats, Ints

FOLDS = 5
ORDERS = (0, 1, 2, 3, 5, 8)
PENALTIES = (1.0, 10.0, 100.0, 1e3, 1e4)
FLOOR = 1e-3
"""Added to the eigenvalues of the innovations' correlation, so that collinear signals can be whitened."""
_MOST_WEIGHTS = 500
_MOST_CELLS = 20_000_000


@dataclass(frozen=True)
class Predictor:
    order: int
    filter: Floats
    """m(order + 1) × m: from the window of channels, newest first, to the whitened innovations."""
    folds: list[tuple[int, Floats]]
    """For each stretch of the rows: its first row, and the filter fitted without it."""
    unpredicted: Floats
    """The standard deviation of each channel's innovation."""


def window_ends(known: Floats, order: int) -> Ints:
    """The rows that are complete, as are `order` rows before them."""
    count = np.concatenate([[0], np.cumsum(known.all(axis=1))])
    return np.flatnonzero(count[order + 1 :] - count[: -order - 1] == order + 1) + order


def _whitener(gram: Floats, rows: int, least: Floats, penalty: float) -> tuple[Floats, float, Floats]:
    """The filter, the log-determinant of the innovations' covariance, and their standard deviations."""
    m = len(least)
    # The distant past is held back more, as it seldom matters.
    ridge = penalty * np.repeat(np.arange(1, len(gram) // m), m)
    errors = np.vstack([np.eye(m), -np.linalg.solve(gram[m:, m:] + np.diag(ridge), gram[m:, :m])])
    covariance = errors.T @ gram @ errors / rows
    np.fill_diagonal(covariance, np.maximum(np.diag(covariance), least))
    sigma = np.sqrt(np.diag(covariance))
    values, vectors = np.linalg.eigh(covariance / sigma / sigma[:, None])
    values = np.maximum(values, 0) + FLOOR
    # The symmetric root keeps each whitened innovation as close as it can be to its own channel's.
    whiten = (vectors / np.sqrt(values)) @ vectors.T
    return errors / sigma @ whiten, float(np.log(values).sum() + 2 * np.log(sigma).sum()), sigma


def fit_predictor(u: Floats, least: Floats) -> Predictor:
    """`u` is rows × channels, NaN being unknown. No innovation is given a variance under `least`."""
    m, known = u.shape[1], np.isfinite(u)
    complete = len(window_ends(known, 0))
    if complete < 4 * FOLDS + m:
        raise DataError("too little data: hardly any two samples in succession have every signal good.")
    longest = max(
        p
        for p in ORDERS
        if m * p <= min(complete / 4, _MOST_WEIGHTS) and len(window_ends(known, p)) >= complete / 2
    )
    ends = window_ends(known, longest)
    parts = np.array_split(ends[:: 1 + len(ends) * m * (longest + 1) // _MOST_CELLS], FOLDS)
    windows = (np.hstack([u[part - lag] for lag in range(longest + 1)]) for part in parts)
    grams = np.array([window.T @ window for window in windows])
    total, rows = grams.sum(axis=0), sum(map(len, parts))

    def tried(order: int, penalty: float) -> tuple[float, int, float, list[Floats]]:
        size, loss, filters = m * (order + 1), 0.0, []
        for part, gram in zip(parts, grams[:, :size, :size], strict=True):
            G, determinant, _ = _whitener(total[:size, :size] - gram, rows - len(part), least, penalty)
            loss += (G * (gram @ G)).sum() + determinant * len(part)
            filters.append(G)
        # A longer window costs time and suffers more from gaps, so it has to earn its place.
        return loss / rows / m + 0.002 * order, order, penalty, filters

    choices = [(p, penalty) for p in ORDERS if p <= longest for penalty in PENALTIES[: None if p else 1]]
    _, order, penalty, filters = min((tried(*choice) for choice in choices), key=lambda found: found[0])
    size = m * (order + 1)
    G, _, sigma = _whitener(total[:size, :size], rows, least, penalty)
    starts = [0, *(int(part[0]) for part in parts[1:])]
    return Predictor(order, G, list(zip(starts, filters, strict=True)), sigma)
