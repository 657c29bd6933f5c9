"""Charts on the whitened innovations w = Σ G_l z[k − l] of m standardised signals z, with p lags."""

import math

from offnominal_kernels import Floats, kernel

CLEAR = 0.5
CAP = 2.0
"""A chart with memory stops at this score, so that it clears soon after the fault does."""
CLIP = 5.0
"""Sigmas. In a chart with memory one innovation counts for no more, so a spike is not a lasting fault."""
UNKNOWN = 100.0
"""The variance of a missing value before it is estimated: wide enough to leave that to the others."""
TOP = 3

JUMP, ENERGY, MEANS = range(3)
"""The rows of `charts`: the size of w, its smoothed energy, and then its mean over each span."""
SPAN, BASE, LIMIT = range(3)
VALUE, PLACE, SLOPE, GAIN = range(4)
"""The rows of `window`: z, newest first; the places of the estimates in it, oldest first; and scratch."""
CENTRE, SCALE, WEIGHT, RULES = range(4)
"""The rows of `signals`. RULES holds [longest gap, most signals missing]."""
GAP, BLAME, MEAN = range(3)
"""The rows of `memory`, which has one MEAN for each span."""
ESTIMATES, UNSCORED, FAULT, SCORES = range(4)
"""The entries of `status`, which ends with each chart's score."""


@kernel
def _take(signals: Floats, window: Floats, doubt: Floats, count: int, x: Floats, row: int) -> int:
    """Move the window on by one row of `x`. `count` values in it are estimates, or −1 to start afresh."""
    m, size = x.shape[1], window.shape[1]
    for i in range(size - 1, m - 1, -1):
        window[VALUE, i] = window[VALUE, i - m]
    gone = 0
    while gone < count and window[PLACE, gone] + m >= size:
        gone += 1
    kept = max(count - gone, 0)
    for a in range(kept):
        window[PLACE, a] = window[PLACE, a + gone] + m
        for b in range(kept):
            doubt[a, b] = doubt[a + gone, b + gone]
    for i in range(size - 1 if count < 0 else m - 1, -1, -1):
        if i < m and math.isfinite(x[row, i]):
            window[VALUE, i] = min(max((x[row, i] - signals[CENTRE, i]) / signals[SCALE, i], -1e9), 1e9)
        else:
            for a in range(kept):
                doubt[a, kept] = doubt[kept, a] = 0.0
            window[VALUE, i], window[PLACE, kept], doubt[kept, kept] = 0.0, i, UNKNOWN
            kept += 1
    return kept


@kernel
def _estimate(G: Floats, window: Floats, doubt: Floats, count: int) -> float:
    """A Kalman update of the missing values, from w being white. Returns the dimensions of w it used up."""
    m, used = G.shape[1], 0.0
    # The second round only measures what is left.
    for turn in range(2 * m):
        j, variance = turn % m, 0.0
        for a in range(count):
            window[GAIN, a], window[SLOPE, a] = 0.0, G[int(window[PLACE, a]), j]
        for b in range(count):
            slope = window[SLOPE, b]
            for a in range(count):
                window[GAIN, a] += doubt[b, a] * slope
        for a in range(count):
            variance += window[GAIN, a] * window[SLOPE, a]
        if turn >= m:
            used += min(max(variance, 0.0), 1.0)
        elif variance > 0:
            w = 0.0
            for i in range(window.shape[1]):
                w += G[i, j] * window[VALUE, i]
            for a in range(count):
                gain, i = window[GAIN, a] / (1 + variance), int(window[PLACE, a])
                window[VALUE, i] = min(max(window[VALUE, i] - gain * w, -1e9), 1e9)
                for b in range(count):
                    doubt[a, b] -= gain * window[GAIN, b]
    return used


@kernel
def _chart(signals: Floats, charts: Floats, memory: Floats, status: Floats, work: Floats, left: float) -> int:
    """Update every score. Returns the chart that shows best which way the signals have moved."""
    m = memory.shape[1]
    size, energy, clipped = m - left, m - left, False
    for j in range(m):
        work[1, j] = min(max(work[0, j], -CLIP), CLIP)
        clipped |= work[1, j] != work[0, j]
        size += work[0, j] ** 2
        energy += work[1, j] ** 2
    status[SCORES + JUMP] = (math.sqrt(size) - charts[JUMP, BASE]) / charts[JUMP, LIMIT]
    score = (energy - charts[ENERGY, BASE]) / charts[ENERGY, LIMIT]
    score = status[SCORES + ENERGY] + (score - status[SCORES + ENERGY]) / charts[ENERGY, SPAN]
    status[SCORES + ENERGY] = min(score, CAP)
    highest = ENERGY
    for c in range(MEANS, charts.shape[0]):
        span, mean, size = charts[c, SPAN], MEAN + c - MEANS, 0.0
        for j in range(m):
            memory[mean, j] += (signals[WEIGHT, j] * work[1, j] - memory[mean, j]) / span
            size += memory[mean, j] ** 2 * (2 * span - 1)
        most = charts[c, BASE] + CAP * charts[c, LIMIT]
        if size > most:
            for j in range(m):
                memory[mean, j] *= math.sqrt(most / size)
        status[SCORES + c] = (min(size, most) - charts[c, BASE]) / charts[c, LIMIT]
        if status[SCORES + c] > status[SCORES + highest]:
            highest = c
    # Clipping bends the direction of a mean, and what is large enough to be clipped needs no averaging.
    plain = status[SCORES + JUMP] >= CLEAR or (clipped and status[SCORES + ENERGY] >= CLEAR)
    return JUMP if plain else highest


@kernel
def _blame(G: Floats, memory: Floats, work: Floats, chart: int) -> None:
    """Smooth the share of the deviation that a fault in each signal alone would explain."""
    m, size = G.shape[1], 1e-300
    for j in range(m):
        work[1, j] = memory[MEAN + chart - MEANS, j] if chart >= MEANS else work[0, j]
        size += work[1, j] ** 2
    for i in range(m):
        sudden = lasting = 0.0
        for j in range(m):
            sudden += G[G.shape[0] - 2 * m + i, j] * work[1, j]
            lasting += G[G.shape[0] - m + i, j] * work[1, j]
        share = 0.0 if memory[GAP, i] else max(sudden**2, lasting**2) / size
        memory[BLAME, i] += (share - memory[BLAME, i]) / 8


@kernel
def monitor(
    G: Floats,
    signals: Floats,
    charts: Floats,
    window: Floats,
    doubt: Floats,
    memory: Floats,
    status: Floats,
    work: Floats,
    x: Floats,
    y: Floats,
) -> None:
    """For each row of `x`, `y` gets [score, fault, the TOP signals counted from 1, signals missing].

    G       m(p + 1) rows, one for each value in the window; then for each signal the unit vector along which
            a sudden error in it moves w; then the same for a lasting error
    window  4 × m(p + 1)
    doubt   m(p + 1) × m(p + 1): the covariance of the estimates that stand in for missing values
    work    2 × m: w, and scratch

    If `y` has more columns, they get each chart's score.
    """
    m, count = x.shape[1], charts.shape[0]
    for row in range(x.shape[0]):
        missing, known, chart = 0, 0, -1
        for j in range(m):
            memory[GAP, j] = 0.0 if math.isfinite(x[row, j]) else memory[GAP, j] + 1
            missing += memory[GAP, j] > signals[RULES, 0]
            known += memory[GAP, j] == 0
        lost = m - missing < m / 4
        estimates = -1 if lost else _take(signals, window, doubt, int(status[ESTIMATES]), x, row)
        left = m - (_estimate(G, window, doubt, estimates) if estimates > 0 else 0.0)
        if known and not lost and left > 0.05 * known:
            for j in range(m):
                work[0, j] = 0.0
            for i in range(window.shape[1]):
                value = window[VALUE, i]
                for j in range(m):
                    work[0, j] += G[i, j] * value
            chart = _chart(signals, charts, memory, status, work, left)
        status[ESTIMATES], status[UNSCORED] = estimates, 0.0 if chart >= 0 else status[UNSCORED] + 1
        lost |= status[UNSCORED] > signals[RULES, 0] + window.shape[1] // m
        score = 0.0
        for c in range(count):
            if lost:
                status[UNSCORED], status[SCORES + c] = math.inf, 0.0
                for j in range(m if c >= MEANS else 0):
                    memory[MEAN + c - MEANS, j] = 0.0
            score = max(score, status[SCORES + c])
        status[FAULT] = score >= (CLEAR if status[FAULT] else 1.0)
        if score < CLEAR:
            for j in range(m):
                memory[BLAME, j] = 0.0
        elif chart >= 0:
            _blame(G, memory, work, chart)

        y[row, 0], y[row, 1], y[row, 2 + TOP] = score, status[FAULT], missing
        first, above, previous = 0.0, math.inf, -1
        for place in range(TOP):
            best, found = first / 3, -1
            for j in range(m if score >= CLEAR else 0):
                if best < memory[BLAME, j] and (memory[BLAME, j], previous) < (above, j):
                    best, found = memory[BLAME, j], j
            y[row, 2 + place] = found + 1
            first, above, previous = max(first, best), best if found >= 0 else 0.0, found
        for c in range(y.shape[1] - 3 - TOP):
            y[row, 3 + TOP + c] = status[SCORES + c] if chart >= 0 else math.nan
        if lost or (missing > signals[RULES, 1] and not status[FAULT]):
            for j in range(2 + TOP + (missing == m)):
                y[row, j] = math.nan
