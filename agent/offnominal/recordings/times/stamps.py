"""Dates and times of day, as text, to seconds."""

from collections.abc import Iterator

import numpy as np
import polars as pl

from offnominal.errors import DataError
from offnominal.recordings.live import Floats
from offnominal.recordings.notes import Notes, first_of, quoted
from offnominal.recordings.tables.cells import CLOCK, COMPACT, MONTHS, STAMP, YEAR_LAST, ZONE

DAY = 86400.0
EXCEL_EPOCH = 25569
"""1 January 1970 as a spreadsheet's serial day."""

# CST, BST and IST each name several zones, so they are not here.
_HOURS_EAST = {"Z": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "CET": 1, "MEZ": 1, "CEST": 2, "MESZ": 2}
_HOURS_EAST |= {"EET": 2, "EEST": 3, "EST": -5, "EDT": -4, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7}
_HOURS_EAST |= {"JST": 9, "KST": 9, "AEST": 10, "AEDT": 11}
_ORDERS = {"day-first": "cba", "month-first": "cab", "year-first": "abc"}
"""Where the year, the month and the day are."""


def _whole(part: str) -> pl.Expr:
    return pl.col(part).cast(pl.Int64, strict=False)


def _parts(cells: pl.Series, pattern: str = STAMP) -> pl.DataFrame:
    cells = cells.str.normalize("NFKC").str.strip_chars()
    if not cells.head(50).str.contains("[-/.].*:").any():
        cells = cells.str.replace(COMPACT, "${1}-${2}-${3} ${4}:${5}:${6}")
        cells = cells.str.replace(r"^([0-9]{4})([0-9]{2})([0-9]{2})$", "${1}-${2}-${3}")
    if cells.head(50).str.contains(YEAR_LAST).any():
        cells = cells.str.replace(YEAR_LAST, "${1} ${3} ${2}")
    return cells.str.extract_groups(pattern).struct.unnest()


def _time_of_day() -> pl.Expr:
    """In microseconds."""
    hour, half = _whole("hour"), pl.col("half").str.to_lowercase()
    hour = pl.when(half.is_null() | (hour > 12)).then(hour).otherwise(hour % 12 + 12 * (half == "p"))
    part = (pl.col("part").str.pad_end(9, "0").cast(pl.Int64) + 500) // 1000
    minute, second = _whole("minute"), _whole("second").fill_null(0)
    total = (hour * 3600 + minute * 60 + second) * 1_000_000 + part.fill_null(0)
    return pl.when(pl.col("hour").is_null()).then(0).when((minute < 60) & (second <= 60)).then(total)


def _walls(parts: pl.DataFrame, order: str) -> Floats:
    """Seconds since 1970 by the wall clock. The order applies only where a date doesn't show its own."""
    own = (
        pl.when(pl.col("a").str.contains("^[0-9]{4}$"))
        .then(pl.lit("year-first"))
        .when(_whole("a").is_null())
        .then(pl.lit("month-first"))
        .when(_whole("b").is_null() & (order != "year-first"))
        .then(pl.lit("day-first"))
        .otherwise(pl.lit(order))
    )
    parts = parts.with_columns(order=own)
    year, month, day = (
        pl.coalesce(pl.when(pl.col("order") == name).then(pl.col(at[i])) for name, at in _ORDERS.items())
        for i in range(3)
    )
    named = month.str.to_lowercase().replace_strict(MONTHS, default=None, return_dtype=pl.Int64)
    year = year.cast(pl.Int64, strict=False)
    table = parts.select(
        year=pl.when(year < 70).then(year + 2000).when(year < 100).then(year + 1900).otherwise(year),
        month=month.cast(pl.Int64, strict=False).fill_null(named),
        day=day.cast(pl.Int64, strict=False),
        clock=_time_of_day(),
    ).fill_null(-1)
    years, months, days, clock = (column.to_numpy() for column in table)
    month_start = ((years - 1970) * 12 + months - 1).astype("datetime64[M]")
    first, after = (m.astype("datetime64[D]").astype(np.int64) for m in (month_start, month_start + 1))
    valid = (
        (years > 1000)
        & (years < 3000)
        & (months >= 1)
        & (months <= 12)
        & (days >= 1)
        & (days <= after - first)
    )
    valid &= (clock >= 0) & (clock <= DAY * 1e6)
    return np.where(valid, ((first + days - 1) * 86_400_000_000 + clock) / 1e6, np.nan)


def read_dates(cells: pl.Series, lines: pl.Series, order: str, zoned: bool) -> tuple[Floats, Floats]:
    """Wall times, and their offsets from UTC; NaN where there is none. `zoned`: the user named a zone."""
    if (quick := _read_iso(cells)) is not None:
        return quick
    parts = _parts(cells)
    walls = _walls(parts, order)
    if np.isnan(walls).any() and order != "year-first":
        other = "day-first" if order == "month-first" else "month-first"
        if (swapped := pl.Series(np.isnan(walls) & ~np.isnan(_walls(parts, other)))).any():
            raise DataError(
                f"{first_of(lines, cells, swapped)} is not a {order} date. "
                "Correct recording.date_order, or if the file mixes the two orders, export it again."
            )
    named = pl.col("zone").replace_strict(_HOURS_EAST, default=None, return_dtype=pl.Float64)
    stated = (_whole("hours") + _whole("minutes").fill_null(0) / 60) * (2 * (pl.col("sign") == "+") - 1)
    offsets = parts.select(stated.fill_null(named) * 3600).to_series()
    if not zoned and (strange := offsets.is_null() & parts["zone"].is_not_null()).any():
        raise DataError(
            f"{first_of(lines, cells, strange)} has a zone that is unknown, or that several places use. "
            "Set recording.time_zone, as in America/Chicago."
        )
    return walls, offsets.to_numpy().astype(np.float64)


def _read_iso(cells: pl.Series) -> tuple[Floats, Floats] | None:
    """Ten times as quick as the general way."""
    first = (cells[0] if len(cells) else None) or ""
    if len(first) < 19 or first[4] != "-" or first[10] not in "T ":
        return None
    utc = first.endswith("Z")
    # Fields of fixed width are several times as quick again.
    fixed = {19: "", 23: ".%3f", 26: ".%6f"}.get(len(first) - utc)
    for fraction in ["%.f"] if fixed is None else [fixed, "%.f"]:
        form = f"%Y-%m-%d{first[10]}%H:%M:%S{fraction}{'Z' * utc}"
        moments = cells.str.to_datetime(form, time_unit="us", strict=False, cache=False)
        if not moments.null_count():
            break
    else:
        return None
    walls = moments.to_physical().to_numpy() / 1e6
    if walls.min() < -3e10 or walls.max() > 3e10:
        return None
    return walls, np.full(len(cells), 0.0 if utc else np.nan)


def read_formatted(cells: pl.Series, form: str) -> tuple[Floats, Floats]:
    """As `read_dates`, for times in the form that the user has spelt out."""
    # Python writes the fraction of a second as `.%f`, which polars would take for nanoseconds.
    form = form.replace(".%f", "%.f")
    try:
        moments = cells.str.strip_chars().str.to_datetime(form, time_unit="us", strict=False)
    except (pl.exceptions.PolarsError, ValueError) as error:
        reason = str(error).partition("\n")[0]
        raise DataError(f"cannot be read by recording.time_format ({reason}).") from None
    walls = moments.to_physical().to_numpy() / 1e6
    walls = np.where(np.abs(walls) < 3e10, walls, np.nan)
    zoned = moments.dtype != pl.Datetime("us")
    return walls, np.where(zoned & ~np.isnan(walls), 0.0, np.nan)


def read_clocks(cells: pl.Series) -> Floats:
    """Seconds since midnight."""
    parts = _parts(cells, f"^{CLOCK} ?{ZONE}$")
    clocks = parts.select(pl.when(pl.col("hour").is_not_null()).then(_time_of_day())).to_series()
    return np.asarray(clocks.to_numpy() / 1e6)


def find_date_order(batches: Iterator[pl.Series], witness: float | None, notes: Notes) -> str | None:
    """Reads on until a date settles it; None if it makes no difference.

    `witness` is the first row's time as a number, if there is one.
    """
    possible = ["day-first", "month-first"]
    example = None
    first: dict[str, float] = {}
    last: dict[str, float] = {}
    longest = dict.fromkeys(possible, 0.0)
    for cells in batches:
        parts = _parts(cells)
        doubtful = (parts["a"].str.contains("^[0-9]{1,2}$") & parts["b"].str.contains("^[0-9]")).fill_null(
            False
        )
        if not doubtful.any():
            if example is None and parts["a"].is_not_null().any():
                return None
            continue
        parts, example = parts.filter(doubtful), example or cells.filter(doubtful)[0].strip()
        if len(parts["c"][0]) < 4 and example[:3].endswith("-"):
            raise DataError(
                f"{quoted(example)} may begin with the year, the month or the day. "
                "Set recording.date_order to year-first, month-first or day-first."
            )
        walls = {order: _walls(parts, order) for order in possible}
        valid = {order: int(np.isfinite(times).sum()) for order, times in walls.items()}
        if len(set(valid.values())) > 1:
            return _announced(max(valid, key=valid.__getitem__), "", notes)
        for order, times in walls.items():
            if len(times := times[np.isfinite(times)]):
                first.setdefault(order, times[0])
                steps = np.abs(np.diff(times, prepend=last.get(order, times[0])))
                longest[order], last[order] = max(longest[order], steps.max()), times[-1]
    if (
        example is None
        or not first
        or (
            len(set(first.values())) == 1 and len(set(last.values())) == 1 and len(set(longest.values())) == 1
        )
    ):
        return None
    if witness is not None:
        readings = [
            witness,
            witness / 1e3,
            (witness - EXCEL_EPOCH) * DAY,
            (witness / 1e6 - EXCEL_EPOCH) * DAY,
        ]
        agreed = [order for order in possible if any(abs(first[order] - r) < DAY for r in readings)]
        if len(agreed) == 1:
            return _announced(agreed[0], ", as the column of numeric times shows", notes)
    shorter, longer = sorted(longest, key=longest.__getitem__)
    if longest[shorter] < DAY / 2 and longest[longer] > 25 * DAY:
        return _announced(shorter, ", since only then do the rows run on across midnight", notes)
    if "." in example[:3]:
        return _announced("day-first", ", as dates with dots are", notes)
    raise DataError(
        f"{quoted(example)} may have the day first or the month first, and no other date settles it. "
        "Set recording.date_order to day-first or month-first."
    )


def _announced(order: str, reason: str, notes: Notes) -> str:
    notes.say(f"Dates are {order}{reason}.")
    return order
