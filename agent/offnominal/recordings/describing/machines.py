"""Finds the columns that say which machine a row is from.

A file may hold all of one machine's rows before the next one's, so its first rows cannot show this. The
search takes the whole file, and is made only where reading it as one machine has given cause.
"""

from itertools import pairwise

import polars as pl

from offnominal.errors import DataError
from offnominal.recordings.describing.description import Description
from offnominal.recordings.notes import Notes, quoted
from offnominal.recordings.settings import RecordingSettings
from offnominal.recordings.streams.order import beyond_a_few
from offnominal.recordings.tables.cells import STATES, Kind
from offnominal.recordings.tables.columns import Column
from offnominal.recordings.tables.headings import MACHINE_HINTS, NUMBERING_HINTS, REMARK_HINTS
from offnominal.recordings.times.column import Times

_TAKING_TURNS = 0.3
"""The share of rows at which a label must change for its machines to be running side by side."""


def label_columns(description: Description, settings: RecordingSettings) -> list[Column]:
    """Those that may name a machine: words or whole numbers that come again and again."""
    layout = description.layout
    if description.source.exact or len(description.forms) != 1 or settings.machine_columns is not None:
        return []
    if layout.tag:
        columns = [c for c, reason in layout.left_out.items() if "ignored_columns" not in reason]
    else:
        columns = [signal.column for signal in layout.signals]
    return [
        column
        for column in columns
        if (column.may_label() or (column.hints_at(MACHINE_HINTS) and _names_things(column)))
        and not all(cell.lower() in STATES for cell in column.sample)
    ]


def may_hold_machines(labels: list[Column], description: Description, tangled: bool) -> bool:
    """Whether a file that could be read as one machine is worth the search. `tangled`: so are its times."""
    for column in filter(_names_things, labels):
        if tangled:
            return True
        tag = description.layout.tag
        rows = sorted(
            zip(tag.cells if tag else [""] * len(column.cells), column.cells, strict=True), key=_first
        )
        turns = sum(one[0] == other[0] and one != other for one, other in pairwise(rows))
        if turns >= _TAKING_TURNS * len(rows):
            return True
    return False


def _first(row: tuple[str, str]) -> str:
    return row[0]


def _names_things(column: Column) -> bool:
    """A number under `Pump` may be its speed; under `Pump no` it is not."""
    return column.kind == Kind.TEXT or column.hints_at(NUMBERING_HINTS)


def find_machines(
    labels: list[Column], description: Description, settings: RecordingSettings, notes: Notes
) -> list[Column]:
    with notes.paused():
        table = _whole_file(labels, description, settings)
    labels = [column for column in labels if 1 < table[column.key].n_unique() <= len(table) / 2]
    labels.sort(key=lambda c: (c.hints_at(REMARK_HINTS), c.kind != Kind.TEXT, not c.hints_at(MACHINE_HINTS)))
    return _parting_rows_of_one_time(labels, table, settings) or _taking_turns(labels, table)


def _whole_file(labels: list[Column], description: Description, settings: RecordingSettings) -> pl.DataFrame:
    """Each row's time, tag, labels and one of its values, in order of tag and time."""
    layout = description.layout
    times = Times(description.forms[0], settings.model_copy(update={"time_zone": "UTC"}))
    values = [s.column for s in layout.signals if s.column.kind == Kind.NUMBER and s.column not in labels]
    value = (values or labels)[0]
    tags = [layout.tag] if layout.tag else []
    parts = []
    for batch in description.batches([*times.form.columns, *labels, *tags, value]):
        cells = {
            c.key: pl.col(c.key).cast(pl.String).str.strip_chars().fill_null("")
            for c in (*labels, *tags, value)
        }
        part = batch.select(
            *(cells[column.key].hash() for column in labels),
            time=pl.Series(times.read(batch, None), nan_to_null=True),
            tag=cells[layout.tag.key].hash() if layout.tag else pl.lit(0),
            value=cells[value.key].str.replace(",", ".", literal=True).cast(pl.Float64, strict=False),
        )
        parts.append(part.drop_nulls("time"))
    return pl.concat(parts).unique(maintain_order=True).sort("tag", "time", maintain_order=True)


def _parting_rows_of_one_time(
    labels: list[Column], table: pl.DataFrame, settings: RecordingSettings
) -> list[Column]:
    def repeats(columns: list[Column]) -> int:
        return len(table) - table.n_unique(["time", "tag", *(column.key for column in columns)])

    chosen: list[Column] = []
    left = at_first = repeats([])
    for candidates in ([c for c in labels if _is_sure(c)], labels):
        while left > at_first / 10 and (unused := [c for c in candidates if c not in chosen]):
            fewest = {column: repeats([*chosen, column]) for column in unused}
            best = min(fewest, key=fewest.__getitem__)
            if fewest[best] > 0.9 * left:
                break
            chosen.append(best)
            left = fewest[best]
    if not chosen or left > at_first / 10:
        return []
    # A change of state that is logged at the time of a sample parts two rows as well, but few of its own.
    largest = table.group_by(column.key for column in chosen).len()["len"].sort()[-1]
    if at_first < (len(table) - largest) / 4 and not all(c.hints_at(MACHINE_HINTS) for c in chosen):
        return []
    if all(map(_is_sure, chosen)):
        hinted = all(column.hints_at(MACHINE_HINTS) for column in chosen)
        if hinted or (beyond_a_few(at_first, len(table)) and settings.duplicate_times is None):
            return sorted(chosen, key=lambda column: column.at)
    elif beyond_a_few(at_first, len(table)) and settings.duplicate_times is None and not left:
        raise DataError(
            f"{at_first:,} rows share their time with another, and {quoted(chosen[-1].title)} tells them "
            "apart. If it numbers machines, name it with recording.machine_columns. Otherwise name an exact "
            "clock with recording.time_column, or keep one row for each time with "
            "recording.duplicate_times."
        )
    return []


def _is_sure(column: Column) -> bool:
    """Whether parting the rows of one time is enough to show that it names machines."""
    return not column.hints_at(REMARK_HINTS) and (column.kind == Kind.TEXT or column.hints_at(MACHINE_HINTS))


def _taking_turns(labels: list[Column], table: pl.DataFrame) -> list[Column]:
    """Machines that are never logged at the same moment."""
    for column in filter(_names_things, labels):
        label = pl.col(column.key)
        turns = table.select((label != label.shift()).over("tag").sum()).item()
        if turns < max(5, _TAKING_TURNS * len(table)):
            continue
        step = pl.col("value").diff().abs()
        together, apart = table.select(a=step.over("tag").median(), b=step.over("tag", label).median()).row(0)
        if column.hints_at(MACHINE_HINTS) and column.kind == Kind.TEXT:
            return [column]
        if column.hints_at(MACHINE_HINTS) or (together and apart is not None and apart < together / 4):
            raise DataError(
                f"{quoted(column.title)} changes from row to row, as if several machines took turns. "
                "If it names machines, set recording.machine_columns to it; otherwise set that to none."
            )
    return []
