"""Ridge regression from running sums, so that learning needs no stored rows."""

import math

from offnominal_kernels import Floats, Ints, kernel, step
from offnominal_kernels.expected.tables import (
    NEWEST,
    TRUSTED,
    WAITING,
    Conditions,
    Signal,
    Sums,
    triangle,
    unpack_sums,
)
from offnominal_kernels.linear import add_scaled, dot, fill


@step
def add_row(sums: Sums, features: Floats, value: float, weight: float) -> None:
    for i in range(len(features)):
        add_scaled(sums.products[triangle(i) :], weight * features[i], features[: i + 1])
        sums.moments[i] += weight * value * features[i]


@step
def widen_range(sums: Sums, z: Floats) -> None:
    for j in range(len(z)):
        sums.low[j] = min(sums.low[j], z[j])
        sums.high[j] = max(sums.high[j], z[j])


@step
def empty(sums: Sums) -> None:
    fill(sums.products, 0.0)
    fill(sums.moments, 0.0)
    fill(sums.low, math.inf)
    fill(sums.high, -math.inf)


@kernel
def promote(sizes: Ints, learned: Floats, generation: int) -> None:
    """Move a generation's rows into the one before it."""
    source = unpack_sums(sizes, learned, generation)
    target = unpack_sums(sizes, learned, generation - 1)
    add_scaled(target.products, 1.0, source.products)
    add_scaled(target.moments, 1.0, source.moments)
    for j in range(len(source.low)):
        target.low[j] = min(target.low[j], source.low[j])
        target.high[j] = max(target.high[j], source.high[j])
    empty(source)


@step
def drop_run_up(sizes: Ints, learned: Floats) -> None:
    for generation in (WAITING, NEWEST):
        sums = unpack_sums(sizes, learned, generation)
        if sums.low[0] < math.inf:
            empty(sums)


@kernel
def solve(c: Conditions, sums: Sums, weights: Floats) -> None:
    """(ΦᵀΦ + diag(penalty)) weights = Φᵀy, by Cholesky. No pivot can be less than its penalty."""
    count = len(weights)
    for i in range(count):
        row = c.factor[triangle(i) : triangle(i + 1)]
        for j in range(i):
            above = c.factor[triangle(j) : triangle(j + 1)]
            row[j] = (sums.products[triangle(i) + j] - dot(row, above[:j])) / above[j]
        pivot = sums.products[triangle(i) + i] + c.penalty[i] - dot(row, row[:i])
        row[i] = math.sqrt(max(pivot, c.penalty[i]))
        weights[i] = (sums.moments[i] - dot(weights, row[:i])) / row[i]
    for i in range(count - 1, -1, -1):
        row = c.factor[triangle(i) : triangle(i + 1)]
        weights[i] /= row[i]
        add_scaled(weights, -weights[i], row[:i])


@step
def shift_level(sizes: Ints, s: Signal, learned: Floats, offset: float) -> None:
    """As if the signal had read this much higher in every trusted row."""
    trusted = unpack_sums(sizes, learned, TRUSTED)
    for i in range(len(s.weights)):
        trusted.moments[i] += offset * trusted.products[triangle(i)]
    s.weights[0] += offset
