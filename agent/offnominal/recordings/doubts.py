"""Checks, on every row, that the columns which the description leaves unexplained change nothing."""

from collections import Counter, defaultdict

import numpy as np
import polars as pl
from numpy.typing import NDArray

from offnominal.errors import DataError
from offnominal.recordings.live import Floats
from offnominal.recordings.notes import LINE, MixedRows, quoted
from offnominal.recordings.tables.cells import key_of
from offnominal.recordings.tables.columns import Column

_MOST_ENTRIES = 20


class Unchanging:
    """A column of a long file that must be the same in all rows of a tag."""

    def __init__(self, column: Column, is_unit: bool) -> None:
        self._column, self._is_unit = column, is_unit
        self._seen: dict[str, str] = {}

    def check(self, batch: pl.DataFrame, labels: pl.Series) -> None:
        cells = batch[self._column.key].cast(pl.String)
        if len(cells) and cells.eq_missing(cells[0]).all():
            only = cells[0] or ""
            if set(self._seen.values()) == {only}:
                self._seen |= dict.fromkeys(labels.unique().to_list(), only)
                return
        table = pl.DataFrame({"label": labels, "cell": cells.fill_null(""), LINE: batch[LINE]})
        for label, cell, line in table.group_by("label", "cell").agg(pl.min(LINE)).sort(LINE).rows():
            if self._is_unit and not cell.strip():
                continue
            if key_of(before := self._seen.setdefault(label, cell)) != key_of(cell):
                change = f"changes from {quoted(before)} to {quoted(cell)} among the rows of {quoted(label)}"
                raise MixedRows(f"line {line}: {quoted(self._column.title)} {change}{self._advice()}")

    def _advice(self) -> str:
        if self._is_unit:
            return ". Export each tag in one unit; or if these are one, name it in recording.ignored_columns."
        return (
            ", and nothing says what it means. If it has no bearing on the values, name it with "
            "recording.ignored_columns. If it says whether they are good, name it with "
            "recording.quality_columns, and list its good entries in recording.good_quality. If it says "
            "which machine they are from, name it with recording.machine_columns."
        )


class MaybeQuality:
    """A column of a wide file that may be a quality, and very likely is if a rare entry goes with zeros."""

    def __init__(self, column: Column, signals: int) -> None:
        self._column = column
        self._rows = Counter[str]()
        """By entry."""
        self._zeros: dict[str, NDArray[np.int64]] = defaultdict(lambda: np.zeros(signals, np.int64))

    def add(self, batch: pl.DataFrame, values: Floats) -> None:
        cells = batch[self._column.key].cast(pl.String).fill_null("")
        for entry in cells.unique(maintain_order=True).head(_MOST_ENTRIES):
            rows = (cells == entry).to_numpy()
            self._rows[entry] += int(rows.sum())
            self._zeros[entry] += (values[rows] == 0).sum(axis=0)

    def finish(self, columns: list[Column]) -> None:
        if not self._rows:
            return
        (usual, usual_rows), *rare = self._rows.most_common(_MOST_ENTRIES)
        seldom_zero = self._zeros[usual] * 10 < usual_rows
        for entry, rows in rare:
            for at in np.flatnonzero(seldom_zero & (self._zeros[entry] * 2 > rows)):
                if columns[at] is not self._column and columns[at].distinct > 2:
                    raise DataError(
                        f"{quoted(self._column.title)} looks like a quality, and {quoted(columns[at].title)} "
                        f"is 0 where it is {quoted(entry)}. If it is one, name it and any like it with "
                        "recording.quality_columns, and list the good entries in recording.good_quality. "
                        "Otherwise set recording.quality_columns to none."
                    )
