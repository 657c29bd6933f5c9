"""Linear least squares within bounds, by the active-set method of Stark and Parker (1995).

Gram–Schmidt rather than normal equations, because the weights of the rows span ten powers of ten.
"""

from typing import NamedTuple

from offnominal_kernels import Floats, step
from offnominal_kernels.linear import add_scaled, clip, copy, dot

AT_LEAST, FREE, AT_MOST = -1.0, 0.0, 1.0


class Linear(NamedTuple):
    """Minimise |Σ x[j] A[j] − A[count]| for least ≤ x ≤ most, which must admit zero.

    Matrices are stored by columns, and A has full rank.
    """

    A: Floats
    rows: int
    least: Floats
    most: Floats
    x: Floats
    side: Floats
    """AT_LEAST, FREE or AT_MOST."""
    pull: Floats
    """For a variable at a bound, the slope with which the misfit would fall if it could rise."""
    trial: Floats
    Q: Floats
    R: Floats


@step
def _orthogonalise(p: Linear) -> None:
    """Factor the free columns as Q R, and take them out of the other columns and of the misfit, Q[count]."""
    count = len(p.x)
    for j in range(count + 1):
        copy(p.Q[j], p.A[j, : p.rows])
    for j in range(count):
        if p.side[j] != FREE:
            add_scaled(p.Q[count], -p.x[j], p.A[j, : p.rows])
    for j in range(count):
        if p.side[j] != FREE:
            continue
        column = p.Q[j, : p.rows]
        square = dot(column, column)
        for k in range(count + 1):
            if k > j or p.side[k] != FREE:
                p.R[j, k] = dot(p.Q[k], column) / square
                add_scaled(p.Q[k], -p.R[j, k], column)


@step
def _solve_free(p: Linear) -> tuple[float, int]:
    """trial ← the best values of the free variables.

    Returns the share of the way there that the bounds allow, and the variable that blocks the rest, or −1.
    """
    count = len(p.x)
    share, blocking = 1.0, -1
    for j in range(count - 1, -1, -1):
        if p.side[j] != FREE:
            continue
        best = p.R[j, count]
        for k in range(j + 1, count):
            if p.side[k] == FREE:
                best -= p.R[j, k] * p.trial[k]
        p.trial[j] = best
        allowed = clip(best, p.least[j], p.most[j])
        if allowed != best:
            own_share = (allowed - p.x[j]) / (best - p.x[j])
            if own_share <= share:
                share, blocking = own_share, j
    return share, blocking


@step
def _most_eager(p: Linear) -> int:
    """Work out each `pull`. Returns the variable that would move furthest from its bound, or −1."""
    misfit = p.Q[len(p.x)]
    furthest, eager = 1e-10, -1
    for j in range(len(p.x)):
        p.pull[j] = 0.0
        if p.side[j] == FREE:
            continue
        column = p.Q[j, : p.rows]
        p.pull[j] = dot(misfit, column)
        inwards, square = -p.side[j] * p.pull[j], dot(column, column)
        if p.least[j] < p.most[j] and inwards > furthest * square:
            furthest, eager = inwards / square, j
    return eager


@step
def minimise(p: Linear) -> None:
    count = len(p.x)
    for j in range(count):
        p.x[j] = p.pull[j] = 0.0
        if p.least[j] == 0:
            p.side[j] = AT_LEAST
        elif p.most[j] == 0:
            p.side[j] = AT_MOST
        else:
            p.side[j] = FREE
    for _ in range(5 * count + 5):
        _orthogonalise(p)
        share, blocking = _solve_free(p)
        for j in range(count):
            if p.side[j] == FREE:
                p.x[j] = clip(p.x[j] + share * (p.trial[j] - p.x[j]), p.least[j], p.most[j])
        if blocking >= 0:
            below = p.trial[blocking] < p.least[blocking]
            p.side[blocking] = AT_LEAST if below else AT_MOST
            p.x[blocking] = p.least[blocking] if below else p.most[blocking]
            continue
        eager = _most_eager(p)
        if eager < 0:
            return
        p.side[eager] = FREE
