"""States and coefficients of an ARMAX model in one Kalman filter (Estévez-Reyes 1995, §4.4.3).

With y the output, u the p inputs (both centred and scaled), o the order and e white noise of variance Λ:

    y = x₁ + d + h·u + e        xᵢ⁺ = xᵢ₊₁ + aᵢ y + bᵢ·u + cᵢ e

The filter's n states are [x, d, h, a₁, b₁, a₂, b₂, …], so the coefficient of signal j (y being 0) at lag l
stands at o + l (p + 1) + j. Once y is measured, e = y − H s, so that the step from s to s⁺ has no noise but
the coefficients' random walk. That is the thesis's (4.96), with H P Hᵀ + Λ where it prints F P Hᵀ + Λ.
"""

import math

from offnominal_kernels import Floats, kernel

LAGS = 10
"""Autocorrelations in the whiteness test. Even, so that the tail of χ² is a finite sum."""
WIDEST, WIDEST_LEVEL = 100.0, 1e6
"""The bounds on the variance of a scaled coefficient, and of d."""
OUTLIER = 6.0
"""Innovations beyond this many standard deviations teach nothing."""
CHANGE = 3
"""So many outliers in succession are a change in the process, which makes the filter forget faster."""
MEDIAN_NIS = 0.455
ABSURD = 1e4
"""Scaled values beyond this count as missing."""
STILL = 0.01
"""An input whose squared changes are below this share of those in `fit` is not exciting the process."""

# The rows of `setup`: one value for each signal, then c, then the scalars of RULES.
CENTRE, SCALE, DELAY, MOTION, NOISE_TERMS, RULES = range(6)
ORDER, PERIOD, VARIANCE, FORGETTING, LEVEL_WALK, TOLERANCE, MAX_GAP, WARM_UP = range(8)
# The rows of `memory`, and the scalars of COUNTS.
LAST, MOVING, EXCITED, RECENT, PRODUCTS, REAL, IMAGINARY, COUNTS = range(8)
HEAD, GAP, COMPLETE, UNSETTLED, SEEN, INFLATION, OUTLIERS, WEIGHT, SQUARED_WEIGHT = range(9)
# The rows of `work`. Those from AHEAD on hold the rows of F P that differ from P's.
SIGNALS, ALONG, GAIN, SLOPE, AHEAD = range(5)
# The first columns of the result.
PREDICTION, INNOVATION, NIS, WHITENESS, UNCERTAINTY, DYNAMICS = range(6)


@kernel
def _condition(belief: Floats, work: Floats, variance: float, error: float) -> None:
    """Take in a measurement, given P Hᵀ in work[ALONG]. Equal factors keep P exactly symmetric."""
    n, root = belief.shape[0], 1 / math.sqrt(variance)
    for a in range(n):
        work[GAIN, a] = work[ALONG, a] * root
    work[GAIN, n] = -error * root
    for a in range(n):
        gain = work[GAIN, a]
        for b in range(n + 1):
            belief[a, b] -= gain * work[GAIN, b]


@kernel
def _advance(belief: Floats, setup: Floats, work: Floats, o: int, m: int) -> None:
    """s⁺ = F s and P⁺ = F P Fᵀ, given [H P, −e] in work[ALONG]. F is the identity but for o rows."""
    n = belief.shape[0]
    for i in range(o):
        c, shift, first = setup[NOISE_TERMS, i], 1.0 if i + 1 < o else 0.0, o + (i + 1) * m
        for b in range(n + 1):
            work[AHEAD + i, b] = shift * belief[i + 1, b] - c * work[ALONG, b]
        for j in range(m):
            value = work[SIGNALS, j]
            for b in range(n + 1):
                work[AHEAD + i, b] += value * belief[first + j, b]
    for i in range(o):
        row = AHEAD + i
        belief[i, n] = work[row, n]
        for b in range(o, n):
            belief[i, b] = belief[b, i] = work[row, b]
        seen = work[row, 0] + work[row, o]
        for j in range(1, m):
            seen += work[SIGNALS, j] * work[row, o + j]
        for k in range(i + 1):
            total = (work[row, k + 1] if k + 1 < o else 0.0) - setup[NOISE_TERMS, k] * seen
            for j in range(m):
                total += work[SIGNALS, j] * work[row, o + (k + 1) * m + j]
            belief[i, k] = belief[k, i] = total


@kernel
def _whiteness(memory: Floats, innovation: float, keep: float) -> float:
    """The p-value of Ljung and Box's test, on exponentially weighted autocorrelations."""
    memory[RECENT, 0] = innovation
    total = 0.0
    for k in range(LAGS, -1, -1):
        memory[PRODUCTS, k] = keep * memory[PRODUCTS, k] + innovation * memory[RECENT, k]
        if k:
            memory[RECENT, k] = memory[RECENT, k - 1]
            total += memory[PRODUCTS, k] * memory[PRODUCTS, k]
    weight = memory[COUNTS, WEIGHT] = keep * memory[COUNTS, WEIGHT] + 1
    memory[COUNTS, SQUARED_WEIGHT] = keep * keep * memory[COUNTS, SQUARED_WEIGHT] + 1
    count, power = weight * weight / memory[COUNTS, SQUARED_WEIGHT], memory[PRODUCTS, 0]
    if count < 2 * LAGS or power < 1e-6 * weight:
        return math.nan
    half = 0.5 * count * (count + 2) / (count - 0.5 * (LAGS + 1)) * total / (power * power)
    term, tail = 1.0, 1.0
    for k in range(1, LAGS // 2):
        term *= half / k
        tail += term
    return tail * math.exp(-half)


@kernel
def _spread(belief: Floats, work: Floats, o: int, m: int, j: int, lags: int) -> float:
    """gᵀ P g for a gradient g in work[SLOPE]: by a₁…a_lags, then, if j > 0, by input j's h, b₁…b_lags."""
    count, total = 2 * lags + 1 if j else lags, 0.0
    for k in range(count):
        a = o + (k + 1) * m if k < lags else o + (k - lags) * m + j
        part = 0.0
        for i in range(lags):
            part += belief[a, o + (i + 1) * m] * work[SLOPE, i]
        for i in range(count - lags):
            part += belief[a, o + i * m + j] * work[SLOPE, lags + i]
        total += part * work[SLOPE, k]
    return total


@kernel
def _responses(
    belief: Floats, setup: Floats, memory: Floats, work: Floats, m: int, y: Floats, row: int
) -> bool:
    """Publish the gain and rate of each input, where the data determine them. Returns whether any moves."""
    n, o = belief.shape[0], int(setup[RULES, ORDER])
    allowed = setup[RULES, TOLERANCE] ** 2 / max(memory[COUNTS, INFLATION], 1.0)
    leak, excited = 1.0, m == 1
    for i in range(1, o + 1):
        leak -= belief[o + i * m, n]
    for j in range(1, m):
        if memory[EXCITED, j] < setup[RULES, WARM_UP]:
            continue
        excited, gain = True, 0.0
        for i in range(o + 1):
            gain += belief[o + i * m + j, n] / leak
            work[SLOPE, o + i] = 1.0
        for i in range(o):
            work[SLOPE, i] = gain
        # A gain near zero is known once its error is small beside one that would matter.
        if _spread(belief, work, o, m, j, o) < allowed * leak * leak * max(gain * gain, 0.0625):
            y[row, DYNAMICS + j - 1] = gain * setup[SCALE, 0] / setup[SCALE, j]
        if o == 0:
            continue
        h, a1 = belief[o + j, n], belief[o + m, n]
        a2, b2 = (belief[o + 2 * m, n], belief[o + 2 * m + j, n]) if o > 1 else (0.0, 0.0)
        m1 = belief[o + m + j, n] + h * a1
        rest = (b2 + h * a2) / m1
        ratio = a1 + rest  # m₂ / m₁
        if not ratio > 0:
            continue
        if o > 1:
            work[SLOPE, 0], work[SLOPE, 1], work[SLOPE, 2] = m1 - rest * h, h, a2 - rest * a1
            work[SLOPE, 3], work[SLOPE, 4] = -rest, 1.0
            variance = _spread(belief, work, o, m, j, 2)
        else:
            # The ratio is a₁ for every input, but means something only for one that has a lagged effect.
            work[SLOPE, 0], work[SLOPE, 1], work[SLOPE, 2] = h, a1, 1.0
            if not _spread(belief, work, o, m, j, 1) < allowed * m1 * m1:
                continue
            variance = belief[o + m, o + m] * m1 * m1
        decay = -math.log(ratio)
        if variance < allowed * (m1 * ratio * decay) ** 2:
            y[row, DYNAMICS + m + j - 2] = decay / setup[RULES, PERIOD]
    return excited


@kernel
def _poles(belief: Floats, setup: Floats, memory: Floats, work: Floats, m: int, y: Floats, row: int) -> None:
    """Publish the roots of zᵒ − a₁ zᵒ⁻¹ − …, found by Durand and Kerner's iteration from the last ones."""
    n, o = belief.shape[0], int(setup[RULES, ORDER])
    for k in range(o):
        # From the real axis, or from a conjugate pair, the iteration could never reach the other.
        memory[REAL, k] += 1e-4 * (k + 1)
        memory[IMAGINARY, k] += 1e-4 * (k + 1)
    moved = 0.0
    for _ in range(100):
        moved = 0.0
        for k in range(o):
            z, value, slope = complex(memory[REAL, k], memory[IMAGINARY, k]), 1 + 0j, 1 + 0j
            for i in range(o):
                value = value * z - belief[o + (i + 1) * m, n]
                if i != k:
                    slope *= z - complex(memory[REAL, i], memory[IMAGINARY, i])
            size = work[GAIN, k] = slope.real * slope.real + slope.imag * slope.imag
            step = value * slope.conjugate() * (1 / size)
            memory[REAL, k] -= step.real
            memory[IMAGINARY, k] -= step.imag
            moved += step.real * step.real + step.imag * step.imag
        if not moved > 1e-14:
            break
    if not moved <= 1e-14:
        for k in range(o):
            memory[REAL, k], memory[IMAGINARY, k] = math.cos(2.0 * k + 1), math.sin(2.0 * k + 1)
        return
    allowed = setup[RULES, TOLERANCE] ** 2 / max(memory[COUNTS, INFLATION], 1.0)
    for k in range(o):
        work[ALONG, k] = memory[REAL, k] * memory[REAL, k] + memory[IMAGINARY, k] * memory[IMAGINARY, k]
    for k in range(o):
        # ∂z/∂aᵢ = zᵒ⁻ⁱ / A′(z), and work[GAIN] still holds |A′(z)|².
        z, variance, rank = complex(memory[REAL, k], memory[IMAGINARY, k]), 0.0, 0
        for power in (1 + 0j, 1j):
            term = power
            for i in range(o - 1, -1, -1):
                work[SLOPE, i] = term.real
                term *= z
            variance += _spread(belief, work, o, m, 0, o)
        size = work[ALONG, k]
        for i in range(o):
            if work[ALONG, i] > size or (work[ALONG, i] == size and i < k):
                rank += 1
        decay = -0.5 * math.log(size)
        turn = 0.0 if z.real > 0 and abs(z.imag) < 1e-7 else abs(math.atan2(z.imag, z.real))
        if variance < allowed * work[GAIN, k] * size * (decay * decay + turn * turn):
            y[row, DYNAMICS + 2 * (m - 1 + rank)] = decay / setup[RULES, PERIOD]
            y[row, DYNAMICS + 2 * (m - 1 + rank) + 1] = turn / setup[RULES, PERIOD]


@kernel
def pencil(
    setup: Floats, belief: Floats, memory: Floats, history: Floats, work: Floats, x: Floats, y: Floats
) -> None:
    """For each row of `x` = [output, inputs], fill a row of `y`.

    belief   n × (n + 1): P, and s in the last column
    history  (longest delay + 1) × (p + 1): a ring of scaled rows, NaN at first
    work     (AHEAD + o) × (n + 1)
    y        the five columns before DYNAMICS, p gains, and with o > 0 p rates and o pairs of a pole's decay
             and frequency. With just those five columns, nothing else is computed.
    """
    n, m, o = belief.shape[0], x.shape[1], int(setup[RULES, ORDER])
    noise, forgetting = setup[RULES, VARIANCE], setup[RULES, FORGETTING]
    for row in range(x.shape[0]):
        for j in range(y.shape[1]):
            y[row, j] = math.nan
        head = int(memory[COUNTS, HEAD])
        memory[COUNTS, HEAD] = head + 1 if head + 1 < history.shape[0] else 0
        driven = True
        for j in range(m):
            value = (x[row, j] - setup[CENTRE, j]) / setup[SCALE, j]
            history[head, j] = value if abs(value) < ABSURD else math.nan
            value = work[SIGNALS, j] = history[head - int(setup[DELAY, j]), j]
            driven &= j == 0 or value == value
            change = value - memory[LAST, j]
            memory[LAST, j] = value
            if change == change:
                # The floor keeps a day of stillness out of the subnormal numbers, which are slow.
                motion = min(change * change, 100 * setup[MOTION, j]) + 1e-200
                memory[MOVING, j] += (motion - memory[MOVING, j]) * min(4 * forgetting, 1.0)
            # After stillness, what noise has taught must first be outweighed.
            moving = memory[MOVING, j] >= STILL * setup[MOTION, j]
            memory[EXCITED, j] = memory[EXCITED, j] + 1 if moving else 0
        complete = driven and work[SIGNALS, 0] == work[SIGNALS, 0]

        expected, variance = math.nan, noise
        if driven:
            direct = 1.0 if o else 0.0
            for b in range(n + 1):
                work[ALONG, b] = belief[o, b] + direct * belief[0, b]
            for j in range(1, m):
                value = work[SIGNALS, j]
                for b in range(n + 1):
                    work[ALONG, b] += value * belief[o + j, b]
            expected = work[ALONG, n]
            variance += work[ALONG, o] + direct * work[ALONG, 0]
            for j in range(1, m):
                variance += work[SIGNALS, j] * work[ALONG, o + j]
        error = work[SIGNALS, 0] - expected
        if memory[COUNTS, COMPLETE] >= o:
            y[row, PREDICTION] = setup[CENTRE, 0] + setup[SCALE, 0] * expected
            y[row, INNOVATION] = setup[SCALE, 0] * error
            y[row, NIS] = error * error / variance

        lost, growth, jump = not complete, 1 + forgetting, 0.0
        if complete:
            if memory[COUNTS, UNSETTLED] > 0:
                memory[COUNTS, UNSETTLED] -= 1
                y[row, NIS] = math.nan
            else:
                nis, limit = error * error / variance, OUTLIER * OUTLIER * max(memory[COUNTS, INFLATION], 1.0)
                lost = nis > limit
                # The noise is followed by its median, which spikes and slipped samples hardly move.
                inflation, step = memory[COUNTS, INFLATION], 1 + min(8 * forgetting, 0.1)
                inflation = inflation * step if nis > MEDIAN_NIS * inflation else inflation / step
                memory[COUNTS, INFLATION] = min(max(inflation, 0.5), 1e12)
                memory[COUNTS, OUTLIERS] = memory[COUNTS, OUTLIERS] + 1 if lost else 0
                if memory[COUNTS, OUTLIERS] >= CHANGE:
                    growth, jump = 3.0, min(error * error, WIDEST)
                innovation = math.copysign(math.sqrt(min(nis, limit)) + 1e-60, error)
                y[row, WHITENESS] = _whiteness(memory, innovation, 1 - forgetting)
            share = 1.0
            if not lost:
                _condition(belief, work, variance, error)
                memory[COUNTS, SEEN] += 1
                share = noise / variance
            work[ALONG, n] = -error
            for b in range(n + 1):
                work[ALONG, b] *= share
            _advance(belief, setup, work, o, m)
        memory[COUNTS, COMPLETE] = memory[COUNTS, COMPLETE] + 1 if complete else 0
        memory[COUNTS, GAP] = 0 if complete else memory[COUNTS, GAP] + 1
        if lost:
            # x depended on a value that is missing or wrong. The next o samples find it again.
            memory[COUNTS, UNSETTLED] = o
            for i in range(o):
                for b in range(n):
                    belief[i, b] = belief[b, i] = 0.0
                belief[i, i] = WIDEST + (error * error if complete else 0.0)

        for a in range(o, n):
            for b in range(n - o):
                belief[a, o + b] *= growth
        belief[o, o] += setup[RULES, LEVEL_WALK] + jump
        largest, sound = 0.0, variance > 0
        for a in range(o, n):
            if belief[a, a] > (WIDEST if a > o else WIDEST_LEVEL):
                # A measurement that confirms the estimate cuts its variance, and spares what is excited.
                for b in range(n):
                    work[ALONG, b] = belief[a, b]
                _condition(belief, work, 1.5 * belief[a, a], 0.0)
            sound &= belief[a, a] > 0 and abs(belief[a, n]) < 1e12
            largest = max(largest, belief[a, a] if a > o else 0.0)
        if not sound:
            for a in range(n):
                for b in range(n + 1):
                    belief[a, b] = WIDEST if a == b else 0.0
            memory[COUNTS, UNSETTLED], memory[COUNTS, INFLATION] = o, 1.0
            memory[COUNTS, COMPLETE] = memory[COUNTS, SEEN] = 0
            for j in range(y.shape[1]):
                y[row, j] = math.nan
        elif memory[COUNTS, GAP] <= setup[RULES, MAX_GAP] and memory[COUNTS, SEEN] >= setup[RULES, WARM_UP]:
            y[row, UNCERTAINTY] = math.sqrt(largest)
            if y.shape[1] > DYNAMICS and _responses(belief, setup, memory, work, m, y, row) and o:
                _poles(belief, setup, memory, work, m, y, row)
