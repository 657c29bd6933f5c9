"""Ridge regression that wild values don't sway, and its errors on stretches that it was not fitted on."""

import numpy as np

from offnominal.blocks.expected.model import Regression
from offnominal_kernels import Floats

FOLDS = 5
_ROUNDS = 4


def robust_sigma(deviations: Floats) -> float:
    """About zero and not about their median, since a bias is as much an error as scatter is."""
    known = deviations[np.isfinite(deviations)]
    return 1.4826 * float(np.median(np.abs(known))) if len(known) else 0.0


def _solved(products: Floats, moments: Floats, penalty: Floats) -> Floats:
    return np.asarray(np.linalg.solve(products + np.diag(penalty[: len(moments)]), moments))


def pulled_in(features: Floats, values: Floats, penalty: Floats) -> Floats:
    """The values, with those more than 3 σ from a fit moved to that distance: Huber's estimate."""
    products, pulled = features.T @ features, values
    for _ in range(_ROUNDS):
        fitted = features @ _solved(products, features.T @ pulled, penalty)
        bound = 3 * robust_sigma(values - fitted)
        pulled = fitted + np.clip(values - fitted, -bound, bound)
    return pulled


def held_out_errors(features: Floats, values: Floats, penalty: Floats) -> Floats:
    """Each fifth of the rows, as predicted from the other four."""
    products, moments = features.T @ features, features.T @ values
    errors = []
    for own, actual in zip(np.array_split(features, FOLDS), np.array_split(values, FOLDS), strict=True):
        errors.append(actual - own @ _solved(products - own.T @ own, moments - own.T @ actual, penalty))
    return np.concatenate(errors)


def regression_of(features: Floats, values: Floats, z: Floats, weight: float, penalty: Floats) -> Regression:
    """`weight` is each row's share of a window, and `z` holds the conditions whose range it has then seen."""
    products, moments = weight * features.T @ features, weight * features.T @ values
    packed = products[np.tril_indices(len(products))]
    return Regression(_solved(products, moments, penalty), packed, moments, z.min(axis=0), z.max(axis=0))
