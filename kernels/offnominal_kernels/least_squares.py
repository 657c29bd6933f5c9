"""Bounded least squares, linear and nonlinear, for the few variables of an advisor."""

import math

from offnominal_kernels import Floats, Ints, kernel
from offnominal_kernels.tape import END, FIRST, RESULTS, Code, run

# The rows of `box`, which has a column for each variable. The caller fills those up to WEIGHT.
LOW, HIGH, SCALE, ANCHOR, WEIGHT, LEAST, MOST, STEP, SIDE, TRIAL, PULL, BEFORE = range(12)
SOLVED, INFEASIBLE, ILL_CONDITIONED, UNDEFINED, UNSETTLED = range(5)

FIRM = 1e4
"""How much more an equation weighs than the steepest target."""
COLLINEAR = 1e-4
"""A target that differs from a blend of the others by less than this part of itself is not independent."""
FEEBLE = 1e-3
"""A target that the variables' whole range moves by fewer tolerances than this is out of their hands."""


@kernel
def _bounded(A: Floats, Q: Floats, R: Floats, rows: int, count: int, box: Floats) -> None:
    """Minimise |Σ STEP[j] A[j] − A[count]| for LEAST ≤ STEP ≤ MOST, which must admit zero.

    The active-set method of Stark and Parker (1995), with A stored by columns and of full rank. SIDE gets −1
    or 1 for a variable at a bound, and PULL the slope with which the misfit would fall if it could rise.
    Gram–Schmidt rather than normal equations, because the weights of the rows span ten powers of ten.
    """
    for j in range(count):
        box[STEP, j] = box[PULL, j] = 0.0
        box[SIDE, j] = -1.0 if box[LEAST, j] == 0 else 1.0 if box[MOST, j] == 0 else 0.0
    for _ in range(5 * count + 5):
        for j in range(count + 1):
            for i in range(rows):
                Q[j, i] = A[j, i]
        for j in range(count):
            for i in range(rows if box[SIDE, j] else 0):
                Q[count, i] -= A[j, i] * box[STEP, j]
        for j in range(count):
            if box[SIDE, j]:
                continue
            square = 0.0
            for i in range(rows):
                square += Q[j, i] * Q[j, i]
            for k in range(count + 1):
                if k > j or (k < j and box[SIDE, k]):
                    total = 0.0
                    for i in range(rows):
                        total += Q[j, i] * Q[k, i]
                    R[j, k] = total = total / square
                    for i in range(rows):
                        Q[k, i] -= total * Q[j, i]
        share, blocking = 1.0, -1
        for j in range(count - 1, -1, -1):
            if box[SIDE, j]:
                continue
            total = R[j, count]
            for k in range(j + 1, count):
                if not box[SIDE, k]:
                    total -= R[j, k] * box[TRIAL, k]
            box[TRIAL, j], allowed = total, min(max(total, box[LEAST, j]), box[MOST, j])
            if allowed != total and (allowed - box[STEP, j]) / (total - box[STEP, j]) <= share:
                share, blocking = (allowed - box[STEP, j]) / (total - box[STEP, j]), j
        for j in range(count):
            if not box[SIDE, j]:
                total = box[STEP, j] + share * (box[TRIAL, j] - box[STEP, j])
                box[STEP, j] = min(max(total, box[LEAST, j]), box[MOST, j])
        if blocking >= 0:
            below = box[TRIAL, blocking] < box[LEAST, blocking]
            box[SIDE, blocking] = -1.0 if below else 1.0
            box[STEP, blocking] = box[LEAST, blocking] if below else box[MOST, blocking]
            continue
        best, freed = 1e-10, -1
        for j in range(count):
            total, square = 0.0, 0.0
            for i in range(rows if box[SIDE, j] else 0):
                total += Q[j, i] * Q[count, i]
                square += Q[j, i] * Q[j, i]
            box[PULL, j] = total
            if box[SIDE, j] and box[LEAST, j] < box[MOST, j] and -box[SIDE, j] * total > best * square:
                best, freed = -box[SIDE, j] * total / square, j
        if freed < 0:
            return
        box[SIDE, freed] = 0.0


@kernel
def _independent(A: Floats, Q: Floats, equations: int, rows: int, count: int) -> int:
    """How many of the targets the variables can move independently while the equations hold."""
    found = 0
    for i in range(rows):
        for j in range(count):
            Q[j, i] = A[j, i]
        whole = square = 0.0
        for k in range(i + 1):
            square = total = 0.0
            for j in range(count):
                square += Q[j, i] * Q[j, i]
                total += Q[j, i] * Q[j, k]
            if k == (0 if i < equations else equations):
                whole = square
            for j in range(count if k < i else 0):
                Q[j, i] -= total * Q[j, k]
        counts = square > (1e-24 * whole if i < equations else max(COLLINEAR**2 * whole, FEEBLE**2))
        found += counts and i >= equations
        for j in range(count):
            Q[j, i] = Q[j, i] / math.sqrt(square) if counts else 0.0
    return found


@kernel
def solve(
    code: Code, span: Ints, v: Floats, states: int, count: int, targets: int, box: Floats, work: Floats
) -> int:
    """Move v[:count] within its bounds so that the equations hold and the targets are nearest.

    The section `span` of the tape gives one equation for each of the first `states` variables, then the
    targets' errors in tolerances, then the Jacobian of both. Where that leaves a choice, each variable goes
    towards its ANCHOR, with a small WEIGHT per SCALE. Gauss–Newton, so a linear problem takes one step.
    """
    A, Q, R = work[0], work[1], work[2]
    rows, at, radius, retreats = states + targets, span[RESULTS], 1.0, 0
    for j in range(count):
        v[j], box[BEFORE, j] = min(max(v[j], box[LOW, j]), box[HIGH, j]), 0.0
    for iteration in range(100):
        run(code, span[FIRST], span[END], v)
        total = 0.0
        for i in range(rows * (count + 1)):
            total += abs(v[at + i])
        if not total < 1e100:
            retreats += 1
            if iteration == 0 or retreats > 30:
                return UNDEFINED
            for j in range(count):
                box[BEFORE, j] /= 2
                v[j] -= box[BEFORE, j]
            continue

        steepest, unbalanced = 1.0, 0.0
        for i in range(rows - 1, -1, -1):
            size = 0.0
            for j in range(count):
                A[j, i] = v[at + rows + i * count + j] * max(box[SCALE, j], abs(v[j]) * (j < states))
                size = max(size, abs(A[j, i]))
            A[count, i] = -v[at + i]
            if i >= states:
                steepest = max(steepest, size)
            else:
                unbalanced = max(unbalanced, abs(v[at + i]) / (size + 1e-300))
                for j in range(count + 1 if size else 0):
                    A[j, i] *= FIRM * steepest / size
        for j in range(count):
            scale = max(box[SCALE, j], abs(v[j]) * (j < states))
            for k in range(count):
                A[k, rows + j] = box[WEIGHT, j] if k == j else 0.0
            A[count, rows + j] = box[WEIGHT, j] * (box[ANCHOR, j] - v[j]) / scale
            reach = math.inf if j < states else radius
            box[LEAST, j] = max((box[LOW, j] - v[j]) / scale, -reach)
            box[MOST, j] = min((box[HIGH, j] - v[j]) / scale, reach)
        _bounded(A, Q, R, rows + count, count, box)

        longest, furthest, turn = 0.0, 0.5, 0.0
        for j in range(count):
            longest = max(longest, abs(box[STEP, j]))
            if j < states:
                furthest = max(furthest, abs(box[STEP, j]))
            else:
                turn += box[STEP, j] * box[BEFORE, j] / box[SCALE, j]
        for j in range(count):
            scale = max(box[SCALE, j], abs(v[j]) * (j < states))
            box[BEFORE, j] = box[STEP, j] * scale * 0.5 / furthest
            v[j] += box[BEFORE, j]
            if v[j] < box[LOW, j] + 1e-12 * scale:
                v[j] = box[LOW, j]
            elif v[j] > box[HIGH, j] - 1e-12 * scale:
                v[j] = box[HIGH, j]
        if longest < 1e-6:
            if _independent(A, Q, states, rows, count) < min(targets, count - states):
                return ILL_CONDITIONED
            return INFEASIBLE if unbalanced > 1e-4 else SOLVED
        # Steps that swing to and fro, as around the peak of a yield, are cut shorter and shorter.
        if turn < 0 and iteration > 2:
            radius = min(radius, longest) / 2
    return UNSETTLED
