"""All that must be known about a file before its rows can be read."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Literal

import polars as pl

from offnominal.recordings.notes import Notes
from offnominal.recordings.tables.cells import Kind
from offnominal.recordings.tables.columns import Column
from offnominal.recordings.tables.header import Header
from offnominal.recordings.tables.sources import Source
from offnominal.recordings.times.form import TimeForm

Time = list[Column]
"""The columns that together tell one time: one; or a date, a time of day and perhaps milliseconds."""


@dataclass
class Signal:
    """In a long file there is one, which stands for every tag."""

    name: str
    column: Column
    qualities: list[Column] = field(default_factory=list)
    spares: list[Column] = field(default_factory=list)
    """Where a row's value is if `column` is empty, as in a table with a column for each data type."""


@dataclass
class Group:
    """Signals that share their times."""

    time: Time
    """Empty in a file without times."""
    signals: list[Signal]


@dataclass
class Layout:
    """Each column's role."""

    name: Literal["wide", "long", "pairs", "sections"]
    groups: list[Group]
    tag: Column | None = None
    """In a long file, the column that says whose value each row holds."""
    unit: Column | None = None
    machines: list[Column] = field(default_factory=list)
    left_out: dict[Column, str] = field(default_factory=dict)
    """With the reason for each."""
    unexplained: list[Column] = field(default_factory=list)
    """Left out for as long as they change nothing, which is checked on every row."""

    @property
    def signals(self) -> list[Signal]:
        return [signal for group in self.groups for signal in group.signals]

    @property
    def qualities(self) -> list[Column]:
        return list(dict.fromkeys(column for signal in self.signals for column in signal.qualities))


@dataclass
class Description:
    source: Source
    header: Header
    columns: list[Column]
    layout: Layout
    mark: str = "."
    """The decimal mark."""
    forms: list[TimeForm] = field(default_factory=list)
    """How each group's times are written. Empty in a file with no time column."""
    step: float | None = None
    """In a file with no time column, the seconds between rows, where they are known."""
    doubted_clock: Column | None = None
    """In a file with neither, a column that rises as a clock would."""
    legend: dict[str, str] = field(default_factory=dict)
    """The names of tags that the rows give by number."""

    def batches(self, used: list[Column]) -> Iterator[pl.DataFrame]:
        places = sorted({column.at for column in used})
        return self.source.batches(self.header.start, len(self.columns), places)

    def look_ahead(self, used: list[Column], notes: Notes) -> Iterator[pl.DataFrame]:
        """The same, after which nothing must have been counted twice."""
        with notes.paused():
            yield from self.batches(used)

    def roles(self) -> dict[Column, str]:
        """Every column's role in words, in the file's order."""
        layout = self.layout
        roles = {column: f"left out, {reason}" for column, reason in layout.left_out.items()}
        for group in layout.groups:
            for signal in group.signals:
                roles |= dict.fromkeys([signal.column, *signal.spares], "value" if layout.tag else "signal")
                if signal.column.kind == Kind.TEXT and not layout.tag:
                    roles[signal.column] = "signal, with text in its first rows"
            owners = ", ".join(signal.name for signal in group.signals)
            roles |= dict.fromkeys(group.time, f"time of {owners}" if len(layout.groups) > 1 else "time")
        for quality in layout.qualities:
            names = [signal.name for signal in layout.signals if quality in signal.qualities]
            roles[quality] = (
                "quality" if len(names) == len(layout.signals) else f"quality of {', '.join(names)}"
            )
        roles |= dict.fromkeys(layout.machines, "machine")
        if layout.tag:
            roles[layout.tag] = "tag"
        if layout.unit:
            roles[layout.unit] = "unit"
        return {column: roles[column] for column in self.columns}
