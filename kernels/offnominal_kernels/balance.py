"""Parity equations of piecewise-linear maps (Zakharov, Tikkala and Jämsä-Jounela 2013).

There are d devices, s signals and q equations. The terms are the d flows, the s signals, and 1, and the
residuals are `weights @ terms`.
"""

import math
from typing import NamedTuple

from offnominal_kernels import Floats, Ints, kernel, spans, step
from offnominal_kernels.scores import clipped, larger

# Columns of `terms`: the range seen in fitting, a signal's delay, and whether it is what a tank gains; then
# this sample's value and how much of it is extrapolated.
LOW, HIGH, DELAY, STORED, VALUE, GUESSED = range(6)
# Columns of `trends`, per term. AGE counts the samples since it was last known.
FAST, SLOW, AGE = range(3)
# Columns of `tuning`, per equation. The variance is FLOOR + BY_LEVEL level² + BY_UNREST (unrest − CALM)².
# NOISE is how many SIGMA a healthy mean residual reaches.
SIGMA, FLOOR, BY_LEVEL, BY_UNREST, CALM, NOISE = range(6)
# Columns of `averages`, per equation.
MEAN, UNREST, MISSED = range(3)
# Columns of `layout`, per device and axis. An axis that is absent has no nodes.
TERM, NODES = range(2)
# Columns of `rests`, per equation and signal: its mean since the plant last moved, and over how long.
PLACE, SAMPLES = range(2)
# The first outputs.
FAULT, CAUSE, OUTSIDE, BLIND = range(4)
SUMMARY = 4

MARGIN = 0.05
"""The share of its range by which a signal may leave it before it counts as outside."""
DOUBT = 0.1
"""The standard error of an extrapolation, as a share of it."""
LONGEST_REST = 1000
"""Samples. A signal that drifts more slowly than this follows has not moved."""
CREEP_CLIP = 4.0
HUGE = 1e100


class Maps(NamedTuple):
    layout: Ints
    """d × 3 axes × [TERM, NODES]"""
    nodes: Floats
    """d × 3 axes × the nodes along it"""
    values: Floats
    """d × the map at every node, the last axis running fastest"""


class Equations(NamedTuple):
    weights: Floats
    tuning: Floats
    terms: Floats
    trends: Floats
    averages: Floats
    memory: float
    """The time constant of the slow averages, in samples."""
    max_gap: float


class Outputs(NamedTuple):
    summary: Floats
    flows: Floats
    residuals: Floats
    scores: Floats
    sides: Floats
    means: Floats


@step
def outputs(row: Floats, q: int) -> Outputs:
    first = len(row) - 4 * q
    return Outputs(
        summary=row[:SUMMARY],
        flows=row[SUMMARY:first],
        residuals=row[first : first + q],
        scores=row[first + q : first + 2 * q],
        sides=row[first + 2 * q : first + 3 * q],
        means=row[first + 3 * q :],
    )


@step
def _cell(maps: Maps, terms: Floats, d: int, axis: int) -> tuple[int, int, float]:
    """The number of nodes on an axis, the node below the signal, and how far it is towards the next one."""
    count = maps.layout[d, axis, NODES]
    if not count:
        return 1, 0, 0.0
    x, nodes = terms[maps.layout[d, axis, TERM], VALUE], maps.nodes[d, axis]
    below = 0
    while below < count - 2 and x >= nodes[below + 1]:
        below += 1
    return count, below, (x - nodes[below]) / (nodes[below + 1] - nodes[below])


@step
def _between(values: Floats, at: int, stride: int, share: float) -> float:
    if not share:
        return float(values[at])
    return float(values[at] + share * (values[at + stride] - values[at]))


@step
def _in_plane(values: Floats, at: int, stride: int, v: float, w: float) -> float:
    near = _between(values, at, 1, w)
    if not v:
        return near
    return near + v * (_between(values, at + stride, 1, w) - near)


@step
def _in_cube(values: Floats, at: int, strides: tuple[int, int], u: float, v: float, w: float) -> float:
    """Multilinear interpolation from the corner `at` (equations 2–5). A share of 0 stays on its node."""
    across, along = strides
    near = _in_plane(values, at, along, v, w)
    if not u:
        return near
    return near + u * (_in_plane(values, at + across, along, v, w) - near)


@step
def _within(share: float) -> float:
    return min(max(share, 0.0), 1.0)


@step
def _flow(maps: Maps, terms: Floats, d: int) -> float:
    """Device d's map at its signals. Notes how much of that comes from beyond the outermost nodes."""
    _, i, u = _cell(maps, terms, d, 0)
    rows, j, v = _cell(maps, terms, d, 1)
    columns, k, w = _cell(maps, terms, d, 2)
    values, corner, strides = maps.values[d], (i * rows + j) * columns + k, (rows * columns, columns)
    flow = _in_cube(values, corner, strides, u, v, w)
    if not abs(flow) < HUGE:
        terms[d, VALUE] = math.nan
        return math.nan
    terms[d, VALUE] = flow
    terms[d, GUESSED] = abs(flow - _in_cube(values, corner, strides, _within(u), _within(v), _within(w)))
    return flow


@step
def _delay_signals(history: Floats, newest: Ints, signals: Floats, x: Floats) -> None:
    newest[0] = (newest[0] + 1) % len(history)
    for j in range(len(x)):
        history[newest[0], j] = x[j] if abs(x[j]) < HUGE else math.nan
        signals[j, VALUE] = history[newest[0] - int(signals[j, DELAY]), j]


@step
def _outside(signals: Floats) -> float:
    """1 if a signal has left the range seen in fitting, 0 if none has, and unknown if all are."""
    found = math.nan
    for signal in signals:
        if signal[VALUE] != signal[VALUE]:
            continue
        margin = MARGIN * (signal[HIGH] - signal[LOW])
        if not signal[STORED] and not signal[LOW] - margin <= signal[VALUE] <= signal[HIGH] + margin:
            return 1.0
        found = 0.0
    return found


@step
def _follow_trends(eq: Equations) -> None:
    """A fast and a slow average of each term, which differ while it is on the move."""
    for t in range(len(eq.terms)):
        term, trend = eq.terms[t], eq.trends[t]
        if term[VALUE] != term[VALUE] or term[STORED]:
            trend[AGE] += 1
            continue
        # One wild value must not blind the charts for long.
        span = term[HIGH] - term[LOW]
        value = min(max(term[VALUE], term[LOW] - span), term[HIGH] + span)
        if trend[AGE] > eq.max_gap:
            trend[FAST] = trend[SLOW] = value
        trend[FAST] += (value - trend[FAST]) * 5 / eq.memory
        trend[SLOW] += (value - trend[SLOW]) / eq.memory
        trend[AGE] = 0.0


@step
def _follow_unrest(eq: Equations, e: int) -> float:
    """How far equation e's terms have lately moved, in its own unit."""
    total = 0.0
    for t in range(len(eq.terms)):
        moved = eq.weights[e, t] * (eq.trends[t, FAST] - eq.trends[t, SLOW])
        total += moved * moved
    unrest: float = max(math.sqrt(total), eq.averages[e, UNREST] * (1 - 2 / eq.memory))
    eq.averages[e, UNREST] = unrest
    return unrest


@step
def _sums(eq: Equations, e: int) -> tuple[float, float, float]:
    """The residual, the level of the flows in it, and the doubt that extrapolation adds to it."""
    residual = level = doubt = 0.0
    for t in range(len(eq.terms)):
        weight, term = eq.weights[e, t], eq.terms[t]
        if not weight:
            continue
        residual += weight * term[VALUE]
        doubt += abs(weight) * term[GUESSED] * DOUBT
        if not term[STORED]:
            level += abs(weight * term[VALUE]) / 2
    return residual, level, doubt


@step
def _balance(eq: Equations, e: int, out: Outputs) -> bool:
    """Write equation e's residual, its mean, and the residual in sigmas. Says if it is in a transition."""
    tuning, averages = eq.tuning[e], eq.averages[e]
    residual, level, doubt = _sums(eq, e)
    excess = max(_follow_unrest(eq, e) - tuning[CALM], 0.0)
    steady = tuning[FLOOR] + tuning[BY_LEVEL] * level * level
    moving = tuning[BY_UNREST] * excess * excess
    is_known = abs(residual) < HUGE
    if is_known:
        averages[MEAN] += (clipped(residual, 1e3 * tuning[SIGMA]) - averages[MEAN]) / eq.memory
        averages[MISSED] = 0.0
    else:
        residual = math.nan
        averages[MISSED] += 1
    out.residuals[e] = residual
    out.scores[e] = residual / math.sqrt(steady + moving + doubt * doubt)
    out.means[e] = averages[MEAN]
    if averages[MISSED] > eq.max_gap:
        averages[MEAN] = 0.0
        out.means[e] = math.nan
    return bool(is_known and moving >= 9 * steady)


@kernel
def residuals(
    layout: Ints,
    nodes: Floats,
    values: Floats,
    weights: Floats,
    tuning: Floats,
    terms: Floats,
    trends: Floats,
    averages: Floats,
    memory: float,
    max_gap: float,
    history: Floats,
    newest: Ints,
    x: Floats,
    y: Floats,
) -> None:
    """For each row of signals in `x`: `outside`, `blind`, the flows, the residuals and their means in `y`.

    For the kernels that follow, each score gets its residual in sigmas, and `cause` 1 if all is steady.
    `history` is a ring of the latest rows of `x`, one more than the longest delay, and `newest` its place.
    """
    maps = Maps(layout, nodes, values)
    eq = Equations(weights, tuning, terms, trends, averages, memory, max_gap)
    devices, q = len(layout), len(weights)
    signals = terms[devices : len(terms) - 1]
    for row in range(len(x)):
        out = outputs(y[row], q)
        _delay_signals(history, newest, signals, x[row])
        for d in range(devices):
            out.flows[d] = _flow(maps, terms, d)
        _follow_trends(eq)
        blind, is_steady = 0, True
        for e in range(q):
            if _balance(eq, e, out):
                is_steady = False
            if out.means[e] != out.means[e]:
                blind += 1
        out.summary[CAUSE] = is_steady
        out.summary[OUTSIDE] = _outside(signals)
        out.summary[BLIND] = blind if blind < q else math.nan


@kernel
def unrests(
    weights: Floats, terms: Floats, trends: Floats, averages: Floats, memory: float, x: Floats, y: Floats
) -> None:
    """For fitting: from rows × terms in `x`, each equation's unrest in `y`, as `residuals` would find it."""
    no_tuning = averages[:0]
    eq = Equations(weights, no_tuning, terms, trends, averages, memory, 10.0)
    for row in range(len(x)):
        for t in range(len(terms)):
            terms[t, VALUE] = x[row, t]
        _follow_trends(eq)
        for e in range(len(weights)):
            y[row, e] = _follow_unrest(eq, e)


@step
def _has_moved(tolerances: Floats, rests: Floats, x: Floats) -> bool:
    """Whether a signal has left its mean since the last move. An infinite tolerance leaves a signal out."""
    moved = False
    for j in range(len(x)):
        if rests[j, SAMPLES] and abs(x[j] - rests[j, PLACE]) > tolerances[j]:
            moved = True
    for j in range(len(x)):
        if math.isfinite(tolerances[j]) and abs(x[j]) < HUGE:
            rests[j, SAMPLES] = 1 if moved else min(rests[j, SAMPLES] + 1, LONGEST_REST)
            rests[j, PLACE] += (x[j] - rests[j, PLACE]) / rests[j, SAMPLES]
    return moved


@kernel
def creep(
    tuning: Floats,
    tolerances: Floats,
    rests: Floats,
    span_design: Floats,
    span_state: Floats,
    x: Floats,
    y: Floats,
) -> None:
    """Adds to each score and side in `y` what its residual has crept since the plant last moved."""
    q = len(tuning)
    for row in range(len(y)):
        out = outputs(y[row], q)
        for e in range(q):
            means = spans.unpack(span_design[e], span_state[e])
            is_blind = out.sides[e] != out.sides[e]
            if _has_moved(tolerances[e], rests[e], x[row]) or is_blind:
                spans.plant_moved(means)
            if out.residuals[e] == out.residuals[e]:
                z = clipped(out.residuals[e] / tuning[e, SIGMA], CREEP_CLIP)
                out.scores[e] = larger(out.scores[e], spans.chart_creep(means, z))
            if out.sides[e] == 0:
                out.sides[e] = spans.side(means)


@kernel
def moves(tolerances: Floats, rests: Floats, x: Floats, moved: Floats) -> None:
    """For fitting: the rows in which `creep` would find that the plant of one equation has moved."""
    for row in range(len(x)):
        moved[row] = _has_moved(tolerances, rests, x[row])
