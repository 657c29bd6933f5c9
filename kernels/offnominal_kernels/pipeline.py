"""A process with delays and recycle, on a ring buffer. Times are in samples.

    z(t) = Σ Pᵢ(q) uᵢ(t − dᵢ) + Q(q) z(t − d)        output(t) = z(t) + Σ Dⱼ(q) vⱼ(t − dⱼ)

The first is equation 1 of Gopaluni et al. (2006). Each P, Q and D is a term, and Q comes last.
"""

from typing import NamedTuple

from offnominal_kernels import Floats, kernel, step

TAPS, POLES, FACTORS = 4, 3, 3
# A row of `terms`: the columns of the ring that it multiplies (−1 for none), their delays, and its filter.
COLUMN, DELAY, NUMERATOR = 0, FACTORS, 2 * FACTORS
DENOMINATOR = NUMERATOR + TAPS
GAIN, LOOPED, TERM = range(DENOMINATOR + POLES, DENOMINATOR + POLES + 3)
NEGLIGIBLE = 1e-200
"""A response that dies away would end among the denormal numbers, which are slow."""


class Pipeline(NamedTuple):
    """A row of the ring holds the signals, then z, then what enters each term, then what leaves each."""

    terms: Floats
    ring: Floats
    mask: int
    """The ring has 2ⁿ rows, so that time t is in row `t & mask`."""
    z: int
    entering: int
    leaving: int


@step
def unpack(terms: Floats, ring: Floats) -> Pipeline:
    z = ring.shape[1] - 2 * len(terms) - 1
    return Pipeline(terms, ring, len(ring) - 1, z, z + 1, z + 1 + len(terms))


@kernel
def respond(b: Floats, a: Floats, delay: int, closed: bool, x: Floats, y: Floats) -> None:
    """From rest, y = G x, or y = x + G y if `closed`, for G = q^−delay (b₀ + b₁q⁻¹ …)/(1 + a₀q⁻¹ …)."""
    source = y if closed else x
    for t in range(len(x)):
        total = 0.0
        for k in range(min(len(b), t - delay + 1)):
            total += b[k] * source[t - delay - k]
        for k in range(min(len(a), t)):
            earlier = y[t - 1 - k] - x[t - 1 - k] if closed else y[t - 1 - k]
            total -= a[k] * earlier
        if abs(total) < NEGLIGIBLE:
            total = 0.0
        y[t] = total + x[t] if closed else total


@step
def _delayed_product(p: Pipeline, k: int, t: int) -> float:
    product = 1.0
    for f in range(FACTORS):
        if p.terms[k, COLUMN + f] >= 0:
            product *= p.ring[(t - int(p.terms[k, DELAY + f])) & p.mask, int(p.terms[k, COLUMN + f])]
    return product


@step
def _filtered(p: Pipeline, k: int, t: int) -> float:
    value = 0.0
    for j in range(TAPS):
        value += p.terms[k, NUMERATOR + j] * p.ring[(t - j) & p.mask, p.entering + k]
    for j in range(POLES):
        value -= p.terms[k, DENOMINATOR + j] * p.ring[(t - 1 - j) & p.mask, p.leaving + k]
    return value if abs(value) > NEGLIGIBLE else 0.0


@step
def _compute_row(p: Pipeline, t: int) -> float:
    row = t & p.mask
    looped = total = 0.0
    for k in range(len(p.terms)):
        p.ring[row, p.entering + k] = _delayed_product(p, k, t)
        value = _filtered(p, k, t)
        p.ring[row, p.leaving + k] = value
        total += value
        looped += value * p.terms[k, LOOPED]
    p.ring[row, p.z] = looped
    return total


@kernel
def advance(terms: Floats, ring: Floats, now: int, last: int, moved: int, move: float) -> float:
    """Compute the rows from `now` to `last`, and return the output in the last.

    Rows after `now` are scratch, in which the signals stay as they are but for a `move` of the one `moved`.
    """
    p = unpack(terms, ring)
    output = _compute_row(p, now)
    for t in range(now + 1, last + 1):
        for i in range(p.z):
            ring[t & p.mask, i] = ring[now & p.mask, i]
        ring[t & p.mask, moved] += move
        output = _compute_row(p, t)
    return output


@step
def _steady_product(p: Pipeline, k: int, row: int, z: float) -> float:
    product = 1.0
    for f in range(FACTORS):
        column = int(p.terms[k, COLUMN + f])
        if column >= 0:
            product *= z if column == p.z else p.ring[row, column]
    return product


@step
def settle(p: Pipeline, row: int, loop_gain: float, fill: bool) -> float:
    """The steady output for the signals in `row`. With `fill`, the whole ring gets that state."""
    looped = total = 0.0
    for k in range(len(p.terms)):
        # Only the last term reads z, and by then all else that enters the loop has been summed.
        entering = _steady_product(p, k, row, looped / (1 - loop_gain))
        leaving = entering * p.terms[k, GAIN]
        looped += leaving * p.terms[k, LOOPED]
        total += leaving
        if fill:
            p.ring[:, p.entering + k] = entering
            p.ring[:, p.leaving + k] = leaving
    if fill:
        p.ring[:, p.z] = looped
        for i in range(p.z):
            p.ring[:, i] = p.ring[row, i]
    return total
