"""What a fit leaves over, taken as white noise plus a load that wanders with one time constant.

A fit absorbs the slow part of a load, so its residuals look tamer than the load is. The restricted
likelihood (Patterson and Thompson 1971) allows for that.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag, cholesky_banded, solve_banded
from scipy.optimize import minimize, minimize_scalar
from scipy.special import expit

from offnominal.blocks.responses.fitting.record import Background, Record
from offnominal_kernels import Floats

MEMORIES = 9
"""How many time constants are tried, from one sample to three times the record."""
LASTING_ODDS = 4
ODDS = (-14.0, 7.0)
"""The range of the logarithm of the white part's variance over the load's."""
MOST_STRETCHES = 20
"""Beyond this many, their backgrounds are left out of the likelihood, to keep its matrices small."""


@dataclass(frozen=True)
class _Candidate:
    kept: Floats
    """How much of the load each measurement shares with the one before."""
    white: float
    """The white part's share of the variance."""
    variance: float
    deviance: float
    """−2 times the logarithm of the restricted likelihood."""
    plain_deviance: float
    """And of the plain one, by which fits with different figures can be compared."""

    def spread(self, columns: Floats) -> Floats:
        """columnsᵀ Σ columns."""
        bands = np.array([-self.kept, np.ones(len(self.kept))])
        carried = solve_banded((0, 1), bands, columns) * np.sqrt(1 - self.kept**2)[:, None]
        both: Floats = self.white * columns.T @ columns + (1 - self.white) * carried.T @ carried
        return self.variance * both


def _judge(kept: Floats, white: float, columns: Floats) -> _Candidate:
    """`columns` holds what was fitted, then the residual. Taking out `kept` makes Σ tridiagonal."""
    differenced = columns.copy()
    differenced[1:] -= kept[1:, None] * columns[:-1]
    diagonal = white * (1 + kept**2) + (1 - white) * (1 - kept**2)
    root = cholesky_banded(np.array([diagonal, -white * np.roll(kept, -1)]), lower=True)
    whitened = solve_banded((1, 0), root, differenced, overwrite_b=True, check_finite=False)
    gram = whitened.T @ whitened
    pivots = np.diag(np.linalg.cholesky(gram + 1e-12 * np.diag(np.diag(gram))))
    freedom = max(len(columns) - len(gram) + 1, 1)
    variance = pivots[-1] ** 2 / freedom
    log_determinant = 2 * np.log(root[0]).sum()
    deviance = freedom * np.log(variance) + log_determinant + 2 * np.log(pivots[:-1]).sum()
    plain_deviance = len(columns) * np.log(pivots[-1] ** 2) + log_determinant
    return _Candidate(kept, white, float(variance), float(deviance), float(plain_deviance))


class Noise:
    """Several such models, each weighed by its likelihood, since one step test cannot tell them apart."""

    def __init__(self, record: Record, background: Background, slopes: Floats, residual: Floats) -> None:
        gaps = np.diff(record.elapsed, prepend=0.0)
        gaps[np.diff(record.stretch_of, prepend=-1) != 0] = np.inf
        directions, sizes, _ = np.linalg.svd(slopes / _norms(slopes), full_matrices=False)
        fitted = [directions[:, sizes > 1e-8]]
        if len(background.bases) <= MOST_STRETCHES:
            fitted.append(block_diag(*background.bases))
        columns = np.column_stack([*fitted, residual])

        def judge(log_memory: float, log_odds: float) -> _Candidate:
            return _judge(np.exp(-gaps / np.exp(log_memory)), float(expit(log_odds)), columns)

        def best_odds(log_memory: float) -> float:
            found = minimize_scalar(
                lambda odds: judge(log_memory, odds).deviance, bounds=ODDS, options={"xatol": 0.2}
            )
            return float(found.x)

        self._candidates: list[_Candidate] = []
        self._weights = np.zeros(0)
        if not residual.any():
            return
        memories = np.log([record.period / 2, 3 * record.span])
        tried = [(memory, best_odds(memory)) for memory in np.linspace(memories[0], memories[1], MEMORIES)]
        self._candidates = [judge(*point) for point in tried]
        start = tried[int(np.argmin([candidate.deviance for candidate in self._candidates]))]
        best = minimize(
            lambda point: judge(*point).deviance,
            start,
            method="Nelder-Mead",
            bounds=[memories, ODDS],
            options={
                "xatol": 0.1,
                "fatol": 0.2,
                "initial_simplex": start + np.array([[0, 0], [-0.5, 0], [0, -0.5]]),
            },
        )
        self._candidates.append(judge(*best.x))
        deviances = np.array([candidate.deviance for candidate in self._candidates])
        likelihoods = np.exp((deviances.min() - deviances) / 2)
        # The longest memory stands for every load that never comes back.
        likelihoods[MEMORIES - 1] *= LASTING_ODDS
        self._weights = likelihoods / likelihoods.sum()

    @property
    def deviance(self) -> float:
        """How unlikely the residual is as noise of the kind that suits it best."""
        return min((candidate.plain_deviance for candidate in self._candidates), default=-np.inf)

    def spread(self, columns: Floats) -> Floats:
        """The covariance of columnsᵀ · noise."""
        total = np.zeros((columns.shape[1], columns.shape[1]))
        for weight, candidate in zip(self._weights, self._candidates, strict=True):
            if weight > 1e-4:
                total += weight * candidate.spread(columns)
        return total

    def covariance(self, slopes: Floats) -> Floats:
        """Of least-squares figures with these slopes. One that the data leave open gets a vast variance."""
        norms = _norms(slopes)
        left, sizes, right = np.linalg.svd(slopes / norms, full_matrices=False)
        inverse = right.T / np.maximum(sizes, 1e-9) / norms[:, None]
        found: Floats = inverse @ self.spread(left) @ inverse.T
        return found


def _norms(columns: Floats) -> Floats:
    norms: Floats = np.maximum(np.linalg.norm(columns, axis=0), 1e-100)
    return norms
