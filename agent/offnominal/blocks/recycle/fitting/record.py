"""Training data as the fit wants it: unbroken signals, and each result at the time of its sample."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from offnominal.blocks.recycle.block import blank_memory, lab_rules, oldest_result
from offnominal.blocks.recycle.settings import RecycleSettings
from offnominal.blocks.training import Training
from offnominal.errors import DataError
from offnominal_kernels import Floats, Ints
from offnominal_kernels.lab import arrivals

BRIDGED = 10
"""The longest gap in a signal, in samples, that a straight line may close."""
ANALYSER_REPEATS = 5
"""How often a continuous measurement may repeat itself before it counts as held."""


@dataclass(frozen=True, eq=False)
class Record:
    signals: Floats
    """Signals × rows, less their centres."""
    centres: Floats
    unbroken: Ints
    """For each row, how many rows before it had every signal known; −1 within a gap."""
    sampled: Ints
    """The row of each result's sample, ascending."""
    values: Floats
    repeats: int
    lead: int = 0
    """Results with fewer unbroken rows before them depend on what is unknown, and are not fitted."""

    @cached_property
    def used(self) -> Ints:
        """Positions among the results."""
        return np.flatnonzero(self.unbroken[self.sampled] >= self.lead)

    @cached_property
    def rows(self) -> Ints:
        return self.sampled[self.used]

    @cached_property
    def is_dense(self) -> bool:
        return len(self.sampled) > 1 and bool(np.mean(np.diff(self.sampled) == 1) > 0.8)

    @cached_property
    def spread(self) -> float:
        return float(self.values.std())

    @property
    def known(self) -> Floats:
        """The signals without their gaps."""
        return self.signals[:, self.unbroken >= 0]

    def only(self, results: Ints) -> "Record":
        return replace(self, sampled=self.sampled[results], values=self.values[results])

    def liveliest(self, rows: int, piece: int) -> "Record":
        """About this many rows, in the pieces in which the signals move most, taking the signals in turn."""
        count = len(self.unbroken) // piece
        if len(self.unbroken) <= rows or count * piece <= rows:
            return self
        results = np.bincount(self.rows // piece, minlength=count)[:count]
        movement = self.signals[:, : count * piece].reshape(-1, count, piece).var(axis=2) * results
        ranked = dict.fromkeys(np.argsort(-movement, axis=1).T.ravel().tolist())
        pieces = np.sort(list(ranked)[: max(rows // piece, len(self.signals))])
        kept = (pieces[:, None] * piece + np.arange(piece)).ravel()
        unbroken = np.minimum(self.unbroken[kept], _since(np.diff(kept, prepend=-1) == 1))
        inside = np.isin(self.sampled, kept)
        return replace(
            self,
            signals=np.ascontiguousarray(self.signals[:, kept]),
            unbroken=unbroken,
            sampled=np.searchsorted(kept, self.sampled[inside]),
            values=self.values[inside],
        )


def _since(good: np.ndarray) -> Ints:
    """How many good rows come straight before each good row, and −1 for the others."""
    rows = np.arange(len(good))
    return np.asarray(rows - np.maximum.accumulate(np.where(good, -1, rows)) - 1)


def _is_plausible(values: Floats, reach: float, tail: float) -> np.ndarray:
    """Whether each lies within `reach` times the range that the values have without their tails."""
    low, high = np.nanquantile(values, [tail, 1 - tail], method="nearest")
    if low == high:
        return np.asarray(abs(values) < 1e100)
    return np.asarray((values >= low - reach * (high - low)) & (values <= high + reach * (high - low)))


def prepare(settings: RecycleSettings, training: Training) -> Record:
    joined, m = training.joined(BRIDGED + 1), len(settings.names)
    rows = np.arange(len(joined.x))
    signals, good = np.empty((m, len(rows))), np.ones(len(rows), bool)
    for i, column in enumerate(joined.x.T[:m]):
        known = _is_plausible(column, 100, 0.005)
        if not known.any():
            raise DataError(f"{settings.names[i]} holds only extreme values.")
        signals[i] = np.interp(rows, rows[known], column[known])
        good &= known | (_since(~known) + _since(~known[::-1])[::-1] < BRIDGED)

    results, stamps = joined.x[:, m].copy(), joined.x[:, -1].copy()
    steps = np.diff(results)
    changes = np.count_nonzero(abs(steps) > 0)
    repeats = ANALYSER_REPEATS if changes > 0.55 * np.isfinite(results).sum() else 0
    ages = np.empty(len(rows))
    arrivals(
        lab_rules(settings, training.period, repeats), blank_memory(), joined.times, results, stamps, ages
    )
    arrived = np.flatnonzero(np.isfinite(ages))
    timely = arrived[(ages[arrived] >= 0) & (ages[arrived] <= oldest_result(settings, training.period))]
    if len(timely) < len(arrived) / 2:
        raise DataError(
            f"{settings.lab_time} lies in the future or days in the past for most results. It must be the "
            "time of sampling in seconds since 1970, or on the recording's own clock if that has no dates."
        )
    if not settings.lab_time and not repeats:
        # What a holding tag shows when it comes out of a gap may have arrived at any time within that.
        unknown = np.concatenate([[BRIDGED], _since(np.isnan(results))])
        if np.count_nonzero(steps == 0) > 5 * len(timely):
            timely = timely[unknown[timely] < BRIDGED]
    sampled, unbroken = timely - ages[timely].astype(np.int64), _since(good)
    inside = unbroken[timely] >= timely - sampled
    # Of two results for one sample, the later is a correction.
    sampled, latest = np.unique(sampled[inside][::-1], return_index=True)
    values = results[timely[inside][::-1][latest]]
    centres = signals[:, good].mean(axis=1) if good.any() else signals[:, 0]
    record = Record(signals - centres[:, None], centres, unbroken, sampled, values, repeats)
    return record.only(np.flatnonzero(_is_plausible(values, 5, 0.05))) if len(values) else record
