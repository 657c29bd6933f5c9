"""The plots that show why a block alarmed: measured against expected, and its codes by name."""

import math
from collections import Counter
from collections.abc import Mapping

import numpy as np

from offnominal.blocks.base import Expectation
from offnominal.blocks.standing import percent
from offnominal.engine import Engine
from offnominal.findings import Series
from offnominal.offline.replay.trends import Trends
from offnominal_kernels import Floats, Ints

MOST_CODES = 8
"""In one plot, which has as many colours."""


def signal_of(block: str, output: str) -> str:
    return f"{block}.{output}" if output else block


class Comparison:
    """A signal and its expected value, as their means over each stretch in which both are known."""

    def __init__(self, block: str, expectation: Expectation, engine: Engine, stretches: int) -> None:
        self.block, self.expectation = block, expectation
        self.expected = signal_of(block, expectation.output)
        self._columns = engine.columns[expectation.signal], engine.columns[self.expected]
        self._counts, self._measured, self._expected = np.zeros((3, stretches))

    def add(self, stretches: Ints, table: Floats) -> None:
        measured, expected = (table[:, column] for column in self._columns)
        both = np.isfinite(measured) & np.isfinite(expected)
        where, length = stretches[both], len(self._counts)
        self._counts += np.bincount(where, minlength=length)
        with np.errstate(over="ignore", invalid="ignore"):
            self._measured += np.bincount(where, measured[both], length)
            self._expected += np.bincount(where, expected[both], length)

    def series(self, trends: Trends) -> list[Series]:
        with np.errstate(invalid="ignore"):
            measured, expected = self._measured / self._counts, self._expected / self._counts
        below, above = self.expectation.below, self.expectation.above
        found = [Series("measured", trends.middles, measured), Series("expected", trends.middles, expected)]
        if math.isinf(below) and math.isinf(above):
            return found
        low = expected if math.isinf(below) else expected - below
        high = expected if math.isinf(above) else expected + above
        return [*found, Series("limits", trends.middles, low, "band", high)]


class CodeTally:
    """Which values a coded output took in each stretch."""

    def __init__(self, column: int, names: Mapping[int, str], stretches: int) -> None:
        self._column, self._names, self._stretches = column, names, stretches
        self._rows = Counter[int]()
        self._seen: dict[int, Floats] = {}

    def add(self, stretches: Ints, table: Floats) -> None:
        known = np.isfinite(table[:, self._column])
        codes, where = table[known, self._column], stretches[known]
        for code in np.unique(codes):
            own = where[codes == code]
            self._rows[int(code)] += len(own)
            self._seen.setdefault(int(code), np.full(self._stretches, np.nan))[own] = code

    def series(self, trends: Trends) -> list[Series]:
        """The most frequent first."""
        found = []
        for code, rows in self._rows.most_common(MOST_CODES):
            label = f"{code}: {self._names.get(code, 'unnamed')} ({percent(rows / self._rows.total())})"
            found.append(Series(label, trends.middles, self._seen[code], "points"))
        return found
