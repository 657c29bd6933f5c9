"""`--watch` and `--given`: which columns a starter's `expected` block takes, and as what."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from offnominal.blocks.expected.settings import MOST_GIVEN, MOST_WATCHED
from offnominal.errors import DataError, UserError, suggestion
from offnominal.recordings.notes import quoted

_DIRECTIONS = {"+": "up", "-": "down", "−": "down"}
_UNUSABLE = ("holds no good number", "is constant")


@dataclass(frozen=True)
class Watch:
    matters: float | None = None
    direction: str | None = None


@dataclass(frozen=True)
class Roles:
    """By column."""

    watched: Mapping[str, Watch]
    given: Sequence[str]


def _find(word: str, names: Mapping[str, str]) -> str | None:
    """The column with this heading or this tag name, in any case if that is clear."""
    if word in names:
        return word
    for spelling in (str, str.casefold):
        found = [column for column, tag in names.items() if spelling(word) in map(spelling, (column, tag))]
        if len(found) == 1:
            return found[0]
    return None


def _column(flag: str, word: str, names: Mapping[str, str]) -> str:
    column = _find(word.strip(), names)
    if column is None:
        raise UserError(
            f"{flag}: {quoted(word)} is not a column. {suggestion(word, names.values())}".rstrip()
        )
    return column


def _watch(text: str, names: Mapping[str, str]) -> tuple[str, Watch]:
    word, equals, size = (part.strip() for part in text.rpartition("="))
    if not equals or _find(text, names):
        return _column("--watch", text, names), Watch()
    try:
        matters = abs(float(size.replace("−", "-")))
    except ValueError:
        matters = math.nan
    if not 0 < matters < math.inf:
        raise UserError(
            f"--watch {text}: expected the smallest deviation that matters, as a number in its unit, "
            f"such as {word}=8. With + or - before it, only that direction is watched."
        )
    return _column("--watch", word, names), Watch(matters, _DIRECTIONS.get(size[0]))


def _given(texts: Sequence[str], names: Mapping[str, str]) -> list[str]:
    columns = []
    for text in texts:
        words = [text] if _find(text, names) else text.split(",")
        columns += [_column("--given", word, names) for word in words]
    return list(dict.fromkeys(columns))


def roles_of(
    watch: Sequence[str], given: Sequence[str], names: Mapping[str, str], objections: Mapping[str, str]
) -> Roles:
    """`names` has each column's tag, and `objections` the reason to leave it out unless it is asked for."""
    watched: dict[str, Watch] = {}
    for text in watch:
        column, entry = _watch(text, names)
        if column in watched:
            raise UserError(f"--watch: {quoted(column)} is named twice.")
        if objections[column] == _UNUSABLE[0]:
            raise DataError(f"--watch: {quoted(column)} {objections[column]}.")
        watched[column] = entry
    conditions = _given(given, names)
    for column in conditions:
        if column in watched:
            raise UserError(f"{quoted(column)} is in both --watch and --given. It can be only one of them.")
        if objections[column] in _UNUSABLE:
            raise DataError(f"--given: {quoted(column)} {objections[column]}, so it can explain nothing.")
    if not conditions:
        conditions = [column for column, reason in objections.items() if not reason and column not in watched]
    if not conditions:
        raise DataError(
            "No column is left to give the conditions. Export the load too, or name it in --given."
        )
    if len(conditions) > MOST_GIVEN:
        raise UserError(
            f"{len(conditions):,} columns would be given, and a block takes {MOST_GIVEN}. Name the few that "
            "drive the watched ones, such as load and weather, in --given."
        )
    if len(watched) > MOST_WATCHED:
        raise UserError(f"--watch: a block takes {MOST_WATCHED} signals. Start with one piece of plant.")
    return Roles(watched, conditions)
