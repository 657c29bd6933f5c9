"""Reads the values of a batch: its cells as numbers, unknown where the cell or its quality says so."""

from collections import defaultdict

import numpy as np
import polars as pl

from offnominal.recordings.describing.description import Description, Signal
from offnominal.recordings.live import Floats
from offnominal.recordings.notes import LINE, Notes, quoted
from offnominal.recordings.settings import RecordingSettings
from offnominal.recordings.streams.spool import EMPTY
from offnominal.recordings.tables.columns import Column
from offnominal.recordings.tables.numbers import Numbers
from offnominal.recordings.tables.quality import Quality, marks_bad


class Values:
    def __init__(
        self, signals: list[Signal], description: Description, settings: RecordingSettings, notes: Notes
    ) -> None:
        self.signals, self._notes = signals, notes
        self.wordy = 0
        """How many cells held something else than a number."""
        long = description.layout.tag is not None
        self._numbers = {
            c: Numbers(c.sample, description.mark, bool(settings.decimal), notes, c.cell_unit, long)
            for c in (signal.column for signal in signals)
        }
        self._qualities: dict[Column, Quality] = {}
        for signal in signals:
            for column in signal.qualities:
                # Beside `Good`, `Questionable` has its own meaning, whatever is listed as good.
                listed = None if marks_bad(column) and len(signal.qualities) > 1 else settings.good_quality
                self._qualities[column] = Quality(column, listed, notes)
            if signal.column.cell_unit and signal.column.cell_unit.converted:
                notes.say(
                    f"The cells of {quoted(signal.column.title)} were converted to {signal.column.unit}."
                )

    @property
    def columns(self) -> list[Column]:
        return [column for s in self.signals for column in (s.column, *s.spares, *s.qualities)]

    def read(self, batch: pl.DataFrame) -> Floats:
        """A column for each signal, with `EMPTY` for an empty cell."""
        values = np.empty((len(batch), len(self.signals)))
        if not len(batch):
            return values
        cells = batch.to_dict()
        # Each call into polars has a price, so the columns that are read alike are read as one.
        alike = defaultdict(list)
        for at, signal in enumerate(self.signals):
            if signal.spares:
                cells[signal.column.key] = _first_filled(batch, [signal.column, *signal.spares])
            alike[self._numbers[signal.column].manner, cells[signal.column.key].dtype].append(at)
        for places in alike.values():
            values[:, places] = self._read_as_one(cells, [self.signals[at].column for at in places]).T
        bad = {column: quality.bad_rows(batch) for column, quality in self._qualities.items()}
        for at, signal in enumerate(self.signals):
            for column in signal.qualities:
                values[bad[column], at] = np.nan
        return values

    def _read_as_one(self, batch: dict[str, pl.Series], columns: list[Column]) -> Floats:
        cells, lines = pl.concat([batch[column.key] for column in columns], rechunk=True), batch[LINE]

        def where(place: int) -> str:
            column, row = divmod(place, len(lines))
            return f"line {lines[row]}: {quoted(cells[place])} in {quoted(columns[column].title)}"

        numbers, odd = self._numbers[columns[0]].read(cells, where)
        unknown = np.isinf(numbers.to_numpy()) | odd.to_numpy()
        if count := int(unknown.sum()):
            self.wordy += count
            self._notes.count(
                "Read {} with no number as unknown", "cell", count, where(int(unknown.argmax()))
            )
        return np.where(unknown, np.nan, numbers.fill_null(EMPTY).to_numpy()).reshape(len(columns), -1)


def _first_filled(batch: pl.DataFrame, columns: list[Column]) -> pl.Series:
    cells = [pl.col(column.key).cast(pl.String).str.strip_chars() for column in columns]
    filled = [pl.when(~cell.is_in(["", "NULL", "null", "\\N"])).then(cell) for cell in cells]
    return batch.select(pl.coalesce(filled)).to_series()
