"""The q linear models of a `modes` block, each with n states (smaller ones are padded) and p inputs.

They run open loop, each on the inputs as they were its dead times ago:

    x⁺ = A x + B u        y = C x + D u + offset
"""

from typing import NamedTuple

from offnominal_kernels import Floats, step
from offnominal_kernels.linear import copy

# The rows of `history`: where the ring's newest row is, room for one model's inputs, and the ring.
CURSOR, DELAYED, RING = range(3)


class Models(NamedTuple):
    """The first index of each is the mode."""

    A: Floats
    B: Floats
    C: Floats
    D: Floats
    offset: Floats
    steady: Floats
    """(I − A)⁻¹ B."""
    delays: Floats
    """Of each input, in samples."""
    x: Floats
    successor: Floats


class Past(NamedTuple):
    cursor: Floats
    delayed: Floats
    ring: Floats
    """The inputs of the latest samples, as far back as the longest dead time."""


@step
def unpack_models(systems: Floats, states: Floats) -> Models:
    """systems is q × (2 n + 2) × (n + p + 1), and states is q × 2 n."""
    n = states.shape[1] // 2
    p = systems.shape[2] - n - 1
    return Models(
        A=systems[:, :n, :n],
        B=systems[:, :n, n : n + p],
        C=systems[:, n, :n],
        D=systems[:, n, n : n + p],
        offset=systems[:, n, n + p],
        steady=systems[:, n + 1 : 2 * n + 1, n : n + p],
        delays=systems[:, 2 * n + 1, n : n + p],
        x=states[:, :n],
        successor=states[:, n:],
    )


@step
def unpack_past(history: Floats, inputs: int) -> Past:
    """history is (RING + longest dead time + 1) × (p + 1)."""
    return Past(cursor=history[CURSOR], delayed=history[DELAYED, :inputs], ring=history[RING:])


@step
def _plus_dot(total: float, a: Floats, b: Floats) -> float:
    """total + a · b. The models are too small to gain by vector instructions."""
    for i in range(len(b)):
        total += a[i] * b[i]
    return total


@step
def prime(models: Models, past: Past, u: Floats) -> None:
    """With no history, the best guess is that the inputs have been as they are now."""
    for i in range(models.x.shape[0]):
        for a in range(models.x.shape[1]):
            models.x[i, a] = _plus_dot(0.0, models.steady[i, a], u)
    for row in range(len(past.ring)):
        copy(past.ring[row], u)


@step
def remember(past: Past, u: Floats) -> None:
    newest = int(past.cursor[0]) + 1
    if newest == len(past.ring):
        newest = 0
    past.cursor[0] = newest
    copy(past.ring[newest], u)


@step
def simulate(models: Models, i: int, past: Past) -> float:
    """Return a model's y, and go on to x⁺."""
    x, u = models.x[i], past.delayed
    for j in range(len(u)):
        # An index below zero counts from the end, which closes the ring.
        u[j] = past.ring[int(past.cursor[0] - models.delays[i, j]), j]
    y = _plus_dot(_plus_dot(models.offset[i], models.C[i], x), models.D[i], u)
    for a in range(len(x)):
        models.successor[i, a] = _plus_dot(_plus_dot(0.0, models.A[i, a], x), models.B[i, a], u)
    for a in range(len(x)):
        x[a] = models.successor[i, a]
    return y
