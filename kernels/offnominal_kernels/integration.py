"""Carries an estimate and its covariance through one sample of dx/dt = f(x, u)."""

import math

from offnominal_kernels import Floats, Ints, kernel, step
from offnominal_kernels.covariance import carry
from offnominal_kernels.ekf_table import (
    BAD_RATE,
    BOUNDS,
    PERIOD,
    RATES,
    SLOPES,
    TOO_FAST,
    Model,
    Scratch,
    model_of,
    unpack,
)
from offnominal_kernels.linear import clear, clip, copy, copy_square, first_unknown, mirror, transpose
from offnominal_kernels.products import add_lower_product, add_product
from offnominal_kernels.tape import Code, Program, evaluate

TICKS = 1024
"""The shortest step is this part of a sample."""
STABLE = 2.5
"""RK4 is stable up to about this product of step and eigenvalue."""
SHORT = 0.1
"""The product of step and eigenvalue up to which four terms of its series give exp(A h)."""
# The rows of the stages.
K1, K2, K3, K4, AT_END = range(5)


@step
def runge_kutta(program: Program, model: Model, x: Floats, h: float, k: Floats) -> int:
    """One step of RK4 from x, within the bounds, given the rates there in k[K1].

    model.x gets the step's end. Returns the first state whose rate was undefined on the way, or −1.
    """
    undefined = -1
    for stage in range(K2, AT_END + 1):
        for i in range(len(x)):
            if stage == AT_END:
                change = h / 6 * (k[K1, i] + 2 * (k[K2, i] + k[K3, i]) + k[K4, i])
            elif stage == K4:
                change = h * k[K3, i]
            else:
                change = h / 2 * k[stage - 1, i]
            model.x[i] = clip(x[i] + change, model.low[i], model.high[i])
        evaluate(program, RATES)
        for i in range(len(x)):
            k[stage, i] = model.rates[i]
            if undefined < 0 and not math.isfinite(model.rates[i]):
                undefined = i
    return undefined


@step
def _error(end: Floats, P: Floats, h: float, k: Floats) -> tuple[float, int]:
    """The largest error of a step, as a share of what is allowed, and its state.

    The rate at the step's end should agree with its last stage.
    """
    error, worst = 0.0, 0
    for i in range(len(end)):
        allowed = 1e-7 * abs(end[i]) + 1e-4 * math.sqrt(P[i, i]) + 1e-300
        estimate = h / 6 * abs(k[K4, i] - k[AT_END, i])
        if estimate > error * allowed:
            error, worst = estimate / allowed, i
    return error, worst


@step
def _radius(A: Floats, n: int) -> float:
    """Roughly the largest eigenvalue. Unlike a norm, these products don't depend on the states' units."""
    largest = 0.0
    for i in range(n):
        total = 0.0
        for j in range(n):
            total += abs(A[i * n + j] * A[j * n + i])
        largest = max(largest, total)
    return math.sqrt(largest)


@step
def _transition(A: Floats, h: float, s: Scratch) -> None:
    """F ← exp(A h) for a short step, as I + (I + (I + (I + A h/4) A h/3) A h/2) A h."""
    n = len(s.F)
    for i in range(n):
        for j in range(n):
            s.operand[j, i] = A[i * n + j] * h
            s.F[i, j] = s.operand[j, i] / 4
        s.F[i, i] += 1
    for order in range(3, 0, -1):
        for i in range(n):
            for j in range(n):
                s.product[i, j] = s.F[i, j]
                s.F[i, j] = 1.0 if i == j else 0.0
        add_product(s.F, 1 / order, s.product, s.operand, n)


@step
def _noise(drifts: Floats, h: float, s: Scratch) -> None:
    """Q ← ∫ F W Fᵀ dt over a short step, with W = diag(drifts²).

    By Simpson's rule, with (I + F)/2 for the transition to the middle of the step.
    """
    n, root = len(drifts), s.operand
    for i in range(n):
        for j in range(n):
            root[i, j] = s.F[i, j] * drifts[j]
            s.Q[i, j] = 0.0
        s.Q[i, i] = h / 6 * drifts[i] ** 2
    add_lower_product(s.Q, h / 6, root, root, n)
    for i in range(n):
        root[i, i] += drifts[i]
    add_lower_product(s.Q, h / 6, root, root, n)
    mirror(s.Q)


@step
def _double(s: Scratch) -> None:
    """Make F and Q those of a step twice as long."""
    n = len(s.F)
    carry(s.Q, s.F, s.Q, s.Q, s.product)
    copy_square(s.product, s.F)
    transpose(s.operand, s.F)
    clear(s.F, n)
    add_product(s.F, 1.0, s.product, s.operand, n)


@step
def _spread(model: Model, h: float, P: Floats, s: Scratch) -> float:
    """Carry P through the time h. Returns roughly h times A's largest eigenvalue."""
    radius = _radius(model.A, len(P))
    short, doublings = h, 0
    while radius * short > SHORT and doublings < 60:
        short /= 2
        doublings += 1
    _transition(model.A, short, s)
    _noise(model.drifts, short, s)
    for _ in range(doublings):
        _double(s)
    carry(P, s.F, P, s.Q, s.product)
    return radius * h


@step
def _undefined_slope(model: Model) -> int:
    """The first state whose drift, or else whose row of A, is undefined, or −1."""
    state = first_unknown(model.drifts)
    if state >= 0:
        return state
    entry = first_unknown(model.A)
    return entry // len(model.x) if entry >= 0 else -1


@kernel
def predict(code: Code, spans: Ints, v: Floats, table: Floats) -> int:
    """Advance x and P by one sample under the inputs on the tape, and return 0 or a fault's code.

    Steps are halved until their error is small, and doubled again when it is far smaller.
    """
    program = Program(code, spans, v)
    f, scratch, _ = unpack(table)
    model, k = model_of(program, f.rules), scratch.stages
    copy(model.x, f.x)
    evaluate(program, BOUNDS)
    evaluate(program, RATES)
    copy(k[K1], model.rates)
    undefined = first_unknown(model.rates)
    if undefined >= 0:
        return BAD_RATE + undefined + 1
    left = size = TICKS
    while left > 0:
        size = min(size, left)
        h = f.rules[PERIOD] * size / TICKS
        undefined = runge_kutta(program, model, f.x, h, k)
        error, worst = _error(model.x, f.P, h, k)
        if size > 1 and (undefined >= 0 or error > 1):
            size //= 2
            continue
        if undefined >= 0:
            return BAD_RATE + undefined + 1
        for i in range(len(f.x)):
            middle = (f.x[i] + model.x[i]) / 2
            f.x[i] = model.x[i]
            model.x[i] = middle
            k[K1, i] = k[AT_END, i]
        evaluate(program, SLOPES)
        undefined = _undefined_slope(model)
        if undefined >= 0:
            return BAD_RATE + undefined + 1
        # The shortest step may be inexact, as where a formula jumps, but it may not be unstable.
        if _spread(model, h, f.P, scratch) > STABLE and error > 1:
            return TOO_FAST + worst + 1
        left -= size
        if error < 1 / 32:
            size *= 2
    return 0
