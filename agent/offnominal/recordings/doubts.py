"""Checks, on every row, that the columns which the description leaves unexplained change nothing."""

import numpy as np
import polars as pl

from offnominal.errors import DataError
from offnominal.recordings.live import Floats
from offnominal.recordings.notes import LINE, MixedRows, quoted
from offnominal.recordings.tables.cells import key_of
from offnominal.recordings.tables.columns import Column
from offnominal.recordings.tables.quality import marks_bad, plain_entry

_GOOD = ("good", 192, 216, "true", "yes", "ok", 1)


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
    """A column of a wide file that may be a quality, and very likely is if its bad rows hold zeros."""

    def __init__(self, column: Column, signals: int) -> None:
        self._column = column
        self._rows = {True: 0, False: 0}
        """By whether they are bad."""
        self._zeros = {bad: np.zeros(signals, np.int64) for bad in self._rows}

    def add(self, batch: pl.DataFrame, values: Floats) -> None:
        cells = batch[self._column.key].cast(pl.String)
        entries = [entry for entry in cells.unique().to_list() if entry and entry.strip()]
        bad_entries = [e for e in entries if (plain_entry(e) in _GOOD) == marks_bad(self._column)]
        bad_rows = cells.is_in(bad_entries).fill_null(False).to_numpy()
        for bad, rows in ((True, bad_rows), (False, ~bad_rows)):
            self._rows[bad] += int(rows.sum())
            self._zeros[bad] += (values[rows] == 0).sum(axis=0)

    def finish(self, columns: list[Column]) -> None:
        for at, column in enumerate(columns):
            when_bad = self._rows[True] and self._zeros[True][at] * 2 > self._rows[True]
            if column is not self._column and when_bad and self._zeros[False][at] * 10 < self._rows[False]:
                raise DataError(
                    f"{quoted(self._column.title)} looks like a quality, and {quoted(column.title)} is 0 "
                    "where it is not good. If it is one, name it with recording.quality_columns; otherwise "
                    "set that to none."
                )
