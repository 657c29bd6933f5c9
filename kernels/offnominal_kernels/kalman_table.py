"""The parts of a Kalman filter's table, for n states, p inputs and m measurements."""

from typing import NamedTuple

from offnominal_kernels import Floats, step
from offnominal_kernels.gaps import AGE, LAST, Gaps
from offnominal_kernels.linear import aligned_table, take

# The entries of the first row. BLIND counts innovations still to be withheld, from BLIND_AT_START down.
STATES, INPUTS, MEASUREMENTS, MAX_GAP, BLIND_AT_START, BLIND, SETTLED, JOINT, SCALARS = range(9)
# The rows after it.
TRAILING, FLOOR, USED, WHITE, VARIANCES, SIGMA, ESTIMATE, ALONG, MATRICES = range(1, 10)


class Filter(NamedTuple):
    """x⁺ = A x + B u + w and y = C x + D u + v, where w and v have the covariances Q and R."""

    scalars: Floats
    A: Floats
    B: Floats
    C: Floats
    D: Floats
    Q: Floats
    R: Floats
    P0: Floats
    x0: Floats
    trailing: Floats
    """For each input, whether its value tells of the time before its sample."""
    relations: Floats
    """n × m: how each state depends on each measurement."""
    P: Floats
    x: Floats
    """The prediction for the next sample, with the covariance P."""
    gaps: Gaps
    """Of the inputs, then the measurements."""
    sigma: Floats
    estimate: Floats


class Gains(NamedTuple):
    """What the covariance's update leaves for that of the state. It comes in two forms.

    joint       L Lᵀ = C P Cᵀ + R, and U = P Cᵀ L⁻ᵀ
    one by one  L Lᵀ = R, H = L⁻¹ C, and for each row of H a gain in K and a variance
    """

    used: Floats
    """For each measurement, whether it is in use."""
    floor: Floats
    """The variance of each measurement's noise, given that of all the others."""
    prior: Floats
    """The P that these gains belong to."""
    posterior: Floats
    factors: Floats
    """L (m × m) above U (n × m)."""
    H: Floats
    K: Floats
    variances: Floats
    white: Floats
    """L⁻¹ times the innovations."""
    along: Floats
    scratch: Floats


class Saved(NamedTuple):
    """What must outlast a restart of the service."""

    belief: Floats
    """P above x."""
    gaps: Floats
    blind: Floats


def new_table(n: int, p: int, m: int) -> Floats:
    table = aligned_table(MATRICES + 10 * n + 7 * m + p + 2, max(n, p, m, SCALARS))
    table[0, [STATES, INPUTS, MEASUREMENTS]] = n, p, m
    return table


@step
def unpack(table: Floats) -> tuple[Filter, Gains, Saved]:
    scalars = table[0]
    n, p, m = int(scalars[STATES]), int(scalars[INPUTS]), int(scalars[MEASUREMENTS])
    A, at = take(table, MATRICES, n)
    B, at = take(table, at, n)
    C, at = take(table, at, m)
    D, at = take(table, at, m)
    Q, at = take(table, at, n)
    R, at = take(table, at, m)
    relations, at = take(table, at, n)
    start, at = take(table, at, n + 1)
    belief, at = take(table, at, n + 1)
    gaps, at = take(table, at, p + m)
    prior, at = take(table, at, n)
    posterior, at = take(table, at, n)
    factors, at = take(table, at, m + n)
    H, at = take(table, at, m)
    K, at = take(table, at, m)
    scratch, at = take(table, at, n)
    f = Filter(
        scalars=scalars,
        A=A,
        B=B,
        C=C,
        D=D,
        Q=Q,
        R=R,
        P0=start[:n],
        x0=start[n, :n],
        trailing=table[TRAILING, :p],
        relations=relations,
        P=belief[:n],
        x=belief[n, :n],
        gaps=Gaps(gaps[:, LAST], gaps[:, AGE], scalars[MAX_GAP]),
        sigma=table[SIGMA, :n],
        estimate=table[ESTIMATE, :n],
    )
    gains = Gains(
        used=table[USED, :m],
        floor=table[FLOOR, :m],
        prior=prior,
        posterior=posterior,
        factors=factors,
        H=H,
        K=K,
        variances=table[VARIANCES, :m],
        white=table[WHITE, :m],
        along=table[ALONG, :n],
        scratch=scratch,
    )
    return f, gains, Saved(belief[:, :n], gaps[:, : AGE + 1], scalars[BLIND : BLIND + 1])
