"""Parity equations of piecewise-linear maps, and the match of their pattern to a fault table (Zakharov 2013).

There are d devices, s signals and q equations. The terms are the d flows, the s signals, and 1. A row of
outputs is [fault, cause, outside, blind, d flows, q residuals, q scores, q sides, q means].
"""

import math

from offnominal_kernels import Floats, Ints, kernel

# Columns of `terms`: the range seen in fitting and a signal's delay; then this sample's value and how much of
# it is extrapolated.
LOW, HIGH, DELAY, VALUE, GUESSED = range(5)
# Columns of `trends`, per term. AGE counts the samples since it was last known.
FAST, SLOW, AGE = range(3)
# Columns of `tuning`, per equation. The variance is FLOOR + BY_LEVEL level² + BY_UNREST (unrest − CALM)².
# NOISE is how many SIGMA a healthy mean residual reaches.
SIGMA, FLOOR, BY_LEVEL, BY_UNREST, CALM, NOISE = range(6)
# Columns of `averages`, per equation.
MEAN, UNREST, MISSED = range(3)
# Entries of `verdict`.
CAUSE, ALONE_FOR, CERTAIN = range(3)

ANY = 2
"""In a fault's signs: the residual may or may not move."""
MARGIN = 0.05
"""The share of its range by which a signal may leave it before it counts as outside."""
DOUBT = 0.1
"""The standard error of an extrapolation, as a share of it."""
UNCONFIRMED, RULED_OUT, CONTRADICTED = 5.0, 1e6, 1e9
"""Added to a cause's misfit for each residual that has not fired although the cause moves it, that is far too
quiet for it, and that has fired although the cause cannot have done that."""
HUGE = 1e100


@kernel
def _interpolate(layout: Ints, nodes: Floats, values: Floats, terms: Floats, d: int, clamp: float) -> float:
    """Device d's map at its signals, which may leave their cells by `clamp` widths (equations 2–5)."""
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
    """For fitting: from rows × terms in `x`, each equation's unrest in `y`, as `residuals` would find it."""
    for row in range(x.shape[0]):
        for t in range(x.shape[1]):
            terms[t, VALUE] = x[row, t]
        _follow(terms, trends, memory, max_gap)
        for e in range(y.shape[1]):
            y[row, e] = _unrest(weights, trends, e, y[row - 1, e] if row else 0.0, memory)


@kernel
def residuals(
    layout: Ints,
    nodes: Floats,
    values: Floats,
    weights: Floats,
    tuning: Floats,
    terms: Floats,
    history: Floats,
    newest: Ints,
    trends: Floats,
    averages: Floats,
    memory: float,
    max_gap: float,
    x: Floats,
    y: Floats,
) -> None:
    """For each row of signals in `x`: `outside`, `blind`, the flows, the residuals and their means in `y`.

    For the next steps, each score gets its residual in standard deviations, and `cause` 1 if all is steady.

    layout   d × 3 axes × [term, number of nodes], zero for an axis that is absent
    nodes    d × 3 × nodes; `values` is d × the map at every node, the last axis running fastest
    weights  q × terms
    history  a ring of the latest rows of `x`, one more than the longest delay; `newest` holds its place
    memory   the time constant of the slow averages; like `max_gap`, in samples
    """
    devices, q = layout.shape[0], weights.shape[0]
    first = 4 + devices
    for row in range(x.shape[0]):
        newest[0] = (newest[0] + 1) % history.shape[0]
        outside = math.nan
        for j in range(x.shape[1]):
            t = devices + j
            history[newest[0], j] = x[row, j] if abs(x[row, j]) < HUGE else math.nan
            value = terms[t, VALUE] = history[newest[0] - int(terms[t, DELAY]), j]
            if value == value and outside != 1:
                margin = MARGIN * (terms[t, HIGH] - terms[t, LOW])
                outside = 0.0 if terms[t, LOW] - margin <= value <= terms[t, HIGH] + margin else 1.0
        for d in range(devices):
            flow = _interpolate(layout, nodes, values, terms, d, math.inf)
            y[row, 4 + d] = terms[d, VALUE] = flow if abs(flow) < HUGE else math.nan
            terms[d, GUESSED] = abs(flow - _interpolate(layout, nodes, values, terms, d, 0.0))
        _follow(terms, trends, memory, max_gap)

        blind, settled = 0, True
        for e in range(q):
            residual, level, guessed = 0.0, 0.0, 0.0
            for t in range(weights.shape[1]):
                if weights[e, t]:
                    residual += weights[e, t] * terms[t, VALUE]
                    level += abs(weights[e, t] * terms[t, VALUE]) / 2
                    guessed += abs(weights[e, t]) * terms[t, GUESSED] * DOUBT
            averages[e, UNREST] = _unrest(weights, trends, e, averages[e, UNREST], memory)
            excess = max(averages[e, UNREST] - tuning[e, CALM], 0.0)
            steady = tuning[e, FLOOR] + tuning[e, BY_LEVEL] * level * level
            moving = tuning[e, BY_UNREST] * excess * excess
            if abs(residual) < HUGE:
                settled &= moving < 9 * steady
                bounded = min(max(residual, -1e3 * tuning[e, SIGMA]), 1e3 * tuning[e, SIGMA])
                averages[e, MEAN] += (bounded - averages[e, MEAN]) / memory
                averages[e, MISSED] = 0.0
            else:
                residual = math.nan
                averages[e, MISSED] += 1
            y[row, first + e] = residual
            y[row, first + q + e] = residual / math.sqrt(steady + moving + guessed * guessed)
            y[row, first + 3 * q + e] = averages[e, MEAN]
            if averages[e, MISSED] > max_gap:
                averages[e, MEAN], y[row, first + 3 * q + e] = 0.0, math.nan
                blind += 1
        y[row, 1], y[row, 2], y[row, 3] = settled, outside, blind if blind < q else math.nan


@kernel
def misfit(table: Floats, tuning: Floats, y: Floats, row: int, c: int) -> float:
    """How badly cause c explains the sides and means in a row of `y`. Below RULED_OUT, it may be true.

    table   causes × [signs, sizes] × q; the sizes are zero where only the signs are known
    """
    q = tuning.shape[0]
    sides, means = y.shape[1] - 2 * q, y.shape[1] - q
    found, along, length, size = 0.0, 0.0, 0.0, math.inf
    for e in range(q):
        side, mean, share = y[row, sides + e], y[row, means + e] * table[c, 0, e], table[c, 1, e]
        if side == side and share:
            along += mean * share / tuning[e, SIGMA] / tuning[e, SIGMA]
            length += share * share / tuning[e, SIGMA] / tuning[e, SIGMA]
            if side == table[c, 0, e]:
                size = min(size, mean / share)
    for e in range(q):
        side, sign, sigma, noise = y[row, sides + e], table[c, 0, e], tuning[e, SIGMA], tuning[e, NOISE]
        if side != side or sign == ANY:
            continue
        seen, share = y[row, means + e] / sigma * (sign if sign else 1.0), table[c, 1, e] / sigma
        fitted = max(along, 0.0) / length * share if length else abs(sign) * max(seen, noise)
        found += math.log1p((seen - fitted) * (seen - fitted))
        found += UNCONFIRMED if sign and not side else 0.0
        if side:
            found += 0.0 if side == sign else CONTRADICTED
        elif share and 0 < size < math.inf:
            # Silence rules a cause out only where it would have stood well clear of the noise.
            found += RULED_OUT if seen < min(0.3 * size * share, 0.7 * size * share - noise) else 0.0
        elif sign and not share:
            found += RULED_OUT if seen < 0.5 * noise else 0.0
    return found


@kernel
def diagnose(table: Floats, tuning: Floats, verdict: Floats, wait: float, y: Floats) -> None:
    """Fill in `fault`, and `cause`: the best code, negative until it was the only one for `wait` samples."""
    q = tuning.shape[0]
    for row in range(y.shape[0]):
        fault = 0.0 if y[row, 3] == y[row, 3] else math.nan
        for e in range(y.shape[1] - 2 * q, y.shape[1] - q):
            if abs(y[row, e]) == 1:
                fault = 1.0
        y[row, 0] = fault
        if fault != 1:
            verdict[CAUSE] = verdict[ALONE_FOR] = verdict[CERTAIN] = 0.0
            y[row, 1] = fault
            continue
        best, least, held, possible = 0, math.inf, math.inf, 0
        for c in range(table.shape[0]):
            found = misfit(table, tuning, y, row, c)
            possible += found < RULED_OUT
            if c + 1 == verdict[CAUSE]:
                held = found
            if found < least:
                best, least = c + 1, found
        # The present cause stays unless another is clearly better, so that noise makes no stream of events.
        if held > least + 2 and not (verdict[CERTAIN] and held < RULED_OUT):
            verdict[CAUSE], verdict[ALONE_FOR], verdict[CERTAIN], held = best, 0.0, 0.0, least
        is_alone = possible == 1 and held < RULED_OUT and y[row, 1] == 1
        verdict[ALONE_FOR] = verdict[ALONE_FOR] + 1 if is_alone else 0.0
        verdict[CERTAIN] = held < RULED_OUT and (verdict[CERTAIN] > 0 or verdict[ALONE_FOR] >= wait)
        y[row, 1] = verdict[CAUSE] if verdict[CERTAIN] else -verdict[CAUSE]
