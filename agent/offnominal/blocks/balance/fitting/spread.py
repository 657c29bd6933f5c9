"""How far each residual strays in health: more at high flows, and more while the plant is on the move.

The balances hold only in steady state (§4.3). One model of that picks the rows to fit on, and widens the
charts during transitions, so that fitting and monitoring agree on what is steady.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

from offnominal.blocks.balance.block import term_arrays
from offnominal.blocks.balance.network import Network
from offnominal_kernels import Flags, Floats
from offnominal_kernels.balance import unrests

MEMORIES = (10, 30, 100)
"""The time constants, in samples, that are tried for how long a change disturbs the balances."""
TAILS = 5.0
"""Degrees of freedom of the Student likelihood, which a few wild rows cannot sway."""
TRANSITION = 3.0
"""A row is a transition where movement makes σ this many times its steady value."""
WILD = 8.0
"""Sigmas beyond which a row is not fitted to."""


@dataclass(frozen=True)
class Spread:
    """The arrays are rows × equations."""

    memory: int
    parameters: list[dict[str, float]]
    steady: Floats
    variance: Floats
    cost: float

    @property
    def is_steady(self) -> Flags:
        return np.asarray(self.variance < TRANSITION**2 * self.steady)

    def row_weights(self, residuals: Floats, has_storage: Flags) -> Floats:
        """Zero for transitions and wild rows, and low for those that are nearly so."""
        z = abs(residuals) / np.sqrt(self.variance)
        # A jump of a level looks wild, but the rows around it add up only with it.
        z[:, has_storage] = 0.0
        weights = np.minimum(1, 3 / np.maximum(z, 1e-9)) / self.variance
        return np.where(self.is_steady & (z < WILD), weights, 0.0)


def _one(residual: Floats, level: Floats, unrest: Floats) -> tuple[dict[str, float], float]:
    calm = 2 * float(np.median(unrest))
    # Noiseless data would otherwise make an alarm of rounding.
    least = (1e-6 * float(np.sqrt(np.mean(level**2)))) ** 2
    typical = max(float(np.quantile(residual**2, 0.68)), least, 1e-200)
    every = -(-len(residual) // 5000)
    squares = np.maximum(residual[::every] ** 2, least) / typical
    usual, excess = max(float(np.mean(level**2)), 1e-200), np.maximum(unrest - calm, 0.0)
    parts = np.column_stack(
        [np.ones(len(squares)), level[::every] ** 2 / usual, excess[::every] ** 2 / typical]
    )

    def cost(logs: Floats) -> tuple[float, Floats]:
        variance = parts @ np.exp(logs)
        ratio = squares / variance / TAILS
        slope = (1 - (TAILS + 1) * ratio / (1 + ratio)) / variance
        value = np.mean(np.log(variance) + (TAILS + 1) * np.log1p(ratio))
        return float(value), slope @ parts / len(parts) * np.exp(logs)

    best = minimize(
        cost, [-0.7, -0.7, -3.0], jac=True, method="L-BFGS-B", bounds=[(-2.5, 3), (-12, 3), (-12, 3)]
    )
    floor, by_level, by_unrest = np.exp(best.x)
    if np.count_nonzero(excess) < 20:
        # Transitions were not seen, so nothing says that they are harmless.
        by_unrest = 1.0
    found = {"floor": floor * typical, "by_level": by_level * typical / usual, "by_unrest": by_unrest}
    return {**found, "calm": calm}, float(best.fun + np.log(typical))


def fit_spread(
    network: Network, weights: Floats, terms: Floats, ranges: Floats, residuals: Floats, memory: int
) -> Spread:
    """`terms` is rows × terms, with the [low, high] of each in `ranges`. A `memory` of 0 is chosen here."""
    flowing = abs(weights)
    flowing[:, len(network.devices) + np.flatnonzero(network.stored)] = 0.0
    levels = abs(np.nan_to_num(terms)) @ flowing.T / 2
    fits = []
    for tried in [memory] if memory else [m for m in MEMORIES if m == MEMORIES[0] or 20 * m <= len(terms)]:
        unrest = np.empty(residuals.shape)
        unrests(weights, *term_arrays(network, ranges), float(tried), np.ascontiguousarray(terms), unrest)
        found = [
            _one(*(column[np.isfinite(residuals[:, e]), e] for column in (residuals, levels, unrest)))
            for e in range(len(weights))
        ]
        p = {key: np.array([one[key] for one, _ in found]) for key in found[0][0]}
        steady = p["floor"] + p["by_level"] * levels**2
        variance = steady + p["by_unrest"] * np.maximum(unrest - p["calm"], 0.0) ** 2
        # A longer memory makes every diagnosis slower, so it has to earn its place.
        cost = float(np.mean([cost for _, cost in found]) + 0.02 * np.log(tried))
        fits.append(Spread(tried, [one for one, _ in found], steady, variance, cost))
    return min(fits, key=lambda fit: fit.cost)
