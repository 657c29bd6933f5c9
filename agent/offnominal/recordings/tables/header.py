"""Finds where the data begin, and which of the rows above them holds the names and which the units."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from offnominal.errors import DataError
from offnominal.recordings.notes import Notes, counted, quoted
from offnominal.recordings.tables.cells import (
    QUALITY_WORDS,
    TAG_WORDS,
    TIME_WORDS,
    VALUE_WORDS,
    Kind,
    is_unit,
    key_of,
    kind_of,
    split_unit,
    tidy,
    unit_in,
    words_of,
)
from offnominal.recordings.tables.sources import Source

_TIMES = (Kind.DATE, Kind.CLOCK)


@dataclass
class Column:
    at: int
    name: str
    """Empty where the header gives none."""
    headings: list[str]
    """The words of this column's cell in each row of the header."""
    unit: str
    kind: Kind
    sample: list[str]
    """The cells of the first rows that are not empty."""
    suffix: str = ""
    """The unit, where it is written in each cell."""


def find_columns(source: Source, wanted: Sequence[str], notes: Notes) -> tuple[int, list[Column]]:
    """The first row of data, and the columns."""
    head = source.head
    kinds = [[kind_of(cell) for cell in row] for row in head]
    plain = [[] if row and row[0].startswith("# ") else kinds[i] for i, row in enumerate(head)]
    start = 1 if source.named or source.exact else _first_data_row(plain)
    rows = [i for i in range(start, len(head)) if set(kinds[i]) - {Kind.TEXT, Kind.EMPTY}]
    if not rows:
        first = next((" ".join(row) for row in head if any(row)), "")
        raise DataError(f"holds no rows of numbers. It begins {quoted(first)}.")
    lengths = Counter(len(head[i]) for i in rows)
    usual = max(length for length, count in lengths.items() if count * 10 >= lengths.most_common(1)[0][1] * 3)
    filled = max(_filled(head[i][:usual]) for i in rows)
    profile = _profile([kinds[i] for i in rows], usual)
    above = [_uncommented([tidy(cell) for cell in row], source.separator) for row in head[:start]]
    # Spaces also part the words of a title, so there only a row of the table's own length can be its header.
    rivals = [row if source.separator != " " or len(row) == filled else [] for row in above]
    chosen = 0 if source.named or source.exact else _names_row(rivals, profile, wanted)
    names = [] if chosen is None else above[chosen]
    if names and filled > len(names):
        raise DataError(
            f"line {rows[0] + 1}: the rows have {filled} cells, and the header above them has {len(names)}. "
            "If commas mark both decimals and columns, export with semicolons."
        )
    if sum(kind_of(name) in _TIMES for name in names) > max(2, len(names) / 2) and not set(_TIMES) & set(
        profile
    ):
        raise DataError("has its times across the top. Transpose it, so that each time has a row.")
    width = max(filled, _filled(names))
    if not names:
        notes.say(f"There is no header, so the columns are called column_1 to column_{width}.")
    header = [(i, row + [""] * (width - len(row))) for i, row in enumerate(above) if names and any(row)]
    header = [
        (i, row)
        for i, row in header
        if i == chosen or (len(above[i]) >= filled and _is_near(i, chosen, above))
    ]
    units = next((i for i, row in header if i != chosen and _is_units_row(row)), None)
    if others := [i for i, row in enumerate(above) if any(row) and i not in (chosen, units)]:
        first = " ".join(filter(None, above[others[0]]))
        notes.say(
            f"Left out {counted(len(others), 'line')} above the data (line {others[0] + 1}: {quoted(first)})."
        )
    profile += [Kind.EMPTY] * width
    columns = []
    for at in range(width):
        name = names[at] if at < len(names) else ""
        unit = dict(header)[units][at].strip("[]()") if units is not None else split_unit(name)[1]
        sample = [head[i][at].strip() for i in rows if at < len(head[i]) and head[i][at].strip()]
        headings = [words_of(row[at]) for _, row in header if row[at]]
        if suffix := unit_in(sample) if profile[at] in (Kind.TEXT, Kind.NUMBER) else "":
            profile[at], sample = Kind.NUMBER, [cell.removesuffix(suffix).strip() for cell in sample]
        columns.append(Column(at, name, headings, suffix or unit, profile[at], sample, suffix))
    return start, columns


def _uncommented(row: list[str], separator: str) -> list[str]:
    """NumPy and gnuplot write the header as a comment."""
    if separator == " " and row[:1] == ["#"]:
        return row[1:]
    return [cell.removeprefix("# ") for cell in row[:1]] + row[1:]


def _filled(row: list[str]) -> int:
    return max((at + 1 for at, cell in enumerate(row) if cell.strip()), default=0)


def _is_near(row: int, names: int | None, above: list[list[str]]) -> bool:
    """Below the names, or directly above them."""
    return names is not None and all(any(between) for between in above[row:names]) and row >= names - 2


def _profile(rows: list[list[Kind]], width: int) -> list[Kind]:
    """What each column holds. Text among numbers is how historians spell a bad value."""
    profile = []
    for at in range(width):
        counts = Counter(row[at] for row in rows if at < len(row) and row[at] != Kind.EMPTY)
        times = [kind for kind in _TIMES if counts[kind] and counts[kind] * 3 >= counts.total()]
        other = Kind.NUMBER if counts[Kind.NUMBER] else Kind.TEXT if counts else Kind.EMPTY
        profile.append(times[0] if times else other)
    return profile


def _first_data_row(kinds: list[list[Kind]]) -> int:
    body = [row for row in kinds if set(row) - {Kind.TEXT, Kind.EMPTY}]
    body = body[len(body) // 2 :]
    profile = _profile(body, max(map(len, body), default=0))
    numbers = [at for at, kind in enumerate(profile) if kind == Kind.NUMBER]
    times = [at for at, kind in enumerate(profile) if kind in _TIMES]

    def has(row: list[Kind], places: list[int]) -> int:
        return sum(at < len(row) and row[at] == profile[at] for at in places)

    def keyed(row: list[Kind]) -> bool:
        # A line such as `Exported, 12/03/2025` has its date in another place, or has too few cells.
        if times:
            return has(row, times) > 0 and all(row[at] != Kind.TEXT for at in times if at < len(row))
        return has(row, numbers[:1]) > 0 or (has(row, numbers) > 0 and row[numbers[0]] == Kind.EMPTY)

    filled = [i for i, row in enumerate(kinds) if set(row) - {Kind.EMPTY}]
    for place, i in enumerate(filled):
        following = [keyed(kinds[j]) for j in filled[place + 1 : place + 4]]
        full = has(kinds[i], numbers) * 2 >= len(numbers) or (times and has(kinds[i], numbers))
        if keyed(kinds[i]) and (full or all(following)) and (all(following[:1]) or place == len(filled) - 2):
            while place and keyed(kinds[filled[place - 1]]):
                place -= 1
            return filled[place]
    return next((i for i in filled if keyed(kinds[i])), len(kinds))


def _is_units_row(row: list[str]) -> bool:
    cells = [cell for cell in row if cell]
    labelled = words_of(row[0]) in ("unit", "units", "eu", "eng units", "engineering units", "uom", "einheit")
    return labelled or sum(map(is_unit, cells)) * 2 >= max(len(cells), 1)


def _names_row(above: list[list[str]], profile: list[Kind], wanted: Sequence[str]) -> int | None:
    """The row with the wanted names; else the one that best tells the columns apart."""
    keys = {key_of(name) for name in wanted}
    places = [at for at, kind in enumerate(profile) if kind not in (*_TIMES, Kind.EMPTY)]
    if sum(kind in _TIMES for kind in profile) > 1:
        # The name of a pair may stand above its time.
        places += [at for at in range(len(profile) - 1) if profile[at] in _TIMES and at + 1 in places]
    scores = {}
    for i, row in enumerate(above):
        cells = [cell for cell in row if cell]
        words = [words_of(cell) for cell in cells]
        timed = any(TIME_WORDS.fullmatch(word) for word in words)
        if not cells or (len(cells) == 1 and len(profile) > 2 and not timed and len(row) < len(profile)):
            continue
        if len(row) * 2 <= len(profile) and not timed:
            continue
        long = any(map(TAG_WORDS.fullmatch, words)) and any(map(VALUE_WORDS.fullmatch, words))
        own = {
            cell
            for cell in (row[at] for at in places if at < len(row))
            if cell and kind_of(cell) not in _TIMES and (i == len(above) - 1 or kind_of(cell) != Kind.NUMBER)
        }
        # `Time, Value, Time, Value` says what the columns are, and the row above it says whose.
        if len(set(words)) < len(words):
            own = {c for c in own if not any(w.fullmatch(words_of(c)) for w in (VALUE_WORDS, QUALITY_WORDS))}
            own = {c for c in own if not TIME_WORDS.fullmatch(words_of(c))}
        adjoins = all(any(below) for below in above[i:])
        found = len(keys & {key_of(cell) for cell in cells})
        scores[i] = (
            found,
            long,
            len(own) or len(cells) / (len(row) + 1),
            timed,
            not _is_units_row(row),
            adjoins,
            -i,
        )
    return max(scores, key=scores.__getitem__, default=None)
