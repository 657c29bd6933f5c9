"""The extended Kalman filter of dx/dt = f(x, u), y = h(x, u): n states, p inputs and m measurements."""

import math

from offnominal_kernels import Floats, Ints, kernel
from offnominal_kernels.integration import (
    BAD_MEASUREMENT,
    BAD_RATE,
    BAD_SETTING,
    BOUNDS,
    DERIVED,
    DISAGREES,
    DIVERGED,
    MEASURE,
    RATES,
    SINGULAR,
    START,
    predict,
)
from offnominal_kernels.tape import END, FIRST, RESULTS, Code, run

# `rules`. From PARAMETER on there is a flag for each state.
PERIOD, MAX_GAP, GATE, INPUTS, PARAMETER = range(5)
# A signal's row of `roles`. From BEARS on, whether this measurement bears on each state.
TRAILING, NEEDED, BEARS = range(3)
# A signal's row of `gaps`.
LAST, AGE, REFUSED = range(3)
# `status`.
RUNNING, FAULT, PROBATION = range(3)

PATIENCE = 5
"""So many refused measurements in a row mean that the model is wrong, and not the sensor."""
SOUND_SAMPLES = 10
"""After a fault the filter must run for this long before it is believed again."""
RUNAWAY = 1e6
"""A state or deviation that has grown to this many times its size at the start has diverged."""


@kernel
def _start(code: Code, spans: Ints, v: Floats, rules: Floats, belief: Floats) -> int:
    """Take the initial values. Parameters keep what they had, unless a fault has wiped it."""
    n, at = belief.shape[1], spans[START, RESULTS]
    run(code, spans[START, FIRST], spans[START, END], v)
    for i in range(n):
        if not (math.isfinite(v[at + i]) and 0 <= v[at + n + i] < math.inf):
            return BAD_SETTING + i + 1
    for i in range(n):
        for j in range(n):
            belief[i, j] = v[at + n + i] * v[at + n + i] if i == j else 0.0
        if not (rules[PARAMETER + i] and math.isfinite(belief[n, i])):
            belief[n, i] = v[at + i]
        belief[n + 1, i] = RUNAWAY * (abs(v[at + i]) + v[at + n + i] + 1)
        v[i] = belief[n, i]
    run(code, spans[RATES, FIRST], spans[RATES, END], v)
    for i in range(n):
        if not math.isfinite(v[spans[RATES, RESULTS] + i]):
            return BAD_RATE + i + 1
    return 0


@kernel
def _update(
    v: Floats, at: int, gate: float, p: int, belief: Floats, gaps: Floats, work: Floats, z: Floats, y: Floats
) -> int:
    """Correct `belief` by z[p:], given v[at:] = [h, sigmas, H], and store the innovations and NIS in `y`.

    The measurements are taken one at a time, each in Joseph's form, which keeps P symmetric and positive.
    """
    n, m = belief.shape[1], z.shape[0] - p
    STEP, V, K, W = 0, 1, 2, 3
    complete, nis, count = True, 0.0, 0
    for j in range(p):
        complete &= z[j] == z[j]
    for a in range(n):
        work[STEP, a] = 0.0
    for i in range(m):
        H, r = at + 2 * m + i * n, v[at + m + i] * v[at + m + i]
        e, s = z[p + i] - v[at + i], r
        innovation, y[y.shape[0] - 2 - m + i] = e, math.nan
        if z[p + i] != z[p + i]:
            continue
        defined = math.isfinite(v[at + i] + r)
        for a in range(n):
            total = 0.0
            for b in range(n):
                total += belief[a, b] * v[H + b]
            work[V, a] = total
            s += v[H + a] * total
            e -= v[H + a] * work[STEP, a]
            defined &= math.isfinite(v[H + a])
        if not defined and complete:
            return BAD_MEASUREMENT + i + 1
        if not defined:
            continue
        if not 0 < s < math.inf:
            return SINGULAR + i + 1
        if math.isfinite(innovation):
            y[y.shape[0] - 2 - m + i] = innovation
        nis, count = nis + e * e / s, count + 1
        if not abs(e) <= gate * math.sqrt(s):
            gaps[p + i, REFUSED] += 1
            if gaps[p + i, REFUSED] >= PATIENCE:
                return DISAGREES + i + 1
            continue
        gaps[p + i, REFUSED] = gaps[p + i, AGE] = 0.0
        for a in range(n):
            gain = work[K, a] = work[V, a] / s
            work[STEP, a] += gain * e
            # W = (I − K H) P Hᵀ − K r is zero but for rounding, which Joseph's form takes out again.
            total = -gain * r
            for b in range(n):
                total += (belief[a, b] - gain * work[V, b]) * v[H + b]
            work[W, a] = total
        for a in range(n):
            for b in range(a + 1):
                belief[a, b] = (belief[a, b] - work[K, a] * work[V, b]) - work[W, a] * work[K, b]
                belief[b, a] = belief[a, b]
            if belief[a, a] < 0:
                return SINGULAR + i + 1
    for a in range(n):
        belief[n, a] += work[STEP, a]
    y[y.shape[0] - 2] = nis if count and nis < math.inf else math.nan
    return 0


@kernel
def _publish(
    code: Code, spans: Ints, v: Floats, rules: Floats, roles: Floats, belief: Floats, gaps: Floats, y: Floats
) -> None:
    """Store the states that the measurements still support, what is derived from them, and the deviations."""
    n, p = belief.shape[1], int(rules[INPUTS])
    count = (y.shape[0] - 2 - (roles.shape[0] - p)) // 2
    for a in range(n):
        supported, lost = False, False
        for j in range(p, roles.shape[0]):
            if roles[j, BEARS + a]:
                supported |= gaps[j, AGE] <= rules[MAX_GAP]
                lost |= gaps[j, AGE] > rules[MAX_GAP] and roles[j, NEEDED] != 0
        y[a] = v[a] = belief[n, a] if supported and not lost else math.nan
        y[count + a] = math.sqrt(belief[a, a]) if supported and not lost else math.nan
    run(code, spans[DERIVED, FIRST], spans[DERIVED, END], v)
    at = spans[DERIVED, RESULTS]
    for i in range(count - n):
        G, variance = at + count - n + i * n, 0.0
        for a in range(n):
            for b in range(n if v[G + a] != 0 else 0):
                variance += v[G + a] * belief[a, b] * v[G + b]
        known = math.isfinite(v[at + i])
        y[n + i] = v[at + i] if known else math.nan
        y[count + n + i] = math.sqrt(abs(variance)) if known and math.isfinite(variance) else math.nan


@kernel
def ekf(
    code: Code,
    spans: Ints,
    v: Floats,
    rules: Floats,
    roles: Floats,
    belief: Floats,
    gaps: Floats,
    status: Floats,
    work: Floats,
    squares: Floats,
    x: Floats,
    y: Floats,
) -> None:
    """For each row of `x` = [u, y]: predict, update, store [estimates, sigmas, innovations, NIS, fault].

    belief   P, then the states, then the size at which each has diverged
    gaps     per column of x: its last value, the samples since it was last used, and refusals in a row
    work     5 × n, and `squares` 4 × n × n
    """
    n, p, low = belief.shape[1], int(rules[INPUTS]), spans[BOUNDS, RESULTS]
    for row in range(x.shape[0]):
        out, driven, complete, heard = y[row], True, True, False
        for j in range(x.shape[1]):
            before, present = gaps[j, LAST], x[row, j] == x[row, j]
            gaps[j, AGE] += 1
            if j >= p:
                heard |= present
                continue
            if present:
                gaps[j, LAST], gaps[j, AGE] = x[row, j], 0.0
            elif gaps[j, AGE] > rules[MAX_GAP]:
                gaps[j, LAST] = math.nan
                driven &= not roles[j, NEEDED]
                complete = False
            v[n + j] = gaps[j, LAST] if roles[j, TRAILING] or before != before else before

        fault, started = 0, status[RUNNING] == 0
        if not started:
            fault = predict(code, spans, v, rules[PERIOD], belief, work, squares)
        for j in range(p):
            v[n + j] = gaps[j, LAST]
        if started:
            fault = _start(code, spans, v, rules, belief)
        # What cannot be computed for want of a signal is no fault of the model.
        waiting = fault != 0 and (not driven or (started and fault > BAD_SETTING and not complete))
        if started and not heard:
            waiting = True
        if not fault and not waiting:
            for a in range(n):
                v[a] = belief[n, a]
            run(code, spans[BOUNDS, FIRST], spans[BOUNDS, END], v)
            for j in range(p):
                v[n + j] = x[row, j]
            run(code, spans[MEASURE, FIRST], spans[MEASURE, END], v)
            # An initial value may well be further off than its sigma admits.
            gate = rules[GATE] * (100 if started else 1)
            fault = _update(v, spans[MEASURE, RESULTS], gate, p, belief, gaps, work, x[row], out)
            for a in range(0 if fault else n):
                if not v[low + a] <= v[low + n + a]:
                    fault, waiting = BAD_SETTING + a + 1, not driven
                elif not (
                    abs(belief[n, a]) < 1e3 * belief[n + 1, a] and belief[a, a] < belief[n + 1, a] ** 2
                ):
                    fault = DIVERGED + a + 1
                else:
                    belief[n, a] = min(max(belief[n, a], v[low + a]), v[low + n + a])

        status[RUNNING] = 0.0 if fault or waiting else 1.0
        agreed, alive = heard, False
        for j in range(p, x.shape[1]):
            if not status[RUNNING]:
                gaps[j, AGE], gaps[j, REFUSED] = math.inf, 0.0
            agreed &= gaps[j, REFUSED] == 0
            alive |= gaps[j, AGE] <= rules[MAX_GAP]
        if fault and not waiting:
            # The first reason stands until the filter is sound again, so that it is reported once.
            status[FAULT], status[PROBATION] = status[FAULT] or float(fault), SOUND_SAMPLES
            for a in range(n):
                belief[n, a] = math.nan
        elif status[FAULT] and agreed and not waiting:
            status[PROBATION] -= 1
            if status[PROBATION] == 0:
                status[FAULT] = 0.0
        if waiting or status[FAULT]:
            for j in range(out.shape[0]):
                out[j] = math.nan
        else:
            _publish(code, spans, v, rules, roles, belief, gaps, out)
        out[out.shape[0] - 1] = status[FAULT] if (heard or alive or fault) and not waiting else math.nan
