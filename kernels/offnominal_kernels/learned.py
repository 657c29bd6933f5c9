"""Charts on the whitened innovations w = Σ G_l z[k − l] of m standardised signals z, with p lags."""

import math

from offnominal_kernels import Floats, kernel, step
from offnominal_kernels import learned_parts as k
from offnominal_kernels.learned_parts import (
    BASE,
    CLIP,
    ENERGY,
    JUMP,
    LIMIT,
    MEANS,
    SPAN,
    Charts,
    Signals,
    Window,
)
from offnominal_kernels.linear import add_scaled, clear, clip, dot, fill, scale

CLEAR = 0.5
"""The score below which a fault is over, and no signal is blamed."""
CAP = 2.0
"""A chart with memory stops at this score, so that it clears soon after the fault does."""
UNKNOWN = 100.0
"""The variance of a missing value before it is estimated: wide enough to leave that to the others."""
LARGEST = 1e9
"""Of a standardised value."""
BLAME_SPAN = 8
NO_CHART = -1


@step
def _follow_gaps(signals: Signals, values: Floats, max_gap: float) -> tuple[int, int]:
    """Returns how many signals are known, and how many have been missing for too long."""
    known = missing = 0
    for j in range(len(values)):
        signals.gap[j] = 0.0 if math.isfinite(values[j]) else signals.gap[j] + 1
        known += signals.gap[j] == 0
        missing += signals.gap[j] > max_gap
    return known, missing


@step
def _shift(window: Window, count: int) -> int:
    """Make room for a sample, when `count` values are estimates. Returns how many of those stay."""
    m, size = len(window.w), len(window.z)
    older, newer = window.z[m:], window.z[: size - m]
    for i in range(size - m - 1, -1, -1):
        older[i] = newer[i]
    gone = 0
    while gone < count and window.places[gone] + m >= size:
        gone += 1
    kept = max(count - gone, 0)
    for a in range(kept):
        window.places[a] = window.places[a + gone] + m
        if gone > 0:
            for b in range(kept):
                window.doubt[a, b] = window.doubt[a + gone, b + gone]
    return kept


@step
def _take(window: Window, signals: Signals, count: int, values: Floats) -> int:
    """Move the window on by one sample. Takes and returns the number of estimates in it."""
    m = len(values)
    fresh = len(window.z) if count == k.AFRESH else m
    count = _shift(window, count)
    for i in range(fresh - 1, -1, -1):
        if i < m and math.isfinite(values[i]):
            window.z[i] = clip((values[i] - signals.centre[i]) / signals.scale[i], -LARGEST, LARGEST)
            continue
        window.z[i] = 0.0
        window.places[count] = i
        for a in range(count):
            window.doubt[a, count] = window.doubt[count, a] = 0.0
        window.doubt[count, count] = UNKNOWN
        count += 1
    return count


@step
def _whiten(window: Window) -> None:
    fill(window.w, 0.0)
    for i in range(len(window.z)):
        add_scaled(window.w, window.z[i], window.G[i])


@step
def _project(window: Window, count: int, j: int) -> float:
    """slope ← ∂wⱼ/∂(estimates) and along ← doubt × slope. Returns the variance that the doubt gives wⱼ."""
    slope = window.slope[:count]
    for a in range(count):
        slope[a] = window.G[int(window.places[a]), j]
    for a in range(count):
        window.along[a] = dot(window.doubt[a], slope)
    return dot(window.along, slope)


@step
def _estimate(window: Window, count: int) -> float:
    """A Kalman update of the missing values, from w being white. Returns the dimensions of w it used up."""
    along, moved = window.along[:count], window.moved[:count]
    _whiten(window)
    fill(moved, 0.0)
    for j in range(len(window.w)):
        variance = _project(window, count, j)
        if not variance > 0:
            continue
        w = window.w[j] + dot(window.slope, moved)
        for a in range(count):
            gain, i = along[a] / (1 + variance), int(window.places[a])
            value = clip(window.z[i] - gain * w, -LARGEST, LARGEST)
            moved[a] += value - window.z[i]
            window.z[i] = value
            add_scaled(window.doubt[a], -gain, along)
    used = 0.0
    for j in range(len(window.w)):
        used += clip(_project(window, count, j), 0.0, 1.0)
    return used


@step
def _score(charts: Charts, chart: int, statistic: float) -> float:
    return float((statistic - charts.limits[chart, BASE]) / charts.limits[chart, LIMIT])


@step
def _chart_mean(charts: Charts, chart: int) -> None:
    span, mean = charts.limits[chart, SPAN], charts.means[chart - MEANS]
    for j in range(len(mean)):
        mean[j] += (charts.weight[j] * charts.clipped[j] - mean[j]) / span
    size = dot(mean, mean) * (2 * span - 1)
    most = charts.limits[chart, BASE] + CAP * charts.limits[chart, LIMIT]
    if size > most:
        scale(mean, math.sqrt(most / size))
    charts.scores[chart] = _score(charts, chart, min(size, most))


@step
def _chart(charts: Charts, w: Floats, used: float) -> int:
    """Update every score. Returns the chart that shows best which way the signals have moved.

    Each dimension of w that the estimates have `used` counts as 1, its expected square.
    """
    scores, any_clipped = charts.scores, False
    for j in range(len(w)):
        charts.clipped[j] = clip(w[j], -CLIP, CLIP)
        any_clipped |= charts.clipped[j] != w[j]
    scores[JUMP] = _score(charts, JUMP, math.sqrt(used + dot(w, w)))
    energy = _score(charts, ENERGY, used + dot(charts.clipped, charts.clipped))
    scores[ENERGY] = min(scores[ENERGY] + (energy - scores[ENERGY]) / charts.limits[ENERGY, SPAN], CAP)
    highest = ENERGY
    for chart in range(MEANS, len(scores)):
        _chart_mean(charts, chart)
        if scores[chart] > scores[highest]:
            highest = chart
    # Clipping bends the direction of a mean, and what is large enough to be clipped needs no averaging.
    plain = scores[JUMP] >= CLEAR or (any_clipped and scores[ENERGY] >= CLEAR)
    return JUMP if plain else highest


@step
def _blame(signals: Signals, deviation: Floats) -> None:
    """Smooth the share of the deviation that a fault in each signal alone would explain."""
    size = dot(deviation, deviation) + 1e-300
    for i in range(len(deviation)):
        share = 0.0
        if signals.gap[i] == 0:
            sudden, lasting = dot(signals.sudden[i], deviation), dot(signals.lasting[i], deviation)
            share = max(sudden**2, lasting**2) / size
        signals.blame[i] += (share - signals.blame[i]) / BLAME_SPAN


@step
def _rank(blame: Floats, top: Floats) -> None:
    """The signals most to blame, counted from 1, as long as they have a third of the first one's share."""
    least, ceiling, previous = 0.0, math.inf, -1
    for place in range(len(top)):
        best, found = least, -1
        for j in range(len(blame)):
            unlisted = blame[j] < ceiling or (blame[j] == ceiling and j > previous)
            if unlisted and blame[j] > best:
                best, found = blame[j], j
        if found < 0:
            return
        top[place] = found + 1
        least = max(least, best / 3)
        ceiling, previous = best, found


@kernel
def monitor(
    G: Floats,
    setup: Floats,
    limits: Floats,
    values: Floats,
    doubt: Floats,
    memory: Floats,
    status: Floats,
    work: Floats,
    x: Floats,
    y: Floats,
) -> None:
    """For each row of `x`, `y` gets [score, fault, the TOP signals counted from 1, signals missing].

    If `y` has more columns, they get each chart's score. `learned_parts` describes the arrays.
    """
    window, signals = k.window_of(G, values, doubt, work), k.signals_of(G, setup, memory)
    charts, rules = k.charts_of(limits, setup, memory, status, work), setup[k.RULES]
    m = x.shape[1]
    for row in range(len(x)):
        known, missing = _follow_gaps(signals, x[row], rules[k.MAX_GAP])
        lost = m - missing < m / 4
        estimates = k.AFRESH if lost else _take(window, signals, int(status[k.ESTIMATES]), x[row])
        status[k.ESTIMATES] = estimates
        used = _estimate(window, estimates) if estimates > 0 else 0.0
        if known > 0 and not lost and m - used > 0.05 * known:
            _whiten(window)
            chart = _chart(charts, window.w, used)
            status[k.UNSCORED] = 0.0
        else:
            chart = NO_CHART
            status[k.UNSCORED] += 1
        lost |= status[k.UNSCORED] > rules[k.MAX_GAP] + len(window.z) // m
        if lost:
            status[k.UNSCORED] = math.inf
            fill(charts.scores, 0.0)
            clear(charts.means, m)

        score = 0.0
        for each in charts.scores:
            score = max(score, each)
        status[k.FAULT] = score >= (CLEAR if status[k.FAULT] else 1.0)
        out = y[row]
        fill(out, math.nan)
        if score < CLEAR:
            fill(signals.blame, 0.0)
        elif chart != NO_CHART:
            _blame(signals, charts.means[chart - MEANS] if chart >= MEANS else window.w)
        if missing < m:
            out[k.MISSING] = missing
        if not lost and (missing <= rules[k.MAX_MISSING] or status[k.FAULT]):
            out[k.SCORE], out[k.FAULTY] = score, status[k.FAULT]
            fill(out[k.BLAMED : k.MISSING], 0.0)
            if score >= CLEAR:
                _rank(signals.blame, out[k.BLAMED : k.MISSING])
        if chart != NO_CHART:
            for i in range(len(out) - k.EACH_CHART):
                out[k.EACH_CHART + i] = charts.scores[i]
