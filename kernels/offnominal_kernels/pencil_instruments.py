"""The coefficients of a `pencil` model from noisy signals, by bias-compensated instrumental variables.

A row φ holds the signals at lags 0 to o, so that the model's error is φ·β with β = [1, −h, −a₁, −b₁, …]. Rows
lose their level and pass through 1/C, which leaves that error nearly white. The instruments z are the inputs,
filtered alike, at those lags and some longer ones. Noise on the output is unrelated to them, and what white
noise on the inputs adds to E[z φ] is known and taken off:

    G = Σ (z φᵀ − bias)        β minimises J = βᵀ Gᵀ (Σ z zᵀ)⁻¹ G β

The sums forget as the filter does. Unlike the filter's, these coefficients don't rest on C being right.
"""

import math
from typing import NamedTuple

from offnominal_kernels import Floats, kernel, step
from offnominal_kernels import pencil_parts as k
from offnominal_kernels.linear import add_scaled, copy, scale

LONGER_LAGS = 6
"""Each input is also an instrument at 1, 2, 4, … samples beyond the order. So many of them."""
LEAST_ROWS = 4
"""For each instrument. With fewer, the instruments would fit the noise."""
MOST_STALE = 0.1
"""With a greater share of repeated polls, as many are skipped unseen, and rates would read wrong."""

# The layers of `sums`, each square over [z, φ].
MOMENTS, BIAS, SWEPT, LAYERS = range(4)
# The rows of `lines`, which ends with a ring of filtered rows.
TALLY, SETUP, RAW, LEVEL, JOINT, RING = range(6)
# The entries of TALLY, and of SETUP.
HEAD, UNBROKEN, TAKEN, WEIGHT, STALE, UNTIL_SOLVED = range(6)
INSTRUMENTS, LEVEL_SHARE = range(2)


class Instruments(NamedTuple):
    tally: Floats
    setup: Floats
    moments: Floats
    bias: Floats
    """What the noise on the inputs adds to the moments with each row."""
    swept: Floats
    raw: Floats
    """φ before it is filtered."""
    level: Floats
    joint: Floats
    """[z, φ]"""
    ring: Floats


@step
def unpack(sums: Floats, lines: Floats, width: int) -> Instruments:
    """For a φ of so many entries."""
    return Instruments(
        tally=lines[TALLY],
        setup=lines[SETUP],
        moments=sums[MOMENTS],
        bias=sums[BIAS],
        swept=sums[SWEPT],
        raw=lines[RAW, :width],
        level=lines[LEVEL, :width],
        joint=lines[JOINT],
        ring=lines[RING:],
    )


@step
def _shift_in(v: Instruments, w: Floats) -> bool:
    """Returns whether every signal is exactly as it was, which among noisy ones marks a repeated poll."""
    repeated = True
    for j in range(len(w)):
        repeated &= v.raw[j] == w[j]
    for i in range(len(v.raw) - 1, len(w) - 1, -1):
        v.raw[i] = v.raw[i - len(w)]
    for j in range(len(w)):
        v.raw[j] = w[j]
    return repeated


@step
def _filter_row(v: Instruments, f: k.Filter) -> None:
    """Put [z, φ] into `joint`. Each entry of φ has its own filter, so rows may be left out."""
    head, first = int(v.tally[HEAD]), int(v.setup[INSTRUMENTS])
    v.tally[HEAD] = (head + 1) % len(v.ring)
    v.tally[TAKEN] += 1
    if v.tally[TAKEN] == 1:
        copy(v.level, v.raw)
    # A plain mean at first, lest the noise of the first row stay in the level for long.
    share = max(v.setup[LEVEL_SHARE], 1 / v.tally[TAKEN])
    for i in range(len(v.raw)):
        # The small term keeps a still signal out of the subnormal numbers, which are slow.
        value = v.raw[i] - v.level[i] + 1e-100
        v.level[i] += share * value
        for lag in range(f.order):
            # An index below zero counts from the end, which closes the ring.
            value -= f.c[lag] * v.ring[head - lag - 1, i]
        v.ring[head, i] = value
        v.joint[first + i] = value
    signals, place = len(f.w), 0
    for j in range(1, signals):
        for lag in range(f.order + 1):
            v.joint[place] = v.ring[head, lag * signals + j]
            place += 1
        for power in range(LONGER_LAGS):
            v.joint[place] = v.ring[head - (1 << power), f.order * signals + j]
            place += 1


@step
def _sweep(table: Floats, pivot: int, first: int) -> None:
    """Gauss and Jordan's step on the square from `first` on. It inverts the part that has been swept."""
    inverse = 1 / table[pivot, pivot]
    table[pivot, pivot] = 1.0
    scale(table[pivot, first:], inverse)
    for a in range(first, len(table)):
        if a != pivot:
            factor = table[a, pivot]
            table[a, pivot] = 0.0
            add_scaled(table[a, first:], -factor, table[pivot, first:])


@step
def _project(v: Instruments, first: int) -> None:
    """Leave Gᵀ (Σ z zᵀ)⁻¹ G in the corner of `swept` that belongs to φ."""
    size = len(v.swept)
    for a in range(size):
        for b in range(size):
            if a < first and b < first:
                v.swept[a, b] = v.moments[a, b]
            elif a < first or b < first:
                v.swept[a, b] = v.moments[a, b] - v.tally[WEIGHT] * v.bias[a, b]
            else:
                v.swept[a, b] = 0.0
    for a in range(first):
        v.swept[a, a] += 1e-10 * (v.moments[a, a] + 1e-6)
    for a in range(first):
        _sweep(v.swept, a, a)
    for a in range(first, size):
        scale(v.swept[a, first:], -1.0)


@kernel
def solve(sums: Floats, lines: Floats, estimate: Floats, order: int) -> float:
    """Fill `estimate`, laid out as the filter's belief, with the coefficients and their covariance.

    Returns J in units of the error's variance, which is χ² if the model and the noise are right. A J beyond
    its degrees of freedom widens the covariance.
    """
    width = len(estimate) - order
    v = unpack(sums, lines, width)
    first = int(v.setup[INSTRUMENTS])
    _project(v, first)
    for a in range(first + 1, first + width):
        v.swept[a, a] += 1e-12 * (v.swept[a, a] + 1e-6)
    for a in range(first + 1, first + width):
        _sweep(v.swept, a, first)
    beta = v.joint[first:]
    beta[0] = 1.0
    for a in range(1, width):
        beta[a] = -v.swept[first + a, first]
    squares = 0.0
    for a in range(width):
        for b in range(width):
            squares += beta[a] * v.moments[first + a, first + b] * beta[b]
    variance = max(squares / v.tally[WEIGHT], 1e-12)
    misfit = v.swept[first, first] / variance
    variance *= max(misfit / (first - width + 1), 1.0)
    if v.tally[WEIGHT] < LEAST_ROWS * first or v.tally[STALE] > MOST_STALE:
        variance = math.nan
    for a in range(1, width):
        estimate[order + a, len(estimate)] = -beta[a]
        if not v.swept[first + a, first + a] > 0:
            variance = math.nan
    for a in range(1, width):
        for b in range(1, width):
            estimate[order + a, order + b] = variance * v.swept[first + a, first + b]
    return float(misfit)


@step
def follow(f: k.Filter, sums: Floats, lines: Floats, estimate: Floats, sound: bool) -> None:
    """Take in the signals `f.w`, which are `sound` unless one is missing or a spike."""
    v = unpack(sums, lines, len(estimate) - f.order)
    tally, forgetting = v.tally, f.rules[k.FORGETTING]
    repeated = _shift_in(v, f.w)
    if sound:
        tally[STALE] += max(forgetting, 0.01) * ((1.0 if repeated else 1e-100) - tally[STALE])
    tally[UNBROKEN] = tally[UNBROKEN] + 1 if sound and not repeated else 0.0
    if tally[WEIGHT] > 1e-6:
        tally[WEIGHT] *= 1 - forgetting
        for a in range(len(v.joint)):
            scale(v.moments[a], 1 - forgetting)
    if tally[UNBROKEN] > f.order:
        _filter_row(v, f)
        if tally[TAKEN] > len(v.ring):
            tally[WEIGHT] += 1
            for a in range(len(v.joint)):
                add_scaled(v.moments[a], v.joint[a], v.joint)
    tally[UNTIL_SOLVED] -= 1
    if tally[UNTIL_SOLVED] <= 0:
        # So seldom that solving costs no more than summing.
        tally[UNTIL_SOLVED] = len(v.joint)
        solve(sums, lines, estimate, f.order)
