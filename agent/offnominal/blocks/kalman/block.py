"""Packs a discrete filter into the table that its kernel takes."""

from dataclasses import dataclass

import numpy as np

from offnominal.blocks.base import Block
from offnominal.blocks.linear import System, observable_states
from offnominal_kernels import Floats
from offnominal_kernels.kalman import BLIND, INFORMS, NEEDED, UNRELATED, kalman, parts, table_shape


@dataclass(frozen=True)
class Filter:
    system: System
    Q: Floats
    R: Floats
    x0: Floats
    P0: Floats
    max_gap: int
    """In samples."""
    blind: int = 0
    """Samples after a start whose innovations are withheld, because they only show that x0 was a guess."""


def relations(A: Floats, C: Floats) -> Floats:
    """States × measurements: what losing a measurement means for a state."""
    n, m = len(A), len(C)
    if m == 1:
        return np.full((n, 1), float(NEEDED))
    reach = (A != 0) | np.eye(n, dtype=bool)
    for _ in range(n.bit_length()):
        reach = reach @ reach
    informs = ((C != 0) @ reach).T
    # A state that no measurement sees is only as good as the filter around it.
    informs[~informs.any(axis=1)] = True
    found = np.where(informs, float(INFORMS), float(UNRELATED))
    with_all = observable_states(A, C)
    for i in range(m):
        found[with_all & ~observable_states(A, np.delete(C, i, axis=0)), i] = NEEDED
    return found


class KalmanBlock(Block):
    def __init__(self, design: Filter) -> None:
        A, B, C, D = design.system.A, design.system.B, design.system.C, design.system.D
        (n, p), m = B.shape, len(C)
        self.table = np.zeros(table_shape(n, p, m))
        self.table[0, :3] = n, p, m
        system, noise, prior, belief, gaps, *_, rows = parts(self.table)
        system[:, : n + p] = np.vstack([np.hstack([A, B]), np.hstack([C, D])])
        noise[:n, :n], noise[:n, n : n + m], noise[n:, n : n + m] = design.Q, relations(A, C), design.R
        prior[:, :n] = belief[:, :n] = np.vstack([(design.P0 + design.P0.T) / 2, design.x0])
        gaps[:, :3] = 0.0, np.inf, design.max_gap
        rows[BLIND, :2] = design.blind
        self.state = {"belief": belief[:, :n], "gaps": gaps[:, :2], "blind": rows[BLIND, :1]}

    def step(self, times: Floats, x: Floats, y: Floats) -> None:
        kalman(self.table, x, y)
