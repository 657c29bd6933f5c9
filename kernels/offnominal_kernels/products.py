"""Matrix products and Cholesky's factorisation, for matrices that are rows of a table (see `linear`).

On one thread they are as fast as BLAS, whose import would slow every start and whose threads would spin.
"""

import math
from typing import cast

import numpy as np

from offnominal_kernels import Floats, kernel, reassociated, step
from offnominal_kernels.linear import add_scaled, scale

Three = tuple[float, float, float]

TILED_FROM = 5
"""The length of row from which a product is faster in tiles."""
PANEL = 4
"""Columns that Cholesky's factorisation takes together."""
ZERO = cast(int, np.intp(0))
"""For a literal 0, numba would compile a kernel once more."""


@reassociated
def _plus(sums: Three, a: float, b: Three) -> Three:
    return sums[0] + a * b[0], sums[1] + a * b[1], sums[2] + a * b[2]


@step
def _tile(A: Floats, i: int, B: Floats, j: int, depth: int) -> tuple[Three, Three, Three, Three]:
    """The dot products of four rows of A, from i on, with three rows of B, from j on.

    Twelve sums and four operands just fill the vector registers, and each number loaded serves several
    sums. Beyond a matrix's end its last row stands in.
    """
    last_a, last_b = len(A) - 1, len(B) - 1
    a0, a1, a2, a3 = A[i], A[min(i + 1, last_a)], A[min(i + 2, last_a)], A[min(i + 3, last_a)]
    b0, b1, b2 = B[j], B[min(j + 1, last_b)], B[min(j + 2, last_b)]
    first = second = third = fourth = (0.0, 0.0, 0.0)
    for k in range(depth):
        b = (b0[k], b1[k], b2[k])
        first = _plus(first, a0[k], b)
        second = _plus(second, a1[k], b)
        third = _plus(third, a2[k], b)
        fourth = _plus(fourth, a3[k], b)
    return first, second, third, fourth


@step
def _add_three(row: Floats, at: int, count: int, sign: float, sums: Three) -> None:
    row[at] += sign * sums[0]
    if count > 1:
        row[at + 1] += sign * sums[1]
    if count > 2:
        row[at + 2] += sign * sums[2]


@step
def _add_tiles(out: Floats, column: int, sign: float, A: Floats, B: Floats, depth: int, above: int) -> None:
    for i in range(0, len(A), 4):
        end = min(i + 4 + above, len(B))
        for j in range(0, end, 3):
            first, second, third, fourth = _tile(A, i, B, j, depth)
            _add_three(out[i], column + j, len(B) - j, sign, first)
            if i + 1 < len(A):
                _add_three(out[i + 1], column + j, len(B) - j, sign, second)
            if i + 2 < len(A):
                _add_three(out[i + 2], column + j, len(B) - j, sign, third)
            if i + 3 < len(A):
                _add_three(out[i + 3], column + j, len(B) - j, sign, fourth)


@kernel
def _add_product(out: Floats, column: int, sign: float, A: Floats, B: Floats, depth: int, above: int) -> None:
    """out[:, column:] += sign × A Bᵀ, at least as far as so many places above the diagonal."""
    if depth >= TILED_FROM or len(A) >= 2 * TILED_FROM:
        _add_tiles(out, column, sign, A, B, depth, above)
        return
    for i in range(len(A)):
        for j in range(min(i + 1 + above, len(B))):
            total = 0.0
            for k in range(depth):
                total += A[i, k] * B[j, k]
            out[i, column + j] += sign * total


@step
def add_product(out: Floats, sign: float, A: Floats, B: Floats, depth: int) -> None:
    """out ← out + sign × A Bᵀ, where A and B are `depth` wide."""
    _add_product(out, ZERO, sign, A, B, depth, len(B))


@step
def add_lower_product(out: Floats, sign: float, A: Floats, B: Floats, depth: int) -> None:
    """As `add_product` at half the cost, for a symmetric result. Only its lower triangle is right."""
    _add_product(out, ZERO, sign, A, B, depth, ZERO)


@step
def _eliminate(stack: Floats, first: int, j: int) -> None:
    """Finish column j, from which the columns before `first` have been taken already."""
    below = stack[j:]
    column = below[:, j]
    for k in range(first, j):
        add_scaled(column, -below[0, k], below[:, k])
    scale(column, 1 / math.sqrt(column[0]))


@kernel
def cholesky(stack: Floats, used: Floats) -> None:
    """Turn [S; V] into [L; V L⁻ᵀ], where S = L Lᵀ is as large as `used`. V may have no rows.

    Only lower triangles count. A column that is not `used` gets zeros, and so drops out of all sums.
    """
    for first in range(0, len(used), PANEL):
        end = min(first + PANEL, len(used))
        if first > 0:
            _add_product(stack[first:], first, -1.0, stack[first:], stack[first:end], first, end - first)
        for j in range(first, end):
            if used[j]:
                _eliminate(stack, first, j)
            else:
                for i in range(j, len(stack)):
                    stack[i, j] = 0.0
