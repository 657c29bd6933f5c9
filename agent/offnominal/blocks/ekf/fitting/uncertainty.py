"""The covariance of a least-squares fit whose errors are not white.

The errors of a simulation are mostly slow: disturbances, and what the model lacks. Taking them for
independent would claim many times the precision that there is. So each measurement's errors get a model of
their own, white noise plus noise through one or two lags, whose covariance Σ goes into the sandwich
(JᵀJ)⁻¹ Jᵀ Σ J (JᵀJ)⁻¹. The fit has absorbed the slowest errors, which the restricted likelihood (Patterson
and Thompson 1971) allows for. Since the data say little of those, each model counts by its likelihood.
"""

from itertools import product

import numpy as np
from scipy.linalg import solve_triangular
from scipy.signal import fftconvolve

from offnominal.blocks.ekf.fitting.search import Search
from offnominal_kernels import Floats, Ints

BLOCKS = 120
"""The errors are judged as about so many means, since it is their slow part that matters."""
SLOW_SHARES = (0.0, 0.03, 0.1, 0.3, 0.6, 0.85, 0.97, 0.999)
"""Of the variance of such a mean."""
LAGS = 8


def _means(block: Ints, values: Floats) -> Floats:
    firsts = np.flatnonzero(np.diff(block, prepend=-1))
    return np.asarray(np.add.reduceat(values, firsts).T / np.diff(firsts, append=len(block))).T


def _correlation(apart: Floats, lag: float, order: int) -> Floats:
    """Of white noise that has passed one lag, or two equal ones."""
    once = np.exp(-apart / lag)
    return np.asarray(once if order == 1 else once * (1 + apart / lag))


def _slow_variance(influence: Floats, rows: Ints, lag: float, order: int) -> Floats:
    """Gᵀ Σ G, for such errors of variance 1 at these rows."""
    spread = np.zeros((rows[-1] - rows[0] + 1, influence.shape[1]))
    spread[rows - rows[0]] = influence
    weights = _correlation(np.abs(np.arange(1.0 - len(spread), len(spread))), lag, order)
    return np.asarray(spread.T @ fftconvolve(spread, weights[:, None], "same", axes=0))


def _from_one_measurement(errors: Floats, slopes: Floats, influence: Floats, rows: Ints) -> Floats:
    """Gᵀ Σ G, where G is the `influence` of each error on the constants."""
    slopes = slopes[:, np.abs(slopes).max(axis=0) > 0]
    size = max(len(rows) // (BLOCKS + 2 * slopes.shape[1]), 1)
    block = np.arange(len(rows)) // size
    times, means, counts = _means(block, rows.astype(float)), _means(block, errors), np.bincount(block)
    directions, weights, _ = np.linalg.svd(_means(block, slopes / np.linalg.norm(slopes, axis=0)), False)
    absorbed = directions[:, weights > 1e-7 * weights.max(initial=0)]
    freedom = len(means) - absorbed.shape[1]
    if freedom < 5:
        # Too few values to tell: each is taken to be as far off as the worst, and all may be off together.
        return np.diag((np.abs(influence).sum(axis=0) * max(np.abs(errors).max(), 1.0)) ** 2)

    span = float(rows[-1] - rows[0] + 1)
    lags = np.geomspace(span / len(means) / 2, span / 2, LAGS)
    slow = {(lag, order): _slow_variance(influence, rows, lag, order) for lag in lags for order in (1, 2)}
    white = size * influence.T @ influence
    apart = np.abs(times - times[:, None])
    likelihoods, covariances = [], []
    for shape, share in product(slow, SLOW_SHARES):
        root = np.linalg.cholesky(share * _correlation(apart, *shape) + np.diag((1 - share) * size / counts))
        whitened = solve_triangular(root, np.column_stack([absorbed, means]), lower=True)
        diagonal = np.abs(np.diag(np.linalg.qr(whitened, mode="r"))) + 1e-150
        squares = diagonal[-1] ** 2
        determinants = np.log(np.diag(root)).sum() + np.log(diagonal[:-1]).sum()
        likelihoods.append(-freedom / 2 * np.log(squares) - determinants)
        covariances.append(squares / (freedom - 2) * (share * slow[shape] + (1 - share) * white))
    odds = np.exp(np.array(likelihoods) - max(likelihoods))
    return np.asarray(np.average(covariances, axis=0, weights=odds))


def _overlaps(search: Search, errors: Floats) -> Floats:
    """For each measurement, the sum of its errors' correlations with all, beyond what chance gives.

    Errors that sensors share don't average out. Scaling each one's part by this sum allows for the worst.
    """
    table = np.zeros(search.used.shape)
    table[search.used] = errors
    means = _means(np.arange(len(table)) * BLOCKS // len(table), table)
    means /= np.linalg.norm(means, axis=0) + 1e-300
    correlations = np.abs(means.T @ means)
    return np.asarray(np.maximum(np.sum(correlations, axis=1, where=correlations > 2 / np.sqrt(BLOCKS)), 1))


def covariance(search: Search, z: Floats) -> Floats:
    """Of the constants."""
    slopes, errors = search.slopes(z), search.errors(z)
    norms = np.linalg.norm(slopes, axis=0)
    influence = (np.linalg.pinv(slopes / norms, rcond=1e-14).T / norms)[:, : len(search.guess)]
    of_priors = influence[len(errors) :]
    found: Floats = of_priors.T @ of_priors
    rows, measurement = np.nonzero(search.used)
    for i, overlap in enumerate(_overlaps(search, errors)):
        own = np.flatnonzero(measurement == i)
        found += overlap * _from_one_measurement(errors[own], slopes[own], influence[own], rows[own])
    return found
