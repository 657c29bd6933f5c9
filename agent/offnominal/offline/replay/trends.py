"""What the report keeps of the rows: each column's extremes in each of a fixed number of stretches."""

import math
from collections.abc import Sequence

import numpy as np

from offnominal.findings import Series
from offnominal_kernels import Floats, Ints

_MOST_STRETCHES, _FEWEST_STRETCHES = 1600, 200
_CELLS = 2_000_000


class Trends:
    def __init__(self, columns: Sequence[str], most_rows: int) -> None:
        self.places = {name: at for at, name in enumerate(columns)}
        stretches = min(_MOST_STRETCHES, max(_FEWEST_STRETCHES, _CELLS // len(columns)))
        self._width = math.ceil(most_rows / stretches)
        self._low, self._high = np.full((2, math.ceil(most_rows / self._width), len(columns)), np.nan)
        self._from, self._to = np.full((2, len(self._low)), np.nan)
        self._known, self._sum = np.zeros((2, len(columns)))
        self.rows = 0

    def __len__(self) -> int:
        return len(self._from)

    @property
    def rows_each(self) -> int:
        return self._width

    @property
    def middles(self) -> Floats:
        """The time of each stretch."""
        return np.asarray((self._from + self._to) / 2)

    def stretches_of_next(self, rows: int) -> Ints:
        return (self.rows + np.arange(rows)) // self._width

    def add(self, times: Floats, values: Floats) -> None:
        if not len(times):
            return
        stretch, starts = np.unique(self.stretches_of_next(len(times)), return_index=True)
        for extreme, kept, rows in (
            (np.fmin, self._low, values),
            (np.fmax, self._high, values),
            (np.fmin, self._from, times),
            (np.fmax, self._to, times),
        ):
            kept[stretch] = extreme(kept[stretch], extreme.reduceat(rows, starts))
        with np.errstate(over="ignore", invalid="ignore"):
            sums = values.sum(axis=0)
            holed = np.isnan(sums)
            sums[holed] = np.nansum(values[:, holed], axis=0)
            self._sum += sums
        self._known += len(times)
        self._known[holed] -= np.isnan(values[:, holed]).sum(axis=0)
        self.rows += len(times)

    def series(self, column: str, label: str = "") -> Series:
        """A line that passes through the lowest and the highest value of every stretch."""
        low, high = self._low[:, self.places[column]], self._high[:, self.places[column]]
        if self._width == 1:
            whole = np.array_equal(low, low.round(), equal_nan=True)
            return Series(label or column, self._from, low, "steps" if whole else "line")
        falling = np.diff(low, prepend=low[0]) < 0
        ends = np.where(falling, high, low), np.where(falling, low, high)
        return Series(label or column, np.ravel([self._from, self._to], "F"), np.ravel(ends, "F"))

    def band(self, column: str, sigma: str) -> Series:
        """Two standard deviations either side of an estimate."""
        at, reach = self.places[column], 2 * self._high[:, self.places[sigma]]
        with np.errstate(over="ignore"):
            return Series("± 2σ", self._from, self._low[:, at] - reach, "band", self._high[:, at] + reach)

    def spans(self, *alarms: str) -> list[tuple[float, float]]:
        """When any of these alarms was active."""
        active = (self._high[:, [self.places[alarm] for alarm in alarms]] > 0).any(axis=1)
        starts, ends = np.flatnonzero(np.diff(active, prepend=False, append=False)).reshape(-1, 2).T
        until = np.fmax(self._to, np.append(self._from[1:], np.nan))
        return list(zip(self._from[starts].tolist(), until[ends - 1].tolist(), strict=True))

    def summary(self, column: str) -> tuple[float, float, float, float]:
        """The share of rows in which it is known; then its lowest, mean and highest value."""
        at = self.places[column]
        if not (known := float(self._known[at])):
            return 0.0, math.nan, math.nan, math.nan
        low, high = float(np.nanmin(self._low[:, at])), float(np.nanmax(self._high[:, at]))
        return known / self.rows, low, float(self._sum[at]) / known, high
