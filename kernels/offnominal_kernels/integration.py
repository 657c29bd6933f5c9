"""Carries an estimate and its covariance through one sample of dx/dt = f(x, u)."""

import math

from offnominal_kernels import Floats, Ints, kernel
from offnominal_kernels.tape import END, FIRST, RESULTS, Code, run

# The sections of a filter's tape, whose memory begins with [x, u].
START, BOUNDS, RATES, SLOPES, MEASURE, DERIVED = range(6)
# A fault's code is one of these plus the place, from 1, of the state or measurement.
BAD_RATE, BAD_MEASUREMENT, BAD_SETTING, DIVERGED, TOO_FAST, SINGULAR, DISAGREES = range(100, 800, 100)

TICKS = 1024
"""The shortest step is this part of a sample."""
STABLE = 2.5
"""RK4 is stable up to about this product of step and eigenvalue."""


@kernel
def _multiply(A: Floats, B: Floats, product: Floats) -> None:
    n = A.shape[1]
    for i in range(n):
        for j in range(n):
            total = 0.0
            for k in range(n):
                total += A[i, k] * B[k, j]
            product[i, j] = total


@kernel
def _carry(F: Floats, P: Floats, Q: Floats, work: Floats) -> None:
    """P ← F P Fᵀ + Q, where Q may be P itself."""
    _multiply(F, P, work)
    n = F.shape[0]
    for i in range(n):
        for j in range(i + 1):
            total = Q[i, j]
            for k in range(n):
                total += work[i, k] * F[j, k]
            P[i, j] = P[j, i] = total


@kernel
def _spread(v: Floats, at: int, h: float, P: Floats, squares: Floats) -> float:
    """Carry P through the time h, with v[at:] = [drifts, A]. Returns roughly h times A's largest eigenvalue.

    exp(A h) and the noise are found for a step short enough for a series, which is then doubled.
    """
    n = P.shape[1]
    A, F, Q, work = squares[0], squares[1], squares[2], squares[3]
    radius = 0.0
    for i in range(n):
        total = 0.0
        for j in range(n):
            # Unlike a norm, these products don't depend on the units of the states.
            total += abs(v[at + n + i * n + j] * v[at + n + j * n + i])
        radius = max(radius, total)
    radius, doublings, short = math.sqrt(radius), 0, h
    while radius * short > 0.1 and doublings < 60:
        short, doublings = short / 2, doublings + 1
    for i in range(n):
        for j in range(n):
            A[i, j] = v[at + n + i * n + j] * short
            F[i, j] = A[i, j] / 4 + (i == j)
    for order in range(3, 0, -1):
        _multiply(A, F, work)
        for i in range(n):
            for j in range(n):
                F[i, j] = work[i, j] * (1 / order) + (i == j)
    for i in range(n):
        for j in range(i + 1):
            total = v[at + i] * v[at + i] if i == j else 0.0
            for k in range(n):
                # Simpson's rule, with (I + F)/2 for the transition to the middle of the step.
                both = F[i, k] * F[j, k] + (F[i, k] + (i == k)) * (F[j, k] + (j == k))
                total += both * v[at + k] * v[at + k]
            Q[i, j] = Q[j, i] = total * short / 6
    for _ in range(doublings):
        _carry(F, Q, Q, work)
        _multiply(F, F, work)
        for i in range(n):
            for j in range(n):
                F[i, j] = work[i, j]
    _carry(F, P, Q, work)
    return radius * h


@kernel
def predict(code: Code, spans: Ints, v: Floats, dt: float, belief: Floats, k: Floats, squares: Floats) -> int:
    """Advance `belief` (P above x) by dt under the inputs in `v`, and return 0 or a fault's code.

    RK4, in steps halved until the rate at a step's end agrees with its last stage, which estimates the error.
    """
    n = belief.shape[1]
    f, low, slopes = spans[RATES, RESULTS], spans[BOUNDS, RESULTS], spans[SLOPES, RESULTS]
    for i in range(n):
        v[i] = belief[n, i]
    run(code, spans[BOUNDS, FIRST], spans[BOUNDS, END], v)
    run(code, spans[RATES, FIRST], spans[RATES, END], v)
    for i in range(n):
        k[0, i] = v[f + i]
        if not math.isfinite(k[0, i]):
            return BAD_RATE + i + 1
    left = size = TICKS
    while left:
        size = min(size, left)
        h, undefined = dt * size / TICKS, -1
        for stage in range(1, 5):
            for i in range(n):
                if stage < 4:
                    value = belief[n, i] + (h if stage == 3 else h / 2) * k[stage - 1, i]
                else:
                    value = belief[n, i] + h / 6 * (k[0, i] + 2 * (k[1, i] + k[2, i]) + k[3, i])
                v[i] = (
                    v[low + i] if value < v[low + i] else v[low + n + i] if value > v[low + n + i] else value
                )
            run(code, spans[RATES, FIRST], spans[RATES, END], v)
            for i in range(n):
                k[stage, i] = v[f + i]
                if undefined < 0 and not math.isfinite(k[stage, i]):
                    undefined = i
        error, worst = 0.0, 0
        for i in range(n):
            allowed = 1e-7 * abs(v[i]) + 1e-4 * math.sqrt(belief[i, i]) + 1e-300
            if h / 6 * abs(k[3, i] - k[4, i]) > error * allowed:
                error, worst = h / 6 * abs(k[3, i] - k[4, i]) / allowed, i
        if size > 1 and (undefined >= 0 or error > 1):
            size //= 2
            continue
        if undefined >= 0:
            return BAD_RATE + undefined + 1
        for i in range(n):
            k[0, i] = k[4, i]
            belief[n, i], v[i] = v[i], (v[i] + belief[n, i]) / 2
        run(code, spans[SLOPES, FIRST], spans[SLOPES, END], v)
        for i in range(n + n * n):
            if not math.isfinite(v[slopes + i]):
                return BAD_RATE + (i if i < n else i // n - 1) + 1
        # The shortest step may be inexact, as where a formula jumps, but it may not be unstable.
        if _spread(v, slopes, h, belief, squares) > STABLE and error > 1:
            return TOO_FAST + worst + 1
        left -= size
        if error < 1 / 32:
            size *= 2
    return 0
