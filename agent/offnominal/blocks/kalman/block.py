"""Packs a discrete filter into the table that its kernel takes."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from offnominal.blocks.base import Block, Context, gap_samples
from offnominal.blocks.kalman.settings import KalmanSettings
from offnominal.blocks.linear import SECONDS, System, observable_states, sampled_noise
from offnominal_kernels import Floats
from offnominal_kernels.gaps import INFORMS, NEEDED, UNRELATED
from offnominal_kernels.kalman import kalman
from offnominal_kernels.kalman_table import BLIND, BLIND_AT_START, MAX_GAP, new_table, unpack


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
    trailing: Sequence[int] = ()
    """The places of the inputs whose value tells of the time before a sample."""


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
        system = design.system
        n, p = system.B.shape
        m = len(system.C)
        self.table = new_table(n, p, m)
        f, gains, saved = unpack(self.table)
        f.A[:, :n], f.B[:, :p] = system.A, system.B
        f.C[:, :n], f.D[:, :p] = system.C, system.D
        f.Q[:, :n], f.R[:, :m] = design.Q, design.R
        f.P0[:, :n] = f.P[:, :n] = (design.P0 + design.P0.T) / 2
        f.x0[:] = f.x[:] = design.x0
        f.trailing[list(design.trailing)] = True
        f.relations[:, :m] = relations(system.A, system.C)
        f.gaps.age[:] = np.inf
        f.scalars[MAX_GAP] = design.max_gap
        f.scalars[BLIND] = f.scalars[BLIND_AT_START] = design.blind
        gains.floor[:] = 1 / np.diag(np.linalg.inv(design.R))
        self.state = saved._asdict()

    def step(self, times: Floats, x: Floats, y: Floats) -> None:
        kalman(self.table, x, y)


def filter_of(settings: KalmanSettings, period: float, Q: Floats, R: Floats) -> Filter:
    """The discrete filter, for noise as it would be written in the configuration."""
    n = len(settings.states)
    if settings.is_continuous:
        Q = sampled_noise(settings.written(*settings.sizes).A, Q, period / SECONDS[settings.time_unit])
    x0 = np.zeros(n) if settings.x0 is None else np.array(settings.x0, float)
    system = settings.system(period)
    P0 = _wide_prior(system.C, R) if settings.P0 is None else np.array(settings.P0, float)
    max_gap = gap_samples(settings.max_gap, period)
    blind = n if settings.x0 is None and settings.P0 is None else 0
    trailing = [j for j, formula in enumerate(settings.inputs) if any(map(settings.trails, formula.names))]
    return Filter(system, Q, R, x0, P0, max_gap, blind, trailing)


def noise_of(settings: KalmanSettings, context: Context) -> tuple[Floats, Floats]:
    Q, R = (
        context.model[key] if given is None else given
        for key, given in (("Q", settings.Q), ("R", settings.R))
    )
    return np.array(Q, float), np.array(R, float)


def _wide_prior(C: Floats, R: Floats) -> Floats:
    """In each state's own scale, so that it is neither narrow for pascals nor ruinous for tiny numbers."""
    seen = (C**2 / np.diag(R)[:, None]).sum(axis=0)
    return np.diag(1e8 / np.where(seen > 0, seen, 100))
