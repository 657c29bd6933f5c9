"""A process with delays and recycle on ring buffers, corrected by late results. Times are in samples.

    z(t) = Σ Pᵢ(q) uᵢ(t − dᵢ) + Q(q) z(t − d)        y(t) = z(t) + Σ Dⱼ(q) vⱼ(t − dⱼ) + offset + bias

The first is equation 1 of Gopaluni et al. (2006). The bias is a random walk plus a part that fades.
"""

import math

from offnominal_kernels import Floats, kernel

TAPS, POLES, FACTORS = 4, 3, 3
# A row of `terms`: the columns of `pipe` that it multiplies (−1 for none), their delays, and its filter.
COLUMN, DELAY, NUMERATOR = 0, FACTORS, 2 * FACTORS
DENOMINATOR = NUMERATOR + TAPS
GAIN, LOOPED, TERM = range(DENOMINATOR + POLES, DENOMINATOR + POLES + 3)
# A row of `signals`.
CENTRE, REACH, GAP = range(3)
# `rules`.
OFFSET, FARTHEST, LOOP_GAIN, MAX_GAP, WARM_UP, AHEAD, PERIOD, LAG, STAMPED, REPEATS, OVERDUE = range(11)
GATE, WALK, FADING, POLE, NOISE, ADJUSTED, HORIZON, SLOPE, LOW, HIGH, USUAL_MOVE, RULES = range(11, 23)
# `memory`: the ring's clock, the lab tag as last seen, the latest result, and the bias with its covariance.
NOW, WAIT, VALUE, STAMP, RUN, BROKEN, FRESH_STAMP, PENDING, ARRIVED, RESIDUAL, STRIKES = range(11)
SAMPLED, LEVEL, PASSING, P11, P12, P22, MEMORY = range(11, 18)
TIMING = 2
"""Lab results leave delays, and their own times of sampling, uncertain by about this many samples."""
OUTPUTS = ("prediction", "sigma", "coming", "heading", "bias", "residual", "rejected", "age")


@kernel
def respond(b: Floats, a: Floats, delay: int, closed: bool, x: Floats, y: Floats) -> None:
    """From rest, y = G x, or y = x + G y if `closed`, for G = q^−delay (b₀ + b₁q⁻¹ …)/(1 + a₀q⁻¹ …)."""
    for t in range(len(x)):
        total = 0.0
        for k in range(min(len(b), t - delay + 1)):
            total += b[k] * (y[t - delay - k] if closed else x[t - delay - k])
        for k in range(min(len(a), t)):
            total -= a[k] * (y[t - 1 - k] - x[t - 1 - k] if closed else y[t - 1 - k])
        # A response that dies away would end among the denormal numbers, which are slow.
        if abs(total) < 1e-200:
            total = 0.0
        y[t] = total + x[t] if closed else total


@kernel
def arrival(rules: Floats, memory: Floats, time: float, value: float, stamp: float) -> float:
    """How many samples ago a new result was taken, or NaN if this row brings none.

    A tag that holds its value brings a result when it changes. One that shows each result for a single row
    also brings one when the same value comes again, and so does an analyser for a few rows on end.
    """
    if value != value or (rules[STAMPED] and stamp != stamp):
        memory[BROKEN] = 1.0
        return math.nan
    new = value != memory[VALUE] or (memory[BROKEN] == 1 and memory[RUN] == 1)
    memory[RUN] = 1.0 if new else memory[RUN] + 1
    memory[VALUE], memory[BROKEN] = value, 0.0
    if not rules[STAMPED]:
        return rules[LAG] if memory[RUN] <= 1 + rules[REPEATS] else math.nan
    age = (time - stamp) / rules[PERIOD]
    restamped = stamp != memory[STAMP]
    memory[STAMP] = stamp
    if restamped:
        memory[FRESH_STAMP] = 1.0
    if memory[PENDING] or (new and memory[FRESH_STAMP]):
        memory[PENDING] = memory[FRESH_STAMP] = 0.0
        # Two clocks never quite agree, so a sample of the future passes as now.
        return 0.0 if -1.5 < age < 0.5 else (age + 0.5) // 1
    # The two tags may be written one after the other. A time that is set on sampling has no result yet.
    if new or (restamped and age >= 2):
        memory[PENDING] = 1.0
    return math.nan


@kernel
def arrivals(rules: Floats, memory: Floats, times: Floats, x: Floats, ages: Floats) -> None:
    """`arrival` for each row of `x`, which holds the value and its stamp."""
    for t in range(len(times)):
        ages[t] = arrival(rules, memory, times[t], x[t, 0], x[t, 1])


@kernel
def correct(rules: Floats, memory: Floats, sampled: float, error: float, doubt: float) -> float:
    """A Kalman update of the bias with the model's error at the time of sampling, give or take `doubt`.

    Leaves the innovation in RESIDUAL and returns its variance. An outlier is left out, unless it confirms the
    one before it or is the third on end: then the process has shifted.
    """
    wait = max(sampled - memory[SAMPLED], 0.0) if memory[SAMPLED] == memory[SAMPLED] else 0.0
    fade = rules[POLE] ** wait
    p11, p12 = memory[P11] + rules[WALK] * wait, memory[P12] * fade
    p22 = memory[P22] * fade * fade + rules[FADING] * (1 - fade * fade)
    passing, before = memory[PASSING] * fade, memory[RESIDUAL]
    residual = memory[RESIDUAL] = error - memory[LEVEL] - passing
    variance: float = p11 + 2 * p12 + p22 + rules[NOISE] + doubt * doubt
    gate = rules[GATE] * math.sqrt(variance)
    if not abs(error) <= rules[FARTHEST]:
        memory[STRIKES] = 1.0
        return variance
    if abs(residual) > gate:
        memory[STRIKES] += 1
        confirmed = memory[STRIKES] == 2 and abs(residual - before) <= gate
        if not confirmed and memory[STRIKES] < 3:
            return variance
        p11 += residual * residual
        variance += residual * residual
    k1, k2 = (p11 + p12) / variance, (p12 + p22) / variance
    memory[LEVEL] += k1 * residual
    memory[PASSING] = passing + k2 * residual
    memory[P11], memory[P12] = p11 - k1 * k1 * variance, p12 - k1 * k2 * variance
    memory[P22] = p22 - k2 * k2 * variance
    memory[STRIKES] = 0.0
    if not sampled < memory[SAMPLED]:
        memory[SAMPLED] = sampled
    return variance


@kernel
def deviance(rules: Floats, memory: Floats, sampled: Floats, errors: Floats) -> float:
    """−2 log likelihood of the model's errors under the bias model in `rules`, less a constant."""
    total = 0.0
    for i in range(len(errors)):
        variance = correct(rules, memory, sampled[i], errors[i], 0.0)
        total += math.log(variance) + memory[RESIDUAL] ** 2 / variance
    return total


@kernel
def advance(terms: Floats, pipe: Floats, now: int, last: int, moved: int, move: float) -> float:
    """Compute the rows from `now` to `last`, and return the model's output in the last, less its offset.

    `pipe` is a ring of 2ⁿ rows: the signals, then z, each term's input and each term's output. Rows after
    `now` are scratch, in which the signals stay as they are but for a `move` of the one that is `moved`.
    """
    mask, n = len(pipe) - 1, len(terms)
    z = pipe.shape[1] - 2 * n - 1
    total = 0.0
    for t in range(now, last + 1):
        row = t & mask
        if t > now:
            for i in range(z):
                pipe[row, i] = pipe[now & mask, i] + (move if i == moved else 0.0)
        looped = total = 0.0
        for k in range(n):
            into, out, value = z + 1 + k, z + 1 + n + k, 1.0
            for f in range(FACTORS):
                if terms[k, COLUMN + f] >= 0:
                    value *= pipe[(t - int(terms[k, DELAY + f])) & mask, int(terms[k, COLUMN + f])]
            pipe[row, into] = value
            value = 0.0
            for j in range(TAPS):
                value += terms[k, NUMERATOR + j] * pipe[(t - j) & mask, into]
            for j in range(POLES):
                value -= terms[k, DENOMINATOR + j] * pipe[(t - 1 - j) & mask, out]
            pipe[row, out] = value if abs(value) > 1e-200 else 0.0
            total += value
            looped += value * terms[k, LOOPED]
        pipe[row, z] = looped
    return total


@kernel
def settle(terms: Floats, pipe: Floats, row: int, loop_gain: float, rows: int) -> float:
    """The steady output for the signals in `row`, less its offset. The first `rows` rows get that state."""
    n = len(terms)
    z = pipe.shape[1] - 2 * n - 1
    looped = total = 0.0
    for k in range(n):
        value = 1.0
        for f in range(FACTORS):
            column = int(terms[k, COLUMN + f])
            if column >= 0:
                # The recycle is the last term, so all else that enters the loop has been summed.
                value *= looped / (1 - loop_gain) if column == z else pipe[row, column]
        looped += value * terms[k, GAIN] * terms[k, LOOPED]
        total += value * terms[k, GAIN]
        for t in range(rows):
            pipe[t, z + 1 + k], pipe[t, z + 1 + n + k] = value, value * terms[k, GAIN]
    for t in range(rows):
        pipe[t, z] = looped
        for i in range(z):
            pipe[t, i] = pipe[row, i]
    return total


@kernel
def move_towards(terms: Floats, pipe: Floats, rules: Floats, now: int, value: float, wanted: float) -> float:
    """The setting of the adjusted input, now at `value`, that gives the output `wanted` at the horizon.

    Secant steps, of which a model that is linear in that input needs one. NaN where products have taken away
    nine tenths of its effect, or reversed it.
    """
    moved, last, slope = int(rules[ADJUSTED]), now + int(rules[HORIZON]), rules[SLOPE]
    span = rules[HIGH] - rules[LOW]
    setting: float = min(max(value, rules[LOW]), rules[HIGH])
    reached = advance(terms, pipe, now, last, moved, setting - value)
    for _ in range(8):
        trial: float = min(max(setting + (wanted - reached) / slope, rules[LOW]), rules[HIGH])
        if abs(trial - setting) <= 1e-7 * span:
            return trial
        then = advance(terms, pipe, now, last, moved, trial - value)
        slope = (then - reached) / (trial - setting)
        if not slope / rules[SLOPE] > 0.1:
            return math.nan
        setting, reached = trial, then
    return setting


@kernel
def recycle(
    terms: Floats,
    rules: Floats,
    signals: Floats,
    memory: Floats,
    pipe: Floats,
    past: Floats,
    times: Floats,
    x: Floats,
    y: Floats,
) -> None:
    """Step the soft sensor. `past` is a ring of the model's output and of z, for results that come late.

    `x` holds the signals, the result, its stamp if STAMPED, and the target if an input is ADJUSTED. `y` gets
    OUTPUTS, and then the hint.
    """
    m = len(signals)
    for t in range(len(x)):
        for i in range(y.shape[1]):
            y[t, i] = math.nan
        started = memory[NOW] >= 0
        now = int(memory[NOW]) + 1
        row, lost = now & (len(pipe) - 1), False
        for i in range(m):
            value = x[t, i] - signals[i, CENTRE]
            if abs(value) <= signals[i, REACH]:
                pipe[row, i], signals[i, GAP] = value, 0.0
            else:
                signals[i, GAP] += 1
                if started:
                    pipe[row, i] = pipe[(now - 1) & (len(pipe) - 1), i]
            lost = lost or signals[i, GAP] > rules[MAX_GAP]
        age = arrival(rules, memory, times[t], x[t, m], x[t, m + 1] if rules[STAMPED] else 0.0)
        if lost and not started:
            continue
        heading = settle(terms, pipe, row, rules[LOOP_GAIN], 0 if started else len(pipe))
        memory[NOW] = now
        memory[WAIT] = rules[WARM_UP] + 1 if lost else max(memory[WAIT] - 1, 0.0)
        model = advance(terms, pipe, now, now, m, 0.0) + rules[OFFSET]
        past[now % len(past), 0] = math.nan if memory[WAIT] else model
        past[now % len(past), 1] = pipe[row, m]
        if memory[WAIT]:
            continue

        # A measurement of this very sample corrects only later ones, or the prediction would copy it.
        for late in (True, False):
            if age == age and (age != 0) == late:
                if not 0 <= age < len(past) - TIMING:
                    memory[ARRIVED], memory[RESIDUAL], memory[STRIKES] = now, math.nan, 1.0
                elif age <= now and not math.isnan(past[(now - int(age)) % len(past), 0]):
                    memory[ARRIVED], then = now, now - int(age)
                    # A sample from the midst of an unusually large move says more of timing than of bias.
                    move = past[min(then + TIMING, now) % len(past), 1] - past[(then - TIMING) % len(past), 1]
                    doubt = abs(move) - rules[USUAL_MOVE] if abs(move) > rules[USUAL_MOVE] else 0.0
                    correct(rules, memory, now - age, x[t, m] - past[then % len(past), 0], doubt / 2)
            if late:
                wait = now - memory[SAMPLED] if memory[SAMPLED] == memory[SAMPLED] else 0.0
                fade = rules[POLE] ** wait
                y[t, 4] = memory[LEVEL] + memory[PASSING] * fade
                y[t, 0] = model + y[t, 4]
                variance = memory[P11] + rules[WALK] * wait + 2 * memory[P12] * fade + rules[FADING]
                y[t, 1] = math.sqrt(max(variance + (memory[P22] - rules[FADING]) * fade * fade, 0.0))

        wait = now - memory[SAMPLED] if memory[SAMPLED] == memory[SAMPLED] else 0.0
        base = rules[OFFSET] + memory[LEVEL]
        y[t, 2] = advance(terms, pipe, now, now + int(rules[AHEAD]), m, 0.0) + base
        y[t, 2] += memory[PASSING] * rules[POLE] ** (wait + rules[AHEAD])
        y[t, 3] = heading + base + memory[PASSING] * rules[POLE] ** (wait + rules[WARM_UP])
        if now - memory[ARRIVED] <= rules[OVERDUE]:
            y[t, 5] = memory[RESIDUAL] if abs(memory[RESIDUAL]) < math.inf else math.nan
            y[t, 6] = 1.0 if memory[STRIKES] else 0.0
        y[t, 7] = (wait if memory[SAMPLED] == memory[SAMPLED] else now) * rules[PERIOD]
        moved, target = int(rules[ADJUSTED]), x[t, x.shape[1] - 1]
        if moved >= 0 and abs(target - rules[OFFSET]) <= rules[FARTHEST]:
            wanted = target - base - memory[PASSING] * rules[POLE] ** (wait + rules[HORIZON])
            y[t, 8] = move_towards(terms, pipe, rules, now, pipe[row, moved] + signals[moved, CENTRE], wanted)
