"""The columns of a table, with what its first rows show of each."""

import re
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

from offnominal.recordings.tables.cells import Kind, split_unit, words_of
from offnominal.recordings.tables.header import Header
from offnominal.recordings.tables.headings import parts_of
from offnominal.recordings.tables.names import told_apart
from offnominal.recordings.tables.numbers import loose_numbers
from offnominal.recordings.tables.units import CellUnit, unit_in


@dataclass(eq=False)
class Column:
    at: int
    name: str
    """Empty where the header gives none."""
    title: str
    """What keys and messages call it: `Flow`, `Flow#2` or `column_3`."""
    headings: list[str]
    """The words of this column's cell in each row of the header."""
    unit: str
    kind: Kind
    cells: list[str]
    """In the first rows, without their unit."""
    cell_unit: CellUnit | None = None

    @property
    def key(self) -> str:
        """Its name in a batch."""
        return str(self.at)

    @cached_property
    def sample(self) -> list[str]:
        """The `cells` that are not empty."""
        return [cell for cell in self.cells if cell]

    @cached_property
    def distinct(self) -> int:
        return len(set(self.sample))

    @cached_property
    def numbers(self) -> list[float]:
        return loose_numbers(self.sample)

    @cached_property
    def steps(self) -> list[float]:
        return [after - before for before, after in pairwise(self.numbers)]

    def is_called(self, words: re.Pattern[str]) -> bool:
        return any(words.fullmatch(heading) for heading in self.headings)

    def hints_at(self, hints: re.Pattern[str]) -> bool:
        return bool(hints.search(parts_of(self.name)))

    def rises(self) -> bool:
        """Nearly always, since a long file starts anew for each tag."""
        if self.kind != Kind.NUMBER or len(self.numbers) * 2 <= len(self.sample):
            return False
        return any(self.steps) and sum(step >= 0 for step in self.steps) >= 0.9 * len(self.steps)

    def is_whole(self) -> bool:
        return self.kind == Kind.NUMBER and all(map(float.is_integer, loose_numbers(set(self.sample))))

    def may_label(self) -> bool:
        """Whether it holds words or whole numbers that come again and again."""
        return self.distinct * 2 <= len(self.sample) and (self.kind == Kind.TEXT or self.is_whole())

    def counts_rows(self) -> bool:
        return self.distinct == len(self.sample) > 2 and self.kind == Kind.NUMBER and set(self.steps) == {1}


def columns_under(header: Header) -> list[Column]:
    titles = told_apart([name or f"column_{at + 1}" for at, name in enumerate(header.names)])
    columns = []
    for at, name in enumerate(header.names):
        kind = header.kinds[at]
        cells = [row[at].strip() if at < len(row) else "" for row in header.sample]
        unit = header.units[at].strip("[]()") if header.units else split_unit(name)[1]
        cell_unit = unit_in([cell for cell in cells if cell]) if kind in (Kind.TEXT, Kind.NUMBER) else None
        if cell_unit:
            kind, unit = Kind.NUMBER, cell_unit.unit
            cells = [re.sub(r"(?<=[\d.,])\s?[^\d\s.,]\S*$", "", cell) for cell in cells]
        headings = [words_of(row[at]) for row in header.headings if row[at]]
        columns.append(Column(at, name, titles[at], headings, unit, kind, cells, cell_unit))
    return columns
