"""Text in which one signal's rows follow another's, under a line with its name. It is shown as long."""

import re
from collections.abc import Iterator, Sequence
from itertools import islice

import polars as pl

from offnominal.errors import DataError
from offnominal.recordings.notes import LINE, Notes, quoted
from offnominal.recordings.tables.cells import Kind, kind_of, words_of
from offnominal.recordings.tables.delimited import HEAD_ROWS, DelimitedText
from offnominal.recordings.tables.headings import TIME_HINTS, parts_of
from offnominal.recordings.tables.numbers import loose_numbers

_LABEL = re.compile(r"(?P<number>\d+ )?((variable|tag|signal|channel|point)( ?name)?|name)")
_BATCH_ROWS = 100_000


def _filled(row: list[str]) -> list[str]:
    return [cell.strip() for cell in row if cell.strip()]


def _title(cells: list[str]) -> tuple[re.Match[str], str] | None:
    """The label and the name of a line such as `Tag: FI100` or `0.Variable; flow`."""
    if len(cells) == 1:
        cells = _filled(re.split("[:=]", cells[0], maxsplit=1))
    if len(cells) == 2 and (label := _LABEL.fullmatch(words_of(cells[0]))):
        return label, cells[1]
    return None


def _is_data(cells: list[str]) -> bool:
    return bool(cells) and kind_of(cells[0]) not in (Kind.TEXT, Kind.EMPTY)


def has_sections(head: list[list[str]]) -> bool:
    """Whether rows of a time and a value stand under a numbered name, or begin anew under a second name."""
    name = owner = last_time = ""
    numbered = False
    for cells in map(_filled, head):
        if title := _title(cells):
            label, name = title
            numbered = bool(label["number"])
        elif _is_data(cells):
            if not name or len(cells) > 3 or (len(cells) == 3 and kind_of(cells[2]) != Kind.TEXT):
                return False
            if numbered or (owner and owner != name and _goes_back(last_time, cells[0])):
                return True
            owner, last_time = name, cells[0]
    return False


def _goes_back(before: str, after: str) -> bool:
    numbers = loose_numbers([before, after])
    return numbers[1] <= numbers[0] if len(numbers) == 2 else after <= before


class Sections:
    member = ""
    named = True
    exact = False

    def __init__(self, text: DelimitedText, notes: Notes) -> None:
        self._text, self._notes = text, notes
        self.description, self.separator = text.description, text.separator
        self.share_read = 0.0
        self.clock_steps: dict[int, float] = {}
        self._time_heading = ""
        with notes.paused():
            first = list(islice(self._rows(), HEAD_ROWS))
        if not first:
            raise DataError("has no rows under a line such as `Tag: FI100`. Correct recording.layout.")
        self.head = [["Tag", self._time_heading or "X", "Value", "Quality"], *(row for _, row in first)]
        self.lines = [0, *(line for line, _ in first)]

    def _rows(self) -> Iterator[tuple[int, list[str]]]:
        name = ""
        for line, row in self._text.rows():
            cells = _filled(row)
            if name and _is_data(cells):
                if len(cells) > 3:
                    raise DataError(
                        f"line {line}: has more than a time, a value and a quality. Correct recording.layout."
                    )
                # An empty value keeps its place, so that its quality is not taken for it.
                start = next(at for at, cell in enumerate(row) if cell.strip())
                time, value, quality = [*row[start:], "", ""][:3]
                yield line, [name, time.strip(), value.strip(), quality.strip()]
            elif title := _title(cells):
                name = title[1]
            elif len(cells) > 1 and TIME_HINTS.search(parts_of(cells[0])) and kind_of(cells[1]) == Kind.TEXT:
                self._time_heading = self._time_heading or cells[0]
            elif cells:
                example = f"line {line}: {quoted(' '.join(cells))}"
                self._notes.count("Left out {} around the signals' rows", "line", 1, example)

    def batches(self, start: int, width: int, used: Sequence[int]) -> Iterator[pl.DataFrame]:
        rows = self._rows()
        while batch := list(islice(rows, _BATCH_ROWS)):
            self.share_read = self._text.share_read
            columns = [pl.Series(str(at), [row[at] or None for _, row in batch], pl.String) for at in used]
            yield pl.DataFrame([*columns, pl.Series(LINE, [line for line, _ in batch])])
