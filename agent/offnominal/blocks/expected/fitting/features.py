"""The rows to fit on, and their features, as the kernel would compute them."""

from dataclasses import dataclass

import numpy as np

from offnominal.blocks.calibration.limits import tamed
from offnominal.blocks.expected.model import Basis, Timing, rate_of, settling_rate
from offnominal_kernels import Flags, Floats, Ints
from offnominal_kernels.expected.conditions import SETTLED, dropout_for, lag_rows
from offnominal_kernels.expected.tables import CENTRES, feature_count

MOST_PICKS = 6000
"""More rows would tell little more, as a model has about a hundred weights."""
FIRST_CENTRES = 20
PENALTY = 0.01
"""On the square of each weight, in windows of data."""
_JUMPS = 50
_AFTER_A_JUMP = np.array([0, 1, 2, 3, 5, 8, 12, 18, 27, 40, 60, 90])
_CHUNK = 20_000


@dataclass(frozen=True)
class Sample:
    """The data with its conditions standardised, and the rows picked from it."""

    known: Flags
    """Of all rows, those in which every condition is known and believable."""
    z: Floats
    """The conditions in the known rows."""
    mean: Floats
    scale: Floats
    picks: Ints
    """Among the known rows."""
    rows: Ints
    """The same, among all rows."""

    def settled(self, settle: float) -> Flags:
        """Which picks are far enough from a gap to be judged."""
        rate, stopped = settling_rate(settle), ~self.known
        for back in range(1, dropout_for(rate) + 1):
            stopped[back:] &= ~self.known[:-back]
        missing = np.ascontiguousarray(stopped[:, None], dtype=np.float64)
        doubt = np.empty((len(self.rows), 1))
        lag_rows(missing, rate, np.ones(1), self.rows, doubt)
        return np.asarray(doubt[:, 0] <= SETTLED)

    def lagged(self, columns: Floats, lag: float) -> Floats:
        """At the picks, from columns with a value for each known row."""
        if not lag:
            return np.asarray(columns[self.picks])
        picked = np.empty((len(self.picks), columns.shape[1]))
        lag_rows(columns, rate_of(lag), columns[0].copy(), self.picks, picked)
        return picked


def believable(given: Floats) -> Flags:
    """The rows in which every condition is known, and none is wild."""
    return np.asarray(np.all([column == tamed(column) for column in given.T], axis=0))


def _picks(z: Floats) -> Ints:
    if len(z) <= MOST_PICKS:
        return np.arange(len(z))
    # At random, since even steps could keep time with a cycle of the plant.
    anywhere = np.random.default_rng(0).choice(len(z), MOST_PICKS, replace=False)
    # A lag of seconds shows only just after a jump of the conditions, which those would all but miss.
    sizes = np.abs(np.diff(z, axis=0)).max(axis=1)
    jumps = 1 + np.argpartition(sizes, -_JUMPS)[-_JUMPS:]
    after_jumps = (jumps[:, None] + _AFTER_A_JUMP).ravel()
    return np.union1d(anywhere, after_jumps[after_jumps < len(z)])


def sample_of(given: Floats, known: Flags) -> Sample:
    values = given[known]
    mean, scale = values.mean(axis=0), values.std(axis=0)
    z = np.ascontiguousarray((values - mean) / scale)
    picks = _picks(z)
    return Sample(known, z, mean, scale, picks, np.flatnonzero(known)[picks])


def _distances(z: Floats, centres: Floats) -> Floats:
    """Squared, and in widths of a bump."""
    squares = (z**2).sum(axis=1)[:, None] - 2 * z @ centres.T + (centres**2).sum(axis=1)
    return np.asarray(squares / z.shape[1])


def _centres(z: Floats) -> Floats:
    """From k-means, and then at each row that is more than a width from all the others."""
    distinct = np.unique(z, axis=0)
    centres = np.random.default_rng(0).permutation(distinct)[:FIRST_CENTRES]
    for _ in range(20):
        nearest = _distances(z, centres).argmin(axis=1)
        for place in np.unique(nearest):
            centres[place] = z[nearest == place].mean(axis=0)
    # A third of the places is left for the conditions that come later.
    while len(centres) < 2 * CENTRES // 3:
        remoteness = _distances(z, centres).min(axis=1)
        if remoteness.max() <= 1:
            break
        centres = np.vstack([centres, z[remoteness.argmax()]])
    return centres


def basis_of(sample: Sample, lags: int) -> Basis:
    penalty = np.full(feature_count(sample.z.shape[1], lags), PENALTY)
    # The constant is all but free, so that the results don't depend on where a unit has its zero.
    penalty[0] = 1e-12
    return Basis(sample.mean, sample.scale, _centres(sample.z[sample.picks]), penalty)


def _lagged_bumps(sample: Sample, centres: Floats, lags: set[float]) -> dict[float, Floats]:
    """At the picks, by lag. All rows' bumps at once would take too much memory."""
    found = {lag: np.exp(-_distances(sample.z[sample.picks], centres)) for lag in lags}
    states = {lag: np.exp(-_distances(sample.z[:1], centres))[0] for lag in lags if lag}
    if not states:
        return found
    for start in range(0, len(sample.z), _CHUNK):
        bumps = np.exp(-_distances(sample.z[start : start + _CHUNK], centres))
        first, last = np.searchsorted(sample.picks, [start, start + _CHUNK])
        for lag, state in states.items():
            lag_rows(bumps, rate_of(lag), state, sample.picks[first:last] - start, found[lag][first:last])
    return found


def features_of(sample: Sample, basis: Basis, timings: list[Timing]) -> list[Floats]:
    """For each watched signal, picks × the features that are in use."""
    bumps = _lagged_bumps(sample, basis.centres, {timing.lags[0] for timing in timings})
    linear = {lag: sample.lagged(sample.z, lag) for timing in timings for lag in timing.lags}
    constant = np.ones((len(sample.picks), 1))
    return [
        np.hstack([constant, *(linear[lag] for lag in timing.lags), bumps[timing.lags[0]]])
        for timing in timings
    ]
