"""The half of a Kalman filter that doesn't depend on the measured values: the covariance and the gains."""

import math

from offnominal_kernels import Floats, kernel, step
from offnominal_kernels.covariance import absorb, carry, project
from offnominal_kernels.kalman_table import JOINT, SETTLED, Filter, Gains, unpack
from offnominal_kernels.linear import add_scaled, clear, copy, copy_square, dot, mirror, padded, transpose
from offnominal_kernels.products import add_lower_product, add_product, cholesky

ROUNDING = 2e-15
JOINT_FROM = 12
"""States and measurements together from which the joint update is worth having."""
STEEPEST = 1e6
"""The most by which the joint update may shrink a variance. It loses as many digits as this has zeros."""


@step
def _update_jointly(f: Filter, g: Gains) -> bool:
    """P ← P − U Uᵀ, in matrix products. Declines if the measurements say far more than is known so far."""
    n, m = len(f.x), len(g.used)
    CP, S, U = g.K, g.factors[:m], g.factors[m:]
    clear(CP, n)
    add_product(CP, 1.0, f.C, f.P, padded(n))
    for i in range(m):
        if g.used[i] and not dot(CP[i], f.C[i, :n]) <= STEEPEST * g.floor[i]:
            return False
    copy_square(S, f.R)
    add_lower_product(S, 1.0, CP, f.C, padded(n))
    transpose(U, CP)
    cholesky(g.factors, g.used)
    add_lower_product(g.posterior, -1.0, U, U, padded(m))
    mirror(g.posterior)
    return True


@step
def _whiten(f: Filter, g: Gains) -> None:
    """L Lᵀ = R and H = L⁻¹ C: measurements whose noises are independent and of variance 1."""
    n, m = len(f.x), len(g.used)
    L = g.factors[:m]
    copy_square(L, f.R)
    cholesky(L, g.used)
    for i in range(m):
        if not g.used[i]:
            continue
        h = g.H[i, :n]
        copy(h, f.C[i, :n])
        for j in range(i):
            if L[i, j] != 0:
                add_scaled(h, -L[i, j], g.H[j, :n])
        for a in range(n):
            h[a] /= L[i, i]


@step
def _update_one_by_one(g: Gains) -> None:
    for i in range(len(g.used)):
        if g.used[i]:
            h = g.H[i, : len(g.along)]
            g.variances[i] = project(g.posterior, h, g.along) + 1
            absorb(g.posterior, h, 1.0, g.along, g.variances[i], g.K[i])


@step
def _same_to_rounding(P: Floats, before: Floats) -> bool:
    for a in range(len(P)):
        for b in range(a + 1):
            if not (P[a, b] - before[a, b]) ** 2 <= ROUNDING**2 * before[a, a] * before[b, b] < math.inf:
                return False
    return True


@kernel
def renew_gains(table: Floats, other_measurements: bool) -> None:
    """Update P and predict it, leaving the gains and deviations, and whether it has settled."""
    f, g, _ = unpack(table)
    for a in range(len(f.x)):
        for b in range(len(f.x)):
            g.prior[a, b] = g.posterior[a, b] = f.P[a, b]
    joint = len(f.x) + len(g.used) >= JOINT_FROM and _update_jointly(f, g)
    if not joint:
        if other_measurements or f.scalars[JOINT]:
            _whiten(f, g)
        _update_one_by_one(g)
    f.scalars[JOINT] = joint
    for a in range(len(f.x)):
        f.sigma[a] = math.sqrt(g.posterior[a, a])
    carry(f.P, f.A, g.posterior, f.Q, g.scratch)
    f.scalars[SETTLED] = _same_to_rounding(f.P, g.prior)
    if f.scalars[SETTLED]:
        copy_square(f.P, g.prior)
