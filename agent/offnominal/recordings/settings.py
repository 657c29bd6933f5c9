"""The `recording:` section: what a file cannot say for itself."""

from collections.abc import Iterator
from typing import Annotated, Any, Literal
from zoneinfo import ZoneInfo, available_timezones

from pydantic import AfterValidator, BeforeValidator, Field, WithJsonSchema

from offnominal.errors import suggestion
from offnominal.settings import Period, Settings, Text
from offnominal.settings.base import Mistake, show


def _known_zone(name: str) -> str:
    try:
        ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        nearest = suggestion(name, available_timezones())
        raise ValueError(
            f"{show(name)} is not a time zone. {nearest or 'Use a name such as Europe/Berlin.'}"
        ) from None
    return name


def _known_encoding(name: str) -> str:
    try:
        "a".encode(name)
    except (LookupError, ValueError):
        raise ValueError(f"{show(name)} is not an encoding. Use a name such as utf-8 or cp1252.") from None
    return name


def _listed(value: Any) -> Any:
    """One entry needs no brackets, and `none` is no entry at all."""
    if isinstance(value, str) and value.strip().lower() == "none":
        return []
    return value if isinstance(value, list | tuple) else [value]


def _one_or_more(entry: str, shown: str) -> WithJsonSchema:
    return WithJsonSchema({"type": ["string", "integer", "array"], "items": {"type": entry}, "format": shown})


Line = Annotated[int, Field(ge=1)]
Lines = Annotated[list[Line], BeforeValidator(_listed), _one_or_more("integer", "line, or list of lines")]
Columns = Annotated[
    list[Text], BeforeValidator(_listed), _one_or_more("string", "column, or list of columns")
]

ROLE_KEYS = (
    "time_column",
    "tag_column",
    "unit_column",
    "machine_columns",
    "value_columns",
    "quality_columns",
    "ignored_columns",
)


class RecordingSettings(Settings):
    """How recordings are read. A key is needed only where a file is ambiguous, and the reader names it."""

    member: Text | None = None
    """The file to read, in a zip archive that holds several."""

    sheet: Text | None = None
    """The sheet to read, in a workbook where several hold data."""

    encoding: Annotated[Text, AfterValidator(_known_encoding)] | None = None
    """The code page of a text file that is neither UTF-8 nor UTF-16, such as `cp1251`. Default: `cp1252`."""

    separator: Literal["comma", "semicolon", "tab", "bar", "space"] | None = None
    """What stands between the cells of a text file."""

    header_row: Lines | None = None
    """The line that holds the columns' names, or `none`. The cells of several lines are joined."""

    units_row: Annotated[Lines, Field(max_length=1)] | None = None
    """The line that holds the columns' units, or `none`."""

    data_row: Line | None = None
    """The first line of data."""

    layout: Literal["wide", "long", "pairs", "sections"] | None = None
    """A column for each signal, a row for each value, a time column for each signal, or one signal's rows
    after another's under a line with its name."""

    time_column: Columns | None = None
    """The column that holds the time; a list of the date, the time of day and perhaps the milliseconds; in
    pairs, every time column; or `none` for rows one `time_step` or one poll period apart."""

    time_unit: Literal["ns", "us", "ms", "s", "min", "h", "d", "excel"] | None = None
    """What a time that is a plain number counts; `excel` is a spreadsheet's serial days."""

    time_format: Text | None = None
    """How times are written, where the reader doesn't know the form, in `strftime` codes such as
    `"%Y%j %H%M%S"`."""

    time_step: Period | None = None
    """The time between the rows of a file with no time column. Default: as its header states, or else the
    poll period."""

    date_order: Literal["day-first", "month-first", "year-first"] | None = None
    """How to read a date such as 03/04/2025, when no other date in the file settles it."""

    time_zone: Annotated[Text, AfterValidator(_known_zone)] | None = None
    """The zone of times that carry no offset, such as `Europe/Berlin`. It settles daylight saving."""

    duplicate_times: Literal["last", "first"] | None = None
    """Which of the rows that share a time is kept. Default: the last, but more than a few are refused."""

    stray_times: Literal["drop", "keep"] | None = None
    """What becomes of a few rows that lie far in time from all the others. Default: they are refused."""

    tag_column: Text | None = None
    """In a long file, the column that says whose value each row holds."""

    unit_column: Text | None = None
    """In a long file, the column that holds each tag's unit."""

    machine_columns: Columns | None = None
    """The columns that say which machine a row is from, or `none`. Signals are then named as in `P1/Flow`."""

    machine: Text | None = None
    """The one machine to read. Its signals keep their plain names."""

    value_columns: Columns | None = None
    """In a long file, the columns that hold the values; of several, each row's first that is filled counts.
    In other files, columns that are signals whatever they look like."""

    quality_columns: Columns | None = None
    """The columns that say whether a value is good, or `none`."""

    good_quality: list[Text] | None = None
    """The entries of a quality column that mean good, such as `[192]`. Any other makes the value unknown."""

    ignored_columns: Columns | None = None
    """Columns that have no bearing on the values, and are left out."""

    decimal: Literal["point", "comma"] | None = None
    """The decimal mark, when nothing in the file settles what 1,234 means."""

    cell_units: dict[Text, Text] | None = None
    """By column, the unit to which cells such as `990 W` and `1.03 kW` are converted, as in `{power: W}`."""

    hold: Period | None = None
    """How long a recorded value holds before it is unknown. Default: from each column's spacing."""

    empty_cells: Literal["unknown", "held"] | None = None
    """Whether an empty cell is unknown, or means that the value has not changed. Default: unknown, except
    in mostly empty columns of a file whose rows are unevenly spaced."""

    def named_by(self, key: str) -> list[str]:
        """The columns that one of `ROLE_KEYS` names."""
        value = getattr(self, key)
        return [value] if isinstance(value, str) else value or []

    def mistakes(self) -> Iterator[Mistake]:
        owners: dict[str, str] = {}
        for key in ROLE_KEYS:
            for name in self.named_by(key):
                if (owner := owners.setdefault(name.casefold(), key)) != key:
                    yield Mistake(key, f"{show(name)} is also in {owner}. A column has one role.")
        if self.layout in ("wide", "pairs"):
            for key in ("tag_column", "unit_column"):
                if self.named_by(key):
                    yield Mistake(key, f"has no effect with layout: {self.layout}. Remove one of them.")
        if self.data_row and self.data_row <= max([0, *(self.header_row or []), *(self.units_row or [])]):
            yield Mistake("data_row", "must come after header_row and units_row.")
