"""From deviations to a score: medians over three spans, each against its own limit.

A median ignores a lone spike however large, and forgets a fault as fast as it found it.
"""

from offnominal_kernels import Floats, Ints, kernel, step
from offnominal_kernels.expected.tables import (
    BEFORE_LAST,
    BRIDGE,
    BRIEF,
    BRIEF_LIMIT,
    BUCKET,
    FALLS,
    FAULT,
    FILLED,
    FILLING,
    LAST,
    LASTING,
    LASTING_LIMIT,
    RISES,
    SUDDEN,
    SUDDEN_LIMIT,
    UNCONFIRMED,
    UNJUDGED,
    WARMING,
    Signal,
)
from offnominal_kernels.linear import fill
from offnominal_kernels.scores import CLEAR

IN_SUCCESSION = 4
BRIEF_BUCKETS = 7
TO_REVIEW = 3


@kernel
def median(values: Floats, ordered: Floats) -> float:
    count = len(values)
    for i in range(count):
        place = i
        while place > 0 and ordered[place - 1] > values[i]:
            ordered[place] = ordered[place - 1]
            place -= 1
        ordered[place] = values[i]
    return float(ordered[(count - 1) // 2] / 2 + ordered[count // 2] / 2)


@step
def push(values: Floats, newest: float) -> None:
    for i in range(len(values) - 1, 0, -1):
        values[i] = values[i - 1]
    values[0] = newest


@step
def clipped(value: float, bound: float) -> float:
    return min(max(value, -bound), bound)


@step
def follows_a_gap(sizes: Ints, s: Signal) -> bool:
    return bool(s.present[UNJUDGED] > sizes[BRIDGE] + 1)


@step
def weigh(sizes: Ints, s: Signal, deviation: float, ordered: Floats) -> None:
    """Bring the three medians up to date. A stop, and the warming up after it, pause the longer two."""
    if follows_a_gap(sizes, s) and not s.status[FAULT]:
        fill(s.recent, 0.0)
    push(s.recent, deviation)
    s.status[SUDDEN] = median(s.recent, ordered)
    if s.present[WARMING] > 0:
        return
    s.status[FILLING] += clipped(deviation, 2 * s.rules[SUDDEN_LIMIT])
    s.status[FILLED] += 1
    if s.status[FILLED] >= sizes[BUCKET]:
        push(s.buckets, s.status[FILLING] / s.status[FILLED])
        s.status[FILLING] = 0.0
        s.status[FILLED] = 0.0
        s.status[BRIEF] = median(s.buckets[:BRIEF_BUCKETS], ordered)
        s.status[LASTING] = median(s.buckets, ordered)


@step
def forget_evidence(s: Signal) -> None:
    fill(s.recent, 0.0)
    fill(s.buckets, 0.0)
    for part in (SUDDEN, BRIEF, LASTING, FILLED, FILLING):
        s.status[part] = 0.0


@step
def _size(s: Signal, deviation: float) -> float:
    """Zero in a direction that is not watched."""
    return float(max(deviation * s.rules[RISES], -deviation * s.rules[FALLS], 0.0))


@step
def review_fault(s: Signal, deviation: float) -> bool:
    """A fault may have been mended during a gap, so only new samples bring it back. Returns once decided."""
    s.present[UNCONFIRMED] += 1
    if _size(s, deviation) < s.rules[LASTING_LIMIT]:
        if s.present[UNCONFIRMED] < TO_REVIEW:
            return False
        mean = (deviation + s.present[LAST] + s.present[BEFORE_LAST]) / TO_REVIEW
        if _size(s, mean) < CLEAR * s.rules[LASTING_LIMIT]:
            forget_evidence(s)
    s.present[UNCONFIRMED] = 0.0
    return True


@step
def sudden_score(s: Signal) -> float:
    """It takes samples in succession to raise a fault, and no lone sample ends one."""
    size = _size(s, s.status[SUDDEN])
    if not s.status[FAULT]:
        for deviation in s.recent[:IN_SUCCESSION]:
            size = min(size, _size(s, deviation))
    return float(size / s.rules[SUDDEN_LIMIT])


@step
def brief_score(s: Signal) -> float:
    return float(_size(s, s.status[BRIEF]) / s.rules[BRIEF_LIMIT])


@step
def lasting_score(s: Signal) -> float:
    return float(_size(s, s.status[LASTING]) / s.rules[LASTING_LIMIT])
