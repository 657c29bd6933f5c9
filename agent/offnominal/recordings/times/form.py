"""Works out how a time column is written: its kind, the order of its dates or the unit of its numbers."""

import re
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from itertools import chain
from typing import NamedTuple

import numpy as np
import polars as pl

from offnominal.errors import DataError
from offnominal.recordings.live import Floats
from offnominal.recordings.notes import Notes, quoted
from offnominal.recordings.settings import RecordingSettings
from offnominal.recordings.tables.cells import Kind, words_of
from offnominal.recordings.tables.columns import Column
from offnominal.recordings.tables.headings import AXIS_WORDS, SHORT_TIME_WORDS, TIME_HINTS, parts_of
from offnominal.recordings.tables.numbers import Numbers
from offnominal.recordings.times.stamps import DAY, EXCEL_EPOCH, find_date_order


class TimeUnit(NamedTuple):
    seconds: float
    words: str
    spelt: str


UNITS = {
    "ns": TimeUnit(1e-9, "ns|nsecs?|nanos(econds)?", "nanoseconds"),
    "us": TimeUnit(1e-6, "us|μs|usecs?|micros(econds)?", "microseconds"),
    "ms": TimeUnit(1e-3, "ms|msecs?|millis(ec(ond)?s?)?", "milliseconds"),
    "s": TimeUnit(1.0, "s|secs?|seconds", "seconds"),
    "min": TimeUnit(60.0, "mins?|minutes", "minutes"),
    "h": TimeUnit(3600.0, "h|hrs?|hours", "hours"),
    "d": TimeUnit(DAY, "d|days", "days"),
    "excel": TimeUnit(DAY, "excel|serial", "a spreadsheet's serial days"),
}
_EPOCHS = (6.3e8, 4.1e9)
"""Seconds from 1990 to 2100. No run is twenty years long, so a time in this range is a date."""
_SERIAL_DAYS = (32874, 54789)
_SHOWS_ITS_ORDER = re.compile(r"\d{4}|(\d\d?[./])?(1[3-9]|[23]\d)[./]")
"""A date with the year first, or with a day that can be no month."""
_ROUND = np.array([1, 2, 3, 4, 5, 6, 10, 12, 15, 20, 30])
_ROUND_PERIODS = np.concatenate([_ROUND, _ROUND * 60, _ROUND[:8] * 3600, [8 * 3600]])


@dataclass
class TimeForm:
    columns: list[Column]
    """One; or a date, perhaps a time of day, and perhaps milliseconds."""
    kind: Kind
    dated: bool
    order: str | None = None
    """Of day and month, where that makes a difference."""
    numbers: Numbers | None = None
    unit: str | None = None
    serial_step: float = 0.001

    @property
    def milliseconds(self) -> Column | None:
        last = self.columns[-1]
        return last if len(self.columns) > 1 and last.kind == Kind.NUMBER else None

    def text(self, batch: pl.DataFrame, whole: bool = False) -> pl.Series:
        """The date and the time of day as one cell. `whole` joins all the columns, whatever they hold."""
        parts = [column for column in self.columns if whole or column is not self.milliseconds]
        cells = batch[parts[0].key].cast(pl.String)
        for part in parts[1:]:
            date = cells.str.strip_chars().str.replace("[T ]00:00:00$", "")
            cells = date + " " + batch[part.key].cast(pl.String).str.strip_chars()
        return cells


@dataclass
class Evidence:
    """What the rest of the file can tell about a time column."""

    mark: str
    periods: Collection[float]
    """Between rows, as the lines above the table state them."""
    unit: str | None
    """Of the times, as those lines state it."""
    witness: Column | None
    """The same times again as numbers."""
    whole_file: Callable[[list[Column]], Iterator[pl.DataFrame]]


def epoch_unit(number: float) -> str | None:
    """The unit in which this is a time since 1970."""
    return next(
        (u for u in ("ns", "us", "ms", "s") if _EPOCHS[0] < number * UNITS[u].seconds < _EPOCHS[1]), None
    )


def named_unit(column: Column) -> str | None:
    words = f"{words_of(column.name)} {parts_of(column.name)} {words_of(column.unit)}"
    return next(
        (name for name, unit in reversed(UNITS.items()) if re.search(rf"\b({unit.words})\b", words)), None
    )


def find_form(
    columns: list[Column], evidence: Evidence, settings: RecordingSettings, notes: Notes
) -> TimeForm:
    first = columns[0]
    if settings.time_format:
        return TimeForm(columns, Kind.DATE, dated=True)
    compact = all(re.fullmatch(r"(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d", cell) for cell in first.sample)
    if first.kind == Kind.DATE or (compact and first.sample):
        form = TimeForm(columns, Kind.DATE, dated=True, order=settings.date_order)
        form.order = form.order or _date_order(form, evidence, notes)
        return form
    if first.kind == Kind.CLOCK:
        notes.say("The times have no dates, and are counted in seconds from the first midnight.")
        return TimeForm(columns, Kind.CLOCK, dated=False)
    if first.kind == Kind.NUMBER and len(columns) == 1:
        return _numeric_form(first, evidence, settings, notes)
    raise unreadable_time(first)


def unreadable_time(column: Column) -> DataError:
    return DataError(
        f"{quoted(''.join(column.sample[:1]))} in {quoted(column.title)} is not a time that can be read. "
        'Give its form with recording.time_format, as in "%Y-%m-%d %H:%M:%S", '
        "or set recording.time_column to another column or to none."
    )


def _date_order(form: TimeForm, evidence: Evidence, notes: Notes) -> str | None:
    sample = form.columns[0].sample
    batches: Iterator[pl.Series] = map(form.text, evidence.whole_file(form.columns))
    if len(form.columns) == 1 and any(map(_SHOWS_ITS_ORDER.match, sample)):
        batches = chain([pl.Series(sample, dtype=pl.String)], batches)
    seen = evidence.witness.numbers if evidence.witness else []
    return find_date_order(batches, seen[0] if seen else None, notes)


def _numeric_form(column: Column, evidence: Evidence, settings: RecordingSettings, notes: Notes) -> TimeForm:
    reader = Numbers(column.sample, evidence.mark, settings.decimal is not None, Notes(), column.cell_unit)
    sample = pl.Series(column.sample, dtype=pl.String)
    numbers = reader.read(sample, lambda at: quoted(sample[at]))[0].drop_nulls().to_numpy()
    numbers = numbers[np.abs(numbers) < 1e20]
    typical = float(np.median(numbers)) if len(numbers) else 0.0
    named = named_unit(column)
    unit: str | None = settings.time_unit
    if unit is None and named in (None, "d") and _SERIAL_DAYS[0] < typical < _SERIAL_DAYS[1]:
        is_date = named or "dat" in words_of(f"{column.name} {column.unit}")
        unit = "excel" if is_date else _seconds_or_days(numbers, column.title)
    stated = named or epoch_unit(typical) or evidence.unit or _unit_by_period(numbers, evidence.periods)
    unit = unit or stated or _unstated_unit(column, settings)

    since_1970 = unit == epoch_unit(typical)
    form = TimeForm([column], Kind.NUMBER, dated=since_1970 or unit == "excel", numbers=reader, unit=unit)
    if unit == "excel":
        form.serial_step = _serial_step(numbers)
    if since_1970:
        notes.say(f"Times are {UNITS[unit].spelt} since 1970.")
    elif settings.time_unit or stated:
        notes.say(f"Times are {UNITS[unit].spelt}.")
    else:
        notes.say(f"Times are {UNITS[unit].spelt}. If not, set recording.time_unit.")
    return form


def _unit_by_period(numbers: Floats, periods: Collection[float]) -> str | None:
    """The unit in which the rows are as far apart as the header says."""
    steps = np.diff(np.unique(numbers))
    if len(steps):
        step = float(np.median(steps))
        for name, unit in UNITS.items():
            if any(abs(step * unit.seconds / period - 1) < 0.05 for period in periods):
                return name
    return None


def _unstated_unit(column: Column, settings: RecordingSettings) -> str:
    """A column called `time` counts seconds by custom. One that is not even called so may count anything."""
    by_custom = any(TIME_HINTS.search(heading) for heading in column.headings)
    if (
        by_custom
        or column.is_called(SHORT_TIME_WORDS)
        or column.is_called(AXIS_WORDS)
        or settings.time_column
    ):
        return "s"
    raise DataError(
        f"the times in {quoted(column.title)} are plain numbers ({', '.join(column.sample[:3])}), and "
        "nothing says what they count. Set recording.time_unit, as to ms or s."
    )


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
