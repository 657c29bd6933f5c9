"""A device's map: hat functions on a grid of nodes (equations 2–5), with its constraints and penalties."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import product

import numpy as np
from scipy import sparse

from offnominal_kernels import Floats, Ints

NODES = {1: 12, 2: 7, 3: 5}
"""Per axis, by the number of axes. The penalty smooths away those that the data doesn't support."""


def _kron(factors: Sequence[Floats]) -> Floats:
    return reduce(lambda a, b: np.asarray(np.kron(a, b)), factors)


def place_nodes(values: Floats, count: int) -> Floats:
    """At quantiles, drawn halfway towards even spacing: a plant that sits at a few setpoints would otherwise
    spend its nodes on the noise around them."""
    distinct = np.unique(values)
    if len(distinct) <= count:
        return distinct
    even = np.linspace(distinct[0], distinct[-1], 501)
    share = np.searchsorted(np.sort(values), even, side="right") / len(values) + np.linspace(0, 1, 501)
    return np.unique(np.interp(np.linspace(share[0], share[-1], count), share, even))


def setpoint_nodes(values: Floats, count: int) -> Floats | None:
    """A node for each level, if the signal dwells at a few. Those near the ends of its range move there.

    A controller holds its flow while the opening drifts with friction and supply pressure. Given more nodes,
    a map learns that as a staircase, which is blind on its treads and raises false alarms just off them.
    """
    if len(values) < 500:
        return None
    counts, edges = np.histogram(values, 50)
    is_dense = np.concatenate([[0], counts > 0.3 * counts.mean(), [0]])
    spans = edges[np.flatnonzero(np.diff(is_dense))].reshape(-1, 2)
    levels = [values[(values >= low) & (values <= high)] for low, high in spans]
    levels = [level for level in levels if len(level) > 0.01 * len(values)]
    if not 3 <= len(levels) <= count + 2 or max(map(np.ptp, levels)) > 0.2 * np.ptp(values):
        return None
    ends = 0.12 * np.ptp(values)
    inner = [level for level in map(np.median, levels) if edges[0] + ends < level < edges[-1] - ends]
    return np.array([edges[0], *inner, edges[-1]])


@dataclass(frozen=True)
class Grid:
    """Values are listed with the last axis running fastest."""

    nodes: Sequence[Floats]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(axis) for axis in self.nodes)

    @property
    def size(self) -> int:
        return int(np.prod(self.shape))

    def basis(self, x: Floats) -> sparse.csr_array:
        """Rows × values, extended linearly outside the nodes."""
        cells, shares = [], []
        for axis, column in zip(self.nodes, x.T, strict=True):
            cells.append(np.clip(np.searchsorted(axis, column, side="right") - 1, 0, len(axis) - 2))
            shares.append((column - axis[cells[-1]]) / np.diff(axis)[cells[-1]])
        places, heights = [], []
        for corner in product((0, 1), repeat=len(self.nodes)):
            at = tuple(cell + up for cell, up in zip(cells, corner, strict=True))
            places.append(np.ravel_multi_index(at, self.shape))
            heights.append(
                np.prod([s if up else 1 - s for s, up in zip(shares, corner, strict=True)], axis=0)
            )
        starts = np.arange(len(x) + 1) * len(places)
        entries = np.column_stack(heights).ravel(), np.column_stack(places).ravel(), starts
        return sparse.csr_array(entries, shape=(len(x), self.size))

    def rises(self, directions: Sequence[int]) -> Floats:
        """The differences between neighbouring values that may not be negative (equation 6)."""
        rows = [np.empty((0, self.size))]
        for a, direction in enumerate(directions):
            if direction:
                factors = [np.eye(n) for n in self.shape]
                factors[a] = direction * np.diff(factors[a], axis=0)
                rows.append(_kron(factors))
        return np.vstack(rows)

    def roughness(self, orders: Ints) -> Floats:
        """The quadratic form of the squared divided difference of these orders, one per axis, summed over
        the grid by area. Each axis is scaled to [0, 1] first, so that units don't matter."""
        factors = []
        for axis, order in zip(self.nodes, orders, strict=True):
            widths = np.diff(axis) / (axis[-1] - axis[0])
            around = np.convolve(widths, [0.5, 0.5])
            slopes = np.diff(np.eye(len(axis)), axis=0) / widths[:, None]
            bends = np.diff(slopes, axis=0) / around[1:-1, None]
            D, area = ((np.eye(len(axis)), around), (slopes, widths), (bends, around[1:-1]))[order]
            factors.append(D.T @ (area[:, None] * D))
        return _kron(factors)

    @cached_property
    def penalties(self) -> list[Floats]:
        """Each gets a weight of its own. Per axis: the curvature (equations 11–13), and the slope, which lets
        a signal that tells nothing drop out. Then the twist, which the curvatures leave free."""
        unit = np.eye(len(self.nodes), dtype=int)
        found = [self.roughness(order * row) for row in unit for order in (2, 1)]
        if twists := [self.roughness(a + b) for i, a in enumerate(unit) for b in unit[:i]]:
            found.append(np.sum(twists, axis=0))
        return [penalty for penalty in found if penalty.any()]
