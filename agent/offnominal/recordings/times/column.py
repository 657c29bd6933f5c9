"""One time column, read by its form, to seconds."""

import re

import numpy as np
import polars as pl

from offnominal.recordings.live import Floats
from offnominal.recordings.notes import LINE, quoted
from offnominal.recordings.settings import RecordingSettings
from offnominal.recordings.tables.cells import Kind
from offnominal.recordings.tables.numbers import Numbers
from offnominal.recordings.times.form import UNITS, TimeForm
from offnominal.recordings.times.stamps import DAY, EXCEL_EPOCH, read_clocks, read_dates, read_formatted
from offnominal.recordings.times.zones import Localiser


class Times:
    def __init__(self, form: TimeForm, settings: RecordingSettings) -> None:
        self.form = form
        self._format, self._zone = settings.time_format, settings.time_zone
        first = form.columns[0]
        if re.search(r"\b(utc|gmt)$", " ".join(first.headings)) and "+" not in first.name:
            self._zone = "UTC"
        self.offsets: set[float] = set()
        """The offsets from UTC that the file states."""
        self.naive = False
        """Some times are of no known zone."""
        self.localiser: Localiser | None = None
        self._midnights, self._last_clock = 0.0, np.nan

    def read(self, batch: pl.DataFrame, labels: pl.Series | None) -> Floats:
        """NaN where a row has no time that can be read. `labels` say whose each row is."""
        form = self.form
        if form.numbers and form.unit:
            return self._read_numbers(batch, form.numbers, form.unit, labels)
        if self._format:
            return self._placed(*read_formatted(form.text(batch, whole=True), self._format), labels)
        if form.kind == Kind.CLOCK:
            return self._past_midnight(read_clocks(form.text(batch))) + self._fractions(batch)
        order = form.order or "day-first"
        walls, offsets = read_dates(form.text(batch), batch[LINE], order, self._zone is not None)
        return self._placed(walls + self._fractions(batch), offsets, labels)

    def _fractions(self, batch: pl.DataFrame) -> Floats | float:
        if self.form.milliseconds is None:
            return 0.0
        cells = batch[self.form.milliseconds.key].cast(pl.String).str.strip_chars()
        milliseconds = cells.cast(pl.Float64, strict=False).fill_null(0).to_numpy()
        return np.where(np.abs(milliseconds) <= 1000, milliseconds / 1e3, np.nan)

    def _read_numbers(
        self, batch: pl.DataFrame, reader: Numbers, unit: str, labels: pl.Series | None
    ) -> Floats:
        cells, lines = batch[self.form.columns[0].key], batch[LINE]
        numbers = reader.read(cells, lambda at: f"line {lines[at]}: {quoted(cells[at])}")[0].to_numpy()
        if unit == "excel":
            numbers = numbers - EXCEL_EPOCH
        with np.errstate(over="ignore", invalid="ignore"):
            seconds = numbers * UNITS[unit].seconds
        seconds = np.where(np.abs(seconds) < 3e10, seconds, np.nan)
        if unit == "excel":
            step = self.form.serial_step
            walls = np.rint(seconds / step) * round(step * 1000) / 1000
            return self._placed(walls, np.full(len(walls), np.nan), labels)
        self.offsets.add(0.0)
        return seconds

    def _placed(self, walls: Floats, offsets: Floats, labels: pl.Series | None) -> Floats:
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
            bare = self.localiser.to_utc(bare, labels)
        return np.where(stated, walls - offsets, bare)

    def _past_midnight(self, clocks: Floats) -> Floats:
        known = np.flatnonzero(~np.isnan(clocks))
        if len(known):
            steps = np.diff(clocks[known], prepend=self._last_clock)
            days = self._midnights + np.cumsum((steps < -DAY / 2).astype(int) - (steps > DAY * 0.9))
            self._midnights, self._last_clock = days[-1], clocks[known[-1]]
            clocks[known] += days * DAY
        return clocks
