"""What a tank gains is the rate of its level, and from one sample to the next that is mostly noise.

Least squares on such rows would shrink the tank. Over a stretch of rows the noise cancels but at its ends,
so an equation with storage is fitted to the means of stretches.
"""

import numpy as np
from scipy import sparse

from offnominal.blocks.balance.network import Network
from offnominal_kernels import Floats

FEWEST_STRETCHES = 100
ENOUGH = 200
"""A stretch is long enough once the level's change over it has this many times the variance of one step."""
DOUBTFUL = 0.1
"""The share of noise, in what a tank seems to gain over a stretch, above which `fit` warns."""


def means_of_stretches(rows: int, length: int) -> sparse.csr_array:
    """The matrix that takes rows to the means of `length` in succession. The last few may be left over."""
    count = rows // length
    entries = np.full(count * length, 1 / length)
    return sparse.csr_array(
        (entries, np.arange(count * length), np.arange(count + 1) * length), (count, rows)
    )


def _spread_over(gains: Floats, length: int) -> float:
    """The variance of what is gained over `length` samples."""
    level = np.cumsum(gains)
    return float(np.var(level[length:] - level[:-length]))


def stretch_for(network: Network, e: int, x: Floats) -> int:
    """The samples to a stretch, from the rows `x` that equation e is fitted to. Without storage it is 1."""
    longest = 1
    for j in network.stored_in(e):
        gains, length = x[:, j], 1
        while 2 * length * FEWEST_STRETCHES <= len(gains):
            if _spread_over(gains, length) >= ENOUGH * np.var(gains):
                break
            length *= 2
        longest = max(longest, length)
    return longest


def noise_share(gains: Floats, weight: float, residual: Floats, length: int) -> float:
    """How much of what a tank seems to gain over a stretch can be the noise of its level.

    That noise makes successive gains go opposite ways, and is left in the residual. Each gives a bound.
    """
    gains = gains - gains.mean()
    by_reversals = -2 * float(np.mean(gains[1:] * gains[:-1]))
    by_residual = float(np.var(residual)) / max(weight**2, 1e-300)
    return min(by_reversals, by_residual) / max(_spread_over(gains, length), 1e-300)
