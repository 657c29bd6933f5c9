"""The `recording:` section: what a file cannot say for itself."""

from typing import Annotated, Literal
from zoneinfo import ZoneInfo, available_timezones

from pydantic import AfterValidator

from offnominal.errors import suggestion
from offnominal.settings import Period, Settings, Text
from offnominal.settings.base import show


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


class RecordingSettings(Settings):
    """How recordings are read. A key is needed only where a file is ambiguous, and the reader names it."""

    hold: Period | None = None
    """How long a recorded value holds before it is unknown. Default: from each column's spacing."""

    empty_cells: Literal["unknown", "held"] | None = None
    """Whether an empty cell is unknown, or means that the value has not changed. Default: unknown, except
    in mostly empty columns of a file whose rows are unevenly spaced."""

    time_column: Text | None = None
    """The column that holds the time, or `none` for rows one poll period apart. Default: found by itself."""

    time_unit: Literal["ms", "s", "min", "h", "d", "excel"] | None = None
    """What a time that is a plain number counts; `excel` is a spreadsheet's serial days."""

    date_order: Literal["day-first", "month-first", "year-first"] | None = None
    """How to read a date such as 03/04/2025, when no other date in the file settles it."""

    time_zone: Annotated[Text, AfterValidator(_known_zone)] | None = None
    """The zone of times that carry no offset, such as `Europe/Berlin`. It settles daylight saving."""

    encoding: Annotated[Text, AfterValidator(_known_encoding)] | None = None
    """The code page of a text file that is neither UTF-8 nor UTF-16, such as `cp1251`. Default: `cp1252`."""

    decimal: Literal["point", "comma"] | None = None
    """The decimal mark, when nothing in the file settles what 1,234 means."""

    sheet: Text | None = None
    """The sheet to read, in a workbook where several hold data."""

    good_quality: list[Text] | None = None
    """The entries of a quality column that mean good, such as `[192]`. Any other makes the value unknown."""
