"""States and coefficients of an ARMAX model in one Kalman filter (Estévez-Reyes 1995, §4.4.3).

With y the output, u the p inputs (both centred and scaled), o the order and e white noise of variance Λ:

    y = x₁ + d + h·u + e        xᵢ⁺ = xᵢ₊₁ + aᵢ y + bᵢ·u + cᵢ e

The filter's states s are x and the coefficients (see `pencil_parts`). Once y is measured, e = y − H s, so
that the step from s to s⁺ has no noise but the coefficients' random walk. That is the thesis's (4.96), with
H P Hᵀ + Λ where it prints F P Hᵀ + Λ.
"""

import math

from offnominal_kernels import Floats, kernel, step
from offnominal_kernels import pencil_parts as k
from offnominal_kernels.linear import add_scaled, clip, copy, fill, scale
from offnominal_kernels.pencil_dynamics import publish_poles, publish_responses
from offnominal_kernels.pencil_instruments import follow
from offnominal_kernels.pencil_parts import LAGS, OUTLIER, WIDEST, Filter, Signals, place, unpack

CHANGE = 3
"""So many outliers in succession are a change in the process, which makes the filter forget faster."""
MEDIAN_NIS = 0.455
ABSURD = 1e4
"""Scaled values beyond this count as missing."""
STILL = 0.01
"""An input whose squared changes are below this share of those in `fit` is not exciting the process."""


@step
def _follow_motion(f: Filter, signals: Signals, j: int) -> None:
    change = f.w[j] - signals.last[j]
    signals.last[j] = f.w[j]
    if not math.isnan(change):
        # The floor keeps a day of stillness out of the subnormal numbers, which are slow.
        motion = min(change * change, 100 * signals.usual_motion[j]) + 1e-200
        signals.motion[j] += (motion - signals.motion[j]) * min(4 * f.rules[k.FORGETTING], 1.0)
    # After stillness, what noise has taught must first be outweighed.
    moving = signals.motion[j] >= STILL * signals.usual_motion[j]
    signals.excited[j] = signals.excited[j] + 1 if moving else 0.0


@step
def _take_signals(f: Filter, signals: Signals, history: Floats, values: Floats) -> bool:
    """Scale and delay them into w. Returns whether every input is known."""
    head = int(f.counts[k.HEAD])
    f.counts[k.HEAD] = head + 1 if head + 1 < len(history) else 0
    driven = True
    for j in range(len(values)):
        value = (values[j] - signals.centre[j]) / signals.scale[j]
        history[head, j] = value if abs(value) < ABSURD else math.nan
        # An index below zero counts from the end, which closes the ring.
        f.w[j] = history[head - int(signals.delay[j]), j]
        if j > 0 and math.isnan(f.w[j]):
            driven = False
        _follow_motion(f, signals, j)
    return driven


@step
def _measure(f: Filter, s: Floats) -> float:
    """H s = x₁ + d + h·u, for any vector s of states."""
    total = float(s[f.order])
    if f.order > 0:
        total += s[0]
    for j in range(1, len(f.w)):
        total += f.w[j] * s[f.order + j]
    return total


@step
def _expect(f: Filter) -> tuple[float, float]:
    """along ← H [P, s]. Returns the output that is expected, and the variance of the innovation."""
    copy(f.along, f.belief[f.order])
    if f.order > 0:
        add_scaled(f.along, 1.0, f.belief[0])
    for j in range(1, len(f.w)):
        add_scaled(f.along, f.w[j], f.belief[f.order + j])
    return f.along[len(f.belief)], f.rules[k.VARIANCE] + _measure(f, f.along)


@step
def _update(f: Filter, variance: float, error: float) -> None:
    """Take in a measurement, given H P in `along`. Equal factors keep P exactly symmetric."""
    n, root = len(f.belief), 1 / math.sqrt(variance)
    for a in range(n):
        f.gain[a] = f.along[a] * root
    f.gain[n] = -error * root
    for a in range(n):
        add_scaled(f.belief[a], -f.gain[a], f.gain)


@step
def _advance(f: Filter) -> None:
    """s⁺ = F s and P⁺ = F P Fᵀ, given [H P, −e] in `along`. F is the identity but for the o rows of x."""
    n, o = len(f.belief), f.order
    for i in range(o):
        for b in range(n + 1):
            f.ahead[i, b] = -f.c[i] * f.along[b]
        if i + 1 < o:
            add_scaled(f.ahead[i], 1.0, f.belief[i + 1])
        for j in range(len(f.w)):
            add_scaled(f.ahead[i], f.w[j], f.belief[place(f, i + 1, j)])
    for i in range(o):
        row = f.ahead[i]
        f.belief[i, n] = row[n]
        for b in range(o, n):
            f.belief[i, b] = f.belief[b, i] = row[b]
        measured = _measure(f, row)
        for b in range(i + 1):
            total = -f.c[b] * measured
            if b + 1 < o:
                total += row[b + 1]
            for j in range(len(f.w)):
                total += f.w[j] * row[place(f, b + 1, j)]
            f.belief[i, b] = f.belief[b, i] = total


@step
def _learn(f: Filter, variance: float, error: float, outlier: bool) -> None:
    """Update unless it is an outlier, and predict. Needs H P in `along`."""
    remaining = 1.0
    if not outlier:
        _update(f, variance, error)
        f.counts[k.SEEN] += 1
        remaining = f.rules[k.VARIANCE] / variance
    f.along[len(f.belief)] = -error
    scale(f.along, remaining)
    _advance(f)


@step
def _follow_noise(f: Filter, nis: float) -> None:
    """By its median, which spikes and slipped samples hardly move."""
    inflation, factor = f.counts[k.INFLATION], 1 + min(8 * f.rules[k.FORGETTING], 0.1)
    inflation = inflation * factor if nis > MEDIAN_NIS * inflation else inflation / factor
    f.counts[k.INFLATION] = clip(inflation, 0.5, 1e12)


@step
def _whiteness(f: Filter, recent: Floats, products: Floats, innovation: float) -> float:
    """The p-value of Ljung and Box's test, on exponentially weighted autocorrelations."""
    keep = 1 - f.rules[k.FORGETTING]
    recent[0] = innovation
    products[0] = keep * products[0] + innovation * innovation
    total = 0.0
    for lag in range(LAGS, 0, -1):
        products[lag] = keep * products[lag] + innovation * recent[lag]
        recent[lag] = recent[lag - 1]
        total += products[lag] * products[lag]
    weight = f.counts[k.WEIGHT] = keep * f.counts[k.WEIGHT] + 1
    f.counts[k.SQUARED_WEIGHT] = keep * keep * f.counts[k.SQUARED_WEIGHT] + 1
    count, power = weight * weight / f.counts[k.SQUARED_WEIGHT], products[0]
    if count < 2 * LAGS or power < 1e-6 * weight:
        return math.nan
    half = 0.5 * count * (count + 2) / (count - 0.5 * (LAGS + 1)) * total / (power * power)
    term = tail = 1.0
    for i in range(1, LAGS // 2):
        term *= half / i
        tail += term
    return tail * math.exp(-half)


@step
def _lose_x(f: Filter, variance: float) -> None:
    """x depended on a value that is missing or wrong. The next o samples find it again."""
    f.counts[k.UNSETTLED] = f.order
    for i in range(f.order):
        for b in range(len(f.belief)):
            f.belief[i, b] = f.belief[b, i] = 0.0
        f.belief[i, i] = variance


@step
def _forget(f: Filter, growth: float, jump: float) -> None:
    """The coefficients' random walk. The level d has one of its own, and may jump."""
    n, o = len(f.belief), f.order
    for a in range(o, n):
        scale(f.belief[a, o:n], growth)
    f.belief[o, o] += f.rules[k.LEVEL_WALK] + jump


@step
def _restrain(f: Filter) -> float:
    """Bound the variances. Returns the largest of a coefficient, or NaN if the filter has broken down."""
    n, o = len(f.belief), f.order
    largest, sound = 0.0, True
    for a in range(o, n):
        if f.belief[a, a] > (WIDEST if a > o else k.WIDEST_LEVEL):
            # A measurement that confirms the estimate cuts its variance, and spares what is excited.
            copy(f.along, f.belief[a])
            _update(f, 1.5 * f.belief[a, a], 0.0)
        sound &= f.belief[a, a] > 0 and abs(f.belief[a, n]) < 1e12
        if a > o:
            largest = max(largest, f.belief[a, a])
    return largest if sound else math.nan


@step
def _restart(f: Filter) -> None:
    for a in range(len(f.belief)):
        fill(f.belief[a], 0.0)
        f.belief[a, a] = WIDEST
    f.counts[k.UNSETTLED] = f.order
    f.counts[k.INFLATION] = 1.0
    f.counts[k.COMPLETE] = f.counts[k.SEEN] = 0.0


@step
def _judge(f: Filter, memory: Floats, error: float, variance: float, out: Floats) -> bool:
    """Follow the size and the whiteness of the innovations. Returns whether this one is an outlier."""
    nis = error * error / variance
    limit = OUTLIER * OUTLIER * max(f.counts[k.INFLATION], 1.0)
    _follow_noise(f, nis)
    f.counts[k.OUTLIERS] = f.counts[k.OUTLIERS] + 1 if nis > limit else 0.0
    innovation = math.copysign(math.sqrt(min(nis, limit)) + 1e-60, error)
    out[k.WHITENESS] = _whiteness(f, memory[k.RECENT], memory[k.PRODUCTS], innovation)
    return bool(nis > limit)


@kernel
def pencil(
    setup: Floats,
    belief: Floats,
    memory: Floats,
    history: Floats,
    work: Floats,
    estimate: Floats,
    sums: Floats,
    lines: Floats,
    x: Floats,
    y: Floats,
) -> None:
    """For each row of `x` = [output, inputs], fill a row of `y`.

    history  (longest delay + 1) × (p + 1): a ring of scaled rows, NaN at first
    work     (AHEAD + o) × (n + 1)
    estimate the coefficients that figures come from: `belief` itself, or with INSTRUMENTED those of
             `pencil_instruments`, whose arrays `sums` and `lines` are
    y        the five columns before DYNAMICS, p gains, and with o > 0 p rates and o pairs of a pole's decay
             and frequency. With just those five columns, nothing else is computed.
    """
    f, signals = unpack(setup, belief, memory, work, x.shape[1])
    reported, _ = unpack(setup, estimate, memory, work, x.shape[1])
    p = x.shape[1] - 1
    for row in range(len(x)):
        out = y[row]
        fill(out, math.nan)
        driven = _take_signals(f, signals, history, x[row])
        complete = driven and not math.isnan(f.w[0])
        expected, variance = math.nan, f.rules[k.VARIANCE]
        if driven:
            expected, variance = _expect(f)
        error = f.w[0] - expected
        if f.counts[k.COMPLETE] >= f.order:
            out[k.PREDICTION] = signals.centre[0] + signals.scale[0] * expected
            out[k.INNOVATION] = signals.scale[0] * error
            out[k.NIS] = error * error / variance

        outlier = False
        if complete:
            if f.counts[k.UNSETTLED] > 0:
                f.counts[k.UNSETTLED] -= 1
                out[k.NIS] = math.nan
            else:
                outlier = _judge(f, memory, error, variance, out)
            _learn(f, variance, error, outlier)
            f.counts[k.COMPLETE] += 1
            f.counts[k.GAP] = 0.0
        else:
            _lose_x(f, WIDEST)
            f.counts[k.COMPLETE] = 0.0
            f.counts[k.GAP] += 1
        if outlier:
            _lose_x(f, WIDEST + error * error)
        if outlier and f.counts[k.OUTLIERS] >= CHANGE:
            _forget(f, 3.0, min(error * error, WIDEST))
        else:
            _forget(f, 1 + f.rules[k.FORGETTING], 0.0)

        if f.rules[k.INSTRUMENTED]:
            follow(f, sums, lines, estimate, complete and not outlier)

        largest = _restrain(f)
        if math.isnan(largest) or not variance > 0:
            _restart(f)
            fill(out, math.nan)
        elif f.counts[k.GAP] <= f.rules[k.MAX_GAP] and f.counts[k.SEEN] >= f.rules[k.WARM_UP]:
            out[k.UNCERTAINTY] = math.sqrt(largest)
            dynamics = out[k.DYNAMICS :]
            if len(dynamics) > 0 and publish_responses(reported, signals, dynamics[:p], dynamics[p : 2 * p]):
                publish_poles(reported, memory[k.REAL], memory[k.IMAGINARY], dynamics[2 * p :])
