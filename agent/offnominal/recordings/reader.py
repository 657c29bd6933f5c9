"""The one reader of recordings. The whole file is checked on opening, before anything is written."""

import math
import zlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import polars as pl

from offnominal.errors import DataError, UserError
from offnominal.recordings.intake import Intake
from offnominal.recordings.notes import Done, Notes, counted, quoted, some
from offnominal.recordings.settings import RecordingSettings
from offnominal.recordings.streams.grid import Grid, Tap, Window, as_stamped, count_ticks, slack_of, windows
from offnominal.recordings.streams.order import in_order
from offnominal.recordings.streams.rhythm import Rhythm, long_wait, rhythm_of, sample_steps
from offnominal.recordings.streams.spool import EMPTY, Stream
from offnominal.recordings.tables.names import match_names
from offnominal.recordings.tables.sources import open_source
from offnominal.recordings.times.clock import Clock
from offnominal.recordings.times.typed import read_moment
from offnominal.recordings.times.zones import in_changeover
from offnominal.settings import format_duration

__all__ = ["Grid", "Recording", "open_recording"]

_YEAR = 365 * 86400.0
_MOST_TICKS = 1_000_000_000
_MOST_IDLE_TICKS = 50_000_000


def open_recording(
    path: Path, settings: RecordingSettings, columns: Sequence[str] | None = None, done: Done | None = None
) -> "Recording":
    """`columns` are the wanted ones, in any letter case; None means all. `done` is told the share read."""
    notes = Notes()
    try:
        return Recording(path, settings, columns, notes, done)
    except DataError as error:
        doubts = [s for s in notes.sentences() if "recording.encoding" in s and "has no column" in str(error)]
        raise DataError(" ".join([f"{path}: {error}", *doubts])) from None
    except (OSError, EOFError, zlib.error, pl.exceptions.PolarsError, pl.exceptions.PanicException) as error:
        if isinstance(error, OSError) and error.strerror:
            raise DataError(f"{path}: {error.strerror}.") from None
        reason = str(error).partition("\n")[0][:120]
        raise DataError(f"{path}: is damaged or cut short ({reason}). Export or copy it again.") from None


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

    def __init__(
        self,
        path: Path,
        settings: RecordingSettings,
        columns: Sequence[str] | None,
        notes: Notes,
        done: Done | None,
    ) -> None:
        self.path, self._settings, self._notes = path, settings, notes
        source = open_source(path, settings, self._notes)
        intake = Intake(source, columns, settings, self._notes, done)
        self.units, self.columns = intake.units, list(intake.units)
        if not intake.moments.rows or not self.columns:
            raise DataError("holds no rows of data.")
        self._names = match_names(self.columns if columns is None else columns, self.columns)
        self.timed, self.dated = bool(intake.times), any(times.dated for times in intake.times)
        self.clock = self._clock_of(intake)
        self._offsets = {offset for times in intake.times for offset in times.offsets}

        streams = [in_order(stream, self.clock, self._notes) for stream in intake.streams]
        alone = bool(streams) and intake.moments is intake.streams[0]
        moments = streams[0] if alone else in_order(intake.moments, self.clock, Notes())
        self.start, self.end, self.rows = moments.starts[0], moments.last, moments.rows
        self._check_values(streams, source.exact)
        self._rhythms = {stream: rhythm_of(stream, alone or len(self.columns) == 1) for stream in streams}
        busiest = max(streams, key=lambda stream: stream.rows, default=None)
        self.spacing = self._rhythms[busiest].spacing if busiest and self.timed else None
        self.even = bool(busiest and self._rhythms[busiest].even)
        self._exact = source.exact and self.even
        self._stamps = in_order(intake.stamps, Clock(False), Notes())
        if busiest and self._exact:
            # Each step of the clock is written rounded, and the roundings add up.
            rhythm = self._rhythms[busiest]
            self._rhythms[busiest] = replace(rhythm, jitter=rhythm.jitter + 1e-6 * len(source.clock_steps))
        self._notes.count(
            "The recorder's clock was stepped {}. The rows are taken as they were polled",
            "time",
            len(source.clock_steps),
        )
        if not intake.layout.tag:
            for stream in streams:
                self._hold_empty_cells(stream, source.exact)
        self._places = {name: (s, at) for s in self._rhythms for at, name in enumerate(s.names)}
        self._stops = np.sort(intake.stops)
        if alone and busiest:
            silence = self._rhythms[busiest].hold
        else:
            most = max([*intake.rows_of.values(), *(stream.rows for stream in streams)])
            silence = long_wait(sample_steps(moments), 0.1 * min(1, most / moments.rows))
        self._find_gaps(moments, silence)
        self._summary = self._describe(intake, source.description)

    @property
    def notes(self) -> list[str]:
        """What was understood, and what was left out."""
        return [*self._summary, *self._notes.sentences()]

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
                    else np.union1d(self._stops, self._silences)
                )
                taps[stream, hold] = Tap(
                    stream, [], [], default if hold is None else hold, slack, stops, scale
                )
            taps[stream, hold].sources.append(source)
            taps[stream, hold].targets.append(target)
        return list(taps.values())

    def _clock_of(self, intake: Intake) -> Clock:
        naive, stated = (any(getattr(t, key) for t in intake.times) for key in ("naive", "offsets"))
        if any(times.dated != self.dated for times in intake.times):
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
                raise DataError(f"holds no good number in {some(blank)}. {found}".strip())
            self._notes.say(f"There is no good number in {some(blank)}.")

    def _hold_empty_cells(self, stream: Stream, exact: bool) -> None:
        """Gives each column in which an empty cell means `unchanged` a stream of its own."""
        choice = self._settings.empty_cells
        sparse = (stream.empty * 2 >= stream.rows) & (stream.known > 0)
        names = [name for name, chosen in zip(stream.names, sparse, strict=True) if chosen]
        if choice is None and names:
            choice = "unknown" if exact or self._rhythms[stream].even else "held"
            self._notes.say(
                f"Most cells of {some(names)} are empty, and were read as "
                f"{'unchanged' if choice == 'held' else choice} (see recording.empty_cells)."
            )
        elif choice == "held":
            sparse = (stream.empty > 0) & (stream.known > 0)
        if choice != "held":
            return
        singles = {int(at): Stream(stream.spool, [stream.names[at]]) for at in np.flatnonzero(sparse)}
        for times, values in stream:
            for at, single in singles.items():
                filled = values[:, at] != EMPTY
                single.append(times[filled], values[filled, at : at + 1])
        for single in singles.values():
            rhythm = rhythm_of(single, False)
            self._rhythms[single] = replace(rhythm, even=False)

    def _find_gaps(self, moments: Stream, silence: float) -> None:
        """A gap is a stretch in which the file has no row for any signal."""
        silences, longest, before, rows = [np.empty(0)], (0.0, 0.0), 0, 1
        for times, steps in moments.steps():
            wide = steps > silence + (self.spacing or 0) * 1.5
            silences.append(times[wide] - steps[wide] + silence)
            if len(steps) and steps.max() > longest[0]:
                at = int(steps.argmax())
                longest, before = (float(steps[at]), float(times[at])), rows + at
            rows += len(steps)
        self._silences = np.concatenate(silences)
        length, end = longest
        around = f"from {self.clock.brief(end - length)} to {self.clock.brief(end)}"
        if length > 5 * _YEAR and len(self._silences):
            stray = self.start if before * 2 <= moments.rows else self.end
            raise DataError(
                f"has no rows {around}. Remove the stray times, such as {self.clock.brief(stray)}."
            )
        if len(self._silences):
            self._notes.say(
                f"Found {counted(len(self._silences), 'gap')} with no rows; the longest is {around}."
            )
            if self.clock == Clock(True) and 3600 <= length < 7200 and in_changeover(end, (3, 10)):
                self._notes.say("If daylight saving began then, set recording.time_zone.")
        self._notes.count(
            "Logging was stopped {}, and no value holds across a stop", "time", len(self._stops)
        )

    def _describe(self, intake: Intake, source: str) -> list[str]:
        layout = intake.layout
        form = "a row for each value" if layout.tag else "a column for each signal"
        form = "a time column for each signal" if len(layout.groups) > 1 else form
        summary = [f"Read {source}, with {form}: {counted(len(self.columns), 'signal')}."]
        if layout.qualities:
            names = [column.name or f"column_{column.at + 1}" for column in layout.qualities.values()]
            summary.append(f"Qualities are in {some(list(dict.fromkeys(names)))}.")
        if not self.timed:
            rows = counted(self.rows, "row")
            return [*summary, f"No time column (see recording.time_column): {rows}, one poll period apart."]
        names = [column.name or f"column_{column.at + 1}" for t in intake.times for column in t.columns]
        every = f", about every {format_duration(self.spacing)}" if self.spacing else ""
        span = f"{self.clock.brief(self.start)} to {self.clock.brief(self.end)}"
        summary.append(f"Times are in {some(names, 3)}: {self.rows:,} from {span}{every}.")
        holds = sorted({self._rhythms[stream].hold for stream, _ in self._places.values()})
        if self._settings.hold is None and holds and self.rows > 1 and not self._exact:
            summary.append(f"{_holding(holds)} (see recording.hold).")
        return summary


def _holding(holds: list[float]) -> str:
    limited = [format_duration(hold) for hold in holds if math.isfinite(hold)]
    if not limited:
        return "A value holds until the next, except across a gap"
    lasts = " to ".join(dict.fromkeys([limited[0], limited[-1]]))
    seldom = "; one of a seldom stored tag holds until the next" if math.isinf(holds[-1]) else ""
    return f"A value holds for {lasts}, and is then unknown{seldom}"
