"""Control charts: Page's CUSUM, the EWMA, Shewhart's, and the rules of Estévez-Reyes (1995, §6.1.2).

Each method takes one point z, in units of the scale from the centre, and returns its upper statistic, its
lower statistic, and what it shows.
"""

import math

from offnominal_kernels import Floats, kernel, spans, step
from offnominal_kernels.scores import clipped, side_of, summed

HUGE = 1e12

CUSUM, EWMA, SHEWHART, AVERAGE, DIFFERENCE, RANGE, RISING = range(7)
# The entries of a chart's design. DIRECTION is +1 or −1 if only that side is a fault, and otherwise 0.
METHOD, CENTRE, SCALE, LIMIT, CEILING, SLACK, CLIP, SPAN_CLIP, WEIGHT, DIRECTION, WINDOW, MAX_GAP = range(12)
# The entries of its state. TOTAL, GOOD and FILLED gather a window; the last few moves follow from RECENT on.
GAP, TOTAL, GOOD, FILLED, POINTS, UPPER, LOWER, MEMORY, SHOWN, SIDE, RECENT = range(11)
SCORE_OUT, FAULT_OUT, SIDE_OUT, STATISTIC_OUT = range(4)

Statistics = tuple[float, float, float]


@step
def _cusum(design: Floats, state: Floats, z: float) -> Statistics:
    up = down = 0.0
    if design[DIRECTION] >= 0:
        up = summed(state[UPPER], z, design[SLACK], design[CEILING])
    if design[DIRECTION] <= 0:
        down = summed(state[LOWER], -z, design[SLACK], design[CEILING])
    return up, down, up if up >= down else -down


@step
def _ewma(design: Floats, state: Floats, z: float) -> Statistics:
    weight = design[WEIGHT]
    spread = math.sqrt(weight / (2 - weight))
    average = clipped(state[MEMORY] + weight * (z - state[MEMORY]), design[CEILING] * spread)
    state[MEMORY] = average
    return average / spread, -average / spread, average


@step
def _difference(state: Floats, z: float) -> Statistics:
    change = z - state[MEMORY] if state[POINTS] > 1 else 0.0
    state[MEMORY] = z
    return change, -change, change


@step
def _least_of_the_run(state: Floats, move: float) -> tuple[float, float]:
    """A rule that asks for several moves one way in succession is decided by the smallest of them."""
    recent = state[RECENT:]
    recent[int(state[POINTS]) % len(recent)] = move
    up = down = HUGE
    for earlier in recent:
        up = min(up, earlier)
        down = min(down, -earlier)
    return up, down


@step
def _average(design: Floats, state: Floats, z: float) -> Statistics:
    move = z - state[MEMORY]
    state[MEMORY] += clipped(move, design[CEILING]) / (state[POINTS] + 1)
    up, down = _least_of_the_run(state, move)
    return up, down, state[MEMORY]


@step
def _statistics(design: Floats, state: Floats, z: float) -> Statistics:
    method = design[METHOD]
    if method == CUSUM:
        return _cusum(design, state, z)
    if method == EWMA:
        return _ewma(design, state, z)
    if method == DIFFERENCE:
        return _difference(state, z)
    if method == AVERAGE:
        return _average(design, state, z)
    if method == RANGE:
        up, down = _least_of_the_run(state, z)
        return up, down, z
    return z, -z, z


@step
def _take_point(design: Floats, state: Floats, z: float) -> None:
    z = clipped(z, design[CLIP])
    state[POINTS] += 1
    up, down, shown = _statistics(design, state, z)
    state[UPPER] = max(up, 0.0) if design[DIRECTION] >= 0 else 0.0
    state[LOWER] = max(down, 0.0) if design[DIRECTION] <= 0 else 0.0
    state[SHOWN] = shown

    may_begin = True
    if design[METHOD] == RISING:
        may_begin = state[POINTS] > 1 and z > state[MEMORY]
        state[MEMORY] = z
    if may_begin or state[SIDE]:
        state[SIDE] = side_of(state[UPPER] / design[LIMIT], state[LOWER] / design[LIMIT], state[SIDE])


@step
def _take_sample(design: Floats, state: Floats, z: float) -> None:
    """Gather samples into points, each the mean of a window. A long gap starts the chart again."""
    if z == z:
        state[TOTAL] += z
        state[GOOD] += 1
        state[GAP] = 0.0
    else:
        state[GAP] += 1
    state[FILLED] += 1
    if state[GAP] > design[MAX_GAP]:
        state[TOTAL:] = 0.0
    elif state[FILLED] >= design[WINDOW] and 2 * state[GOOD] >= design[WINDOW]:
        _take_point(design, state, state[TOTAL] / state[GOOD])
        state[TOTAL] = state[GOOD] = state[FILLED] = 0.0


@step
def _publish(design: Floats, state: Floats, span_score: float, span_side: float, out: Floats) -> None:
    side = state[SIDE] or span_side
    if side and design[SCALE] < 0:
        side = -side
    about = 0.0 if design[METHOD] in (CUSUM, DIFFERENCE, RANGE) else design[CENTRE]
    out[SCORE_OUT] = max(state[UPPER] / design[LIMIT], state[LOWER] / design[LIMIT], abs(span_score))
    out[FAULT_OUT] = abs(side)
    out[SIDE_OUT] = side
    out[STATISTIC_OUT] = about + state[SHOWN] * design[SCALE]


@kernel
def chart(
    design: Floats, state: Floats, span_design: Floats, span_state: Floats, x: Floats, y: Floats
) -> None:
    """Chart `x` (rows × 1), and its means over any spans. `y` gets [score, fault, side, statistic]."""
    means = spans.unpack(span_design, span_state)
    for row in range(len(x)):
        z, for_means = math.nan, 0.0
        if math.isfinite(x[row, 0]):
            z = clipped((x[row, 0] - design[CENTRE]) / design[SCALE], HUGE)
            for_means = clipped(z, design[SPAN_CLIP])
        _take_sample(design, state, z)
        span_score = spans.chart_level(means, for_means, design[DIRECTION])
        if state[POINTS]:
            _publish(design, state, span_score, spans.side(means), y[row])
        else:
            y[row, :] = math.nan
