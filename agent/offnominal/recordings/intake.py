"""Reads a source once, from end to end, into streams of numbers."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np
import polars as pl

from offnominal.errors import DataError
from offnominal.recordings.by_tag import ByTag
from offnominal.recordings.live import Floats
from offnominal.recordings.notes import LINE, Done, Notes, Tally, first_of, quoted
from offnominal.recordings.settings import RecordingSettings
from offnominal.recordings.streams.spool import EMPTY, Spool, Stream
from offnominal.recordings.tables.cells import Kind
from offnominal.recordings.tables.header import Column, find_columns
from offnominal.recordings.tables.layout import Group, Layout, find_layout
from offnominal.recordings.tables.names import match_names, told_apart
from offnominal.recordings.tables.numbers import Numbers, find_decimal_mark
from offnominal.recordings.tables.quality import Quality
from offnominal.recordings.tables.sources import Source
from offnominal.recordings.times.column import Times

_SUMMARY = r"(?i)^\s*(total|sum|summe|average|avg|mean|min|minimum|max|maximum|count)s?:?\s*$"


class Intake:
    def __init__(
        self,
        source: Source,
        wanted: Sequence[str] | None,
        settings: RecordingSettings,
        notes: Notes,
        done: Done | None,
    ) -> None:
        self._source, self._notes = source, notes
        self._start, self._all = find_columns(source, wanted or (), notes)
        if source.exact:
            layout = Layout([Group(self._all[:1], self._all[1:])])
        else:
            layout = find_layout(self._all, wanted or (), settings, notes)
        self.layout = layout
        values = [column for group in layout.groups for column in group.values]
        for column, name in zip(values, told_apart([column.name for column in values]), strict=True):
            column.name = name
        self.units = {} if layout.tag else {column.name: column.unit for column in values}
        """Every signal in the file."""
        mark = self._decimal_mark(values, settings)
        if wanted is not None and layout.tag is None:
            chosen = set(match_names(wanted, list(self.units)).values())
            for group in layout.groups:
                group.values = [column for column in group.values if column.name in chosen]
            values = [column for column in values if column.name in chosen]
        self._numbers = {
            c.at: Numbers(c.sample, mark, bool(settings.decimal), notes, c.suffix, bool(layout.tag))
            for c in values
        }
        self._qualities = {
            c.at: Quality(layout.qualities[c.at], settings.good_quality, notes)
            for c in values
            if c.at in layout.qualities
        }
        self.times = [
            Times(group.time, layout.witness, mark, self._again, settings, notes)
            for group in layout.groups
            if group.time
        ]
        spool = Spool()
        self.moments = Stream(spool, [])
        """Every time at which the file has a row for any signal."""
        self.streams = (
            [] if layout.tag else [Stream(spool, [c.name for c in g.values]) for g in layout.groups]
        )
        self.stamps = Stream(spool, ["steady", "stamped"])
        """In a live recording, each row's time on a clock that was never stepped, and as it was written."""
        self.stops: list[float] = []
        self.rows_of: dict[str, int] = {}
        """In a long file, for every tag."""
        self._by_tag = ByTag(spool, wanted, notes)
        self._untimed, self._wordy = Tally(), 0
        self._read_all(values, done)

    def _again(self, used: list[int]) -> Iterator[pl.DataFrame]:
        """A look ahead, after which nothing must have been counted twice."""
        with self._notes.paused():
            yield from self._source.batches(self._start, len(self._all), used)

    def _decimal_mark(self, values: list[Column], settings: RecordingSettings) -> str:
        timed = [g.time[0] for g in self.layout.groups if g.time and g.time[0].kind == Kind.NUMBER]
        columns = [*values, *timed]

        def whole_file() -> Iterator[pl.Series]:
            for batch in self._again([column.at for column in columns]):
                yield pl.concat([batch[str(column.at)].cast(pl.String) for column in columns])

        sample = [cell for column in columns for cell in column.sample]
        return find_decimal_mark(sample, whole_file, self._source.separator, settings, self._notes)

    def _read_all(self, values: list[Column], done: Done | None) -> None:
        layout = self.layout
        columns = [*values, *(layout.qualities.get(c.at) for c in values), layout.tag, layout.unit]
        columns += [column for times in self.times for column in times.columns] or self._all
        used = sorted({column.at for column in columns if column})
        for batch in self._source.batches(self._start, len(self._all), used):
            if layout.tag:
                self._take_long(batch, layout.tag, self._by_tag)
            elif not self.times:
                batch = self._numeric_rows(batch)
                times = np.arange(len(batch), dtype=np.float64) + self.streams[0].rows
                self.streams[0].append(times, self._values(batch, layout.groups[0]))
            else:
                self._take_wide(batch)
            if done:
                done(self._source.share_read)
        if not self.times and self._wordy > max(10, self.streams[0].rows * len(values) * 0.9):
            raise DataError("holds words where numbers should be. Is it the right file?")
        if layout.tag:
            by_tag = self._by_tag
            self.streams = by_tag.finish()
            self.units, self.rows_of, self.stops = by_tag.units, by_tag.rows_of, by_tag.stops
        elif len(self.streams) == 1:
            self.moments = self.streams[0]
        untimed, example = self._untimed.number, self._untimed.example
        if untimed > max(10, self.moments.rows / 10) or (untimed and not self.moments.rows):
            raise DataError(
                f"{example} is not a time that can be read ({untimed:,} such rows). "
                "Export the times in one format, or name another column with recording.time_column."
            )
        self._notes.count("Left out {} with no time that can be read", "row", untimed, example)

    def _take_wide(self, batch: pl.DataFrame) -> None:
        seen = []
        for group, reader, stream in zip(self.layout.groups, self.times, self.streams, strict=True):
            rows, times = self._timed_rows(batch, reader, group, None)
            if self._source.exact:
                times = self._steady(times, rows[LINE])
            stream.append(times, self._values(rows, group))
            seen.append(times)
        if len(seen) > 1:
            self._add_moments(np.concatenate(seen))

    def _steady(self, stamped: Floats, lines: pl.Series) -> Floats:
        steps = self._source.clock_steps
        stepped: Floats = np.cumsum([0.0, *steps.values()])[np.searchsorted(list(steps), lines.to_numpy())]
        steady = stamped - stepped
        self.stamps.append(steady, np.column_stack([steady, stamped]))
        return steady

    def _add_moments(self, times: Floats) -> None:
        times = np.unique(times)
        self.moments.append(times, np.empty((len(times), 0)))

    def _timed_rows(
        self, batch: pl.DataFrame, reader: Times, group: Group, tags: pl.Series | None
    ) -> tuple[pl.DataFrame, Floats]:
        times = reader.read(batch, tags)
        if not (untimed := np.isnan(times)).any():
            return batch, times
        rows = batch.filter(untimed)
        filled = rows.select(_is_filled([*group.time, *group.values])).to_series()
        cells = rows[str(group.time[0].at)].cast(pl.String)
        repeated = (cells.str.strip_chars() == group.time[0].name).fill_null(False)
        self._notes.count("Left out the header where it comes again, {}", "time", int(repeated.sum()))
        if (lost := filled & ~repeated).any():
            self._untimed.add(int(lost.sum()), first_of(rows[LINE], cells, lost))
        return batch.filter(~untimed), times[~untimed]

    def _numeric_rows(self, batch: pl.DataFrame) -> pl.DataFrame:
        """Without times, only their look tells rows of data from the others."""
        if self._source.named:
            return batch
        cells = batch[str(self._all[0].at)]
        other = cells.str.contains(_SUMMARY) | (cells.str.strip_chars() == self._all[0].name)
        if (other := (other | cells.str.starts_with("```")).fill_null(False)).any():
            example = first_of(batch[LINE], cells, other)
            self._notes.count("Left out {} of headings or totals", "row", int(other.sum()), example)
        filled = batch.select(_is_filled(self._all)).to_series()
        self._notes.count("Left out {}", "empty row", int((~filled).sum()))
        return batch.filter(filled & ~other)

    def _values(self, batch: pl.DataFrame, group: Group) -> Floats:
        values = np.empty((len(batch), len(group.values)))
        if not len(batch):
            return values
        cells = batch.to_dict()
        # Each call into polars has a price, so the columns that are read alike are read as one.
        alike = defaultdict(list)
        for j, column in enumerate(group.values):
            alike[self._numbers[column.at].manner, cells[str(column.at)].dtype].append(j)
        for places in alike.values():
            values[:, places] = self._read_as_one(cells, [group.values[j] for j in places]).T
        for j, column in enumerate(group.values):
            if column.at in self._qualities:
                values[self._qualities[column.at].bad_rows(batch), j] = np.nan
        return values

    def _read_as_one(self, batch: dict[str, pl.Series], columns: list[Column]) -> Floats:
        cells, lines = pl.concat([batch[str(column.at)] for column in columns], rechunk=True), batch[LINE]

        def where(place: int) -> str:
            column, row = divmod(place, len(lines))
            return f"line {lines[row]}: {quoted(cells[place])} in {quoted(columns[column].name)}"

        numbers, odd = self._numbers[columns[0].at].read(cells, where)
        unknown = np.isinf(numbers.to_numpy()) | odd.to_numpy()
        if count := int(unknown.sum()):
            self._wordy += count
            self._notes.count(
                "Read {} with no number as unknown", "cell", count, where(int(unknown.argmax()))
            )
        return np.where(unknown, np.nan, numbers.fill_null(EMPTY).to_numpy()).reshape(len(columns), -1)

    def _take_long(self, batch: pl.DataFrame, tag: Column, by_tag: ByTag) -> None:
        at, group = str(tag.at), self.layout.groups[0]
        batch, times = self._timed_rows(batch, self.times[0], group, batch[at])
        self._add_moments(times)
        units = batch[str(self.layout.unit.at)] if self.layout.unit else None
        places = by_tag.sort_out(batch[at], times, units)
        wanted = places >= 0
        values = self._values(batch.filter(wanted), group)[:, 0]
        by_tag.add(places[wanted], times[wanted], np.where(values == EMPTY, np.nan, values))


def _is_filled(columns: list[Column]) -> pl.Expr:
    return pl.any_horizontal(
        pl.col(str(column.at)).cast(pl.String).str.strip_chars().fill_null("") != "" for column in columns
    )
