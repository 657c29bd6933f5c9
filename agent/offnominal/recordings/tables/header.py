"""Finds where the data begin, and which of the rows above them holds the names and which the units."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from itertools import pairwise
from typing import NamedTuple

from offnominal.errors import DataError
from offnominal.recordings.notes import Notes, counted, quoted
from offnominal.recordings.settings import RecordingSettings
from offnominal.recordings.tables.body import first_like_the_body, has_data, profile_of
from offnominal.recordings.tables.cells import TIME_KINDS, Kind, key_of, kind_of, tidy, words_of
from offnominal.recordings.tables.headings import (
    NAMES_LABEL,
    QUALITY_WORDS,
    TAG_WORDS,
    TIME_WORDS,
    UNITS_LABEL,
    VALUE_WORDS,
)
from offnominal.recordings.tables.sources import Source
from offnominal.recordings.tables.units import is_unit

Row = list[str]


@dataclass
class Header:
    """Rows are counted as in the source's `head`. Names, units, kinds and headings are of one width."""

    start: int
    """The first row of data."""
    names_rows: list[int]
    units_row: int | None
    names: Row
    units: Row | None
    headings: list[Row]
    """The rows around the names that have a cell for each column."""
    above: list[Row]
    """All rows before the data."""
    kinds: list[Kind]
    sample: list[Row]
    """The first rows of data."""


def find_header(source: Source, wanted: Sequence[str], settings: RecordingSettings, notes: Notes) -> Header:
    head = source.head
    kind = cache(kind_of)
    kinds = [list(map(kind, row)) for row in head]
    start = _data_row(source, kinds, settings)
    rows = [i for i in range(start, len(head)) if has_data(kinds[i])]
    if not rows:
        raise _no_data(head)
    lengths = Counter(len(head[i]) for i in rows)
    usual = max(length for length, count in lengths.items() if count * 10 >= max(lengths.values()) * 3)
    filled = max(_filled(head[i][:usual]) for i in rows)
    profile = profile_of([kinds[i] for i in rows], usual)
    above = [_uncommented([tidy(cell) for cell in row], source.separator) for row in head[:start]]

    if source.named or source.exact:
        names_rows = [0]
    elif settings.header_row is not None:
        names_rows = _rows_at(source, settings.header_row, "header_row")
    else:
        # Spaces also part the words of a title, so there only a row of the table's length can be its header.
        rivals = [row if source.separator != " " or len(row) == filled else [] for row in above]
        # A long file may list its tags above the table, and that line is no header.
        texts = [at for at, kind in enumerate(profile) if kind == Kind.TEXT]
        tags = {head[i][at] for i in rows for at in texts if at < len(head[i])}
        names_rows = _names_rows(rivals, profile, set(map(key_of, wanted)) - set(map(key_of, tags)))
    names = _joined([above[i] for i in names_rows])
    _check_names(names, filled, profile, source.lines[rows[0]])
    width = max(filled, _filled(names))
    if not names:
        notes.say(f"There is no header, so the columns are called column_1 to column_{width}.")

    near = _near_rows(above, names_rows, filled)
    if settings.units_row is not None and not source.named:
        units_row = next(iter(_rows_at(source, settings.units_row, "units_row")), None)
    else:
        units_row = _units_row(above, names_rows, near, filled)
    if others := [i for i, row in enumerate(above) if any(row) and i not in (*names_rows, units_row)]:
        first = f"line {source.lines[others[0]]}: {quoted(' '.join(filter(None, above[others[0]])))}"
        notes.say(f"Left out {counted(len(others), 'line')} above the data ({first}).")
    return Header(
        start=start,
        names_rows=names_rows,
        units_row=units_row,
        names=_padded(names, width),
        units=None if units_row is None else _padded(above[units_row], width),
        headings=[_padded(above[i], width) for i in near],
        above=above,
        kinds=[profile[at] if at < len(profile) else Kind.EMPTY for at in range(width)],
        sample=[head[i] for i in rows],
    )


def _filled(row: Row) -> int:
    """The length without the empty cells at its end."""
    length = len(row)
    while length and not row[length - 1].strip():
        length -= 1
    return length


def _padded(row: Row, width: int) -> Row:
    return [row[at] if at < len(row) else "" for at in range(width)]


def _joined(rows: list[Row]) -> Row:
    width = max(map(len, rows), default=0)
    return [" ".join(filter(None, cells)) for cells in zip(*(_padded(r, width) for r in rows), strict=True)]


def _uncommented(row: Row, separator: str) -> Row:
    """NumPy and gnuplot write the header as a comment."""
    if separator == " " and row[:1] == ["#"]:
        return row[1:]
    return [cell.removeprefix("# ") for cell in row[:1]] + row[1:]


def _rows_at(source: Source, lines: list[int], key: str) -> list[int]:
    for line in lines:
        if line not in source.lines[: len(source.head)] or not any(source.head[source.lines.index(line)]):
            raise DataError(f"has no row on line {line}, among its first rows, for recording.{key}.")
    return [source.lines.index(line) for line in lines]


def _no_data(head: list[Row]) -> DataError:
    lines = [" ".join(row) for row in head if any(row)] or [""]
    if len(lines) > 2 and all(any(map(str.isdigit, line)) for line in lines[len(lines) // 2 :]):
        return DataError(
            f"has no cell that can be read as a number or a time, in rows such as {quoted(lines[-1])}. "
            "If they were cut in the wrong places, set recording.separator."
        )
    return DataError(f"holds no rows of numbers. It begins {quoted(lines[0])}.")


def _check_names(names: Row, filled: int, profile: list[Kind], line: int) -> None:
    if names and filled > len(names):
        raise DataError(
            f"line {line}: the rows have {filled} cells, and the header above them has {len(names)}. "
            "If that is not their header, set recording.header_row to its line or to none. "
            "If commas mark both decimals and columns, export with semicolons."
        )
    times = sum(kind_of(name) in TIME_KINDS for name in names)
    if times > max(2, len(names) / 2) and not set(TIME_KINDS) & set(profile):
        raise DataError("has its times across the top. Transpose it, so that each time has a row.")


def _data_row(source: Source, kinds: list[list[Kind]], settings: RecordingSettings) -> int:
    if source.named or source.exact:
        return 1
    if settings.data_row:
        return _rows_at(source, [settings.data_row], "data_row")[0]
    given = _rows_at(source, settings.header_row or [], "header_row")
    given += _rows_at(source, settings.units_row or [], "units_row")
    last_given = max(given, default=-1)
    candidates = []
    for i, row in enumerate(source.head):
        is_comment = bool(row) and row[0].startswith("# ")
        candidates.append([] if is_comment or i <= last_given else kinds[i])
    return first_like_the_body(candidates)


def _near_rows(above: list[Row], names_rows: list[int], filled: int) -> list[int]:
    """The names, and the full rows below them or directly above them."""
    near = set(names_rows)
    for i, row in enumerate(above):
        if names_rows and any(row) and len(row) >= filled:
            unbroken = all(any(between) for between in above[i : names_rows[0]])
            if unbroken and i >= names_rows[0] - 2:
                near.add(i)
    return sorted(near)


def _is_units_row(row: Row) -> bool:
    cells = [cell for cell in row if cell]
    return bool(UNITS_LABEL.fullmatch(words_of(row[0]))) or sum(map(is_unit, cells)) * 2 >= max(len(cells), 1)


def _units_row(above: list[Row], names_rows: list[int], near: list[int], filled: int) -> int | None:
    found = [i for i in near if _is_units_row(above[i])]
    if names_rows and filled > 2:
        found += [
            i for i, r in enumerate(above) if len(r) >= filled and UNITS_LABEL.fullmatch(words_of(r[0]))
        ]
    return next((i for i in found if i not in names_rows), None)


class _Merit(NamedTuple):
    """Of a row as the row of names. The earlier reason outranks the later."""

    wanted_names: int
    heads_long_table: bool
    labelled_as_names: bool
    names_of_its_own: float
    names_the_time: bool
    not_units: bool
    adjoins_the_data: bool


def _names_rows(above: list[Row], profile: list[Kind], keys: set[str]) -> list[int]:
    """The row with the wanted names; else the one that best tells the columns apart."""
    places = [at for at, kind in enumerate(profile) if kind not in (*TIME_KINDS, Kind.EMPTY)]
    if sum(kind in TIME_KINDS for kind in profile) > 1:
        # The name of a pair may stand above its time.
        places += [at for at in range(len(profile) - 1) if profile[at] in TIME_KINDS and at + 1 in places]
    merits = {i: _merit(above, i, places, keys) for i in range(len(above)) if _may_name(above, i, profile)}
    if not merits:
        return []
    if any(merit.names_the_time and merit.names_of_its_own >= len(places) for merit in merits.values()):
        merits = {i: merit._replace(labelled_as_names=False) for i, merit in merits.items()}
    best = max(merits, key=merits.__getitem__)
    names = [_padded(above[best], len(profile))[at] for at in places]
    if merits[best].labelled_as_names and len(set(names)) < len(names) and not any("#" in k for k in keys):
        # A recorder gives each tag several columns, and a later row says which is its minimum or maximum.
        for i in merits:
            joined = _padded(_joined([above[best], above[i]]), len(profile))
            if i > best and not _is_units_row(above[i]) and len({joined[at] for at in places}) == len(places):
                return [best, i]
    return [best]


def _may_name(above: list[Row], i: int, profile: list[Kind]) -> bool:
    row, width = above[i], len(profile)
    cells = [cell for cell in row if cell]
    if any(TIME_WORDS.fullmatch(words_of(cell)) for cell in cells):
        return True
    if not cells or len(row) * 2 <= width or (len(cells) == 1 and width > 2 and len(row) < width):
        return False
    overlong = _filled(row) > width + 1
    return not (overlong and any(_filled(r) == width and not _is_units_row(r) for r in above[i + 1 :]))


def _merit(above: list[Row], i: int, places: list[int], keys: set[str]) -> _Merit:
    row = above[i]
    cells = [cell for cell in row if cell]
    words = [words_of(cell) for cell in cells]
    last = i == len(above) - 1
    placed = {row[at] for at in places if at < len(row) and row[at]}
    own = {c for c in placed if kind_of(c) not in TIME_KINDS and (last or kind_of(c) != Kind.NUMBER)}
    repeats = len(set(words)) < len(words)
    if repeats:
        # `Time, Value, Time, Value` says what the columns are, and the row above it says whose.
        generic = (VALUE_WORDS, QUALITY_WORDS, TIME_WORDS)
        own = {cell for cell in own if not any(pattern.fullmatch(words_of(cell)) for pattern in generic)}
    long = any(map(TAG_WORDS.fullmatch, words)) and any(map(VALUE_WORDS.fullmatch, words))
    labelled = bool(NAMES_LABEL.fullmatch(words_of(row[0]))) and len(placed) > 1
    return _Merit(
        heads_long_table=long and not repeats and len(row) > max(places, default=0),
        wanted_names=len(keys & set(map(key_of, placed))),
        labelled_as_names=labelled and _filled(row) > max(places),
        names_of_its_own=len(own) or len(cells) / (len(row) + 1),
        names_the_time=any(map(TIME_WORDS.fullmatch, words)),
        not_units=not _is_units_row(row),
        adjoins_the_data=not any(not any(gap) and any(below) for gap, below in pairwise(above[i:])),
    )
