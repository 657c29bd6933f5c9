"""Penalised least squares from sums of products: the choice of the penalty, and the constrained solution."""

from collections.abc import Sequence
from dataclasses import dataclass

import daqp
import numpy as np
from scipy.linalg import LinAlgError, cho_solve, cholesky, solve_triangular

from offnominal.errors import DataError
from offnominal_kernels import Floats

REDUNDANCIES = (1, 10, 100, 1000)
"""How many samples may be worth only one, since plant errors are autocorrelated."""


def _factor(H: Floats) -> Floats:
    """Upper Cholesky factor. What the data and the penalty leave undetermined gets the least ridge."""
    for ridge in (1e-14, 1e-11, 1e-8, 1e-5):
        try:
            return np.asarray(cholesky(H + np.diag(ridge * np.diag(H) + 1e-300)))
        except (LinAlgError, ValueError):
            continue
    raise DataError("the equations cannot be solved on this data. Look for extreme values in it.")


def minimise(H: Floats, g: Floats, rises: Floats | None = None) -> Floats:
    """The θ with the least ½ θᵀH θ + gᵀθ for which `rises @ θ ≥ 0`."""
    if not len(g):
        return g
    R = _factor(H)
    free = np.asarray(-cho_solve((R, False), g))
    if rises is None or (rises @ free >= 0).all():
        return free
    # In u = R (θ − free) this is the shortest u within the constraints, which is well scaled in any units.
    M = solve_triangular(R, rises.T, trans="T").T
    lengths = np.linalg.norm(M, axis=1)
    least = -(rises @ free) / lengths
    unit, M = least.max(), np.ascontiguousarray(M / lengths[:, None])
    for tolerance in (1e-9, 1e-6, 1e-4):
        bounds = np.full(len(M), 1e30), least / unit
        u, _, status, _ = daqp.solve(
            np.eye(len(g)), 0 * g, M, *bounds, primal_tol=tolerance, iter_limit=50_000
        )
        if status > 0:
            return np.asarray(free + solve_triangular(R, unit * u))
    raise DataError(f"the monotone fit found no solution (DAQP status {status}). Try fewer nodes.")


def squares(gram: Floats, theta: Floats) -> float:
    """Σ residual², where `gram` = [X, c]ᵀ[X, c] and the residual is X θ + c. Never below its rounding."""
    whole = np.append(theta, 1.0)
    return max(float(whole @ gram @ whole), 1e-12 * float(gram[-1, -1]), 1e-200)


@dataclass(frozen=True)
class Smoothing:
    """One device's place among the parameters, and its penalties."""

    place: slice
    penalties: Sequence[Floats]


def _balanced(gram: Floats, rows: float, pin: Floats, parts: Sequence[Smoothing], redundancy: int) -> Floats:
    """The penalty whose weights maximise the marginal likelihood, by Fellner–Schall iteration."""
    G, g = gram[:-1, :-1], gram[:-1, -1]
    units = [np.array([np.trace(G[p.place, p.place]) / np.trace(S) for S in p.penalties]) for p in parts]
    weights = [unit * redundancy / rows for unit in units]
    total = np.zeros_like(G)
    for _ in range(25):
        for part, weight in zip(parts, weights, strict=True):
            total[part.place, part.place] = np.tensordot(weight, part.penalties, 1)
        inverse = cho_solve((_factor(G + pin + total), False), np.eye(len(g)))
        theta = -inverse @ g
        variance = squares(gram, theta) / max(rows / redundancy - np.sum(inverse * G), 1.0)
        moved = 0.0
        for part, weight, unit in zip(parts, weights, units, strict=True):
            own, values = total[part.place, part.place], theta[part.place] - theta[part.place].mean()
            # No penalty sees a constant, so adding one gives the pseudo-inverse where it matters.
            prior = cho_solve((_factor(own + np.diag(own).mean() / len(own)), False), np.eye(len(own)))
            learned = prior - inverse[part.place, part.place]
            for j, S in enumerate(part.penalties):
                step = variance * np.sum(learned * S) / max(values @ S @ values, 1e-250)
                new = np.clip(weight[j] * np.clip(step, 0.03, 30), 1e-9 * unit[j], 1e3 * unit[j])
                moved, weight[j] = max(moved, abs(np.log(new / weight[j]))), new
        if moved < 0.1:
            break
    return total


def choose_penalty(folds: Floats, rows: int, pin: Floats, parts: Sequence[Smoothing]) -> Floats:
    """The likelihood sets the penalties' proportions, and cross-validation their strength.

    `folds` holds a Gram matrix for each part of the data. The strongest penalty is taken that is
    within a standard error of the best.
    """
    gram, tried = folds.sum(axis=0), list[tuple[Floats, Floats]]()
    if not parts:
        return np.zeros_like(pin)
    for redundancy in REDUNDANCIES:
        if tried and rows < 20 * redundancy:
            break
        penalty = _balanced(gram, rows, pin, parts, redundancy)
        fits = [minimise(rest[:-1, :-1] + pin + penalty, rest[:-1, -1]) for rest in gram - folds]
        errors = np.array([squares(fold, theta) for fold, theta in zip(folds, fits, strict=True)])
        tried.append((penalty, errors))
    least = min((errors for _, errors in tried), key=np.sum)
    losses = [(penalty, errors - least) for penalty, errors in reversed(tried)]
    return next(penalty for penalty, loss in losses if loss.mean() <= loss.std(ddof=1) / np.sqrt(len(loss)))
