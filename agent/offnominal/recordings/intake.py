"""Reads a source once, from end to end, into streams of numbers."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np
import polars as pl

from offnominal.errors import DataError
from offnominal.recordings.live import Floats
from offnominal.recordings.notes import LINE, Done, Notes, Tally, first_of, quoted, some
from offnominal.recordings.settings import RecordingSettings
from offnominal.recordings.streams.spool import EMPTY, Spool, Stream
from offnominal.recordings.tables.cells import Kind, key_of, tidy
from offnominal.recordings.tables.header import Column, find_columns
from offnominal.recordings.tables.layout import Group, Layout, find_layout
from offnominal.recordings.tables.names import match_names, shorter_keys, told_apart
from offnominal.recordings.tables.numbers import Numbers, find_decimal_mark
from offnominal.recordings.tables.quality import Quality
from offnominal.recordings.tables.sources import Source
from offnominal.recordings.times.column import Times

_STOP = "$RT_OFF$"
"""WinCC's mark for the moment at which logging stopped."""
_OWN_MARKS = re.compile(r"\$RT_[A-Z]+\$")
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
        self._wanted = set(wanted or ())
        self._keys = None if wanted is None else set(map(key_of, wanted))
        mark = self._decimal_mark(values, settings)
        if wanted is not None and layout.tag is None:
            chosen = set(match_names(wanted, list(self.units)).values())
            for group in layout.groups:
                group.values = [column for column in group.values if column.name in chosen]
            values = [column for column in values if column.name in chosen]
        self._numbers = {c.at: Numbers(c.name, c.sample, mark, bool(settings.decimal), notes) for c in values}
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
        self._by_tag: dict[str, Stream] = {}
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
                self._take_long(batch, layout.tag)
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
        self._join_spellings()
        if not layout.tag and len(self.streams) == 1:
            self.moments = self.streams[0]
        untimed, example = self._untimed.number, self._untimed.example
        if untimed > max(10, self.moments.rows / 10) or (untimed and not self.moments.rows):
            raise DataError(
                f"{example} is not a time that can be read ({untimed:,} such rows). "
                "Export the times in one format, or name another column with recording.time_column."
            )
        self._notes.count("Left out {} with no time that can be read", "row", untimed, example)

    def _join_spellings(self) -> None:
        """`Flow` and `FLOW` are one tag, unless both have a value at one time or both are asked for."""
        spellings = defaultdict(list)
        for name in self._by_tag:
            spellings[key_of(name)].append(name)
        for first, *others in spellings.values():
            if not others or len(self._wanted & {first, *others}) > 1:
                continue
            streams = [self._by_tag[name] for name in (first, *others)]
            moments = np.concatenate([np.unique(np.concatenate([t for t, _ in s])) for s in streams])
            if len(np.unique(moments)) < len(moments):
                continue
            for name in others:
                for times, values in self._by_tag[name]:
                    streams[0].append(times, values)
                self.streams.remove(self._by_tag.pop(name))
                self.rows_of[first] += self.rows_of.pop(name)
                del self.units[name]
            self._notes.count("Joined {} with another spelling", "tag", len(others), some([first, *others]))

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
        for j, column in enumerate(group.values):
            numbers, odd = self._numbers[column.at].read(batch, column.at)
            unknown = np.isinf(numbers.to_numpy()) | odd.to_numpy()
            values[:, j] = numbers.fill_null(EMPTY).to_numpy()
            if unknown.any():
                example = first_of(batch[LINE], batch[str(column.at)], pl.Series(unknown))
                self._wordy += int(unknown.sum())
                example += f" in {quoted(column.name)}"
                self._notes.count("Read {} with no number as unknown", "cell", int(unknown.sum()), example)
            if column.at in self._qualities:
                unknown |= self._qualities[column.at].bad_rows(batch)
            values[unknown, j] = np.nan
        return values

    def _take_long(self, batch: pl.DataFrame, tag: Column) -> None:
        at, group = str(tag.at), self.layout.groups[0]
        batch, times = self._timed_rows(batch, self.times[0], group, batch[at])
        self._add_moments(times)
        spellings = batch[at].cast(pl.String).fill_null("")
        names = {spelling: tidy(spelling) for spelling in spellings.unique(maintain_order=True)}
        batch = batch.with_columns(spellings.replace(names).alias(at), pl.Series("time", times))
        self.stops += batch.filter(pl.col(at) == _STOP)["time"].to_list()
        unit = pl.col(str(self.layout.unit.at)).cast(pl.String).first() if self.layout.unit else pl.lit("")
        for name, rows, its_unit in batch.group_by(at, maintain_order=True).agg(pl.len(), unit=unit).rows():
            if not name:
                self._notes.count("Left out {} with no tag", "row", rows)
            elif not _OWN_MARKS.fullmatch(name):
                if name not in self.units and (
                    self._keys is None or self._keys & {key_of(name), *shorter_keys(name)}
                ):
                    self._by_tag[name] = Stream(self.moments.spool, [name])
                    self.streams.append(self._by_tag[name])
                self.units.setdefault(name, tidy(its_unit or ""))
                self.rows_of[name] = self.rows_of.get(name, 0) + rows
        batch = batch.filter(pl.col(at).is_in(list(self._by_tag))).sort(at, maintain_order=True)
        times, values = batch["time"].to_numpy(), self._values(batch, group)
        values[values == EMPTY] = np.nan
        start = 0
        for rows, name in batch[at].rle().struct.unnest().rows():
            self._by_tag[name].append(times[start : start + rows], values[start : start + rows])
            start += rows


def _is_filled(columns: list[Column]) -> pl.Expr:
    return pl.any_horizontal(
        pl.col(str(column.at)).cast(pl.String).str.strip_chars().fill_null("") != "" for column in columns
    )
