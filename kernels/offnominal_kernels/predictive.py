"""Predictive control, sample by sample: the steady state, a forecast from the model, and a plan.

A `responses` model has fixed step responses. A model with states is linearised about each estimate.
"""

import math
from typing import NamedTuple

from offnominal_kernels import Floats, Ints, kernel, step
from offnominal_kernels.advisor import (
    BAD_MODEL,
    COLUMNS,
    NO_SOLUTION,
    NOW,
    Advisor,
    advice_of,
    conclude,
    first_carried,
    has_failed,
    settle,
    take_row,
    tape_of,
)
from offnominal_kernels.linear import add_scaled, copy, copy_square, dot, fill, first_unknown
from offnominal_kernels.planning import Plan, Situation, decide, prepare
from offnominal_kernels.responses import (
    Lookahead,
    Predictor,
    estimate,
    final_slope,
    follow,
    forecast,
    heading,
)
from offnominal_kernels.tape import RESULTS, evaluate

# The squares of a `Linearised`. Over some time, x ← TRANSITION x + INTEGRAL · (a constant rate).
TRANSITION, INTEGRAL, TERM, PRODUCT, SQUARES = range(5)
# Its vectors.
STATE, NEXT, DRIVE, RATE, VECTORS = range(5)
SERIES_TERMS = 7


class Blend(NamedTuple):
    """How an advisor follows a `responses` model."""

    shares: Floats
    """Quantities × the model's outputs."""
    used: Ints
    """The outputs that the targets depend on."""
    unknown: Floats
    """A row of NaN, as long as the inputs and the outputs."""
    scratch: Floats
    plans: bool
    """False for the law `steady_state`."""


class Linearised(NamedTuple):
    """A model with n states, about the present estimate."""

    period: float
    """In the model's time unit."""
    stepped: bool
    slopes: Floats
    """[[A, B], [C, D]] row by row, as they were when the step responses were last worked out."""
    squares: Floats
    vectors: Floats


@step
def _situation(a: Advisor, plan: Plan) -> tuple[Situation, Floats]:
    """The results of the section NOW, and those that follow them."""
    evaluate(tape_of(a), NOW)
    r, q = len(plan.steps), len(plan.lagging)
    quantities = a.v[a.spans[NOW, RESULTS] :]
    moves = quantities[4 * r :]
    situation = Situation(
        now=quantities[:r],
        goals=quantities[r : 2 * r],
        lows=quantities[2 * r : 3 * r],
        highs=quantities[3 * r : 4 * r],
        applied=moves[:q],
        steady=moves[q : 2 * q],
        least=moves[2 * q : 3 * q],
        most=moves[3 * q : 4 * q],
    )
    return situation, moves[4 * q :]


@step
def _hand_over(p: Predictor, blend: Blend, leaves: Floats) -> bool:
    """Give the tape each output's estimate, then how far it has to go, or its slope if it integrates."""
    outputs, known = len(p.outputs), True
    for i in blend.used:
        leaves[i] = estimate(p, i)
        if p.outputs[i]["integrates"]:
            leaves[outputs + i] = final_slope(p, i) / p.period
        else:
            leaves[outputs + i] = heading(p, i) - leaves[i]
        known &= math.isfinite(leaves[i] + leaves[outputs + i])
    return known


@step
def _forecast_responses(p: Predictor, ahead: Lookahead, blend: Blend, plan: Plan) -> None:
    changes = blend.scratch[: len(plan.points)]
    for row in plan.forecasts:
        fill(row, 0.0)
    for output in blend.used:
        forecast(p, ahead, output, changes)
        for i in range(len(plan.forecasts)):
            if blend.shares[i, output]:
                add_scaled(plan.forecasts[i], blend.shares[i, output], changes)


@kernel
def advise_on_responses(
    a: Advisor, plan: Plan, p: Predictor, ahead: Lookahead, blend: Blend, x: Floats, y: Floats
) -> None:
    """As `advise`. After the advisor's own columns, `x` has the model's `while`, inputs and measurements."""
    for row in range(len(x)):
        applies, signals = x[row, a.sizes[COLUMNS]], x[row, a.sizes[COLUMNS] + 1 :]
        if not abs(applies) > 0:
            signals = blend.unknown
        follow(p, signals[: len(p.inputs)], signals[len(p.inputs) :], blend.scratch)
        if not take_row(a, x[row], y[row]) or not _hand_over(p, blend, a.v[first_carried(a) :]):
            fill(plan.lagging, math.nan)
            continue
        status = settle(a, y[row])
        if blend.plans and not has_failed(status):
            _forecast_responses(p, ahead, blend, plan)
            if not decide(plan, _situation(a, plan)[0], advice_of(a, y[row]).moves):
                status = NO_SOLUTION
        conclude(a, status, y[row])


@step
def _multiply(product: Floats, left: Floats, right: Floats) -> None:
    for i in range(len(product)):
        fill(product[i], 0.0)
        for k in range(len(product)):
            if left[i, k]:
                add_scaled(product[i], left[i, k], right[k])


@step
def _fastest_rate(model: Linearised, width: int) -> float:
    """Roughly A's largest eigenvalue. Unlike a norm, this doesn't depend on the units of the states."""
    n, largest = model.squares.shape[1], 0.0
    for i in range(n):
        total = 0.0
        for j in range(n):
            total += abs(model.slopes[i * width + j] * model.slopes[j * width + i])
        largest = max(largest, total)
    return math.sqrt(largest)


@step
def _short_step(model: Linearised, width: int, time: float, terms: int) -> None:
    """INTEGRAL = Σ Aᵏ timeᵏ⁺¹/(k + 1)! by Horner's rule, and TRANSITION = I + A · INTEGRAL."""
    A, integral, product = model.squares[TERM], model.squares[INTEGRAL], model.squares[PRODUCT]
    n = len(A)
    for i in range(n):
        copy(A[i], model.slopes[i * width : i * width + n])
        fill(product[i], 0.0)
    for order in range(terms, 0, -1):
        for i in range(n):
            product[i, i] += 1.0
            fill(integral[i], 0.0)
            add_scaled(integral[i], time / order, product[i])
        _multiply(product, A, integral)
    copy_square(model.squares[TRANSITION], product)
    for i in range(n):
        model.squares[TRANSITION, i, i] += 1.0


@step
def _sample_over_a_tick(model: Linearised, width: int, tick: int) -> None:
    """A short step, doubled until it is a tick. That is why a tick is a power of two of samples."""
    time, terms = model.period, 1
    if not model.stepped:
        terms, rate = SERIES_TERMS, _fastest_rate(model, width)
        time = model.period * tick / 4
        while rate * time > 0.25 and time > 1e-15 * model.period:
            time /= 2
    _short_step(model, width, time, terms)
    transition, integral, product = model.squares[TRANSITION], model.squares[INTEGRAL], model.squares[PRODUCT]
    while time < 0.75 * model.period * tick:
        _multiply(product, transition, integral)
        for i in range(len(integral)):
            add_scaled(integral[i], 1.0, product[i])
        _multiply(product, transition, transition)
        copy_square(transition, product)
        time *= 2


@step
def _start_drive(model: Linearised, rate: Floats) -> None:
    """From no change in the states, under a constant rate."""
    fill(model.vectors[STATE], 0.0)
    for i in range(len(rate)):
        model.vectors[DRIVE, i] = dot(model.squares[INTEGRAL, i], rate)


@step
def _drive(model: Linearised) -> None:
    """For one tick."""
    state, following = model.vectors[STATE], model.vectors[NEXT]
    for i in range(len(state)):
        following[i] = model.vectors[DRIVE, i] + dot(model.squares[TRANSITION, i], state)
    copy(state, following)


@step
def _step_responses(model: Linearised, plan: Plan) -> None:
    n, q = model.squares.shape[1], len(plan.lagging)
    width, state, rate = n + q, model.vectors[STATE], model.vectors[RATE]
    _sample_over_a_tick(model, width, plan.tick)
    for j in range(q):
        for i in range(n):
            rate[i] = model.slopes[i * width + n + j]
        _start_drive(model, rate)
        for tick in range(1, plan.steps.shape[2]):
            _drive(model)
            for i in range(len(plan.steps)):
                slopes = model.slopes[(n + i) * width :]
                plan.steps[i, j, tick] = dot(slopes, state) + slopes[n + j]


@step
def _forecast_states(model: Linearised, plan: Plan, rates: Floats) -> None:
    n, tick = len(rates), 0
    width = n + len(plan.lagging)
    _start_drive(model, rates)
    for point in range(len(plan.points)):
        while tick < plan.points[point] and plan.spans[point]:
            _drive(model)
            tick += 1
        for i in range(len(plan.forecasts)):
            plan.forecasts[i, point] = dot(model.slopes[(n + i) * width :], model.vectors[STATE])


@step
def _differs(a: Floats, b: Floats) -> bool:
    differs = False
    for i in range(len(a)):
        differs |= a[i] != b[i]
    return differs


@step
def _plan_on_states(a: Advisor, plan: Plan, model: Linearised, status: int, moves: Floats) -> int:
    situation, rest = _situation(a, plan)
    n = model.squares.shape[1]
    rates, slopes = rest[:n], rest[n : n + len(model.slopes)]
    if first_unknown(rest[: n + len(slopes)]) >= 0:
        return BAD_MODEL
    if _differs(slopes, model.slopes):
        copy(model.slopes, slopes)
        _step_responses(model, plan)
        prepare(plan)
    _forecast_states(model, plan, rates)
    return status if decide(plan, situation, moves) else NO_SOLUTION


@kernel
def advise_on_states(a: Advisor, plan: Plan, model: Linearised, x: Floats, y: Floats) -> None:
    """As `advise`."""
    for row in range(len(x)):
        if not take_row(a, x[row], y[row]):
            fill(plan.lagging, math.nan)
            continue
        status = settle(a, y[row])
        if not has_failed(status):
            status = _plan_on_states(a, plan, model, status, advice_of(a, y[row]).moves)
        conclude(a, status, y[row])
