"""The point nearest to a given one within soft linear limits, by the dual active-set method.

    minimise |z − start|² + Σ violationᵣ² / softnessᵣ,   where low ≤ rows · z ≤ high

Any strictly convex quadratic program takes this form in the right coordinates (Arnström, Bemporad and
Axehill 2022). Since every limit has some softness, the active rows' matrix is never singular.
"""

import math
from typing import NamedTuple

from offnominal_kernels import Floats, Ints, kernel, step
from offnominal_kernels.linear import add_scaled, copy, dot, fill

# The rows of `limits`, which has a column for each limit. The caller fills those up to LENGTH, the norm.
LOW, HIGH, SOFTNESS, LENGTH, SIDE, LIMITS = range(6)
# The rows of `duals`, which has a column for each active limit.
EXCESS, MULTIPLIER, TRIAL, DUALS = range(4)

SLACK = 1e-7
"""A limit counts as kept if the point is no further beyond it than this share of the point's own size."""


class Quadratic(NamedTuple):
    rows: Floats
    limits: Floats
    active: Ints
    duals: Floats
    factor: Floats
    """L, where L Lᵀ is the active rows' products with each other, plus their softness on the diagonal."""


@step
def _most_violated(qp: Quadratic, z: Floats) -> tuple[int, float]:
    """The limit that is not active and that z is furthest beyond, or −1, and on which side."""
    worst, side, furthest = -1, 0.0, SLACK * math.sqrt(dot(z, z))
    for r in range(len(qp.rows)):
        length = qp.limits[LENGTH, r]
        if qp.limits[SIDE, r] or not length:
            continue
        value = dot(qp.rows[r], z)
        beyond = max(value - qp.limits[HIGH, r], qp.limits[LOW, r] - value)
        distance = beyond / math.sqrt(length * length + qp.limits[SOFTNESS, r])
        if distance > furthest:
            worst, furthest = r, distance
            side = 1.0 if value > qp.limits[HIGH, r] else -1.0
    return worst, side


@step
def _add(qp: Quadratic, count: int, r: int, side: float, start: Floats) -> None:
    """Make a limit active, as the one after `count` others."""
    row, new = qp.rows[r, : len(start)], qp.factor[count]
    for k in range(count):
        new[k] = (dot(qp.rows[qp.active[k]], row) - dot(qp.factor[k], new[:k])) / qp.factor[k, k]
    new[count] = math.sqrt(max(dot(row, row) - dot(new, new[:count]), 0.0) + qp.limits[SOFTNESS, r])
    qp.active[count] = r
    qp.limits[SIDE, r] = side
    qp.duals[EXCESS, count] = dot(row, start) - qp.limits[HIGH if side > 0 else LOW, r]
    qp.duals[MULTIPLIER, count] = 0.0


@step
def _remove(qp: Quadratic, count: int, place: int) -> None:
    """Close the gap in the factor, and rotate it back to a triangle."""
    L = qp.factor
    qp.limits[SIDE, qp.active[place]] = 0.0
    for k in range(place, count - 1):
        qp.active[k] = qp.active[k + 1]
        qp.duals[EXCESS, k] = qp.duals[EXCESS, k + 1]
        qp.duals[MULTIPLIER, k] = qp.duals[MULTIPLIER, k + 1]
        copy(L[k], L[k + 1, : k + 2])
    for k in range(place, count - 1):
        length = math.hypot(L[k, k], L[k, k + 1])
        cosine, sine = L[k, k] / length, L[k, k + 1] / length
        for i in range(k, count - 1):
            left, right = L[i, k], L[i, k + 1]
            L[i, k] = cosine * left + sine * right
            L[i, k + 1] = cosine * right - sine * left


@step
def _solve_active(qp: Quadratic, count: int) -> None:
    """TRIAL gets the multipliers with which every active limit holds as an equation."""
    trial = qp.duals[TRIAL]
    for k in range(count):
        trial[k] = (qp.duals[EXCESS, k] - dot(qp.factor[k], trial[:k])) / qp.factor[k, k]
    for k in range(count - 1, -1, -1):
        trial[k] /= qp.factor[k, k]
        add_scaled(trial, -trial[k], qp.factor[k, :k])


@step
def _move_multipliers(qp: Quadratic, count: int) -> int:
    """Towards TRIAL, until one would change its sign. Returns that one's place, or −1."""
    multipliers, trial = qp.duals[MULTIPLIER], qp.duals[TRIAL]
    share, blocking = 1.0, -1
    for k in range(count):
        if trial[k] * qp.limits[SIDE, qp.active[k]] < 0:
            reach = multipliers[k] / (multipliers[k] - trial[k])
            if reach < share:
                share, blocking = reach, k
    for k in range(count):
        multipliers[k] += share * (trial[k] - multipliers[k])
    return blocking


@kernel
def nearest(qp: Quadratic, start: Floats, z: Floats) -> bool:
    """Store the solution in z. Returns False if the search doesn't end."""
    fill(qp.limits[SIDE], 0.0)
    copy(z, start)
    count = 0
    for _ in range(10 * len(qp.rows)):
        violated, side = _most_violated(qp, z)
        if violated < 0:
            return True
        _add(qp, count, violated, side, start)
        count += 1
        while True:
            _solve_active(qp, count)
            blocking = _move_multipliers(qp, count)
            if blocking < 0:
                break
            # Only rounding can turn away the very limit that came in, so the point is as good as it gets.
            if qp.active[blocking] == violated:
                return True
            _remove(qp, count, blocking)
            count -= 1
        copy(z, start)
        for k in range(count):
            add_scaled(z, -qp.duals[MULTIPLIER, k], qp.rows[qp.active[k], : len(z)])
    return False
