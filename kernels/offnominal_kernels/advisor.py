"""An advisor's two problems for each sample: where the plant should settle, and how to move it there.

The first problem's variables are the states, the moves, and a slack for each target that has limits.
The tape's memory begins with the variables that a search is trying, then their steady values, then the row
of `x`, then what the advisor carries from sample to sample.
"""

import math
from typing import NamedTuple

from offnominal_kernels import Floats, Ints, kernel, step
from offnominal_kernels.least_squares import (
    ANCHOR,
    HIGH,
    ILL_CONDITIONED,
    INFEASIBLE,
    LOW,
    PULL,
    SCALE,
    SOLVED,
    UNDEFINED,
    WEIGHT,
    solve,
)
from offnominal_kernels.linear import copy, fill, first_unknown
from offnominal_kernels.tape import RESULTS, Code, Program, evaluate

# The sections of the tape.
SETUP, STEADY, LAW, CORRECT, NOW = range(5)
# `sizes`, which goes on with the misfit behind each shortfall, and the variable behind each flag of a limit.
STEERED, STATES, MOVES, VARIABLES, MISFITS, TARGETS, LAW_ROWS, NEEDS_STEADY = range(8)
NEEDED, COLUMNS, CORRECTIONS, SIZES = range(8, 12)
# The output `status`.
FINE, UNREACHABLE, SINGULAR, NO_SOLUTION, BAD_MODEL, BAD_BOUNDS, HUNTING = range(7)
# `memory`, which goes on with the last steady values of the steered states and the moves.
SHOWN, HELD, WARM = range(3)
# A move's row of `swings`.
SIDE, CROSSINGS, SINCE, APPLIED, SWING = range(5)

SETTLING = 10
"""The samples for which a better status, or an unreachable target, must last before `status` shows it."""
PREFERRED, INDIFFERENT = 1e-2, 1e-4
"""What a variable's whole range weighs against one tolerance of a target, with and without a preference."""
NEAR_BOUND, LONGEST_CROSSING, HUNTING_CROSSINGS = 0.1, 20, 8
"""A move hunts once it has gone from near one bound to near the other so often in a row, each time within so
many samples, with the plant following it."""


class Advisor(NamedTuple):
    code: Code
    spans: Ints
    v: Floats
    sizes: Ints
    memory: Floats
    swings: Floats
    carried: Floats
    """The corrections that keep it free of offset, then the last estimates of the corrected states."""
    box: Floats
    work: Floats


class Setup(NamedTuple):
    """The results of the section SETUP."""

    boxes: Floats
    """The solver's rows LOW to WEIGHT, one after another."""
    units: Floats
    """For each misfit, what it is in the target's own unit."""
    allowed: Floats
    """And how large it may be."""
    applied: Floats
    """The moves that are in force."""


class Advice(NamedTuple):
    """One row of the outputs."""

    moves: Floats
    steady: Floats
    binding: Floats
    shortfalls: Floats
    limits: Floats
    reachable: Floats
    """A single value. The status follows it."""


@step
def tape_of(a: Advisor) -> Program:
    return Program(a.code, a.spans, a.v)


@step
def setup_of(a: Advisor) -> Setup:
    boxes = a.spans[SETUP, RESULTS]
    units = boxes + (WEIGHT + 1) * a.sizes[VARIABLES]
    allowed = units + a.sizes[MISFITS]
    applied = allowed + a.sizes[MISFITS]
    end = applied + a.sizes[MOVES]
    return Setup(a.v[boxes:units], a.v[units:allowed], a.v[allowed:applied], a.v[applied:end])


@step
def advice_of(a: Advisor, y: Floats) -> Advice:
    q = a.sizes[MOVES]
    limits = 3 * q + a.sizes[TARGETS]
    return Advice(y[:q], y[q : 2 * q], y[2 * q : 3 * q], y[3 * q : limits], y[limits:-2], y[-2:-1])


@step
def first_carried(a: Advisor) -> int:
    """Its place in the tape's memory."""
    return int(2 * a.sizes[VARIABLES] + a.sizes[COLUMNS])


@step
def has_failed(status: float) -> bool:
    return SINGULAR <= status <= BAD_BOUNDS


@step
def _failure(outcome: int) -> int:
    if outcome == ILL_CONDITIONED:
        return SINGULAR
    return BAD_MODEL if outcome == UNDEFINED else NO_SOLUTION


@kernel
def take_row(a: Advisor, x: Floats, y: Floats) -> bool:
    """Hand a row to the tape and update the corrections. Returns whether all that it needs is known."""
    fill(y, math.nan)
    copy(a.v[2 * a.sizes[VARIABLES] :], x[: a.sizes[COLUMNS]])
    corrections = a.sizes[CORRECTIONS]
    if first_unknown(x[: a.sizes[NEEDED]]) >= 0:
        fill(a.carried[corrections:], math.nan)
        return False
    if corrections:
        copy(a.v[first_carried(a) :], a.carried)
        evaluate(tape_of(a), CORRECT)
        updated = a.v[a.spans[CORRECT, RESULTS] :]
        for i in range(len(a.carried)):
            if math.isfinite(updated[i]):
                a.carried[i] = updated[i]
        copy(a.v[first_carried(a) :], a.carried)
    return True


@step
def _fill_box(a: Advisor) -> bool:
    """Returns whether the bounds make sense."""
    evaluate(tape_of(a), SETUP)
    count, boxes = a.sizes[VARIABLES], setup_of(a).boxes
    for part in range(WEIGHT + 1):
        copy(a.box[part], boxes[part * count : (part + 1) * count])
    sound = True
    for j in range(count):
        sound &= a.box[LOW, j] <= a.box[HIGH, j] and 0 < a.box[SCALE, j] < math.inf
    return sound


@step
def _search(a: Advisor) -> int:
    """The last solution only shortens the search. Should it mislead, it starts again from the plant."""
    steered, n, count = a.sizes[STEERED], a.sizes[STATES], a.sizes[VARIABLES]
    last_states, last_moves = a.memory[WARM : WARM + steered], a.memory[WARM + steered :]
    warm = not math.isnan(a.memory[WARM])
    while True:
        copy(a.v, a.box[ANCHOR, :count])
        if warm:
            copy(a.v, last_states)
            copy(a.v[n:], last_moves)
        outcome = solve(a.code, a.spans[STEADY], a.v, n, count, a.sizes[MISFITS], a.box, a.work)
        if outcome == SOLVED or not warm:
            break
        warm = False
    if outcome == SOLVED:
        copy(last_states, a.v[:steered])
        copy(last_moves, a.v[n : n + len(last_moves)])
    else:
        fill(a.memory[WARM:], math.nan)
    return outcome


@step
def _side(a: Advisor, variable: int) -> float:
    """−1 or 1 if the search has left a variable at its low or high bound."""
    if a.v[variable] == a.box[HIGH, variable]:
        return 1.0
    return -1.0 if a.v[variable] == a.box[LOW, variable] else 0.0


@step
def _publish_steady(a: Advisor, solved: bool, advice: Advice) -> bool:
    """Returns whether the targets can be reached."""
    n, setup = a.sizes[STATES], setup_of(a)
    misfits = a.v[a.spans[STEADY, RESULTS] + n :]
    reachable = solved
    for i in range(a.sizes[MISFITS]):
        reachable &= abs(misfits[i]) <= setup.allowed[i]
    for target in range(len(advice.shortfalls)):
        i = a.sizes[SIZES + target]
        advice.shortfalls[target] = misfits[i] * setup.units[i]
    for limit in range(len(advice.limits)):
        advice.limits[limit] = _side(a, a.sizes[SIZES + len(advice.shortfalls) + limit])
    for j in range(len(advice.steady)):
        advice.steady[j] = a.v[n + j]
        side = _side(a, n + j)
        if a.box[LOW, n + j] == a.box[HIGH, n + j]:
            # A move that is held is in the way whichever way it is pulled.
            side = math.copysign(1.0, a.box[PULL, n + j])
        in_the_way = not reachable and side * a.box[PULL, n + j] > PREFERRED
        advice.binding[j] = side if in_the_way else 0.0
    return reachable


@kernel
def settle(a: Advisor, y: Floats) -> int:
    """Find the steady state, publish what follows from it, and return the status."""
    if not _fill_box(a):
        return BAD_BOUNDS
    outcome = _search(a)
    settled = outcome in (SOLVED, INFEASIBLE)
    if outcome == ILL_CONDITIONED or (not settled and a.sizes[NEEDS_STEADY]):
        return _failure(outcome)
    advice, count = advice_of(a, y), a.sizes[VARIABLES]
    reachable = False
    if settled:
        reachable = _publish_steady(a, outcome == SOLVED, advice)
        copy(a.v[count:], a.v[:count])
    else:
        copy(a.v[count:], a.box[ANCHOR, :count])
    advice.reachable[0] = reachable
    copy(advice.moves, advice.steady)
    return FINE if reachable else UNREACHABLE


@step
def _apply_law(a: Advisor, moves: Floats) -> int:
    """Bring the law's misfits to zero, starting from the steady moves. Returns the solver's outcome."""
    n, q = a.sizes[STATES], a.sizes[MOVES]
    steady = a.v[a.sizes[VARIABLES] + n :]
    for j in range(q):
        for part in range(WEIGHT + 1):
            a.box[part, j] = a.box[part, n + j]
        if a.box[WEIGHT, j] != PREFERRED:
            a.box[ANCHOR, j] = steady[j]
        a.v[j] = steady[j]
    # A literal zero would have numba compile the solver a second time.
    no_states = n - n
    outcome = solve(a.code, a.spans[LAW], a.v, no_states, q, a.sizes[LAW_ROWS], a.box, a.work)
    copy(moves, a.v[:q])
    return outcome


@step
def _hunts(swing: Floats, move: float, applied: float, low: float, high: float) -> bool:
    swing[SINCE] += 1
    if swing[SINCE] > LONGEST_CROSSING:
        swing[CROSSINGS] = 0.0
    near, side = NEAR_BOUND * (high - low), swing[SIDE]
    if move > high - near:
        side = 1.0
    elif move < low + near:
        side = -1.0
    if side != swing[SIDE]:
        swing[CROSSINGS] = swing[CROSSINGS] + 1 if applied != swing[APPLIED] else 0.0
        swing[SIDE] = side
        swing[SINCE] = 0.0
        swing[APPLIED] = applied
    return bool(swing[CROSSINGS] >= HUNTING_CROSSINGS)


@kernel
def conclude(a: Advisor, status: int, y: Floats) -> None:
    """Publish the status. Each change of it is an event, so it must not flicker on the edge of a bound."""
    if has_failed(status):
        fill(a.carried[: a.sizes[CORRECTIONS]], 0.0)
    else:
        setup, n = setup_of(a), a.sizes[STATES]
        lows, highs = (
            setup.boxes[LOW * a.sizes[VARIABLES] + n :],
            setup.boxes[HIGH * a.sizes[VARIABLES] + n :],
        )
        for j in range(a.sizes[MOVES]):
            if _hunts(a.swings[j], y[j], setup.applied[j], lows[j], highs[j]):
                status = HUNTING
    memory = a.memory
    memory[HELD] = 0.0 if status == memory[SHOWN] else memory[HELD] + 1
    if memory[HELD] >= SETTLING or (has_failed(status) and not has_failed(memory[SHOWN])):
        memory[SHOWN] = status
        memory[HELD] = 0.0
    if has_failed(memory[SHOWN]):
        fill(y, math.nan)
    y[-1] = memory[SHOWN]


@kernel
def advise(
    code: Code,
    spans: Ints,
    v: Floats,
    sizes: Ints,
    memory: Floats,
    swings: Floats,
    carried: Floats,
    box: Floats,
    work: Floats,
    x: Floats,
    y: Floats,
) -> None:
    """For each row of `x`, store an `Advice` and the status in `y`. With no law, the moves are steady."""
    a = Advisor(code, spans, v, sizes, memory, swings, carried, box, work)
    for row in range(len(x)):
        if not take_row(a, x[row], y[row]):
            continue
        status = settle(a, y[row])
        if sizes[LAW_ROWS] and not has_failed(status):
            outcome = _apply_law(a, advice_of(a, y[row]).moves)
            if outcome != SOLVED:
                status = _failure(outcome)
        conclude(a, status, y[row])
