"""The keys of `recording:` that have no effect on a file."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from offnominal.recordings.describing.description import Description
from offnominal.recordings.notes import quoted
from offnominal.recordings.settings import RecordingSettings
from offnominal.recordings.tables.cells import Kind, key_of
from offnominal.recordings.tables.columns import Column
from offnominal.recordings.tables.quality import plain_entry
from offnominal.recordings.tables.sources import Workbook


class Idle(NamedTuple):
    key: str
    reason: str
    harmless: bool = False
    """The file is read rightly without it, and the plant's other files may need it."""

    def __str__(self) -> str:
        return f"recording.{self.key} has no effect: {self.reason}."


def idle_keys(description: Description, wanted: Sequence[str], settings: RecordingSettings) -> list[Idle]:
    found = [
        *_of_the_table(description),
        *_of_the_times(description),
        *_of_the_values(description, wanted, settings),
    ]
    return [idle for idle in found if getattr(settings, idle.key) is not None]


def _of_the_table(description: Description) -> Iterator[Idle]:
    source = description.source
    if not source.member:
        yield Idle("member", "the file is no archive", harmless=True)
    if not isinstance(source, Workbook):
        yield Idle("sheet", "the file is no workbook", harmless=True)
    if not source.separator:
        yield Idle("encoding", "the file is not text", harmless=True)
        yield Idle("separator", "the file is not text")
    if source.named:
        for key in ("header_row", "units_row", "data_row"):
            yield Idle(key, "the file has no lines of header")


def _of_the_times(description: Description) -> Iterator[Idle]:
    forms = description.forms
    if forms:
        yield Idle("time_step", "the rows have times. To do without them, set recording.time_column to none")
    else:
        for key in ("time_format", "duplicate_times", "stray_times"):
            yield Idle(key, "no time column was found. Name it with recording.time_column")
    if not any(form.unit for form in forms):
        yield Idle("time_unit", "no column of plain numbers was taken for the time", harmless=True)
    dates = ["".join(form.columns[0].sample[:1]) for form in forms if form.kind == Kind.DATE]
    if all(date[:4].isdigit() for date in dates):
        yield Idle("date_order", "no date begins with its day or its month", harmless=True)
    if not any(form.dated for form in forms):
        yield Idle("time_zone", "the times have no dates", harmless=True)


def _of_the_values(
    description: Description, wanted: Sequence[str], settings: RecordingSettings
) -> Iterator[Idle]:
    layout = description.layout
    if layout.tag:
        yield Idle("empty_cells", "the file has a row for each value", harmless=True)
    else:
        yield Idle("unit_column", "the file has a column for each signal")
    if not layout.machines:
        yield Idle("machine", "no column names several machines. Name it with recording.machine_columns")
    with_units = {key_of(column.title) for column in description.columns if column.cell_unit}
    if not with_units & set(map(key_of, settings.cell_units or ())):
        yield Idle("cell_units", "no column that it names has a unit in its cells", harmless=True)
    if not layout.qualities:
        reason = "no column was taken for a quality"
        if meant := _meant_as_quality(description, wanted, settings.good_quality or []):
            yield Idle(
                "good_quality",
                f"{reason}. If {quoted(meant.title)} is one, name it with recording.quality_columns",
            )
        else:
            yield Idle("good_quality", reason, harmless=True)


def _meant_as_quality(description: Description, wanted: Sequence[str], good: list[str]) -> Column | None:
    """A column that no tag wants, and that mostly holds good entries."""
    layout = description.layout
    entries, keys = set(map(plain_entry, good)), set(map(key_of, wanted))
    columns = list(layout.left_out) if layout.tag else [signal.column for signal in layout.signals]
    for column in columns if good else []:
        if key_of(column.title) not in keys and column.distinct <= 12:
            held = sum(plain_entry(cell) in entries for cell in column.sample)
            if held * 2 > len(column.sample):
                return column
    return None
