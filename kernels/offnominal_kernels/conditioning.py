"""From polls to samples: range, frozen values, spikes, anti-aliasing and decimation."""

import math

from offnominal_kernels import Floats, Ints, kernel, step

PICK, MEAN, LOWPASS, LATEST = range(4)
# A tag's row of `rules`, and its row of `memory`. Times are counted in polls.
LOW, HIGH, FROZEN, WINDOW, SIGMAS, MIN_SIZE, METHOD, RULES = range(8)
RAW, UNCHANGED, HELD, GAP, GOOD, TOTAL, BASE, SEEN, DELAYS = range(9)
MEMORY = DELAYS + 4
# `clock`: the polls to a sample, those before the next one, and those that the next one covers.
RATIO, TO_GO, COVERED = range(3)
# A biquad's row of `sections`.
B0, B1, B2, A0, A1, A2 = range(6)

BIQUADS = 2
MAD_TO_SIGMA = 1.4826


@step
def _median(values: Floats, count: int) -> float:
    """Of the first `count` values, which it sorts."""
    for i in range(1, count):
        value, j = values[i], i
        while j > 0 and values[j - 1] > value:
            values[j] = values[j - 1]
            j -= 1
        values[j] = value
    return float(0.5 * values[(count - 1) // 2] + 0.5 * values[count // 2])


@step
def _despike(value: float, rules: Floats, memory: Floats, history: Floats, scratch: Floats) -> float:
    """Hampel's rule on the latest polls. The window keeps raw values, so a true step soon is the median."""
    window = int(rules[WINDOW])
    seen = int(memory[SEEN]) if memory[GAP] <= window else 0
    history[seen % window] = value
    memory[SEEN] = seen + 1
    count = min(seen + 1, window)
    if count < 3:
        return value
    for i in range(count):
        scratch[i] = history[i]
    median = _median(scratch, count)
    for i in range(count):
        scratch[i] = abs(scratch[i] - median)
    allowed = max(rules[SIGMAS] * MAD_TO_SIGMA * _median(scratch, count), rules[MIN_SIZE])
    return median if abs(value - median) > allowed else value


@step
def _is_good(value: float, rules: Floats, memory: Floats) -> bool:
    """Whether it is in range and not frozen."""
    if not rules[LOW] <= value <= rules[HIGH]:
        return False
    memory[UNCHANGED] = memory[UNCHANGED] + 1 if value == memory[RAW] else 0.0
    memory[RAW] = value
    return bool(memory[UNCHANGED] < rules[FROZEN])


@step
def _keep(value: float, memory: Floats, ratio: int) -> None:
    """Take in a good poll. After a whole sample without one, the low-pass filter starts again from it."""
    if memory[GAP] >= ratio:
        memory[BASE] = value
        for i in range(DELAYS, MEMORY):
            memory[i] = 0.0
    memory[HELD] = value
    memory[GAP] = 0.0
    memory[GOOD] += 1
    memory[TOTAL] += value


@step
def _lowpass(sections: Floats, memory: Floats) -> float:
    """It filters the deviation from the first good value, to start settled and pass a constant exactly."""
    x = memory[HELD] - memory[BASE]
    for i in range(BIQUADS):
        biquad, first, second = sections[i], DELAYS + 2 * i, DELAYS + 2 * i + 1
        y = biquad[B0] * x + memory[first]
        memory[first] = biquad[B1] * x - biquad[A1] * y + memory[second]
        memory[second] = biquad[B2] * x - biquad[A2] * y
        x = y
    value = float(memory[BASE] + x)
    if not math.isfinite(value):
        memory[GAP] = math.inf
    return value


@step
def _sample(value: float, method: float, memory: Floats, covered: int) -> float:
    """From the latest poll, low-passed if that is the method. A filter needs over half of its polls good."""
    if method == LATEST:
        value = memory[HELD] if memory[GOOD] > 0 else math.nan
    elif method != PICK and not 2 * memory[GOOD] > covered:
        value = math.nan
    elif method == MEAN:
        value = memory[TOTAL] / memory[GOOD]
    memory[GOOD] = memory[TOTAL] = 0.0
    return value if math.isfinite(value) else math.nan


@kernel
def condition(
    polls: Floats,
    clock: Ints,
    rules: Floats,
    sections: Floats,
    memory: Floats,
    history: Floats,
    scratch: Floats,
    samples: Floats,
    first: int,
) -> None:
    """Turn `polls` (rows × tags) into rows of `samples`, from its column `first` on."""
    ratio, made = clock[RATIO], 0
    for row in range(polls.shape[0]):
        due = clock[TO_GO] == 0
        clock[TO_GO] = ratio - 1 if due else clock[TO_GO] - 1
        for tag in range(polls.shape[1]):
            value, its_rules, its_memory = polls[row, tag], rules[tag], memory[tag]
            if _is_good(value, its_rules, its_memory):
                if its_rules[WINDOW] > 0:
                    value = _despike(value, its_rules, its_memory, history[tag], scratch)
                _keep(value, its_memory, ratio)
            else:
                value = math.nan
                its_memory[GAP] += 1
            if its_rules[METHOD] == LOWPASS:
                value = _lowpass(sections, its_memory)
            if due:
                samples[made, first + tag] = _sample(value, its_rules[METHOD], its_memory, clock[COVERED])
        if due:
            made += 1
            clock[COVERED] = ratio
