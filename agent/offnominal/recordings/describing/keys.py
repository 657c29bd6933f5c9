"""A description in the terms of `recording:`."""

from typing import NamedTuple

from offnominal.recordings.describing.description import Description
from offnominal.recordings.tables.cells import Kind
from offnominal.recordings.tables.columns import Column
from offnominal.recordings.tables.delimited import SEPARATOR_NAMES
from offnominal.recordings.tables.headings import TIME_WORDS
from offnominal.recordings.tables.units import base_of
from offnominal.settings import format_duration


class Inferred(NamedTuple):
    key: str
    value: object
    binding: bool
    """It holds for every export of this form, and another export might not show it."""


def _titles(columns: list[Column]) -> str | list[str]:
    return columns[0].title if len(columns) == 1 else [column.title for column in columns]


def inferred_keys(description: Description) -> list[Inferred]:
    """The keys that would give this description. A recording of this program's needs none."""
    if description.source.exact:
        return []
    return [*_table_keys(description), *_time_keys(description), *_role_keys(description)]


def _table_keys(description: Description) -> list[Inferred]:
    """The lines move with the length of a title, and the separator with the language of the computer."""
    source, header, layout = description.source, description.header, description.layout
    keys = []
    if source.separator:
        keys.append(Inferred("separator", SEPARATOR_NAMES[source.separator], binding=False))
    if not source.named:
        lines = [source.lines[row] for row in header.names_rows]
        keys.append(Inferred("header_row", lines[0] if len(lines) == 1 else lines or "none", binding=False))
        if header.units_row is not None:
            keys.append(Inferred("units_row", source.lines[header.units_row], binding=False))
        keys.append(Inferred("data_row", source.lines[header.start], binding=False))
    # An export of one signal in the form of pairs has one time column, and is wide.
    keys.append(Inferred("layout", layout.name, binding=layout.name in ("long", "sections")))
    if description.mark == "," or source.separator not in (",", ""):
        keys.append(
            Inferred("decimal", "comma" if description.mark == "," else "point", _all_commas(description))
        )
    units = {
        column.title: column.cell_unit.unit
        for column in (signal.column for signal in layout.signals)
        if column.cell_unit and base_of(column.cell_unit.unit)
    }
    if units:
        keys.append(Inferred("cell_units", units, binding=True))
    return keys


def _all_commas(description: Description) -> bool:
    numbers = [column for column in description.columns if column.kind == Kind.NUMBER]
    return description.mark == "," and not any("." in c and "," not in c for n in numbers for c in n.sample)


def _time_keys(description: Description) -> list[Inferred]:
    forms, layout = description.forms, description.layout
    if not forms:
        keys = [Inferred("time_column", "none", binding=False)]
        if description.step:
            keys.append(Inferred("time_step", format_duration(description.step), binding=False))
        return keys
    clock = [column for form in forms for column in form.columns]
    # Which of two clocks is the better can depend on the rows.
    rivals = any(reason == "another time" and c.kind != Kind.NUMBER for c, reason in layout.left_out.items())
    # A numeric clock under an unusual heading is known by its rising, which a short export may not show.
    unusual = clock[0].kind == Kind.NUMBER and not clock[0].is_called(TIME_WORDS)
    keys = []
    if layout.name != "sections":
        keys.append(Inferred("time_column", _titles(clock), binding=len(forms) == 1 and (rivals or unusual)))
    if len(units := {form.unit for form in forms}) == 1 and forms[0].unit:
        keys.append(Inferred("time_unit", forms[0].unit, binding=units == {"excel"}))
    if len(orders := {form.order for form in forms} - {None}) == 1:
        keys.append(Inferred("date_order", orders.pop(), binding=True))
    return keys


def _role_keys(description: Description) -> list[Inferred]:
    """The columns of a long file belong to its form. Those of a wide one change with the tags exported."""
    layout = description.layout
    long = layout.name == "long"
    keys = []
    if layout.machines:
        keys.append(Inferred("machine_columns", _titles(layout.machines), binding=True))
    if layout.tag and long:
        (signal,) = layout.signals
        keys.append(Inferred("tag_column", layout.tag.title, binding=True))
        keys.append(Inferred("value_columns", _titles([signal.column, *signal.spares]), binding=True))
    if layout.unit:
        keys.append(Inferred("unit_column", layout.unit.title, binding=False))
    if layout.qualities and layout.name != "sections":
        keys.append(Inferred("quality_columns", _titles(layout.qualities), binding=long))
    if ignored := [column for column in layout.left_out if column.sample]:
        keys.append(Inferred("ignored_columns", _titles(ignored), binding=False))
    return keys
