"""Results that come late, and the Kalman filter that turns them into a model's bias. Times are in samples.

The bias is a random walk, its level, plus a part that fades.
"""

import math

from offnominal_kernels import Floats, kernel, step

# `rules`: when a result arrives, which are believed, and the variances and the pole of the bias.
PERIOD, LAG, STAMPED, REPEATS, GATE, FARTHEST, WALK, FADING, POLE, NOISE, RULES = range(11)
# `memory`: the sensor's clock, the lab tag as last seen, the latest result, and the bias with its covariance.
NOW, WAIT, VALUE, STAMP, RUN, BROKEN, FRESH_STAMP, PENDING, ARRIVED, RESIDUAL, STRIKES = range(11)
SAMPLED, LEVEL, PASSING, P11, P12, P22, MEMORY = range(11, 18)


@step
def _is_new(memory: Floats, value: float) -> bool:
    """A tag that shows each result for a single row also brings one when the same value comes again."""
    is_new = value != memory[VALUE] or (memory[BROKEN] == 1 and memory[RUN] == 1)
    memory[RUN] = 1.0 if is_new else memory[RUN] + 1
    memory[VALUE] = value
    memory[BROKEN] = 0.0
    return bool(is_new)


@step
def _stamped_age(rules: Floats, memory: Floats, time: float, stamp: float, is_new: bool) -> float:
    age: float = (time - stamp) / rules[PERIOD]
    restamped = stamp != memory[STAMP]
    memory[STAMP] = stamp
    if restamped:
        memory[FRESH_STAMP] = 1.0
    if memory[PENDING] or (is_new and memory[FRESH_STAMP]):
        memory[PENDING] = memory[FRESH_STAMP] = 0.0
        # Two clocks never quite agree, so a sample of the future passes as now.
        return 0.0 if -1.5 < age < 0.5 else (age + 0.5) // 1
    # The two tags may be written one after the other. A time that is set on sampling has no result yet.
    if is_new or (restamped and age >= 2):
        memory[PENDING] = 1.0
    return math.nan


@step
def arrival(rules: Floats, memory: Floats, time: float, value: float, stamp: float) -> float:
    """How many samples ago a new result was taken, or NaN if this row brings none.

    A tag that holds its value brings a result when it changes, and an analyser also for a few rows on end.
    """
    if value != value or (rules[STAMPED] and stamp != stamp):
        memory[BROKEN] = 1.0
        return math.nan
    is_new = _is_new(memory, value)
    if rules[STAMPED]:
        return _stamped_age(rules, memory, time, stamp, is_new)
    return float(rules[LAG]) if memory[RUN] <= 1 + rules[REPEATS] else math.nan


@kernel
def arrivals(
    rules: Floats, memory: Floats, times: Floats, values: Floats, stamps: Floats, ages: Floats
) -> None:
    for t in range(len(times)):
        ages[t] = arrival(rules, memory, times[t], values[t], stamps[t])


@step
def waited(memory: Floats, until: float) -> float:
    """Samples from the latest accepted result's sample until then, or 0 before the first."""
    return max(until - float(memory[SAMPLED]), 0.0) if memory[SAMPLED] == memory[SAMPLED] else 0.0


@step
def bias_after(rules: Floats, memory: Floats, wait: float) -> float:
    return float(memory[LEVEL] + memory[PASSING] * rules[POLE] ** wait)


@step
def covariance_after(rules: Floats, memory: Floats, wait: float) -> tuple[float, float, float]:
    """P⁻ = F P Fᵀ + Q, of the level and the fading part."""
    fade = rules[POLE] ** wait
    p11 = memory[P11] + rules[WALK] * wait
    p22 = memory[P22] * fade * fade + rules[FADING] * (1 - fade * fade)
    return p11, memory[P12] * fade, p22


@step
def _is_a_shift(memory: Floats, before: float, gate: float) -> bool:
    """An outlier is believed if it confirms the one before it, or is the third on end."""
    memory[STRIKES] += 1
    confirmed = memory[STRIKES] == 2 and abs(memory[RESIDUAL] - before) <= gate
    return bool(confirmed or memory[STRIKES] >= 3)


@kernel
def correct(rules: Floats, memory: Floats, sampled: float, error: float, doubt: float) -> float:
    """A Kalman update of the bias with the model's error at the time of sampling, give or take `doubt`.

    Leaves the innovation in RESIDUAL and returns its variance. STRIKES is above 0 if it was left out.
    """
    wait, before = waited(memory, sampled), memory[RESIDUAL]
    p11, p12, p22 = covariance_after(rules, memory, wait)
    residual = memory[RESIDUAL] = error - bias_after(rules, memory, wait)
    variance: float = p11 + 2 * p12 + p22 + rules[NOISE] + doubt * doubt
    if not abs(error) <= rules[FARTHEST]:
        memory[STRIKES] = 1.0
        return variance
    gate = rules[GATE] * math.sqrt(variance)
    if abs(residual) > gate:
        if not _is_a_shift(memory, before, gate):
            return variance
        p11 += residual * residual
        variance += residual * residual

    level_gain, passing_gain = (p11 + p12) / variance, (p12 + p22) / variance
    memory[LEVEL] += level_gain * residual
    memory[PASSING] = memory[PASSING] * rules[POLE] ** wait + passing_gain * residual
    memory[P11] = p11 - level_gain * level_gain * variance
    memory[P12] = p12 - level_gain * passing_gain * variance
    memory[P22] = p22 - passing_gain * passing_gain * variance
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
