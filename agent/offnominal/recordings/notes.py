"""What the reader understood and left out, kept for the user."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import polars as pl

from offnominal.errors import DataError
from offnominal.settings.base import show

Done = Callable[[float], None]
"""Is told, now and then, what share of a long job is done."""

LINE = "line"
"""The column of every batch that holds each row's line in the file."""


class MixedRows(DataError):
    """A refusal that a column of machines, if the file has one, would explain."""


class MissingColumn(DataError):
    """The file lacks a column that was asked for."""


def quoted(cell: object) -> str:
    """A cell or a name, short enough for a message and harmless to a terminal."""
    return show("".join(c if c.isprintable() else " " for c in str(cell)[:80]))


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def some(names: list[str], most: int = 5) -> str:
    rest = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(map(quoted, names[:most])) + rest


def first_of(lines: pl.Series, cells: pl.Series, chosen: pl.Series) -> str:
    """`line 7: "Bad Input"`, for the first chosen row."""
    return f"line {lines.filter(chosen)[0]}: {quoted(cells.filter(chosen)[0] or '')}"


@dataclass
class Tally:
    number: int = 0
    example: str = ""

    def add(self, number: int, example: str) -> None:
        self.number, self.example = self.number + number, self.example or example


class Notes:
    def __init__(self) -> None:
        self._said: dict[str, None] = {}
        self._counts: dict[tuple[str, str], tuple[int, str]] = {}

    def clear(self) -> None:
        self._said.clear()
        self._counts.clear()

    def say(self, sentence: str) -> None:
        self._said[sentence] = None

    def count(self, sentence: str, noun: str, number: int, example: str = "") -> None:
        """Adds to a count, which takes the place of `{}` in the sentence. The first example is kept."""
        if number:
            before, first = self._counts.get((sentence, noun), (0, example))
            self._counts[sentence, noun] = before + number, first

    @contextmanager
    def paused(self) -> Iterator[None]:
        """Forgets what is counted inside."""
        before = dict(self._counts)
        try:
            yield
        finally:
            self._counts = before

    def sentences(self) -> list[str]:
        counts = [
            sentence.replace("{}", counted(number, noun), 1) + (f" ({example})." if example else ".")
            for (sentence, noun), (number, example) in self._counts.items()
        ]
        return [*self._said, *counts]
