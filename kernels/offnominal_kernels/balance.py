"""Parity equations of piecewise-linear maps, their CUSUMs, and the match to a fault table (Zakharov 2013).

There are d devices, s signals and q equations. The terms are the d flows, the s signals, and 1.
"""

import math

from offnominal_kernels import Floats, Ints, kernel

# Columns of `terms`: the range seen in fitting and a signal's delay; then this sample's value and how much of
# it is extrapolated.
LOW, HIGH, DELAY, VALUE, GUESSED = range(5)
# Columns of `trends`, per term. AGE counts the samples since it was last known.
FAST, SLOW, AGE = range(3)
# Columns of `tuning`, per equation. The variance is FLOOR + BY_LEVEL level² + BY_UNREST (unrest − CALM)².
SIGMA, FLOOR, BY_LEVEL, BY_UNREST, CALM, ALLOWANCE, LIMIT = range(7)
# Columns of `charts`, per equation.
UP, DOWN, MEAN, UNREST, MISSED = range(5)
# Entries of `verdict`, which also keeps the place of the newest row in `history`.
CAUSE, ALONE_FOR, CERTAIN, NEWEST = range(4)

ANY = 2
"""In a fault's signs: the residual may or may not move."""
MARGIN = 0.05
"""The share of its range by which a signal may leave it before it counts as outside."""
DOUBT = 0.25
"""The standard error of an extrapolation, as a share of it."""
RULED_OUT, CONTRADICTED = 1e6, 1e9
"""Added to a cause's misfit for a residual that is too quiet, and for one that it cannot have moved."""
HUGE = 1e100


@kernel
def _interpolate(layout: Ints, nodes: Floats, values: Floats, terms: Floats, d: int, clamp: float) -> float:
    """Device d's map at the present signals, which may leave their cells by `clamp` widths (equations 2–5)."""
    first, u, v, w = 0, 0.0, 0.0, 0.0
    du, dv, dw = 0, 0, 0
    for a in range(3):
        count = layout[d, a, 1]
        if count:
            x, i = terms[layout[d, a, 0], VALUE], 0
            if x != x:
                return math.nan
            while i < count - 2 and x >= nodes[d, a, i + 1]:
                i += 1
            share = min(max((x - nodes[d, a, i]) / (nodes[d, a, i + 1] - nodes[d, a, i]), -clamp), 1 + clamp)
            first, u, v, w = first * count + i, v, w, share
            du, dv, dw = dv * count, dw * count, 1
    total = 0.0
    for i in range(2 if du else 1):
        for j in range(2 if dv else 1):
            at = first + i * du + j * dv
            along = values[d, at] + w * (values[d, at + 1] - values[d, at])
            total += along * (u if i else 1 - u) * (v if j else 1 - v)
    return total


@kernel
def _follow(terms: Floats, trends: Floats, memory: float, max_gap: float) -> None:
    """A fast and a slow average of each term, which differ while it is on the move."""
    for t in range(terms.shape[0]):
        value, span = terms[t, VALUE], terms[t, HIGH] - terms[t, LOW]
        if value != value:
            trends[t, AGE] += 1
            continue
        # One wild value must not blind the charts for long.
        value = min(max(value, terms[t, LOW] - span), terms[t, HIGH] + span)
        if trends[t, AGE] > max_gap:
            trends[t, FAST] = trends[t, SLOW] = value
        trends[t, FAST] += (value - trends[t, FAST]) * 5 / memory
        trends[t, SLOW] += (value - trends[t, SLOW]) / memory
        trends[t, AGE] = 0.0


@kernel
def _unrest(weights: Floats, trends: Floats, e: int, before: float, memory: float) -> float:
    """How far equation e's terms have lately moved, in its own unit."""
    total = 0.0
    for t in range(weights.shape[1]):
        moved = weights[e, t] * (trends[t, FAST] - trends[t, SLOW])
        total += moved * moved
    return max(math.sqrt(total), before * (1 - 2 / memory))


@kernel
def unrests(
    weights: Floats, terms: Floats, trends: Floats, memory: float, max_gap: float, x: Floats, y: Floats
) -> None:
    """For fitting: from rows × terms in `x`, each equation's unrest in `y`, as `balance` would find it."""
    for row in range(x.shape[0]):
        for t in range(x.shape[1]):
            terms[t, VALUE] = x[row, t]
        _follow(terms, trends, memory, max_gap)
        for e in range(y.shape[1]):
            y[row, e] = _unrest(weights, trends, e, y[row - 1, e] if row else 0.0, memory)


@kernel
def misfit(table: Floats, tuning: Floats, y: Floats, row: int, scores: int, c: int) -> float:
    """How badly cause c explains the scores and mean residuals in a row of `y`. Below RULED_OUT it may be true.

    table   causes × [signs, sizes] × q; the sizes are zero where only the signs are known
    """
    q = tuning.shape[0]
    found, along, length, size = 0.0, 0.0, 0.0, math.inf
    for e in range(q):
        score, mean, sign = y[row, scores + e], y[row, scores + q + e], table[c, 0, e]
        if score == score and table[c, 1, e]:
            along += mean * sign * table[c, 1, e] / tuning[e, SIGMA] / tuning[e, SIGMA]
            length += table[c, 1, e] * table[c, 1, e] / tuning[e, SIGMA] / tuning[e, SIGMA]
            if score * sign >= 1:
                size = min(size, mean * sign / table[c, 1, e])
    for e in range(q):
        score, sign, sigma = y[row, scores + e], table[c, 0, e], tuning[e, SIGMA]
        if score != score or sign == ANY:
            continue
        seen, noise = y[row, scores + q + e] / sigma * (sign if sign else 1.0), tuning[e, ALLOWANCE]
        fitted = max(along, 0.0) / length * table[c, 1, e] / sigma if length else abs(sign) * max(seen, noise)
        found += math.log1p((seen - fitted) * (seen - fitted))
        if abs(score) >= 1:
            found += CONTRADICTED if score * sign < 1 else 0.0
        elif sign and length:
            # Silence rules a cause out only where it would have stood well clear of the noise.
            expected = size * table[c, 1, e] / sigma if size < math.inf else 0.0
            found += RULED_OUT if seen < min(0.4 * expected, 0.8 * expected - noise) and expected > 0 else 0.0
        elif sign:
            found += RULED_OUT if seen < noise else 0.0
    return found


@kernel
def _diagnose(
    table: Floats, tuning: Floats, verdict: Floats, y: Floats, row: int, scores: int, wait: float
) -> float:
    """The best cause's code, which is negative until it has been the only possible one for `wait` samples."""
    best, least, held, possible = 0, math.inf, math.inf, 0
    for c in range(table.shape[0]):
        found = misfit(table, tuning, y, row, scores, c)
        possible += found < RULED_OUT
        if c + 1 == verdict[CAUSE]:
            held = found
        if found < least:
            best, least = c + 1, found
    # The present cause stays unless another is clearly better, so that noise makes no stream of events.
    if held > least + 2 and not (verdict[CERTAIN] and held < RULED_OUT):
        verdict[CAUSE], verdict[ALONE_FOR], held = best, 0.0, least
        verdict[CERTAIN] = 0.0
    verdict[ALONE_FOR] = verdict[ALONE_FOR] + 1 if possible == 1 and held < RULED_OUT else 0.0
    verdict[CERTAIN] = held < RULED_OUT and (verdict[CERTAIN] > 0 or verdict[ALONE_FOR] >= wait)
    return float(verdict[CAUSE] if verdict[CERTAIN] else -verdict[CAUSE])


@kernel
def balance(
    layout: Ints,
    nodes: Floats,
    values: Floats,
    weights: Floats,
    tuning: Floats,
    table: Floats,
    terms: Floats,
    history: Floats,
    trends: Floats,
    charts: Floats,
    verdict: Floats,
    memory: float,
    max_gap: float,
    x: Floats,
    y: Floats,
) -> None:
    """For each row of signals in `x`: [fault, cause, outside, blind, flows, residuals, scores, means] in `y`.

    layout   d × 3 axes × [term, number of nodes], zero for an axis that is absent
    nodes    d × 3 × nodes; `values` is d × the map at every node, the last axis running fastest
    weights  q × terms
    history  a ring of the latest rows of `x`, one more than the longest delay
    memory   the slow average's time constant; like `max_gap`, in samples
    """
    devices, q = layout.shape[0], weights.shape[0]
    residuals = 4 + devices
    scores = residuals + q
    for row in range(x.shape[0]):
        newest = (int(verdict[NEWEST]) + 1) % history.shape[0]
        verdict[NEWEST], outside = newest, math.nan
        for j in range(x.shape[1]):
            t = devices + j
            history[newest, j] = x[row, j] if abs(x[row, j]) < HUGE else math.nan
            value = terms[t, VALUE] = history[newest - int(terms[t, DELAY]), j]
            if value == value and outside != 1:
                margin = MARGIN * (terms[t, HIGH] - terms[t, LOW])
                outside = 0.0 if terms[t, LOW] - margin <= value <= terms[t, HIGH] + margin else 1.0
        for d in range(devices):
            flow = _interpolate(layout, nodes, values, terms, d, math.inf)
            y[row, 4 + d] = terms[d, VALUE] = flow if abs(flow) < HUGE else math.nan
            terms[d, GUESSED] = abs(flow - _interpolate(layout, nodes, values, terms, d, 0.0))
        _follow(terms, trends, memory, max_gap)

        fault, blind, settled = 0.0, 0, True
        for e in range(q):
            residual, level, guessed = 0.0, 0.0, 0.0
            for t in range(weights.shape[1]):
                if weights[e, t]:
                    residual += weights[e, t] * terms[t, VALUE]
                    level += abs(weights[e, t] * terms[t, VALUE]) / 2
                    guessed += abs(weights[e, t]) * terms[t, GUESSED] * DOUBT
            charts[e, UNREST] = _unrest(weights, trends, e, charts[e, UNREST], memory)
            limit = tuning[e, LIMIT]
            if abs(residual) < HUGE:
                excess = max(charts[e, UNREST] - tuning[e, CALM], 0.0)
                steady = tuning[e, FLOOR] + tuning[e, BY_LEVEL] * level * level
                moving = tuning[e, BY_UNREST] * excess * excess
                settled &= moving < 9 * steady
                z = residual / math.sqrt(steady + moving + guessed * guessed)
                for side in range(2):
                    before = charts[e, side]
                    after = before + min(max((-z if side else z) - tuning[e, ALLOWANCE], -limit), limit / 3)
                    # A sum that crosses the limit jumps on, either way, so that the alarm cannot chatter.
                    if after >= limit:
                        charts[e, side] = min(after, 2 * limit) if before >= limit else 2 * limit
                    else:
                        charts[e, side] = after if 0 < after and before < limit else 0.0
                bounded = min(max(residual, -1e3 * tuning[e, SIGMA]), 1e3 * tuning[e, SIGMA])
                charts[e, MEAN] += (bounded - charts[e, MEAN]) / memory
                charts[e, MISSED] = 0.0
            else:
                residual = math.nan
                charts[e, MISSED] += 1
            score = (charts[e, UP] if charts[e, UP] >= charts[e, DOWN] else -charts[e, DOWN]) / limit
            mean = charts[e, MEAN]
            if charts[e, MISSED] > max_gap:
                charts[e, UP] = charts[e, DOWN] = charts[e, MEAN] = 0.0
                score = mean = math.nan
                blind += 1
            y[row, residuals + e], y[row, scores + e], y[row, scores + q + e] = residual, score, mean
            if abs(score) >= 1:
                fault = 1.0

        cause = 0.0
        if fault:
            cause = _diagnose(table, tuning, verdict, y, row, scores, 2 * memory)
            verdict[ALONE_FOR] *= settled
        else:
            verdict[CAUSE] = verdict[ALONE_FOR] = verdict[CERTAIN] = 0.0
        known = 0.0 if blind < q else math.nan
        y[row, 0], y[row, 1], y[row, 2], y[row, 3] = fault + known, cause + known, outside, blind + known
