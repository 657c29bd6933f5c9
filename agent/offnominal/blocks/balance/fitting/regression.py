"""Fits the devices' maps and the coefficients to weighted rows: in sequence (§4.4), and then jointly."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag, null_space
from scipy.sparse.csgraph import connected_components

from offnominal.blocks.balance.fitting.maps import NODES, Grid, place_nodes, setpoint_nodes
from offnominal.blocks.balance.fitting.quadratic import Smoothing, choose_penalty, minimise, squares
from offnominal.blocks.balance.fitting.storage import means_of_stretches, stretch_for
from offnominal.blocks.balance.network import Network
from offnominal_kernels import Flags, Floats, Ints
from offnominal_kernels.balance import MARGIN

FOLDS = 5
STRETCHES = 20
"""The data is cut into this many stretches of time, which are dealt to the folds in turn."""
MAX_ROWS = 100_000
"""Per equation. More would take memory, and hardly sharpen a map."""
MAX_JOINT = 1500
"""A larger connected network is fitted in sequence only, since the QP's time grows with the cube."""


@dataclass(frozen=True)
class Objection:
    """An axis whose stated direction costs accuracy. The errors are shares of the variance to explain."""

    equation: int
    device: int
    axis: int
    stated: float
    reversed: float
    free: float


def folds_of(x: Floats) -> Ints:
    known = np.isfinite(x).any(axis=1)
    return np.asarray(np.maximum(np.cumsum(known) - 1, 0) * STRETCHES // known.sum() % FOLDS)


class Regression:
    def __init__(self, network: Network, x: Floats, weights: Floats, dwelling: Collection[int] = ()) -> None:
        """`weights` is rows × equations, and zero where a row is not to be used.

        The devices in `dwelling` get a node per setpoint on those axes that show setpoints.
        """
        self.network, self.x, self.fold = network, x, folds_of(x)
        self.grids = []
        for d, device in enumerate(network.devices):
            rows = (weights[:, network.fixed[:, d] != 0] > 0).any(axis=1)
            count = device.nodes or NODES[len(device.columns)]
            nodes = []
            for values in x[:, device.columns][rows].T:
                few = setpoint_nodes(values, count) if d in dwelling else None
                nodes.append(place_nodes(values, count) if few is None else few)
            self.grids.append(Grid(nodes))
        sizes = [grid.size for grid in self.grids] + [1] * len(network.coefficients)
        self._starts = np.cumsum([0, *sizes])
        self._sequence = network.sequence()
        self.stretches = {e: stretch_for(network, e, x[weights[:, e] > 0]) for e in self._sequence}
        """For each equation, how many rows in succession are fitted as one."""
        self._rows: dict[int, int] = {}
        self._grams = {e: self._products(e, weights[:, e]) for e in self._sequence}
        self._penalties = [np.zeros((size, size)) for size in sizes]
        self._variances: dict[int, float] = {}
        self.sequential = np.zeros(self._starts[-1])
        """All parameters: each device's values, then the coefficients."""
        for e, new in self._sequence.items():
            self._fit_stage(e, new)

    def place(self, unknowns: Sequence[int]) -> Ints:
        return np.array([i for u in unknowns for i in range(*self._starts[u : u + 2])], dtype=np.int64)

    def coefficients(self, theta: Floats) -> Floats:
        return theta[self._starts[len(self.grids)] :]

    def terms(self, theta: Floats, rows: Ints | slice = slice(None)) -> Floats:
        """Rows × terms."""
        x = self.x[rows]
        flows = [
            grid.basis(x[:, device.columns]) @ theta[self.place([d])]
            for d, (grid, device) in enumerate(zip(self.grids, self.network.devices, strict=True))
        ]
        return np.column_stack([*flows, x, np.ones(len(x))])

    def residuals(self, theta: Floats, rows: Ints | slice = slice(None)) -> Floats:
        terms, weights = self.terms(theta, rows), self.network.weights(self.coefficients(theta))
        used = [self.network.used(e) for e in range(len(weights))]
        return np.column_stack([terms[:, has] @ row[has] for has, row in zip(used, weights, strict=True)])

    def joint(self, without: int | None = None) -> Floats:
        """The parameters that suit all equations at once (equation 10), optionally without one fold."""
        theta = np.zeros_like(self.sequential)
        has = np.zeros((len(self._sequence), len(self.network.unknowns)))
        for e in self._sequence:
            has[e, self.network.unknowns_of(e)] = 1
        count, labels = connected_components(has @ has.T)
        for label in range(count):
            members = [e for e in self._sequence if labels[e] == label]
            is_small = sum(len(self.place(self._sequence[e])) for e in members) <= MAX_JOINT
            for equations in [members] if is_small else [[e] for e in members]:
                unknowns = sorted(u for e in equations for u in self._sequence[e])
                if not unknowns:
                    continue
                H = block_diag(*(self._penalties[u] for u in unknowns))
                g, place = np.zeros(len(H)), self.place(unknowns)
                for e in equations:
                    own = [u for u in self.network.unknowns_of(e) if u in unknowns]
                    folds = self._given(e, own, theta) / self._variances[e]
                    gram = folds.sum(axis=0) - (0 if without is None else folds[without])
                    at = np.searchsorted(place, self.place(own))
                    H[np.ix_(at, at)] += gram[:-1, :-1]
                    g[at] += gram[:-1, -1]
                theta[place] = minimise(H + self._pin(equations, unknowns, H), g, self._rises(unknowns))
        return theta

    def held_out(self) -> Floats:
        """Each row's residuals under maps that were fitted without its fold."""
        found = np.full((len(self.x), len(self._sequence)), np.nan)
        for fold in range(FOLDS):
            rows = np.flatnonzero(self.fold == fold)
            found[rows] = self.residuals(self.joint(without=fold), rows)
        return found

    def unfamiliar(self, used: Flags) -> Flags:
        """Rows × equations: where a held-out map had to reach beyond the range of the other folds."""
        found = np.zeros_like(used)
        for e, fold in product(self._sequence, range(FOLDS)):
            x, is_own = self.x[:, self.network.inputs_of(e)], self.fold == fold
            if len(seen := x[used[:, e] & ~is_own]):
                low, high = seen.min(axis=0), seen.max(axis=0)
                beyond = np.maximum(low - x[is_own], x[is_own] - high)
                found[is_own, e] = (beyond > MARGIN * (high - low)).any(axis=1)
        return found

    def loose_constants(self, equations: Sequence[int], unknowns: Sequence[int]) -> Floats:
        """Unknowns × ways to add constants to them that change none of these equations."""
        network, count = self.network, len(self.grids)
        effects = np.hstack([network.fixed[:, :count], network.fitted[:, :, -1].T])[
            np.ix_(equations, unknowns)
        ]
        is_level = [u < count or not network.fitted[u - count, :, :-1].any() for u in unknowns]
        pinned = np.eye(len(unknowns))[~np.array(is_level)]
        return np.asarray(null_space(np.vstack([effects, pinned])))

    def objections(self) -> list[Objection]:
        found = []
        for e, new in self._sequence.items():
            if not any(u < len(self.grids) for u in new):
                continue
            gram = self._given(e, new, self.sequential).sum(axis=0)
            penalty = block_diag(*(self._penalties[u] for u in new)) * self._variances[e]
            H, g = gram[:-1, :-1] + penalty + self._pin([e], new, gram[:-1, :-1]), gram[:-1, -1]
            stated = squares(gram, self.sequential[self.place(new)])
            if stated < 1.2 * squares(gram, minimise(H, g)):
                continue
            level = np.isin(self.place(new), self.place(new[:1])) * 1.0
            spread = squares(gram, -level * (level @ g) / (level @ gram[:-1, :-1] @ level))
            for d in (u for u in new if u < len(self.grids)):
                for axis in np.flatnonzero(self.network.devices[d].directions):
                    fits = [minimise(H, g, self._rises(new, (d, int(axis), factor))) for factor in (-1, 0)]
                    turned, free = (squares(gram, theta) for theta in fits)
                    if stated > 1.2 * free and (stated / free - 1) * self._rows[e] > 50:
                        found.append(
                            Objection(e, d, int(axis), stated / spread, turned / spread, free / spread)
                        )
        return found

    def _products(self, e: int, weights: Floats) -> Floats:
        """For each fold, [X, c]ᵀ[X, c], where the residual is X θ + c over the equation's own unknowns."""
        network, count = self.network, len(self.grids)
        rows, stretch = np.flatnonzero(weights), self.stretches[e]
        if stretch == 1:
            rows = rows[:: math.ceil(len(rows) / MAX_ROWS)]
        measured = np.column_stack([np.nan_to_num(self.x[rows]), np.ones(len(rows))])
        columns = [
            network.fixed[e, u] * self.grids[u].basis(measured[:, network.devices[u].columns])
            if u < count
            else sparse.csr_array(measured @ network.fitted[u - count, e, count:, None])
            for u in network.unknowns_of(e)
        ]
        columns.append(sparse.csr_array(measured @ network.fixed[e, count:, None]))
        means = means_of_stretches(len(rows), stretch)
        self._rows[e] = means.shape[0]
        scales = sparse.diags_array(np.sqrt(means @ weights[rows] / weights[rows].mean()))
        X = (scales @ means @ sparse.hstack(columns, format="csr")).tocsr()
        folds = self.fold[rows[::stretch]][: X.shape[0]]
        parts = [X[np.flatnonzero(folds == fold)] for fold in range(FOLDS)]
        return np.array([(part.T @ part).toarray() for part in parts])

    def _given(self, e: int, free: Sequence[int], theta: Floats) -> Floats:
        """The equation's products over `free` alone, with its other unknowns at their values in `theta`."""
        own = self.place(self.network.unknowns_of(e))
        is_free = np.append(np.isin(own, self.place(free)), False)
        T = np.column_stack([np.eye(len(is_free))[:, is_free], np.append(theta[own], 1.0) * ~is_free])
        return np.asarray(T.T @ self._grams[e] @ T)

    def _pin(self, equations: Sequence[int], unknowns: Sequence[int], H: Floats) -> Floats:
        """A penalty on just those constants that the data cannot tell, which makes the solution unique."""
        ways = np.repeat(self.loose_constants(equations, unknowns), np.diff(self._starts)[unknowns], axis=0)
        sizes = np.diag(H) @ ways**2 / (ways**2).sum(axis=0) ** 2
        return np.asarray(1e-3 * (ways * sizes) @ ways.T)

    def _rises(self, unknowns: Sequence[int], change: tuple[int, int, int] = (-1, 0, 1)) -> Floats:
        """The constraints, optionally with one (device, axis) multiplied by a factor."""
        device, axis, factor = change
        blocks = []
        for u in unknowns:
            if u < len(self.grids):
                directions = list(self.network.devices[u].directions)
                if u == device:
                    directions[axis] *= factor
                blocks.append(self.grids[u].rises(directions))
            else:
                blocks.append(np.empty((0, 1)))
        return np.asarray(block_diag(*blocks))

    def _fit_stage(self, e: int, new: list[int]) -> None:
        folds = self._given(e, new, self.sequential)
        gram, place = folds.sum(axis=0), self.place(new)
        if not new:
            self._variances[e] = squares(gram, np.empty(0)) / self._rows[e]
            return
        ends = np.cumsum([0, *np.diff(self._starts)[new]])
        spans = {u: slice(*ends[i : i + 2]) for i, u in enumerate(new) if u < len(self.grids)}
        pin = self._pin([e], new, gram[:-1, :-1])
        parts = [Smoothing(span, self.grids[d].penalties) for d, span in spans.items()]
        penalty = choose_penalty(folds, self._rows[e], pin, parts)
        self.sequential[place] = minimise(gram[:-1, :-1] + pin + penalty, gram[:-1, -1], self._rises(new))
        self._variances[e] = squares(gram, self.sequential[place]) / self._rows[e]
        for d, span in spans.items():
            self._penalties[d] = penalty[span, span] / self._variances[e]
