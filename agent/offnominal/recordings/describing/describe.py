"""From a source's first rows, and the user's keys, to its description."""

from collections.abc import Iterator, Sequence
from functools import partial

import polars as pl

from offnominal.errors import DataError
from offnominal.recordings.describing.clocks import best_time, doubted_clock, find_times
from offnominal.recordings.describing.description import Description, Group, Layout, Signal
from offnominal.recordings.describing.given import Given, called
from offnominal.recordings.describing.long import find_long
from offnominal.recordings.describing.pairs import find_pairs
from offnominal.recordings.describing.wide import doubted_qualities, group_of
from offnominal.recordings.notes import Notes, quoted, some
from offnominal.recordings.settings import RecordingSettings
from offnominal.recordings.tables.cells import TIME_KINDS, Kind, key_of
from offnominal.recordings.tables.columns import Column, columns_under
from offnominal.recordings.tables.header import find_header
from offnominal.recordings.tables.headings import AXIS_WORDS, TIME_WORDS
from offnominal.recordings.tables.names import told_apart
from offnominal.recordings.tables.numbers import find_decimal_mark
from offnominal.recordings.tables.preamble import find_legend, stated_periods, stated_time_unit
from offnominal.recordings.tables.sections import Sections
from offnominal.recordings.tables.sources import Source
from offnominal.recordings.tables.units import CellUnit, base_of
from offnominal.recordings.times.form import Evidence, find_form
from offnominal.settings import format_duration


def describe(source: Source, wanted: Sequence[str], settings: RecordingSettings, notes: Notes) -> Description:
    header = find_header(source, wanted, settings, notes)
    columns = columns_under(header)
    given = Given(columns, wanted, settings)
    if isinstance(source, Sections):
        given.times = columns[1:2]
    if source.exact:
        layout = Layout("wide", [Group(columns[:1], [Signal(column.name, column) for column in columns[1:]])])
    else:
        layout = _find_layout(columns, given, notes)
    if not layout.signals:
        raise DataError("holds times and no values.")
    if isinstance(source, Sections):
        layout.name = "sections"
    for signal, name in zip(layout.signals, told_apart([s.name for s in layout.signals]), strict=True):
        signal.name = name
    _apply_cell_units(columns, settings)

    description = Description(source, header, columns, layout)
    description.mark = _decimal_mark(description, settings, notes)
    _describe_clock(description, given, notes)
    if (
        layout.tag
        and layout.tag.kind == Kind.NUMBER
        and not given.wanted & set(map(key_of, layout.tag.sample))
    ):
        description.legend = find_legend(header.above[: min(header.names_rows, default=0)], layout.tag.name)
    return description


def _find_layout(columns: list[Column], given: Given, notes: Notes) -> Layout:
    left_out = dict.fromkeys(given.ignored, "as recording.ignored_columns says")
    if any(column.name for column in columns):
        left_out |= {c: "empty" for c in columns if not c.name and not c.sample and given.is_open(c)}
    if reason := _says_nothing(columns[0], given):
        left_out[columns[0]] = reason
    used = [column for column in columns if column not in left_out and column not in given.machines]
    times = find_times(used, given, notes)
    rest = [column for column in used if not any(column in time for time in times)]
    unused_times = [c for c in rest if c.kind in TIME_KINDS and given.is_open(c) and not given.wants(c)]
    rest = [column for column in rest if column not in unused_times]

    layout = find_long(times, rest, given)
    if layout is None:
        if shares := find_pairs(times, rest, given):
            groups = [
                group_of(time, share, given, paired=True) for time, share in zip(times, shares, strict=True)
            ]
            layout = Layout("pairs", groups)
            owned = {column for share in shares for column in share}
            left_out |= {column: "with no time of its own" for column in rest if column not in owned}
        else:
            time = best_time(times, rest, given)
            layout = Layout("wide", [group_of(time, [c for c in rest if c not in time], given, paired=False)])
        layout.unexplained = [column for group in layout.groups for column in doubted_qualities(group, given)]
    clock = {column for group in layout.groups for column in group.time}
    others = [column for time in (*times, unused_times) for column in time if column not in clock]
    layout.left_out |= left_out | dict.fromkeys(others, "another time")
    layout.machines = given.machines
    if others:
        names = some([column.title for column in others])
        notes.say(f"Left out the other times, {names}. To use one, set recording.time_column.")
    if names_left := [c.title for c in layout.left_out if c not in others and (c.name or c.sample)]:
        notes.say(f"Left out the columns {some(names_left)}.")
    return layout


def _says_nothing(first: Column, given: Given) -> str:
    """Why the first column, in which some programs label the lines of their header, holds no data."""
    if given.wants(first) or first in given.times or not given.is_open(first):
        return ""
    if first.kind == Kind.EMPTY and first.is_called(AXIS_WORDS):
        return "empty"
    if first.kind == Kind.TEXT and first.distinct == 1 and first.name.endswith(":"):
        return "a label of the rows"
    return ""


def _apply_cell_units(columns: list[Column], settings: RecordingSettings) -> None:
    for name, unit in (settings.cell_units or {}).items():
        # Another export of the same form may hold other signals.
        try:
            chosen = called(name, columns, "cell_units")
        except DataError:
            continue
        for column in chosen:
            if column.cell_unit and (not base_of(unit) or base_of(unit) != base_of(column.cell_unit.unit)):
                raise DataError(
                    f"the cells of {quoted(column.title)} are in {column.cell_unit.unit}, which cannot be "
                    f"converted to {quoted(unit)}. Correct recording.cell_units."
                )
            if column.cell_unit:
                column.cell_unit, column.unit = CellUnit(unit, converted=True), unit


def _decimal_mark(description: Description, settings: RecordingSettings, notes: Notes) -> str:
    layout = description.layout
    columns = [column for signal in layout.signals for column in (signal.column, *signal.spares)]
    columns += [g.time[0] for g in layout.groups if g.time and g.time[0].kind == Kind.NUMBER]

    def whole_file() -> Iterator[pl.Series]:
        for batch in description.look_ahead(columns, notes):
            yield pl.concat([batch[column.key].cast(pl.String) for column in columns])

    sample = [cell for column in columns for cell in column.sample]
    return find_decimal_mark(sample, whole_file, description.source.separator, settings, notes)


def _describe_clock(description: Description, given: Given, notes: Notes) -> None:
    layout, settings = description.layout, given.settings
    header = description.header
    periods = stated_periods([row for i, row in enumerate(header.above) if i not in header.names_rows])
    if clock := layout.groups[0].time:
        numeric = [c for c in description.columns if c.kind == Kind.NUMBER and c.is_called(TIME_WORDS)]
        witness = next((c for c in numeric if c not in clock and len(layout.groups) == 1), None)
        evidence = Evidence(
            description.mark,
            periods,
            stated_time_unit(header.above),
            witness,
            partial(description.look_ahead, notes=notes),
        )
        description.forms = [find_form(group.time, evidence, settings, notes) for group in layout.groups]
    elif settings.time_step:
        description.step = settings.time_step
    elif (doubted := doubted_clock(description.columns, given)) and not (periods and _is_even(doubted)):
        description.doubted_clock = doubted
    elif periods and settings.time_column is None:
        if len(periods) > 1:
            stated = " and ".join(map(format_duration, sorted(periods)[:3]))
            raise DataError(
                f"has no time column, and its header states the periods {stated}. "
                "Give the time between its rows with recording.time_step."
            )
        (description.step,) = periods


def _is_even(clock: Column) -> bool:
    return max(clock.steps) < 1.5 * min(clock.steps)
