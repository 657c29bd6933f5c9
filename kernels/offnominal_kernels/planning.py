"""Plans the moves of predictive control from step responses and a forecast, whatever model gave those.

Time is counted in ticks, each a whole number of samples. Every move may change at a few knots, and every
followed quantity is looked at on a few dozen points. Both lie ever further apart. The plan minimises

    Σ span · (weight · error)²  +  Σ (response · size · change)² / block  +  a slight pull to the steady moves

where a move's `size` is its weighted effect one `response` after its dead time. For a single loop, that makes
`response` about the time constant with which an error dies out, whatever the units and the tolerance.
"""

import math
from typing import NamedTuple

from offnominal_kernels import Floats, Ints, kernel, step
from offnominal_kernels.linear import clear, clip, dot, fill
from offnominal_kernels.products import add_lower_product, cholesky
from offnominal_kernels.quadratic import HIGH, LENGTH, LOW, SOFTNESS, Quadratic, nearest

# The rows of `followed`, with a column for each quantity. FIRST_LIMIT is its first row of the limits, or −1.
GIVEN_WEIGHT, HAS_VALUE, FIRST_LIMIT, WEIGHT, FOLLOWED = range(5)
# The rows of `moves`, with a column for each. RATE is the most that it may change in a sample.
RESPONSE, RATE, HOMING, SIZE, MOVES = range(5)
# The rows of `vectors`, with a column for each change.
GRADIENT, START, SOLUTION, ONES, VECTORS = range(5)

LEAST_WEIGHT = 0.5
"""No quantity counts for less than this share of the one that the moves shift by the most tolerances."""
GENTLE, FIRM = 2.0, 40.0
"""What a limit weighs against a value, while it is being regained and while it is being kept."""
HARD = 1e-9
"""The softness of a move's bounds and rates."""
RUNAWAY = 300.0
"""The plan ends where an unstable model's response has grown to this many times its size."""


class Plan(NamedTuple):
    tick: int
    """In samples."""
    hold: int
    """The samples for which a hint stands."""
    kept: float
    """The share of its way that `lagging` has left after a sample."""
    knots: Ints
    """From 0, and with the horizon as the last."""
    points: Ints
    looks: Ints
    """Quantities × moves: when a response is one `response` past its dead time."""
    steps: Floats
    """Quantities × moves × ticks: the step responses."""
    followed: Floats
    moves: Floats
    spans: Floats
    """The root of the time that each point stands for, or 0 beyond the end of the plan."""
    forecasts: Floats
    """Quantities × points: the change to come if the moves stay as they are."""
    errors: Floats
    """Weighted, of each quantity with a value at each point."""
    effects: Floats
    """Changes × errors. The changes are the first move's at each knot, then the second's, and so on."""
    stack: Floats
    """The cost's Cholesky factor L, above the limits' rows times L⁻ᵀ: bounds, rates, then quantities."""
    vectors: Floats
    lagging: Floats
    """The applied moves, as they were about one block ago."""
    limits: Floats
    active: Ints
    duals: Floats
    factor: Floats


class Situation(NamedTuple):
    """Of the followed quantities, then of the moves."""

    now: Floats
    goals: Floats
    """Where they will settle."""
    lows: Floats
    highs: Floats
    applied: Floats
    steady: Floats
    least: Floats
    most: Floats


@step
def _reach(plan: Plan, i: int, j: int) -> float:
    """The largest effect of a move on a quantity until the time to look."""
    largest = 0.0
    for tick in range(plan.looks[i, j] + 1):
        largest = max(largest, abs(plan.steps[i, j, tick]))
    return largest


@step
def _size_moves(plan: Plan, reaches: Floats) -> None:
    """Values add up in a move's size. Limits are seldom in the way together, so each counts by itself."""
    for j in range(len(plan.lagging)):
        square, largest = 0.0, 0.0
        for i in range(len(reaches)):
            effect = plan.followed[WEIGHT, i] * reaches[i, j]
            square += plan.followed[HAS_VALUE, i] * effect * effect
            largest = max(largest, effect)
        size = max(math.sqrt(square), largest)
        plan.moves[SIZE, j] = size if size > 0 else 1.0


@step
def _prominence(plan: Plan, reaches: Floats, i: int) -> float:
    largest = 0.0
    for j in range(len(plan.lagging)):
        largest = max(largest, plan.followed[WEIGHT, i] * reaches[i, j] / plan.moves[SIZE, j])
    return largest


@step
def _weigh(plan: Plan) -> None:
    """Tolerances set the weights, but a loose one must not leave its quantity all but uncontrolled."""
    # The factor is not in use before a solution is sought.
    reaches = plan.factor[: len(plan.steps)]
    for i in range(len(reaches)):
        plan.followed[WEIGHT, i] = plan.followed[GIVEN_WEIGHT, i]
        for j in range(len(plan.lagging)):
            reaches[i, j] = _reach(plan, i, j)
    _size_moves(plan, reaches)
    for i in range(len(reaches)):
        prominence = _prominence(plan, reaches, i)
        if 0 < prominence < LEAST_WEIGHT:
            plan.followed[WEIGHT, i] *= LEAST_WEIGHT / prominence
    _size_moves(plan, reaches)


@step
def _lay_spans(plan: Plan) -> None:
    before, ended = 0, False
    for point in range(len(plan.points)):
        tick = plan.points[point]
        for i in range(len(plan.steps)):
            for j in range(len(plan.lagging)):
                effect = abs(plan.steps[i, j, tick]) * plan.followed[WEIGHT, i]
                ended |= not effect <= RUNAWAY * plan.moves[SIZE, j]
        plan.spans[point] = 0.0 if ended else math.sqrt(tick - before)
        before = tick


@step
def _effect(plan: Plan, i: int, point: int, j: int, knot: int) -> float:
    since = plan.points[point] - plan.knots[knot]
    return float(plan.steps[i, j, since]) if since > 0 and plan.spans[point] else 0.0


@step
def _change_cost(plan: Plan, j: int, knot: int) -> float:
    weight = plan.moves[RESPONSE, j] * plan.moves[SIZE, j]
    block = plan.knots[knot + 1] - plan.knots[knot]
    return float(weight * weight / block)


@step
def _homing_cost(plan: Plan, j: int, knot: int) -> float:
    """Of a move's distance from its steady value, from a knot to the horizon."""
    weight = plan.moves[HOMING, j] * plan.moves[SIZE, j]
    return float(weight * weight * (plan.knots[-1] - plan.knots[knot]))


@step
def _lay_quantities(plan: Plan) -> None:
    """Fill `effects`, and the rows of the quantities' limits."""
    knots, points, changes = len(plan.knots) - 1, len(plan.points), len(plan.effects)
    first_error = 0
    for i in range(len(plan.steps)):
        has_value, first_limit = plan.followed[HAS_VALUE, i], int(plan.followed[FIRST_LIMIT, i])
        for j in range(len(plan.lagging)):
            for knot in range(knots):
                for point in range(points):
                    effect = _effect(plan, i, point, j, knot)
                    if has_value:
                        weight = plan.followed[WEIGHT, i] * plan.spans[point]
                        plan.effects[j * knots + knot, first_error + point] = weight * effect
                    if first_limit >= 0:
                        plan.stack[changes + first_limit + point, j * knots + knot] = effect
        if has_value:
            first_error += points


@step
def _lay_moves(plan: Plan) -> None:
    """Add the moves' own costs, and the rows of their bounds and rates."""
    knots, changes = len(plan.knots) - 1, len(plan.effects)
    for j in range(len(plan.lagging)):
        for knot in range(knots):
            change = j * knots + knot
            plan.stack[change, change] += _change_cost(plan, j, knot)
            plan.stack[2 * changes + change, change] = 1.0
            for earlier in range(j * knots, change + 1):
                plan.stack[change, earlier] += _homing_cost(plan, j, knot)
                plan.stack[changes + change, earlier] = 1.0


@kernel
def prepare(plan: Plan) -> None:
    """All that follows from the step responses alone."""
    changes = len(plan.effects)
    _weigh(plan)
    _lay_spans(plan)
    clear(plan.stack, changes)
    _lay_quantities(plan)
    add_lower_product(plan.stack[:changes], 1.0, plan.effects, plan.effects, len(plan.errors))
    _lay_moves(plan)
    cholesky(plan.stack, plan.vectors[ONES])
    for r in range(len(plan.active)):
        row = plan.stack[changes + r, :changes]
        plan.limits[LENGTH, r] = math.sqrt(dot(row, row))
        plan.limits[SOFTNESS, r] = HARD * dot(row, row)


@step
def _limit_moves(plan: Plan, s: Situation) -> None:
    knots, changes = len(plan.knots) - 1, len(plan.effects)
    for j in range(len(s.applied)):
        down, up = s.least[j] - s.applied[j], s.most[j] - s.applied[j]
        for knot in range(knots):
            bound = j * knots + knot
            plan.limits[LOW, bound] = down
            plan.limits[HIGH, bound] = up
            block = plan.knots[knot] - plan.knots[knot - 1] if knot else plan.knots[1]
            furthest = plan.moves[RATE, j] * block * plan.tick
            # A move that is outside its bounds comes back at once, whatever its rate.
            plan.limits[LOW, changes + bound] = -furthest if knot else min(-furthest, up)
            plan.limits[HIGH, changes + bound] = furthest if knot else max(furthest, down)


@step
def _limit_quantities(plan: Plan, s: Situation) -> None:
    """Gently. A limit that even the steady state breaks is moved to there."""
    for i in range(len(s.now)):
        first = int(plan.followed[FIRST_LIMIT, i])
        if first < 0:
            continue
        for point in range(len(plan.points)):
            r, free = first + point, s.now[i] + plan.forecasts[i, point]
            weight = GENTLE * plan.followed[WEIGHT, i] * plan.spans[point]
            plan.limits[LOW, r] = min(s.lows[i], s.goals[i]) - free
            plan.limits[HIGH, r] = max(s.highs[i], s.goals[i]) - free
            plan.limits[SOFTNESS, r] = 1 / (weight * weight)


@step
def _firm_up(plan: Plan, z: Floats) -> None:
    """Widen the quantities' limits to take in the plan z, and make them firm."""
    changes = len(plan.effects)
    for r in range(2 * changes, len(plan.active)):
        value = dot(plan.stack[changes + r], z)
        plan.limits[LOW, r] = min(plan.limits[LOW, r], value)
        plan.limits[HIGH, r] = max(plan.limits[HIGH, r], value)
        plan.limits[SOFTNESS, r] *= (GENTLE / FIRM) ** 2


@step
def _add_goals(plan: Plan, s: Situation, gradient: Floats) -> None:
    """The slope of the errors' cost and the homing cost, where no move changes."""
    place, knots = 0, len(plan.knots) - 1
    for i in range(len(s.now)):
        if plan.followed[HAS_VALUE, i]:
            for point in range(len(plan.points)):
                error = s.now[i] + plan.forecasts[i, point] - s.goals[i]
                weight = plan.followed[WEIGHT, i] * plan.spans[point]
                plan.errors[place] = weight * error if weight else 0.0
                place += 1
    for j in range(len(s.applied)):
        for knot in range(knots):
            homing = _homing_cost(plan, j, knot) * (s.applied[j] - s.steady[j])
            gradient[j * knots + knot] += homing + dot(plan.effects[j * knots + knot], plan.errors)


@step
def _solve(plan: Plan) -> bool:
    """In the coordinates z = Lᵀ · changes, the cost is the squared distance from −L⁻¹ · gradient."""
    gradient, start = plan.vectors[GRADIENT], plan.vectors[START]
    for k in range(len(start)):
        start[k] = (-gradient[k] - dot(plan.stack[k], start[:k])) / plan.stack[k, k]
    qp = Quadratic(plan.stack[len(start) :], plan.limits, plan.active, plan.duals, plan.factor)
    return nearest(qp, start, plan.vectors[SOLUTION])


@kernel
def decide(plan: Plan, s: Situation, moves: Floats) -> bool:
    """Store the moves to make now. Returns False if there is no sound plan.

    A firm limit would answer a violation that has already happened, or mere noise, with violent moves. So a
    first plan only regains the limits, at the usual pace. The second pursues the values, and may be no worse.
    """
    knots, changes = len(plan.knots) - 1, len(plan.effects)
    gradient, z = plan.vectors[GRADIENT], plan.vectors[SOLUTION]
    fill(gradient, 0.0)
    for j in range(len(moves)):
        # What has been moved within the last block counts as part of the first change.
        lagging = clip(plan.lagging[j], s.least[j], s.most[j]) if plan.kept else math.nan
        behind = 0.0 if math.isnan(lagging) else plan.kept * (s.applied[j] - lagging)
        plan.lagging[j] = s.applied[j] - behind
        gradient[j * knots] = _change_cost(plan, j, 0) * behind
    _limit_moves(plan, s)
    if len(plan.active) > 2 * changes:
        _limit_quantities(plan, s)
        if not _solve(plan):
            return False
        _firm_up(plan, z)
    _add_goals(plan, s, gradient)
    sound = _solve(plan)
    for j in range(len(moves)):
        change = dot(plan.stack[changes + j * knots], z)
        furthest = plan.moves[RATE, j] * plan.hold
        moves[j] = clip(s.applied[j] + clip(change, -furthest, furthest), s.least[j], s.most[j])
        sound &= math.isfinite(change)
    return sound
