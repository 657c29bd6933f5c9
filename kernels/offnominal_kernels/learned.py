"""Charts on the whitened innovations w = Σ G_l z[k − l] of m standardised signals z, with p lags."""

import math

from offnominal_kernels import Floats, kernel

CLEAR = 0.5
CAP = 2.0
"""A chart with memory stops at this score, so that it clears soon after the fault does."""
CLIP = 5.0
"""Sigmas. In a chart with memory one innovation counts for no more, so a spike is not a lasting fault."""
UNKNOWN = 100.0
"""The variance given to a missing value: so wide that nothing it could explain is held against the plant."""
TOP = 3

JUMP, ENERGY, MEANS = range(3)
"""The rows of `charts`: the size of w, its smoothed energy, and then its mean over each span."""
SPAN, BASE, LIMIT = range(3)
CENTRE, SCALE, STEP, WEIGHT, RULES = range(5)
"""The rows of `signals`. RULES holds [longest gap, most signals missing]."""
GAP, LAST, BLAME, MEAN = range(4)
"""The rows of `memory`, which has one MEAN for each span."""
UNSCORED, FAULT, SCORES = range(3)
"""The entries of `status`, which ends with each chart's score."""


@kernel
def _take(signals: Floats, memory: Floats, window: Floats, x: Floats, row: int) -> int:
    """Move the window on by one row of `x`, and count the signals that have been gone too long."""
    m, size, missing = x.shape[1], window.shape[1], 0
    for i in range(size - 1, m - 1, -1):
        window[0, i], window[1, i] = window[0, i - m], window[1, i - m]
    for j in range(m):
        gap = memory[GAP, j]
        if math.isfinite(x[row, j]):
            z = min(max((x[row, j] - signals[CENTRE, j]) / signals[SCALE, j], -1e9), 1e9)
            window[0, j], window[1, j] = z, 0.0
            if gap <= signals[RULES, 0]:
                # A short hole is bridged, or a few lost samples would blind each row that looks back.
                for lag in range(1, min(int(gap) + 1, size // m)):
                    window[0, lag * m + j] = z + (memory[LAST, j] - z) * lag / (gap + 1)
                    window[1, lag * m + j] = min(gap * signals[STEP, j], UNKNOWN)
            memory[GAP, j], memory[LAST, j] = 0.0, z
        else:
            window[0, j], window[1, j] = 0.0, UNKNOWN
            memory[GAP, j] += 1
            missing += memory[GAP, j] > signals[RULES, 0]
    return missing


@kernel
def _innovate(G: Floats, window: Floats, work: Floats) -> float:
    """Put w in work[0], less whatever the doubtful values could explain. Returns the dimensions left.

    That is P w, with P = (I + Σ variance · g gᵀ)⁻¹ built up in work[2:] by Sherman and Morrison's formula.
    """
    m, doubts = G.shape[1], 0
    for j in range(m):
        work[0, j] = 0.0
    for i in range(window.shape[1]):
        value = window[0, i]
        for j in range(m):
            work[0, j] += G[i, j] * value
    left = float(m)
    for i in range(window.shape[1]):
        if not window[1, i]:
            continue
        if not doubts:
            for j in range(m):
                for k in range(m):
                    work[2 + j, k] = j == k
        doubts += 1
        size, along = 1 / window[1, i], 0.0
        for j in range(m):
            total = 0.0
            for k in range(m):
                total += work[2 + j, k] * G[i, k]
            work[1, j] = total
            size += total * G[i, j]
            along += work[0, j] * G[i, j]
        size = max(size, 1 / window[1, i])
        for j in range(m):
            gain = work[1, j] / size
            work[0, j] -= gain * along
            left -= gain * work[1, j]
            for k in range(m):
                work[2 + j, k] -= gain * work[1, k]
    return left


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
    memory: Floats,
    status: Floats,
    work: Floats,
    x: Floats,
    y: Floats,
) -> None:
    """For each row of `x`, `y` gets [score, fault, the TOP signals counted from 1, signals missing].

    G       m(p + 1) rows, one for each value in the window; then for each signal the unit vector along which
            a sudden error in it moves w; then the same for a lasting error
    window  2 × m(p + 1): the values, newest first, and the variance of what is not known about each
    work    (m + 2) × m

    If `y` has more columns, they get each chart's score.
    """
    m, count = x.shape[1], charts.shape[0]
    for row in range(x.shape[0]):
        missing = _take(signals, memory, window, x, row)
        left, chart = 0.0, -1
        for j in range(m):
            left += window[1, j] == 0
        if left >= m / 4:
            left = _innovate(G, window, work)
        if left >= m / 4:
            chart = _chart(signals, charts, memory, status, work, left)
        status[UNSCORED] = 0.0 if chart >= 0 else status[UNSCORED] + 1
        lost = missing == m or status[UNSCORED] > signals[RULES, 0] + window.shape[1] // m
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
            for j in range(2 + TOP + lost):
                y[row, j] = math.nan
