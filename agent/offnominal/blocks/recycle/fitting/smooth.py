"""A model for data that show the inputs' effect together, but no clear delay or order for each.

Every path is a sum of three Laguerre functions of one pole, whose weights are shrunk towards zero. Marginal
likelihood chooses the pole and the shrinkage, so that a few noisy results can carry many paths.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from offnominal.blocks.recycle.fitting.estimate import Estimate, whitened
from offnominal.blocks.recycle.fitting.record import Record
from offnominal.blocks.recycle.fitting.search import Brief
from offnominal.blocks.recycle.model import Path, Process
from offnominal_kernels import Floats
from offnominal_kernels.pipeline import POLES

SHRINKAGES = np.geomspace(1e-6, 1e2, 33)
"""Per result, for weights of signals that are scaled to a variance of 1."""
FARTHEST = 8.0
"""A result counts as no further than this many robust sigmas from the model, so that blunders do little."""


def _laguerre(pole: float) -> Floats:
    """Taps × functions: the numerators of the first Laguerre functions over (1 − pole q⁻¹)³."""
    numerators = []
    for order in range(POLES):
        numerator = np.array([math.sqrt(1 - pole**2)])
        for factor in range(POLES - 1):
            numerator = np.convolve(numerator, [-pole, 1] if factor < order else [1, -pole])
        numerators.append(numerator)
    return np.array(numerators).T


def tamed_misses(misses: Floats) -> Floats:
    middle = np.median(misses)
    reach = FARTHEST * 1.4826 * np.median(abs(misses - middle))
    return np.asarray(np.clip(misses, middle - reach, middle + reach))


@dataclass(frozen=True)
class Solution:
    process: Process
    covariance: Floats
    """Of all the process's coefficients. That of the poles is zero."""
    freedom: float
    """The effective number of weights."""
    cost: float
    """−2 log marginal likelihood, less a constant."""


def _solve(record: Record, shape: Process, pole: float, values: Floats, whitener: Floats) -> Solution:
    """Ridge regression of `values`, one for each fitted result, on paths with the delays of `shape`."""
    poles = np.ascontiguousarray(np.poly([pole] * POLES)[1:])
    bases, columns = [], []
    for k, path in enumerate(shape.paths):
        source = shape.source(k, record.signals)
        bases.append(_laguerre(pole) / max(float(source.std()), 1e-300))
        columns += [Path(path.delay, taps.copy(), poles)(source)[record.rows] for taps in bases[-1].T]
    features = np.array(columns)
    X = whitened(whitener, features - features.mean(axis=1, keepdims=True))
    y = whitened(whitener, values - values.mean())
    sizes, directions = np.linalg.eigh(X @ X.T)
    along, count = directions.T @ (X @ y), len(y)

    def unexplained(shrinkage: float) -> float:
        return max(float(y @ y - np.sum(along**2 / (sizes + shrinkage))), 1e-300)

    def cost(shrinkage: float) -> float:
        return count * math.log(unexplained(shrinkage)) + float(np.log1p(sizes / shrinkage).sum())

    shrinkage = min(SHRINKAGES * count, key=cost)
    weights = directions @ (along / (sizes + shrinkage))
    variance = unexplained(shrinkage) / count
    to_coefficients = block_diag(*(np.vstack([basis, np.zeros((POLES, POLES))]) for basis in bases))
    covariance = to_coefficients @ (directions * variance / (sizes + shrinkage)) @ directions.T
    paths = tuple(
        Path(path.delay, basis @ own, poles)
        for path, basis, own in zip(shape.paths, bases, weights.reshape(-1, POLES), strict=True)
    )
    offset = float(values.mean() - weights @ features.mean(axis=1))
    return Solution(
        replace(shape, paths=paths, offset=offset),
        block_diag(covariance @ to_coefficients.T, variance / count),
        float(np.sum(sizes / (sizes + shrinkage))),
        cost(shrinkage),
    )


@dataclass(frozen=True, eq=False)
class SmoothEstimate(Estimate):
    pole: float = 0.5

    def tamed_values(self) -> Floats:
        misses = self.misses[self.record.used]
        return np.asarray(self.record.values[self.record.used] - misses + tamed_misses(misses))

    def solution(self) -> Solution:
        return _solve(self.record, self.process, self.pole, self.tamed_values(), self.noise[0])

    def improved(self, whitener: Floats | None = None, steps: int = 12) -> Estimate:
        return self.of(self.solution().process)

    def covariance(self) -> Floats:
        return self.solution().covariance

    def freedom(self) -> float:
        return self.solution().freedom


def smooth_estimate(record: Record, brief: Brief, found: Process) -> Estimate:
    """With the delays that were `found` or with none, but for those that are given."""
    nothing = [Path(path.delay, np.zeros(1), np.zeros(0)) for path in found.paths]
    undelayed = [replace(path, delay=brief.forward.get(k, 0)) for k, path in enumerate(nothing)]
    times = np.geomspace(0.7, max(brief.max_delay, 10), 10)
    shapes = [Process(found.inputs, tuple(paths), found.products) for paths in (undelayed, nothing)]
    best = SmoothEstimate(record, shapes[0], order=0)
    # The second round knows from the first one's misses what is noise, and what is a blunder.
    for _ in range(2):
        values, whitener = best.tamed_values(), best.noise[0]
        solutions = {
            (i, pole): _solve(record, shape, pole, values, whitener)
            for i, shape in enumerate(shapes)
            for pole in np.exp(-1 / times).tolist()
        }
        (_, pole), solution = min(solutions.items(), key=lambda item: item[1].cost)
        best = SmoothEstimate(record, solution.process, min(len(record.rows) // 40, 2), pole=pole)
    return best.improved()
