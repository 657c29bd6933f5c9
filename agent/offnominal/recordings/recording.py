"""A recording that has been read: its signals and times, and what each scan would have polled."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from statistics import median

import numpy as np

from offnominal.errors import DataError, UserError
from offnominal.recordings.describing.description import Description
from offnominal.recordings.describing.idle import Idle
from offnominal.recordings.intake import Intake
from offnominal.recordings.notes import Done, Notes, quoted, some
from offnominal.recordings.settings import RecordingSettings
from offnominal.recordings.streams.gaps import find_gaps
from offnominal.recordings.streams.grid import Grid, Tap, Window, as_stamped, count_ticks, slack_of, windows
from offnominal.recordings.streams.held import held_columns
from offnominal.recordings.streams.order import in_order
from offnominal.recordings.streams.rhythm import Rhythm, long_wait, rhythm_of, sample_steps
from offnominal.recordings.streams.spool import Stream
from offnominal.recordings.streams.strays import without_strays
from offnominal.recordings.summary import holding, what_was_read, when
from offnominal.recordings.tables.names import match_names
from offnominal.recordings.tables.units import base_of, differ, is_unit
from offnominal.recordings.times.clock import Clock
from offnominal.recordings.times.form import UNITS
from offnominal.recordings.times.typed import read_moment
from offnominal.settings import format_duration

_MOST_TICKS = 1_000_000_000
_MOST_IDLE_TICKS = 50_000_000


class Recording:
    columns: list[str]
    """Every signal in the file."""
    units: dict[str, str]
    """By column; empty where the file gives none."""
    timed: bool
    """Otherwise rows are one fastest poll period apart, and `start` and `end` count rows."""
    dated: bool
    """Times are seconds since 1970, not plain seconds."""
    spacing: float | None
    """The typical seconds between rows."""
    even: bool
    """Most rows are that far apart, unlike values stored by exception."""
    tangled: bool
    """In the file, some signal's times repeat or run both ways."""

    def __init__(
        self,
        path: Path,
        description: Description,
        settings: RecordingSettings,
        columns: Sequence[str] | None,
        notes: Notes,
        done: Done | None,
    ) -> None:
        self.path, self.description = path, description
        self._settings, self._notes = settings, notes
        self.warnings: list[str] = []
        self.idle: list[Idle] = []
        """The keys that had no effect, and do no harm."""
        intake = Intake(description, columns, settings, notes)
        intake.read(done)
        self.units, self.columns = intake.units, list(intake.units)
        if not intake.moments.rows or not self.columns:
            raise DataError("holds no rows of data.")
        self._names = match_names(self.columns if columns is None else columns, self.columns)
        self.timed = bool(description.forms or description.step)
        self.dated = any(form.dated for form in description.forms)
        self.clock = self._clock_of(intake)
        self._offsets = {offset for times in intake.times for offset in times.offsets}
        self.tangled = any(stream.tangled for stream in intake.streams)

        streams, moments = self._in_order(intake)
        self.start, self.end = moments.starts[0], moments.last
        self.rows = moments.rows
        self._check_values(streams, description.source.exact)
        self._find_rhythms(streams, moments)
        self._stamps = in_order(intake.stamps, Clock(False), Notes(), "last")
        self._stops = np.sort(intake.by_label.stops)
        notes.count("Logging was stopped {}, and no value holds across a stop", "time", len(self._stops))
        if moments in streams:
            silence = self._rhythms[moments].hold
        else:
            most = max([*intake.by_label.rows_of.values(), *(stream.rows for stream in streams)])
            silence = long_wait(sample_steps(moments), 0.1 * min(1, most / moments.rows))
        self._gaps = find_gaps(moments, silence, self.spacing or 0, self.clock, settings, notes)

    @property
    def notes(self) -> list[str]:
        """What was understood, and what was left out."""
        summary = what_was_read(self.description, len(self.columns))
        summary.append(when(self.description, self.rows, self.clock, (self.start, self.end), self.spacing))
        holds = sorted({self._rhythms[stream].hold for stream, _ in self._places.values()})
        if self.timed and self._settings.hold is None and holds and self.rows > 1 and not self._exact:
            summary.append(holding(holds))
        return [*summary, *self._notes.sentences(), *map(str, self.idle)]

    @property
    def busy_time(self) -> float:
        """From the first row to the last, without the gaps."""
        return self.end - self.start - self._gaps.length

    def varies(self, column: str) -> bool:
        """Whether the file's own rows have several values, whatever polls of them would see."""
        stream, at = self._places[self._names[column]]
        seen: set[float] = set()
        for _, values in stream:
            seen.update(np.unique(values[np.isfinite(values[:, at]), at])[:2].tolist())
        return len(seen) > 1

    def check_units(self, units: Mapping[str, str | None]) -> None:
        """Holds the file's units against the tags', by column, and adds to `warnings`.

        It refuses cells in W and kW that were converted to another of those than their tag's unit.
        """
        cell_units = [signal.column.cell_unit for signal in self.description.layout.signals]
        converted = {cell_unit.unit for cell_unit in cell_units if cell_unit and cell_unit.converted}
        for column, unit in units.items():
            read_in = self.units[self._names[column]]
            if unit and unit != read_in and read_in in converted and base_of(unit) == base_of(read_in):
                raise DataError(
                    f"{self.path}: {quoted(column)} was read in {read_in}, and its tag is in {unit}. "
                    "Say which unit to convert its cells to with recording.cell_units."
                )
            if unit and read_in != "-" and is_unit(read_in) and differ(unit, read_in):
                self.warnings.append(
                    f"{self.path.name} has {quoted(column)} in {quoted(read_in)}, but its tag is in "
                    f"{quoted(unit)}. Nothing is converted, so if those differ, the results are wrong."
                )

    def clock_in_doubt(self) -> DataError:
        column = self.description.doubted_clock
        assert column
        return DataError(
            f"{self.path}: has no column that is called time, but {quoted(column.title)} rises as a clock "
            f"would ({', '.join(column.sample[:3])}). If it is one, name it with recording.time_column, and "
            "say what it counts with recording.time_unit. Otherwise set recording.time_column to none."
        )

    def format_time(self, t: float) -> str | float:
        return self.clock.format(t)

    def parse_time(self, text: str) -> float:
        """A time that the user typed, on this recording's clock."""
        try:
            return read_moment(text, self.clock, self._offsets)
        except DataError as error:
            example = self.clock.brief(self.start if self.timed else 0).removesuffix(" s")
            raise UserError(f"{quoted(text)} {error} {self.path} begins at {example}.") from None

    def duration(self, poll: float) -> float:
        """Seconds from the first row to the last, given the fastest poll period."""
        return (self.end - self.start) * (1.0 if self.timed else poll)

    def polls(self, grids: Mapping[str, Grid], done: Done | None = None, width: int = 0) -> Iterator[Window]:
        """Window after window, each scan's ticks and its values at them.

        `width` is how many values the caller makes of each tick. Windows are cut to keep those few.
        """
        scale = 1.0 if self.timed else min(grid.poll for grid in grids.values())
        if doubted := self.description.doubted_clock:
            step = median(doubted.steps)
            if not any(abs(step * unit.seconds / scale - 1) < 0.05 for unit in UNITS.values()):
                raise self.clock_in_doubt()
        taps = {scan: self._taps(grid, scale) for scan, grid in grids.items()}
        counts = {}
        for scan, grid in grids.items():
            slack = max([slack_of(Rhythm(), grid.poll), *(tap.slack for tap in taps[scan])])
            counts[scan] = count = count_ticks((self.end - self.start) * scale, grid.poll, slack)
            if count > _MOST_TICKS or count > max(_MOST_IDLE_TICKS, 1000 * self.rows):
                raise DataError(
                    f"{self.path}: its {self.rows:,} rows from {self.clock.brief(self.start)} to "
                    f"{self.clock.brief(self.end)} make {count:,} polls of {format_duration(grid.poll)}. "
                    "Remove any stray time, split the file at its long gaps, or poll less often."
                )
        polled = windows(self.start * scale, grids, counts, taps, done, width)
        # Several scans are joined by their times, so those must stay steady.
        if len(grids) == 1 and self._stamps.rows and self.even and slack < grid.poll / 100:
            return as_stamped(polled, Tap(self._stamps, [0, 1], [0, 1], math.inf, slack, np.empty(0)))
        return polled

    def _taps(self, grid: Grid, scale: float) -> list[Tap]:
        taps: dict[tuple[Stream, float | None], Tap] = {}
        if unmatched := [name for name in grid.columns if name is not None and name not in self._names]:
            self._names |= match_names(unmatched, list(self._places))
        for target, (name, hold) in enumerate(zip(grid.columns, grid.holds, strict=True)):
            if name is None:
                continue
            stream, source = self._places[self._names[name]]
            hold = self._settings.hold if hold is None else hold
            if (stream, hold) not in taps:
                rhythm = self._rhythms[stream]
                slack = slack_of(rhythm, grid.poll)
                default = rhythm.hold * scale
                if self._exact and rhythm.spacing and not self._settings.empty_cells:
                    # The service saw nothing at a tick for which it wrote no row.
                    default = rhythm.spacing - 3 * slack if slack < rhythm.spacing / 4 else default
                stops = (
                    self._stops
                    if hold is not None or rhythm.even
                    else np.union1d(self._stops, self._gaps.silences)
                )
                taps[stream, hold] = Tap(
                    stream, [], [], default if hold is None else hold, slack, stops, scale
                )
            taps[stream, hold].sources.append(source)
            taps[stream, hold].targets.append(target)
        return list(taps.values())

    def _clock_of(self, intake: Intake) -> Clock:
        naive = any(times.naive for times in intake.times)
        stated = any(times.offsets for times in intake.times)
        if any(times.form.dated != self.dated for times in intake.times):
            raise DataError("some time columns hold dates and others don't. Export them in one format.")
        if naive and stated:
            raise DataError("some times have an offset from UTC and others don't. Set recording.time_zone.")
        if any(times.localiser and times.localiser.met_repeated_hour for times in intake.times):
            self._notes.say("The hour that daylight saving repeats was told apart by the order of the rows.")
        return Clock(self.dated, self._settings.time_zone or (None if naive else "UTC"))

    def _check_values(self, streams: list[Stream], exact: bool) -> None:
        counts = {name: n for s in streams for name, n in zip(s.names, s.known, strict=True)}
        if blank := [name for name, known in counts.items() if not known]:
            if len(blank) == len(counts) and not exact:
                found = " ".join(s for s in self._notes.sentences() if "as unknown" in s)
                if "quality" in found:
                    found += " List the good qualities in recording.good_quality."
                elif self._settings.decimal:
                    found += " Is recording.decimal right?"
                raise DataError(f"holds no good number in {some(blank)}. {found}".strip())
            self._notes.say(f"There is no good number in {some(blank)}.")

    def _in_order(self, intake: Intake) -> tuple[list[Stream], Stream]:
        """The streams, and every time at which one has a row. In a wide file that is its one stream."""
        keep = "last" if self.description.source.exact else self._settings.duplicate_times
        streams = [in_order(stream, self.clock, self._notes, keep) for stream in intake.streams]
        alone = intake.moments in intake.streams
        moments = streams[0] if alone else in_order(intake.moments, self.clock, Notes())
        if self.description.source.exact or not intake.times or self._settings.stray_times == "keep":
            return streams, moments
        drop = self._settings.stray_times == "drop"
        return without_strays(streams, moments, intake.extremes, self.clock, drop, self._notes)

    def _find_rhythms(self, streams: list[Stream], moments: Stream) -> None:
        source = self.description.source
        alone = moments in streams or len(self.columns) == 1
        self._rhythms = {stream: rhythm_of(stream, alone) for stream in streams}
        busiest = max(streams, key=lambda stream: stream.rows, default=None)
        rhythm = self._rhythms[busiest] if busiest else Rhythm()
        self.spacing = rhythm.spacing if self.timed else None
        self.even = rhythm.even
        self._exact = source.exact and self.even
        if busiest and self._exact:
            # Each step of the clock is written rounded, and the roundings add up.
            self._rhythms[busiest] = replace(rhythm, jitter=rhythm.jitter + 1e-6 * len(source.clock_steps))
        sentence = "The recorder's clock was stepped {}. The rows are taken as they were polled"
        self._notes.count(sentence, "time", len(source.clock_steps))
        if not self.description.layout.tag:
            for stream in streams:
                regular = source.exact or self._rhythms[stream].even
                for single in held_columns(stream, regular, self._settings.empty_cells, self._notes):
                    self._rhythms[single] = replace(rhythm_of(single, False), even=False)
        self._places = {name: (s, at) for s in self._rhythms for at, name in enumerate(s.names)}
