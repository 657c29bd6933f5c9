"""Control charts: Page's CUSUM, the EWMA, Shewhart's, and the rules of Estévez-Reyes (1995, §6.1.2).

A score is a statistic over its limit. A fault begins where it reaches 1 and ends where it is under CLEAR.
"""

import math

from offnominal_kernels import Floats, Ints, kernel

CLEAR = 0.5
CAP = 1.5
"""A CUSUM stops at this many limits, so that it clears about as fast as it detects."""
HUGE = 1e12

CUSUM, EWMA, SHEWHART, AVERAGE, DIFFERENCE, RANGE, RISING = range(7)


@kernel
def _side(up: float, down: float, side: float) -> float:
    """+1, −1 or 0: where the fault is, given the two scores and where it was."""
    if max(up, down) >= 1:
        return 1.0 if up >= down else -1.0
    return side if (up if side > 0 else down) >= CLEAR else 0.0


@kernel
def cusums(design: Floats, columns: Ints, state: Floats, x: Floats, y: Floats) -> None:
    """A capped two-sided CUSUM on each of m columns of `x`, which may be `y` itself.

    design   m × [centre, sigma, slack, clip, limit, cap, longest gap]; slack to cap are in sigmas
    columns  m × [residual in x, signed score in y, side in y], then [−1, largest score, fault]; −1 is none
    state    m × [upper sum, lower sum, side, samples since the last good one]
    """
    m = design.shape[0]
    for row in range(x.shape[0]):
        largest, fault, blind = 0.0, 0.0, False
        for i in range(m):
            value = x[row, columns[i, 0]]
            slack, clip, limit, cap = design[i, 2], design[i, 3], design[i, 4], design[i, 5]
            if math.isfinite(value):
                z = min(max((value - design[i, 0]) / design[i, 1], -clip), clip)
                state[i, 0] = min(max(state[i, 0] + z - slack, 0.0), cap)
                state[i, 1] = min(max(state[i, 1] - z - slack, 0.0), cap)
                state[i, 2] = _side(state[i, 0] / limit, state[i, 1] / limit, state[i, 2])
                state[i, 3] = 0.0
            else:
                state[i, 3] += 1
            score, side = math.nan, math.nan
            if state[i, 3] > design[i, 6]:
                state[i, 0] = state[i, 1] = state[i, 2] = 0.0
                blind = True
            else:
                score = (state[i, 0] if state[i, 0] >= state[i, 1] else -state[i, 1]) / limit
                side = state[i, 2]
                largest, fault = max(largest, abs(score)), max(fault, abs(side))
            if columns[i, 1] >= 0:
                y[row, columns[i, 1]] = score
            if columns[i, 2] >= 0:
                y[row, columns[i, 2]] = side
        if blind and not fault:
            largest = fault = math.nan
        if columns[m, 1] >= 0:
            y[row, columns[m, 1]] = largest
        if columns[m, 2] >= 0:
            y[row, columns[m, 2]] = fault


# The entries of a chart's design, and of its state, which ends with the last few deviations.
METHOD, CENTRE, SCALE, LIMIT, CEILING, SLACK, CLIP, WEIGHT, SIDES, WINDOW, MAX_GAP = range(11)
GAP, TOTAL, GOOD, FILLED, POINTS, UPPER, LOWER, MEMORY, SHOWN, SIDE, RECENT = range(11)


@kernel
def _point(design: Floats, state: Floats, z: float) -> None:
    """Take one point, in units of the scale from the centre, into the upper and lower statistics."""
    method, ceiling = design[METHOD], design[CEILING]
    z = min(max(z, -design[CLIP]), design[CLIP])
    state[POINTS] += 1
    up, down, shown, rising = z, -z, z, True
    if method == CUSUM:
        up = min(max(state[UPPER] + z - design[SLACK], 0.0), ceiling) if design[SIDES] >= 0 else 0.0
        down = min(max(state[LOWER] - z - design[SLACK], 0.0), ceiling) if design[SIDES] <= 0 else 0.0
        shown = up if up >= down else -down
    elif method == EWMA:
        weight = design[WEIGHT]
        spread = math.sqrt(weight / (2 - weight))
        shown = state[MEMORY] + weight * (z - state[MEMORY])
        shown = state[MEMORY] = min(max(shown, -ceiling * spread), ceiling * spread)
        up, down = shown / spread, -shown / spread
    elif method == DIFFERENCE:
        shown = z - state[MEMORY] if state[POINTS] > 1 else 0.0
        up, down, state[MEMORY] = shown, -shown, z
    elif method == RISING:
        rising, state[MEMORY] = state[POINTS] > 1 and z > state[MEMORY], z
    elif method != SHEWHART:
        # Both rules ask for several moves one way in succession, so the smallest of them decides.
        move = z
        if method == AVERAGE:
            move -= state[MEMORY]
            state[MEMORY] += min(max(move, -ceiling), ceiling) / (state[POINTS] + 1)
            shown = state[MEMORY]
        state[RECENT + int(state[POINTS]) % (len(state) - RECENT)] = move
        up = down = HUGE
        for i in range(RECENT, len(state)):
            up, down = min(up, state[i]), min(down, -state[i])
    state[UPPER] = max(up, 0.0) if design[SIDES] >= 0 else 0.0
    state[LOWER] = max(down, 0.0) if design[SIDES] <= 0 else 0.0
    state[SHOWN] = shown
    if rising or state[SIDE]:
        state[SIDE] = _side(state[UPPER] / design[LIMIT], state[LOWER] / design[LIMIT], state[SIDE])


@kernel
def chart(design: Floats, state: Floats, x: Floats, y: Floats) -> None:
    """Chart the means of successive windows of `x` (rows × 1). `y` gets [score, fault, side, statistic]."""
    method = design[METHOD]
    for row in range(x.shape[0]):
        if math.isfinite(x[row, 0]):
            state[TOTAL] += min(max((x[row, 0] - design[CENTRE]) / design[SCALE], -HUGE), HUGE)
            state[GOOD] += 1
            state[GAP] = 0.0
        else:
            state[GAP] += 1
        state[FILLED] += 1
        if state[GAP] > design[MAX_GAP]:
            for i in range(TOTAL, len(state)):
                state[i] = 0.0
        elif state[FILLED] >= design[WINDOW] and 2 * state[GOOD] >= design[WINDOW]:
            _point(design, state, state[TOTAL] / state[GOOD])
            state[TOTAL] = state[GOOD] = state[FILLED] = 0.0
        if state[POINTS]:
            y[row, 0] = max(state[UPPER], state[LOWER]) / design[LIMIT]
            y[row, 1] = abs(state[SIDE])
            y[row, 2] = -state[SIDE] if design[SCALE] < 0 and state[SIDE] else state[SIDE]
            about = 0.0 if method in (CUSUM, DIFFERENCE, RANGE) else design[CENTRE]
            y[row, 3] = about + state[SHOWN] * design[SCALE]
        else:
            y[row, 0] = y[row, 1] = y[row, 2] = y[row, 3] = math.nan
