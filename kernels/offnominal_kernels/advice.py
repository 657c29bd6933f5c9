"""The state machines of alarms and hints. Delays are counted in samples."""

import math

import numpy as np
from numpy.typing import NDArray

from offnominal_kernels import Floats, kernel, step

UNCHANGED, NORMAL, ACTIVE, UNKNOWN, SUPPRESSED = range(-1, 4)
# An entry's row of `memory`. A hint keeps its last value where an alarm keeps its latch, and the setpoint
# that it last saw where an alarm keeps its timer.
SHOWN, GAP, LATCH, TIMER = range(4)
SETPOINT = TIMER
# An entry's row of `rules`.
BRIDGE, SHELVED, ON_DELAY, OFF_DELAY = range(4)
LOW, HIGH, STEP, BUMPLESS, CARRIES_ON = range(1, 6)
# An entry's columns of `x`. The last says whether the blocks behind it apply.
WHEN, CLEAR, WHILE, BLOCKS_APPLY, COLUMNS = range(5)
VALUE, WANTED, START = range(3)

Codes = NDArray[np.int8]


@step
def _bridge(rules: Floats, memory: Floats) -> int:
    """Count a sample without the signals that it needs. For a short while its state stands."""
    memory[GAP] += 1
    bridged = memory[GAP] <= rules[BRIDGE] and memory[SHOWN] != UNCHANGED
    return int(memory[SHOWN]) if bridged else UNKNOWN


@step
def _show(memory: Floats, state: int) -> int:
    """Returns the state if it is a new one, and else UNCHANGED."""
    change = UNCHANGED if state == memory[SHOWN] else state
    memory[SHOWN] = state
    return change


@step
def _leaving(latched: bool, when: float, clear: float) -> float:
    """Whether the condition holds for an alarm to leave its present state: 0 if not, NaN if unknown."""
    if not latched:
        return when
    if abs(when) > 0 or clear == 0:
        return 0.0
    return 1.0 if when == 0 and not math.isnan(clear) else math.nan


@step
def _alarm(x: Floats, rules: Floats, memory: Floats) -> int:
    """Step one alarm, and return its state."""
    if x[WHILE] == 0 or (math.isnan(x[WHEN]) and x[BLOCKS_APPLY] == 0):
        memory[LATCH] = memory[TIMER] = memory[GAP] = 0.0
        return SUPPRESSED
    latched = memory[LATCH] != 0
    leaving = _leaving(latched, x[WHEN], x[CLEAR])
    delay = rules[OFF_DELAY] if latched else rules[ON_DELAY]
    if math.isnan(x[WHILE]) or math.isnan(leaving):
        state = _bridge(rules, memory)
        # A short gap only pauses a delay: a flaky link must not keep an alarm from ever coming.
        if memory[GAP] > delay:
            memory[TIMER] = 0.0
        return state
    memory[GAP] = 0.0
    memory[TIMER] = memory[TIMER] + 1 if leaving != 0 else 0.0
    if memory[TIMER] > delay:
        memory[LATCH] = not latched
        memory[TIMER] = 0.0
    return ACTIVE if memory[LATCH] else NORMAL


@step
def _hint(x: Floats, rules: Floats, memory: Floats) -> int:
    """Step one hint, and return its state. Its value is left in memory[LATCH]."""
    value, start, last = x[VALUE], x[START], memory[LATCH]
    valid = memory[SHOWN] == NORMAL
    if x[WANTED] == 0 or (math.isnan(value) and x[BLOCKS_APPLY] == 0):
        memory[GAP] = 0.0
        return SUPPRESSED
    if math.isnan(value) or math.isnan(x[WANTED]) or (not valid and math.isnan(start)):
        return _bridge(rules, memory)
    memory[GAP] = 0.0
    # Whoever moved the setpoint during a restart must not have it pulled back.
    setpoint_stayed = abs(start - memory[SETPOINT]) <= rules[STEP]
    goes_on = valid or (rules[CARRIES_ON] != 0 and setpoint_stayed)
    if not math.isnan(start):
        memory[SETPOINT] = start
    if rules[BUMPLESS] and not goes_on:
        value = start
    elif not math.isnan(last):
        value = min(max(value, last - rules[STEP]), last + rules[STEP])
    memory[LATCH] = min(max(value, rules[LOW]), rules[HIGH])
    return NORMAL


@kernel
def alarms(x: Floats, rules: Floats, memory: Floats, table: Floats, first: int, changed: Codes) -> int:
    """Step every alarm of a scan, and return the number of changes, which `changed` (rows × alarms) marks."""
    count = 0
    for row in range(len(x)):
        for i in range(len(rules)):
            state = _alarm(x[row, COLUMNS * i :], rules[i], memory[i])
            if rules[i, SHELVED]:
                state = SUPPRESSED
            table[row, first + i] = math.nan if state == UNKNOWN else state == ACTIVE
            changed[row, i] = _show(memory[i], state)
            count += changed[row, i] != UNCHANGED
    return count


@kernel
def hints(x: Floats, rules: Floats, memory: Floats, table: Floats, first: int, changed: Codes) -> int:
    """As `alarms`."""
    count = 0
    for row in range(len(x)):
        for i in range(len(rules)):
            state = _hint(x[row, COLUMNS * i :], rules[i], memory[i])
            table[row, first + i] = memory[i, LATCH] if state == NORMAL else math.nan
            changed[row, i] = _show(memory[i], state)
            count += changed[row, i] != UNCHANGED
    return count
