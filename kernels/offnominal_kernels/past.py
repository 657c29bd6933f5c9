"""The functions by which formulas look back. Each takes one value a sample, and NaN is unknown."""

import math

from offnominal_kernels import Floats, Ints, kernel, step

POSITION = 0
"""In `counts`: where in the ring the next sample goes."""
HELD, GAP = range(2)
"""In `counts`: the samples for which a condition has been true, and for which it has been unknown since."""


@step
def _finite(value: float) -> float:
    return value if math.isfinite(value) else math.nan


@kernel
def change(x: Floats, last: Floats, factor: float, y: Floats) -> None:
    """y[k] = factor · (x[k] - x[k - 1])."""
    for row in range(len(x)):
        y[row] = _finite(factor * (x[row] - last[0]))
        last[0] = x[row]


@kernel
def delay(x: Floats, ring: Floats, counts: Ints, y: Floats) -> None:
    """y[k] = x[k - n], for a ring of n."""
    for row in range(len(x)):
        position = counts[POSITION]
        y[row] = ring[position]
        ring[position] = x[row]
        counts[POSITION] = (position + 1) % len(ring)


@step
def _sum_from_the_end(values: Floats) -> None:
    for i in range(len(values) - 2, -1, -1):
        values[i] += values[i + 1]


@kernel
def mean(x: Floats, sums: Floats, known: Floats, lap: Floats, counts: Ints, y: Floats) -> None:
    """The mean of the known among the last n samples, if they are more than half.

    `sums` and `known` are rings of n. Up to the position they hold this lap's samples, whose totals are in
    `lap`; beyond it, the totals of the last lap from there to its end. So nothing is ever subtracted, and
    one huge value leaves no rounding error behind.
    """
    n = len(sums)
    lap_sum, lap_known = lap[0], lap[1]
    for row in range(len(x)):
        position = counts[POSITION]
        is_known = not math.isnan(x[row])
        sums[position] = x[row] if is_known else 0.0
        known[position] = 1.0 if is_known else 0.0
        lap_sum += sums[position]
        lap_known += known[position]

        position += 1
        if position == n:
            _sum_from_the_end(sums)
            _sum_from_the_end(known)
            lap_sum = lap_known = 0.0
            position = 0
        counts[POSITION] = position

        count = lap_known + known[position]
        y[row] = _finite((lap_sum + sums[position]) / count) if 2 * count > n else math.nan
    lap[0] = lap_sum
    lap[1] = lap_known


@kernel
def held(x: Floats, counts: Ints, period: float, longest_gap: int, y: Floats) -> None:
    """Seconds since x became true. Up to `longest_gap` unknown samples pause the count, and more end it."""
    for row in range(len(x)):
        if math.isnan(x[row]):
            counts[GAP] += 1
            if counts[GAP] > longest_gap:
                counts[HELD] = 0
            y[row] = math.nan
            continue
        counts[GAP] = 0
        if x[row] == 0:
            counts[HELD] = 0
            y[row] = 0.0
        else:
            # In whole microseconds, so that three samples of 0.7 s are not just short of 2.1 s.
            y[row] = math.floor(counts[HELD] * period * 1e6 + 0.5) / 1e6
            counts[HELD] += 1
