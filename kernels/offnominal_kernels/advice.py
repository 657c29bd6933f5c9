"""The state machines of alarms and hints. Delays are counted in samples."""

import math

import numpy as np
from numpy.typing import NDArray

from offnominal_kernels import Floats, kernel

UNCHANGED, NORMAL, ACTIVE, UNKNOWN, SUPPRESSED = range(-1, 4)
# An entry's row of `memory`. A hint keeps its last value where an alarm keeps its latch, and the setpoint
# that it last saw where an alarm keeps its timer.
SHOWN, GAP, LATCH, TIMER = range(4)
SETPOINT = TIMER
# An entry's row of `rules`.
BRIDGE, SHELVED, ON_DELAY, OFF_DELAY = range(4)
LOW, HIGH, STEP, BUMPLESS, CARRIES_ON = range(1, 6)

Codes = NDArray[np.int8]


@kernel
def alarms(x: Floats, rules: Floats, memory: Floats, table: Floats, first: int, changed: Codes) -> int:
    """Step every alarm of a scan, and return the number of changes, which `changed` (rows × alarms) marks.

    Four columns of `x` belong to each alarm: when, clear, while, and whether the blocks behind it apply.
    """
    count = 0
    for row in range(x.shape[0]):
        for i in range(rules.shape[0]):
            when, clear, applies = x[row, 4 * i], x[row, 4 * i + 1], x[row, 4 * i + 2]
            # Whether the condition for leaving the latched state holds: 1, 0 or NaN.
            if memory[i, LATCH] == 0:
                leaving = when
            elif abs(when) > 0 or clear == 0:
                leaving = 0.0
            else:
                leaving = 1.0 if when == 0 and clear == clear else math.nan

            if applies == 0 or (when != when and x[row, 4 * i + 3] == 0):
                state = SUPPRESSED
                memory[i, LATCH] = memory[i, TIMER] = 0.0
                memory[i, GAP] = 0.0
            elif applies != applies or leaving != leaving:
                memory[i, GAP] += 1
                # A short gap only pauses a delay: a flaky link must not keep an alarm from ever coming.
                delay = rules[i, OFF_DELAY] if memory[i, LATCH] else rules[i, ON_DELAY]
                if memory[i, GAP] > delay:
                    memory[i, TIMER] = 0.0
                bridged = memory[i, GAP] <= rules[i, BRIDGE] and memory[i, SHOWN] != UNCHANGED
                state = int(memory[i, SHOWN]) if bridged else UNKNOWN
            else:
                memory[i, GAP] = 0.0
                memory[i, TIMER] = memory[i, TIMER] + 1 if leaving != 0 else 0.0
                if memory[i, TIMER] > (rules[i, OFF_DELAY] if memory[i, LATCH] else rules[i, ON_DELAY]):
                    memory[i, LATCH] = 1 - memory[i, LATCH]
                    memory[i, TIMER] = 0.0
                state = ACTIVE if memory[i, LATCH] else NORMAL
            if rules[i, SHELVED]:
                state = SUPPRESSED

            table[row, first + i] = math.nan if state == UNKNOWN else 1.0 if state == ACTIVE else 0.0
            changed[row, i] = UNCHANGED if state == memory[i, SHOWN] else state
            count += state != memory[i, SHOWN]
            memory[i, SHOWN] = state
    return count


@kernel
def hints(x: Floats, rules: Floats, memory: Floats, table: Floats, first: int, changed: Codes) -> int:
    """As `alarms`, with the columns value, wanted, start, and whether the blocks behind it apply."""
    count = 0
    for row in range(x.shape[0]):
        for i in range(rules.shape[0]):
            value, wanted, start = x[row, 4 * i], x[row, 4 * i + 1], x[row, 4 * i + 2]
            valid = memory[i, SHOWN] == NORMAL
            if wanted == 0 or (value != value and x[row, 4 * i + 3] == 0):
                state = SUPPRESSED
                memory[i, GAP] = 0.0
            elif value != value or wanted != wanted or (not valid and start != start):
                memory[i, GAP] += 1
                bridged = memory[i, GAP] <= rules[i, BRIDGE] and memory[i, SHOWN] != UNCHANGED
                state = int(memory[i, SHOWN]) if bridged else UNKNOWN
            else:
                state = NORMAL
                memory[i, GAP] = 0.0
                last = memory[i, LATCH]
                # Whoever moved the setpoint during a restart must not have it pulled back.
                setpoint_stayed = abs(start - memory[i, SETPOINT]) <= rules[i, STEP]
                goes_on = valid or (rules[i, CARRIES_ON] != 0 and setpoint_stayed)
                if not math.isnan(start):
                    memory[i, SETPOINT] = start
                if rules[i, BUMPLESS] and not goes_on:
                    value = start
                elif last == last:
                    value = min(max(value, last - rules[i, STEP]), last + rules[i, STEP])
                memory[i, LATCH] = min(max(value, rules[i, LOW]), rules[i, HIGH])

            table[row, first + i] = memory[i, LATCH] if state == NORMAL else math.nan
            changed[row, i] = UNCHANGED if state == memory[i, SHOWN] else state
            count += state != memory[i, SHOWN]
            memory[i, SHOWN] = state
    return count
