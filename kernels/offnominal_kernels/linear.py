"""Vectors and matrices that are parts of a table.

A matrix is a run of rows, and may be narrower than its table. So its width is never taken from its shape:
it is the length of the vector that it meets, its own height if it is square, or an argument.
"""

import math

import numpy as np

from offnominal_kernels import Floats, reassociated, step

LANES = 4
"""Numbers in a vector register."""


@step
def padded(width: int) -> int:
    """Sums that run on over the zeros beside a matrix in an `aligned_table` need no slow, scalar end."""
    return width + -width % LANES


def aligned_table(rows: int, width: int) -> Floats:
    """Zeros, at least this wide, in rows that vector instructions load without straddling cache lines."""
    width = padded(width)
    if width % 32 == 0:
        # A column of such rows would fall into a few sets of the processor's cache.
        width += LANES
    room = np.zeros(rows * width + LANES)
    first = -(room.ctypes.data // room.itemsize) % LANES
    return room[first : first + rows * width].reshape(rows, width)


@step
def take(table: Floats, at: int, rows: int) -> tuple[Floats, int]:
    """So many rows of the table from `at` on, and where the next part begins."""
    return table[at : at + rows], at + rows


@reassociated
def dot(a: Floats, b: Floats) -> float:
    """a · b, over the length of b."""
    total = 0.0
    for i in range(len(b)):
        total += a[i] * b[i]
    return total


@step
def fill(target: Floats, value: float) -> None:
    """As `target[:] = value`, which takes several times as long to compile."""
    for i in range(len(target)):
        target[i] = value


@step
def copy(target: Floats, source: Floats) -> None:
    """target ← source, over the length of the source."""
    for i in range(len(source)):
        target[i] = source[i]


@step
def add_scaled(target: Floats, factor: float, source: Floats) -> None:
    """target ← target + factor × source, over the length of the source."""
    for i in range(len(source)):
        target[i] += factor * source[i]


@step
def scale(target: Floats, factor: float) -> None:
    for i in range(len(target)):
        target[i] *= factor


@step
def clear(matrix: Floats, width: int) -> None:
    for i in range(len(matrix)):
        for j in range(width):
            matrix[i, j] = 0.0


@step
def copy_square(target: Floats, source: Floats) -> None:
    for i in range(len(source)):
        for j in range(len(source)):
            target[i, j] = source[i, j]


@step
def transpose(target: Floats, source: Floats) -> None:
    """target ← sourceᵀ."""
    for i in range(len(target)):
        for j in range(len(source)):
            target[i, j] = source[j, i]


@step
def mirror(square: Floats) -> None:
    """Copy the lower triangle to the upper one."""
    for i in range(len(square)):
        for j in range(i):
            square[j, i] = square[i, j]


@step
def clip(value: float, low: float, high: float) -> float:
    """NaN stays NaN."""
    if value < low:
        return low
    return high if value > high else value


@step
def first_unknown(values: Floats) -> int:
    """The place of the first value that is not finite, or −1."""
    for i in range(len(values)):
        if not math.isfinite(values[i]):
            return i
    return -1
