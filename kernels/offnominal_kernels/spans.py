"""Means of one residual over several spans, each with its own limit, so that small lasting shifts are seen.

A mean is two first-order lags in series, each of `length` samples. That leaves far less of a ripple, or of
the noise in a level's rate, than one lag does.

A *level* chart compares each mean with zero. A *creep* chart compares it with what the residual has been
since the plant last moved, which takes out an error that depends only on where the plant is.
"""

import math
from typing import NamedTuple

from offnominal_kernels import Floats, kernel, step
from offnominal_kernels.scores import CAP, CLEAR, larger, side_of

LENGTH, LIMIT = range(2)
FIRST, MEAN, REFERENCE, STAYED, SIDE, CLEARLY = range(6)
DESIGN_ROWS, STATE_ROWS = 2, 6

SETTLED = 3
"""A creep chart judges once the plant has stayed put for this many lengths."""
REMEMBERED = 32
"""Its reference forgets over this many lengths."""


class Spans(NamedTuple):
    """Each part has an entry for every span, the shortest first. An infinite limit is never reached."""

    length: Floats
    limit: Floats
    first: Floats
    """The first lag."""
    mean: Floats
    """The second lag."""
    reference: Floats
    stayed: Floats
    """Samples since the plant last moved."""
    side: Floats
    clearly: Floats
    """The side on which the mean has been well beyond its limit, or 0."""


@step
def unpack(design: Floats, state: Floats) -> Spans:
    return Spans(
        design[LENGTH],
        design[LIMIT],
        state[FIRST],
        state[MEAN],
        state[REFERENCE],
        state[STAYED],
        state[SIDE],
        state[CLEARLY],
    )


@step
def _average(s: Spans, k: int, value: float, length: float) -> None:
    s.first[k] += (value - s.first[k]) / length
    s.mean[k] += (s.first[k] - s.mean[k]) / length


@step
def _judge(s: Spans, k: int, score: float) -> None:
    s.side[k] = side_of(score, -score, s.side[k])
    if abs(score) >= CAP:
        s.clearly[k] = s.side[k]


@step
def _lowest_limit(s: Spans) -> float:
    lowest = math.inf
    for limit in s.limit:
        lowest = min(lowest, limit)
    return lowest


@step
def _forget_a_fault_that_is_gone(s: Spans) -> None:
    """Long means are slow to let a large fault go, so the shortest that saw it clearly says when it ends."""
    for k in range(len(s.length)):
        if s.clearly[k]:
            if s.clearly[k] * (s.mean[k] - s.reference[k]) < CLEAR * _lowest_limit(s):
                s.first[:] = 0.0
                s.mean[:] = 0.0
                s.stayed[:] = 0.0
                s.side[:] = 0.0
                s.clearly[:] = 0.0
            return


@step
def side(s: Spans) -> float:
    """That of the shortest span that is at fault, or 0."""
    for k in range(len(s.length)):
        if s.side[k]:
            return float(s.side[k])
    return 0.0


@step
def chart_level(s: Spans, z: float, direction: float) -> float:
    """Take one value, and return the largest score. Only `direction` is a fault, unless that is 0."""
    largest = 0.0
    for k in range(len(s.length)):
        _average(s, k, z, s.length[k])
        score = s.mean[k] / s.limit[k]
        if score * direction < 0:
            score = 0.0
        _judge(s, k, score)
        largest = larger(largest, score)
    _forget_a_fault_that_is_gone(s)
    return largest


@step
def _follow_creep(s: Spans, k: int, z: float) -> None:
    s.stayed[k] += 1
    _average(s, k, z, min(s.stayed[k], s.length[k]))
    if not s.side[k]:
        s.reference[k] += (z - s.reference[k]) / min(s.stayed[k], REMEMBERED * s.length[k])


@step
def chart_creep(s: Spans, z: float) -> float:
    """Take one value, and return the largest score. A move towards zero is a repair, and no fault."""
    largest = 0.0
    for k in range(len(s.length)):
        _follow_creep(s, k, z)
        was_at_fault = s.side[k] != 0
        is_settled = s.stayed[k] > SETTLED * s.length[k]
        if was_at_fault or (is_settled and abs(s.mean[k]) > abs(s.reference[k])):
            score = (s.mean[k] - s.reference[k]) / s.limit[k]
            _judge(s, k, score)
            largest = larger(largest, score)
        if was_at_fault and not s.side[k]:
            s.stayed[k] = 0.0
    _forget_a_fault_that_is_gone(s)
    return largest


@step
def plant_moved(s: Spans) -> None:
    """A creep chart starts again. One at fault stays so until its mean is back within one sigma of zero."""
    for k in range(len(s.length)):
        if s.side[k]:
            s.reference[k] = s.side[k] * (1 - CLEAR * s.limit[k])
        else:
            s.stayed[k] = 0.0
            s.clearly[k] = 0.0


@kernel
def trace_creep(design: Floats, state: Floats, z: Floats, moved: Floats, changes: Floats) -> None:
    """For fitting: each span's change from its reference, rows × spans, wherever it would be judged."""
    s = unpack(design, state)
    for row in range(len(z)):
        if moved[row]:
            plant_moved(s)
        if z[row] != z[row]:
            continue
        for k in range(len(s.length)):
            _follow_creep(s, k, z[row])
            if s.stayed[k] > SETTLED * s.length[k]:
                changes[row, k] = s.mean[k] - s.reference[k]
