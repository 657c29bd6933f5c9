"""What Kalman filters do to a covariance P: take in one measurement, and carry it through a step."""

from offnominal_kernels import Floats, kernel, step
from offnominal_kernels.linear import add_scaled, clear, copy_square, dot, mirror, padded
from offnominal_kernels.products import add_lower_product, add_product

LARGE = 7
"""The number of states from which vector instructions save more than it costs to set them going."""


@step
def project(P: Floats, h: Floats, along: Floats) -> float:
    """along ← P hᵀ. Returns h P hᵀ, the variance of h x."""
    for a in range(len(h)):
        along[a] = dot(P[a], h)
    return dot(along, h)


@step
def _shrink(row: Floats, gain: float, along: Floats, h: Floats) -> float:
    """Turn a row of P into that of (I − K h) P, and return its product with hᵀ."""
    if len(h) >= LARGE:
        add_scaled(row, -gain, along)
        return dot(row, h)
    total = 0.0
    for b in range(len(h)):
        row[b] -= gain * along[b]
        total += row[b] * h[b]
    return total


@step
def absorb(P: Floats, h: Floats, r: float, along: Floats, s: float, gain: Floats) -> None:
    """Take in a measurement of h x with noise of variance r, given along = P hᵀ and s = h P hᵀ + r.

    gain ← K = P hᵀ / s, and P ← (I − K h) P (I − K h)ᵀ + K r Kᵀ. This, Joseph's form, keeps P positive.
    """
    for a in range(len(h)):
        gain[a] = along[a] / s
        # (I − K h) P hᵀ − K r is zero but for the rounding in (I − K h) P, which is thus taken out again.
        rounding = _shrink(P[a], gain[a], along, h) - gain[a] * r
        for b in range(a + 1):
            P[a, b] -= rounding * gain[b]
    mirror(P)


@step
def _carry_small(out: Floats, F: Floats, P: Floats, Q: Floats, FP: Floats) -> None:
    n = len(F)
    for a in range(n):
        for b in range(n):
            total = 0.0
            for k in range(n):
                total += F[a, k] * P[b, k]
            FP[a, b] = total
    for a in range(n):
        for b in range(a + 1):
            total = Q[a, b]
            for k in range(n):
                total += FP[a, k] * F[b, k]
            out[a, b] = out[b, a] = total


@kernel
def _carry_large(out: Floats, F: Floats, P: Floats, Q: Floats, FP: Floats) -> None:
    n = len(F)
    clear(FP, n)
    add_product(FP, 1.0, F, P, padded(n))
    copy_square(out, Q)
    add_lower_product(out, 1.0, FP, F, padded(n))
    mirror(out)


@step
def carry(out: Floats, F: Floats, P: Floats, Q: Floats, scratch: Floats) -> None:
    """out ← F P Fᵀ + Q, for parts of an `aligned_table`. `out` may be P or Q itself."""
    if len(F) < LARGE:
        _carry_small(out, F, P, Q, scratch)
    else:
        _carry_large(out, F, P, Q, scratch)
