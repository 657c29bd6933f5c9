"""Bounded nonlinear least squares, for the few variables of an advisor."""

import math
from typing import NamedTuple

from offnominal_kernels import Floats, Ints, kernel, step
from offnominal_kernels.active_set import Linear, minimise
from offnominal_kernels.linear import add_scaled, clip, dot, fill, scale
from offnominal_kernels.tape import END, FIRST, RESULTS, Code, run

# The rows of `box`, which has a column for each variable. The caller fills those up to WEIGHT.
LOW, HIGH, SCALE, ANCHOR, WEIGHT, LEAST, MOST, STEP, SIDE, TRIAL, PULL, BEFORE = range(12)
# The square matrices of `work`.
COLUMNS, ORTHOGONAL, TRIANGULAR = range(3)
SOLVED, INFEASIBLE, ILL_CONDITIONED, UNDEFINED, UNSETTLED = range(5)

FIRM = 1e4
"""How much more an equation weighs than the steepest target."""
COLLINEAR = 1e-4
"""A target that differs from a blend of the others by less than this part of itself is not independent."""
FEEBLE = 1e-3
"""A target that the variables' whole range moves by fewer tolerances than this is out of their hands."""


class Problem(NamedTuple):
    x: Floats
    """The states, and then the moves."""
    states: int
    residuals: Floats
    """An equation for each state, and then the targets' errors in tolerances."""
    jacobian: Floats
    """Row after row."""
    low: Floats
    high: Floats
    scale: Floats
    anchor: Floats
    weight: Floats
    last_step: Floats


@step
def _unit(p: Problem, j: int) -> float:
    """In which a variable's steps are counted."""
    return float(max(p.scale[j], abs(p.x[j])) if j < p.states else p.scale[j])


@step
def _defined(p: Problem) -> bool:
    total = 0.0
    for value in p.residuals:
        total += abs(value)
    for value in p.jacobian:
        total += abs(value)
    return total < 1e100


@step
def _linearise(p: Problem, A: Floats) -> float:
    """Fill in the targets' rows and then the equations', which outweigh them. Returns the worst imbalance."""
    count = len(p.x)
    steepest, unbalanced = 1.0, 0.0
    for i in range(len(p.residuals) - 1, -1, -1):
        size = 0.0
        for j in range(count):
            A[j, i] = p.jacobian[i * count + j] * _unit(p, j)
            size = max(size, abs(A[j, i]))
        A[count, i] = -p.residuals[i]
        if i >= p.states:
            steepest = max(steepest, size)
            continue
        unbalanced = max(unbalanced, abs(p.residuals[i]) / (size + 1e-300))
        if size > 0:
            for j in range(count + 1):
                A[j, i] *= FIRM * steepest / size
    return unbalanced


@step
def _anchor_and_bound(p: Problem, linear: Linear, radius: float) -> None:
    """Add a row for each variable that draws it to its anchor, and bound the step: a move's by `radius`."""
    count, first = len(p.x), len(p.residuals)
    for j in range(count):
        unit = _unit(p, j)
        for k in range(count):
            linear.A[k, first + j] = p.weight[j] if k == j else 0.0
        linear.A[count, first + j] = p.weight[j] * (p.anchor[j] - p.x[j]) / unit
        reach = math.inf if j < p.states else radius
        linear.least[j] = max((p.low[j] - p.x[j]) / unit, -reach)
        linear.most[j] = min((p.high[j] - p.x[j]) / unit, reach)


@step
def _move(p: Problem, steps: Floats) -> tuple[float, bool]:
    """Take the steps, shortened so that no state goes further than half its unit.

    Returns the longest as it was, and whether the moves have turned back.
    """
    longest, furthest, turn = 0.0, 0.5, 0.0
    for j in range(len(steps)):
        longest = max(longest, abs(steps[j]))
        if j < p.states:
            furthest = max(furthest, abs(steps[j]))
        else:
            turn += steps[j] * p.last_step[j] / p.scale[j]
    for j in range(len(steps)):
        unit = _unit(p, j)
        p.last_step[j] = steps[j] * unit * 0.5 / furthest
        p.x[j] += p.last_step[j]
        if p.x[j] < p.low[j] + 1e-12 * unit:
            p.x[j] = p.low[j]
        elif p.x[j] > p.high[j] - 1e-12 * unit:
            p.x[j] = p.high[j]
    return longest, turn < 0


@step
def _independent(p: Problem, A: Floats, Q: Floats) -> int:
    """How many of the targets the variables can move independently while the equations hold.

    Gram–Schmidt on the problem's rows. A target is judged against what the equations leave of it.
    """
    count, found = len(p.x), 0
    for i in range(len(p.residuals)):
        row, is_target = Q[:count, i], i >= p.states
        for j in range(count):
            row[j] = A[j, i]
        whole = dot(row, row)
        for k in range(i):
            add_scaled(row, -dot(Q[:, k], row), Q[:count, k])
            if k == p.states - 1:
                whole = dot(row, row)
        square = dot(row, row)
        least = max(COLLINEAR**2 * whole, FEEBLE**2) if is_target else 1e-24 * whole
        if square > least:
            scale(row, 1 / math.sqrt(square))
            found += is_target
        else:
            fill(row, 0.0)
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
    rows, results = states + targets, v[span[RESULTS] :]
    p = Problem(
        x=v[:count],
        states=states,
        residuals=results[:rows],
        jacobian=results[rows : rows + rows * count],
        low=box[LOW],
        high=box[HIGH],
        scale=box[SCALE],
        anchor=box[ANCHOR],
        weight=box[WEIGHT],
        last_step=box[BEFORE, :count],
    )
    linear = Linear(
        A=work[COLUMNS],
        rows=rows + count,
        least=box[LEAST],
        most=box[MOST],
        x=box[STEP, :count],
        side=box[SIDE],
        pull=box[PULL],
        trial=box[TRIAL],
        Q=work[ORTHOGONAL],
        R=work[TRIANGULAR],
    )
    for j in range(count):
        p.x[j] = clip(p.x[j], p.low[j], p.high[j])
    fill(p.last_step, 0.0)
    radius, retreats = 1.0, 0
    for iteration in range(100):
        run(code, span[FIRST], span[END], v)
        if not _defined(p):
            retreats += 1
            if iteration == 0 or retreats > 30:
                return UNDEFINED
            scale(p.last_step, 0.5)
            add_scaled(p.x, -1.0, p.last_step)
            continue
        unbalanced = _linearise(p, linear.A)
        _anchor_and_bound(p, linear, radius)
        minimise(linear)
        longest, turned = _move(p, linear.x)
        if longest < 1e-6:
            if _independent(p, linear.A, linear.Q) < min(targets, count - states):
                return ILL_CONDITIONED
            return INFEASIBLE if unbalanced > 1e-4 else SOLVED
        # Steps that swing to and fro, as around the peak of a yield, are cut shorter and shorter.
        if turned and iteration > 2:
            radius = min(radius, longest) / 2
    return UNSETTLED
