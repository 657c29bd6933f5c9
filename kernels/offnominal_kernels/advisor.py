"""An advisor's two problems for each sample: where the plant should settle, and how to move it there."""

import math

from offnominal_kernels import Floats, Ints, kernel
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
from offnominal_kernels.tape import END, FIRST, RESULTS, Code, run

# The sections of the tape.
SETUP, STEADY, LAW = range(3)
# `sizes`.
STATES, MOVES, TARGETS, LAW_ROWS, NEEDS_STEADY = range(5)
# The output `status`.
FINE, UNREACHABLE, SINGULAR, NO_SOLUTION, BAD_MODEL, BAD_BOUNDS = range(6)
# `memory`, which goes on with the last steady state.
SHOWN, HELD, WARM = range(3)

SETTLING = 10
"""The samples for which a better status, or an unreachable target, must last before `status` shows it."""
PREFERRED, INDIFFERENT = 1e-2, 1e-4
"""What a variable's whole range weighs against one tolerance of a target, with and without a preference."""


@kernel
def _advise(
    code: Code, spans: Ints, v: Floats, sizes: Ints, memory: Floats, box: Floats, work: Floats, y: Floats
) -> int:
    """Fill what can be known of one row, whose inputs are in `v`, and return its status."""
    n, q, targets = sizes[STATES], sizes[MOVES], sizes[TARGETS]
    count, at = n + q, spans[SETUP, RESULTS]
    run(code, spans[SETUP, FIRST], spans[SETUP, END], v)
    for j in range(count):
        for k in range(WEIGHT + 1):
            box[k, j] = v[at + k * count + j]
        if not (box[LOW, j] <= box[HIGH, j] and 0 < box[SCALE, j] < math.inf):
            return BAD_BOUNDS

    # The last solution only shortens the search. Should it mislead, the search starts again from the plant.
    outcome = UNDEFINED
    for attempt in range(0 if memory[WARM] == memory[WARM] else 1, 2):
        for j in range(count):
            v[j] = box[ANCHOR, j] if attempt else memory[WARM + j]
        outcome = solve(code, spans[STEADY], v, n, count, targets, box, work)
        if outcome == SOLVED:
            break
    for j in range(count):
        memory[WARM + j] = v[j] if outcome == SOLVED else math.nan
    settled = outcome <= INFEASIBLE
    if outcome == ILL_CONDITIONED:
        return SINGULAR
    if not settled and sizes[NEEDS_STEADY]:
        return BAD_MODEL if outcome == UNDEFINED else NO_SOLUTION

    reachable = outcome == SOLVED
    for i in range(targets if settled else 0):
        error = v[spans[STEADY, RESULTS] + n + i]
        y[3 * q + i] = error * v[at + (WEIGHT + 1) * count + i]
        reachable &= abs(error) <= 1
    y[3 * q + targets] = reachable
    for j in range(q if settled else 0):
        y[q + j] = v[n + j]
        pull = 0.0 if reachable else box[PULL, n + j]
        at_high, at_low = v[n + j] == box[HIGH, n + j], v[n + j] == box[LOW, n + j]
        y[2 * q + j] = 1.0 if pull > PREFERRED and at_high else -1.0 if pull < -PREFERRED and at_low else 0.0

    for j in range(count):
        v[count + j] = v[j] if settled else box[ANCHOR, j]
    for j in range(q):
        for k in range(WEIGHT + 1):
            box[k, j] = box[k, n + j]
        if box[WEIGHT, j] != PREFERRED:
            box[ANCHOR, j] = v[count + n + j]
        v[j] = v[count + n + j]
    if sizes[LAW_ROWS]:
        # A literal zero would have numba compile the solver a second time.
        outcome = solve(code, spans[LAW], v, 0 * n, q, sizes[LAW_ROWS], box, work)
        if outcome != SOLVED:
            return (
                SINGULAR if outcome == ILL_CONDITIONED else BAD_MODEL if outcome == UNDEFINED else NO_SOLUTION
            )
    for j in range(q):
        y[j] = v[j]
    return FINE if reachable else UNREACHABLE


@kernel
def advise(
    code: Code,
    spans: Ints,
    v: Floats,
    sizes: Ints,
    memory: Floats,
    box: Floats,
    work: Floats,
    x: Floats,
    y: Floats,
) -> None:
    """For each row of `x`, store [moves, steady moves, binding bounds, shortfalls, reachable, status] in `y`.

    `v` begins with the variables of a problem, then the steady states and moves, then the row of `x`.
    SETUP gives the caller's rows of `box` for the states and moves, then each target's tolerance.
    """
    first, last = 2 * (sizes[STATES] + sizes[MOVES]), y.shape[1] - 1
    for row in range(x.shape[0]):
        known = True
        for j in range(x.shape[1]):
            v[first + j] = x[row, j]
            known &= x[row, j] == x[row, j]
        for j in range(last + 1):
            y[row, j] = math.nan
        if not known:
            continue
        status = _advise(code, spans, v, sizes, memory, box, work, y[row])
        # Each change of status is an event, so a plant on the edge of a bound must not make it flicker.
        memory[HELD] = 0.0 if status == memory[SHOWN] else memory[HELD] + 1
        if memory[HELD] >= SETTLING or (status > UNREACHABLE and memory[SHOWN] <= UNREACHABLE):
            memory[SHOWN], memory[HELD] = status, 0.0
        for j in range(last if memory[SHOWN] > UNREACHABLE else 0):
            y[row, j] = math.nan
        y[row, last] = memory[SHOWN]
