"""One time column, however it is written, to seconds."""

import re
from collections.abc import Callable, Iterator
from itertools import chain

import numpy as np
import polars as pl

from offnominal.errors import DataError
from offnominal.recordings.live import Floats
from offnominal.recordings.notes import LINE, Notes, quoted
from offnominal.recordings.settings import RecordingSettings
from offnominal.recordings.tables.cells import Kind, words_of
from offnominal.recordings.tables.header import Column
from offnominal.recordings.tables.numbers import Numbers, loose_numbers
from offnominal.recordings.times.stamps import DAY, EXCEL_EPOCH, find_date_order, read_clocks, read_dates
from offnominal.recordings.times.zones import Localiser

_UNITS = {
    "ns": (1e-9, "ns", "nanoseconds"),
    "us": (1e-6, "us|μs", "microseconds"),
    "ms": (1e-3, "ms|msec|milliseconds", "milliseconds"),
    "s": (1.0, "s|secs?|seconds", "seconds"),
    "min": (60.0, "mins?|minutes", "minutes"),
    "h": (3600.0, "h|hrs?|hours", "hours"),
    "d": (DAY, "d|days", "days"),
    "excel": (DAY, "excel|serial", "a spreadsheet's serial days"),
}
_EPOCHS = (6.3e8, 4.1e9)
"""Seconds from 1990 to 2100. No run is twenty years long, so a time in this range is a date."""
_SERIAL_DAYS = (32874, 54789)
_ROUND = np.array([1, 2, 3, 4, 5, 6, 10, 12, 15, 20, 30])
_ROUND_PERIODS = np.concatenate([_ROUND, _ROUND * 60, _ROUND[:8] * 3600, [8 * 3600]])


class Times:
    def __init__(
        self,
        columns: list[Column],
        witness: Column | None,
        mark: str,
        whole_file: Callable[[list[int]], Iterator[pl.DataFrame]],
        settings: RecordingSettings,
        notes: Notes,
    ) -> None:
        self.columns, self._zone = columns, settings.time_zone
        first = columns[0]
        self.name = first.name or f"column_{first.at + 1}"
        self.offsets: set[float] = set()
        """The offsets from UTC that the file states."""
        self.naive = False
        """Some times are of no known zone."""
        self._midnights, self._last_clock = 0.0, np.nan
        self._order: str = settings.date_order or "day-first"
        self._kind = first.kind
        if all(re.fullmatch(r"(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d", cell) for cell in first.sample):
            self._kind = Kind.DATE
        if re.search(r"\b(utc|gmt)$", " ".join(first.headings)) and "+" not in first.name:
            self._zone = "UTC"
        self.dated = self._kind == Kind.DATE
        sample = pl.Series(first.sample, dtype=pl.String)
        if self._kind == Kind.NUMBER:
            self._numbers = Numbers(first.sample, mark, settings.decimal is not None, Notes(), first.suffix)
            numbers = self._numbers.read(sample, lambda at: quoted(sample[at]))[0].drop_nulls().to_numpy()
            self._choose_unit(first, numbers, settings, notes)
        elif self._kind == Kind.DATE and settings.date_order is None:
            rest = (self._text(batch) for batch in whole_file([column.at for column in columns]))
            seen = loose_numbers(witness.sample[:1]) if witness else []
            start = [sample] if len(columns) == 1 and re.match(r"\d{4}", first.sample[0]) else []
            self._order = find_date_order(chain(start, rest), seen[0] if seen else None, notes)
        elif self._kind == Kind.CLOCK:
            notes.say("The times have no dates, and are counted in seconds from the first midnight.")
        elif self._kind != Kind.DATE:
            raise DataError(
                f"{quoted(''.join(first.sample[:1]))} in {quoted(self.name)} is not a time that can be read. "
                "Export times as 2025-03-31 14:00:00, or set recording.time_column to another or to none."
            )
        self.localiser: Localiser | None = None

    def _choose_unit(
        self, column: Column, numbers: Floats, settings: RecordingSettings, notes: Notes
    ) -> None:
        words = f"{words_of(column.name)} {words_of(column.unit)}"
        named = next(
            (u for u, (_, w, _) in reversed(_UNITS.items()) if re.search(rf"\b({w})\b", words)), None
        )
        numbers = numbers[np.abs(numbers) < 1e20]
        typical = float(np.median(numbers)) if len(numbers) else 0.0
        epoch = next((u for u in list(_UNITS)[:4] if _EPOCHS[0] < typical * _UNITS[u][0] < _EPOCHS[1]), None)
        unit: str | None = settings.time_unit
        if unit is None and named in (None, "d") and _SERIAL_DAYS[0] < typical < _SERIAL_DAYS[1]:
            unit = "excel" if named or "dat" in words else _seconds_or_days(numbers, self.name)
        self._unit = unit or named or epoch or "s"
        scale, _, spelt = _UNITS[self._unit]
        self.dated = self._unit == "excel" or (scale <= 1 and _EPOCHS[0] < typical * scale < _EPOCHS[1])
        if self._unit == "excel":
            self._step = _serial_step(numbers)
        since = " since 1970" if self.dated and self._unit != "excel" else ""
        advice = "" if settings.time_unit or named or since else " If not, set recording.time_unit."
        notes.say(f"Times are {spelt}{since}.{advice}")

    def _text(self, batch: pl.DataFrame) -> pl.Series:
        cells = batch[str(self.columns[0].at)].cast(pl.String)
        if len(self.columns) > 1:
            date = cells.str.strip_chars().str.replace("[T ]00:00:00$", "")
            cells = date + " " + batch[str(self.columns[1].at)].str.strip_chars()
        return cells

    def read(self, batch: pl.DataFrame, tags: pl.Series | None) -> Floats:
        """NaN where a row has no time that can be read."""
        if self._kind == Kind.CLOCK:
            return self._past_midnight(read_clocks(self._text(batch)))
        if self._kind == Kind.DATE:
            walls, offsets = read_dates(self._text(batch), batch[LINE], self._order, self._zone is not None)
            if len(self.columns) > 2:
                parts = batch[str(self.columns[2].at)].cast(pl.String).str.strip_chars()
                walls = walls + parts.cast(pl.Float64, strict=False).fill_null(0).to_numpy() / 1e3
            return self._placed(walls, offsets, tags)
        cells, lines = batch[str(self.columns[0].at)], batch[LINE]
        numbers = self._numbers.read(cells, lambda at: f"line {lines[at]}: {quoted(cells[at])}")[0].to_numpy()
        with np.errstate(over="ignore", invalid="ignore"):
            seconds = (numbers - EXCEL_EPOCH * (self._unit == "excel")) * _UNITS[self._unit][0]
        seconds = np.where(np.abs(seconds) < 3e10, seconds, np.nan)
        if self._unit == "excel":
            walls = np.rint(seconds / self._step) * round(self._step * 1000) / 1000
            return self._placed(walls, np.full(len(walls), np.nan), tags)
        self.offsets.add(0.0)
        return seconds

    def _placed(self, walls: Floats, offsets: Floats, tags: pl.Series | None) -> Floats:
        stated = ~np.isnan(offsets)
        self.offsets.update(np.unique(offsets[stated]).tolist())
        bare = np.where(stated, np.nan, walls)
        known = bare[~np.isnan(bare)]
        if self._zone is None:
            self.naive |= len(known) > 0
        elif self._zone == "UTC":
            self.offsets.add(0.0)
        elif len(known):
            steps = np.diff(known)
            self.localiser = self.localiser or Localiser(
                self._zone, bool((steps < 0).sum() > (steps > 0).sum())
            )
            bare = self.localiser.to_utc(bare, tags)
        return np.where(stated, walls - offsets, bare)

    def _past_midnight(self, clocks: Floats) -> Floats:
        known = np.flatnonzero(~np.isnan(clocks))
        if len(known):
            steps = np.diff(clocks[known], prepend=self._last_clock)
            days = self._midnights + np.cumsum((steps < -DAY / 2).astype(int) - (steps > DAY * 0.9))
            self._midnights, self._last_clock = days[-1], clocks[known[-1]]
            clocks[known] += days * DAY
        return clocks


def _seconds_or_days(numbers: Floats, name: str) -> str:
    """45000 is a day in 2023, or half a day into a run. People choose round periods, which tells."""
    steps = np.diff(np.unique(numbers))
    step = float(np.median(steps)) if len(steps) else 1.0
    if step >= 1:
        return "s"
    step = float(steps[np.abs(steps - step) <= step / 2].mean()) if len(steps) % 2 else step
    as_days = step < 5e-4 or bool((np.abs(_ROUND_PERIODS / (step * DAY) - 1) < 0.01).any())
    as_seconds = abs(float(f"{step:.2g}") / step - 1) < 1e-4 and step >= 5e-4
    if as_days == as_seconds:
        raise DataError(
            f"{numbers[0]:.10g} in {quoted(name)} may be seconds or a spreadsheet's serial days. "
            "Set recording.time_unit to s or excel."
        )
    return "excel" if as_days else "s"


def _serial_step(days: Floats) -> float:
    """The round period that serial days stood for before they were rounded: five decimals are 0.864 s."""
    decimals = next((d for d in range(9) if np.allclose(days, days.round(d), rtol=0, atol=1e-10)), 9)
    error = DAY * 10.0**-decimals / 2
    seconds = (days - EXCEL_EPOCH) * DAY
    for step in (3600, 600, 60, 10, 1, 0.1, 0.01):
        if (
            2 * error < step < 200 * error
            and (np.abs(seconds - np.rint(seconds / step) * step) <= error * 1.01).all()
        ):
            return step
    return 0.001
