"""From polls to samples: range, frozen values, spikes, anti-aliasing and decimation."""

import math

from offnominal_kernels import Floats, Ints, kernel

PICK, MEAN, LOWPASS, LATEST = range(4)
# A tag's row of `rules`, and its row of `memory`. Times are counted in polls.
LOW, HIGH, FROZEN, WINDOW, SIGMAS, MIN_SIZE, METHOD, RULES = range(8)
RAW, UNCHANGED, HELD, GAP, GOOD, TOTAL, BASE, SEEN, DELAYS = range(9)
MEMORY = DELAYS + 4


@kernel
def _median(values: Floats, count: int) -> float:
    """Of the first `count` values, which it sorts."""
    for i in range(1, count):
        value, j = values[i], i
        while j > 0 and values[j - 1] > value:
            values[j] = values[j - 1]
            j -= 1
        values[j] = value
    return float(0.5 * values[(count - 1) // 2] + 0.5 * values[count // 2])


@kernel
def _despike(
    value: float, tag: int, rules: Floats, memory: Floats, history: Floats, scratch: Floats
) -> float:
    """Hampel's rule on the latest polls. The window keeps raw values, so a true step soon is the median."""
    window = int(rules[tag, WINDOW])
    seen = int(memory[tag, SEEN]) if memory[tag, GAP] <= window else 0
    history[tag, seen % window] = value
    memory[tag, SEEN] = seen + 1
    count = min(seen + 1, window)
    if count < 3:
        return value
    for i in range(count):
        scratch[i] = history[tag, i]
    median = _median(scratch, count)
    for i in range(count):
        scratch[i] = abs(scratch[i] - median)
    allowed = max(rules[tag, SIGMAS] * 1.4826 * _median(scratch, count), rules[tag, MIN_SIZE])
    return median if abs(value - median) > allowed else value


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
    """Turn `polls` (rows × tags) into rows of `samples`, from its column `first` on.

    `clock` is [polls to a sample, polls before the next one, polls that the next one covers]. A filtered
    sample is good if more than half of those were. `sections` holds two biquads, each as
    [b0, b1, b2, 1, a1, a2]. They filter the deviation from the first good value, so that they start settled
    and pass a constant exactly.
    """
    ratio, out = clock[0], 0
    for row in range(polls.shape[0]):
        due = clock[1] == 0
        clock[1] = ratio - 1 if due else clock[1] - 1
        for tag in range(polls.shape[1]):
            value = polls[row, tag]
            good = rules[tag, LOW] <= value <= rules[tag, HIGH]
            if good:
                memory[tag, UNCHANGED] = memory[tag, UNCHANGED] + 1 if value == memory[tag, RAW] else 0
                memory[tag, RAW] = value
                good = memory[tag, UNCHANGED] < rules[tag, FROZEN]
            if good:
                if rules[tag, WINDOW] > 0:
                    value = _despike(value, tag, rules, memory, history, scratch)
                if memory[tag, GAP] >= ratio:
                    memory[tag, BASE] = value
                    for i in range(DELAYS, MEMORY):
                        memory[tag, i] = 0.0
                memory[tag, HELD] = value
                memory[tag, GAP] = 0
                memory[tag, GOOD] += 1
                memory[tag, TOTAL] += value
            else:
                value = math.nan
                memory[tag, GAP] += 1

            if rules[tag, METHOD] == LOWPASS:
                x = memory[tag, HELD] - memory[tag, BASE]
                for s in range(2):
                    z = DELAYS + 2 * s
                    y = sections[s, 0] * x + memory[tag, z]
                    memory[tag, z] = sections[s, 1] * x - sections[s, 4] * y + memory[tag, z + 1]
                    memory[tag, z + 1] = sections[s, 2] * x - sections[s, 5] * y
                    x = y
                value = memory[tag, BASE] + x
                if not math.isfinite(value):
                    memory[tag, GAP] = math.inf
            elif rules[tag, METHOD] == MEAN:
                value = memory[tag, TOTAL] / memory[tag, GOOD]
            if due:
                enough = rules[tag, METHOD] == PICK or 2 * memory[tag, GOOD] > clock[2]
                if rules[tag, METHOD] == LATEST:
                    value, enough = memory[tag, HELD], memory[tag, GOOD] > 0
                samples[out, first + tag] = value if enough and math.isfinite(value) else math.nan
                memory[tag, GOOD] = memory[tag, TOTAL] = 0.0
        if due:
            out += 1
            clock[2] = ratio
