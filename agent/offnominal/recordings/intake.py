"""Reads a file by its description, from end to end, into streams of numbers. Nothing is guessed here."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from offnominal.errors import DataError
from offnominal.recordings.by_label import ByLabel
from offnominal.recordings.describing.description import Description
from offnominal.recordings.doubts import MaybeQuality, Unchanging
from offnominal.recordings.live import Floats
from offnominal.recordings.notes import LINE, Done, Notes, Tally, first_of, quoted, some
from offnominal.recordings.settings import RecordingSettings
from offnominal.recordings.streams.spool import EMPTY, Spool, Stream
from offnominal.recordings.streams.strays import Extremes
from offnominal.recordings.tables.cells import Kind, key_of
from offnominal.recordings.tables.columns import Column
from offnominal.recordings.tables.names import match_names
from offnominal.recordings.times.column import Times
from offnominal.recordings.values import Values

_SUMMARY = r"(?i)^\s*(total|sum|summe|average|avg|mean|min|minimum|max|maximum|count)s?:?\s*$"


class Intake:
    def __init__(
        self,
        description: Description,
        wanted: Sequence[str] | None,
        settings: RecordingSettings,
        notes: Notes,
    ) -> None:
        self._description, self._notes = description, notes
        layout = self._layout = description.layout
        self._machine = settings.machine if layout.machines else None
        self._machines_seen: set[str] = set()
        self._labels = [] if self._machine else list(layout.machines)
        """The columns that say whose each row is."""
        if layout.tag:
            self._labels.append(layout.tag)
        if self._labels and len(description.forms) != 1:
            raise DataError(
                "has no one time column for all its machines. Choose one of them with recording.machine."
            )

        self.units = {signal.name: signal.column.unit for signal in layout.signals}
        """Every signal in the file."""
        chosen = set(self.units)
        if wanted is not None and not self._labels:
            chosen = set(match_names(wanted, list(self.units)).values())
        self._values = [
            Values(
                [signal for signal in group.signals if signal.name in chosen], description, settings, notes
            )
            for group in layout.groups
        ]
        self.times = [Times(form, settings) for form in description.forms]

        spool = Spool()
        self.streams = [Stream(spool, [signal.name for signal in values.signals]) for values in self._values]
        self.moments = Stream(spool, [])
        """Every time at which the file has a row for any signal."""
        self.stamps = Stream(spool, ["steady", "stamped"])
        """In a live recording, each row's time on a clock that was never stepped, and as it was written."""
        self.extremes = Extremes()
        self.by_label = ByLabel(spool, self.units, wanted, notes)
        self._untimed = Tally()
        self._unchanging = []
        self._maybe_qualities: list[dict[Column, MaybeQuality]] = [{} for _ in layout.groups]
        if layout.tag:
            self._unchanging = [Unchanging(column, is_unit=False) for column in layout.unexplained]
        if layout.unit:
            self._unchanging.append(Unchanging(layout.unit, is_unit=True))
        for group, values, doubts in zip(layout.groups, self._values, self._maybe_qualities, strict=True):
            for column in (signal.column for signal in group.signals):
                if column in layout.unexplained:
                    doubts[column] = MaybeQuality(column, len(values.signals))

    def read(self, done: Done | None) -> None:
        for batch in self._description.batches(self._used_columns()):
            if self._machine:
                batch = self._rows_of_the_machine(batch, self._machine)
            if self._labels:
                self._take_labelled(batch)
            elif self.times:
                self._take_timed(batch)
            else:
                self._take_untimed(batch)
            if done:
                done(self._description.source.share_read)
        if self._labels:
            self.streams, self.units = self.by_label.finish(), self.by_label.units
        elif len(self.streams) == 1:
            self.moments = self.streams[0]
        self._check()

    def _used_columns(self) -> list[Column]:
        layout = self._layout
        if not self.times:
            return self._description.columns
        used = [*self._labels, *layout.machines, *layout.unexplained]
        for values, times in zip(self._values, self.times, strict=True):
            used += [*values.columns, *times.form.columns]
        return [*used, layout.unit] if layout.unit else used

    def _check(self) -> None:
        if self._machine and key_of(self._machine) not in map(key_of, self._machines_seen):
            machines = some(sorted(self._machines_seen), 12)
            raise DataError(
                f"has no machine {quoted(self._machine)} for recording.machine. It has {machines}."
            )
        first = self._values[0]
        if not self.times and first.wordy > max(10, self.moments.rows * len(first.signals) * 0.9):
            raise DataError("holds words where numbers should be. Is it the right file?")
        untimed, example = self._untimed.number, self._untimed.example
        if untimed > max(10, self.moments.rows / 10) or (untimed and not self.moments.rows):
            raise DataError(
                f"{example} is not a time that can be read ({untimed:,} such rows). Export the times in one "
                "format, give that with recording.time_format, or name another column with "
                "recording.time_column."
            )
        self._notes.count("Left out {} with no time that can be read", "row", untimed, example)
        for values, doubts in zip(self._values, self._maybe_qualities, strict=True):
            for doubt in doubts.values():
                doubt.finish([signal.column for signal in values.signals])

    def _rows_of_the_machine(self, batch: pl.DataFrame, machine: str) -> pl.DataFrame:
        labels = self._labels_in(batch, self._layout.machines)
        spellings = labels.unique().to_list()
        self._machines_seen.update(spellings)
        own = labels.is_in([spelling for spelling in spellings if key_of(spelling) == key_of(machine)])
        self._notes.count("Left out {} of other machines", "row", len(batch) - int(own.sum()))
        return batch.filter(own)

    def _labels_in(self, batch: pl.DataFrame, columns: list[Column]) -> pl.Series:
        parts = []
        for column in columns:
            cells = pl.col(column.key).cast(pl.String).fill_null("")
            if column is self._layout.tag and self._description.legend:
                cells = cells.str.strip_chars().replace(self._description.legend)
            parts.append(cells.str.strip_chars() if len(columns) > 1 else cells)
        return batch.select(pl.concat_str(parts, separator="/") if len(parts) > 1 else parts[0]).to_series()

    def _values_in(self, batch: pl.DataFrame, group: int) -> Floats:
        values = self._values[group].read(batch)
        for doubt in self._maybe_qualities[group].values():
            doubt.add(batch, values)
        return values

    def _take_labelled(self, batch: pl.DataFrame) -> None:
        batch = batch.with_columns(label=self._labels_in(batch, self._labels))
        batch, times = self._timed_rows(batch, 0, batch["label"])
        self._add_moments(times)
        units = batch[self._layout.unit.key] if self._layout.unit else None
        places = self.by_label.sort_out(batch["label"], times, units)
        wanted = places >= 0
        batch = batch.filter(wanted)
        for doubt in self._unchanging:
            doubt.check(batch, batch["label"])
        values = self._values_in(batch, 0)
        if self._layout.tag:
            values[values == EMPTY] = np.nan
        self.by_label.add(places[wanted], times[wanted], values)

    def _take_timed(self, batch: pl.DataFrame) -> None:
        seen = []
        for group, stream in enumerate(self.streams):
            rows, times = self._timed_rows(batch, group, None)
            if self._description.source.exact:
                times = self._steady(times, rows[LINE])
            stream.append(times, self._values_in(rows, group))
            seen.append(times)
        if len(seen) > 1:
            self._add_moments(np.concatenate(seen))

    def _take_untimed(self, batch: pl.DataFrame) -> None:
        if not self._description.source.named:
            batch = self._numeric_rows(batch)
        rows = np.arange(len(batch), dtype=np.float64) + self.streams[0].rows
        self.streams[0].append(rows * (self._description.step or 1.0), self._values_in(batch, 0))

    def _steady(self, stamped: Floats, lines: pl.Series) -> Floats:
        steps = self._description.source.clock_steps
        stepped: Floats = np.cumsum([0.0, *steps.values()])[np.searchsorted(list(steps), lines.to_numpy())]
        steady = stamped - stepped
        self.stamps.append(steady, np.column_stack([steady, stamped]))
        return steady

    def _add_moments(self, times: Floats) -> None:
        times = np.unique(times)
        self.moments.append(times, np.empty((len(times), 0)))

    def _timed_rows(
        self, batch: pl.DataFrame, group: int, labels: pl.Series | None
    ) -> tuple[pl.DataFrame, Floats]:
        reader = self.times[group]
        times = reader.read(batch, labels)
        if (untimed := np.isnan(times)).any():
            rows, clock = batch.filter(untimed), reader.form.columns
            values = [signal.column for signal in self._values[group].signals]
            filled = rows.select(_is_filled([*clock, *values])).to_series()
            cells = rows[clock[0].key].cast(pl.String)
            repeated = (cells.str.strip_chars() == clock[0].name).fill_null(False)
            self._notes.count("Left out the header where it comes again, {}", "time", int(repeated.sum()))
            if (lost := filled & ~repeated).any():
                self._untimed.add(int(lost.sum()), first_of(rows[LINE], cells, lost))
            batch, times = batch.filter(~untimed), times[~untimed]
        self.extremes.add(times, batch[LINE].to_numpy())
        return batch, times

    def _numeric_rows(self, batch: pl.DataFrame) -> pl.DataFrame:
        """Without times, only their look tells rows of data from the others."""
        columns = self._description.columns
        cells = batch[columns[0].key]
        other = cells.str.contains(_SUMMARY) | (cells.str.strip_chars() == columns[0].name)
        other |= cells.str.starts_with("```")
        if (
            self._description.step
            and columns[0].kind in (Kind.EMPTY, Kind.TEXT)
            and columns[0].cells[0] == ""
        ):
            other |= cells.str.contains("[A-Za-z]")
        if (other := other.fill_null(False)).any():
            example = first_of(batch[LINE], cells, other)
            self._notes.count("Left out {} of headings or totals", "row", int(other.sum()), example)
        filled = batch.select(_is_filled(columns)).to_series()
        self._notes.count("Left out {}", "empty row", int((~filled).sum()))
        return batch.filter(filled & ~other)


def _is_filled(columns: list[Column]) -> pl.Expr:
    return pl.any_horizontal(
        pl.col(column.key).cast(pl.String).str.strip_chars().fill_null("") != "" for column in columns
    )
