"""Which columns hold times, names, values and qualities: wide, long, or time and value in pairs."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise

from offnominal.errors import DataError, suggestion
from offnominal.recordings.notes import Notes, quoted, some
from offnominal.recordings.settings import RecordingSettings
from offnominal.recordings.tables.cells import (
    QUALITY_WORDS,
    SHORT_TIME_WORDS,
    TAG_WORDS,
    TIME_WORDS,
    VALUE_WORDS,
    Kind,
    key_of,
    words_of,
)
from offnominal.recordings.tables.header import Column
from offnominal.recordings.tables.numbers import loose_numbers
from offnominal.recordings.tables.quality import looks_like_quality


@dataclass
class Group:
    """Values that share their times."""

    time: list[Column]
    """None at all; one; or a date, then a time of day, then perhaps milliseconds."""
    values: list[Column]


@dataclass
class Layout:
    groups: list[Group]
    qualities: dict[int, Column] = field(default_factory=dict)
    """By the position of the value."""
    tag: Column | None = None
    """In a long file, the column that says whose value each row holds."""
    unit: Column | None = None
    witness: Column | None = None
    """The same times again as numbers, which can settle whether day or month comes first."""


def find_layout(
    columns: list[Column], wanted: Sequence[str], settings: RecordingSettings, notes: Notes
) -> Layout:
    keys = {key_of(name) for name in wanted}
    nameless = not any(column.name for column in columns)
    columns = [column for column in columns if column.name or column.sample or nameless]
    times = _time_columns(columns, keys, settings, notes)
    taken = {column.at for time in times for column in time}
    rest = [column for column in columns if column.at not in taken]
    layout = _long(times, rest, keys, notes) or _pairs(times, rest)
    if layout is None:
        layout = Layout([Group(_best(times, notes), rest)])
    for group in layout.groups:
        if layout.tag is None:
            _name_values(group, len(layout.groups) > 1)
            layout.qualities |= _take_qualities(group, keys, settings)
    if not any(group.values for group in layout.groups):
        raise DataError("holds times and no values.")
    if layout.groups[0].time and len(layout.groups) == 1:
        named = [c for c in rest if c.kind == Kind.NUMBER and _says(c, TIME_WORDS)]
        layout.witness = named[0] if named else None
    return layout


def _says(column: Column, words: re.Pattern[str]) -> bool:
    return any(words.fullmatch(heading) for heading in column.headings)


def _rises(column: Column) -> bool:
    numbers = loose_numbers(column.sample)
    steps = [after - before for before, after in pairwise(numbers)]
    return (
        len(numbers) * 2 > len(column.sample)
        and sum(s >= 0 for s in steps) >= 0.9 * len(steps)
        and any(steps)
    )


def _time_columns(
    columns: list[Column], keys: set[str], settings: RecordingSettings, notes: Notes
) -> list[list[Column]]:
    chosen = settings.time_column
    if chosen is not None and key_of(chosen) == "none":
        return []
    found = [[column] for column in columns if column.kind in (Kind.DATE, Kind.CLOCK)]
    for date, clock in pairwise(list(found)):
        if date[0].kind == Kind.CLOCK:
            date, clock = clock, date
        bare = all(re.fullmatch(r"[^:]*(00:00:00)?", cell) for cell in date[0].sample)
        if (
            (date[0].kind, clock[0].kind) == (Kind.DATE, Kind.CLOCK)
            and bare
            and len(date) == 1
            and clock in found
        ):
            date.append(clock[0])
            found.remove(clock)
            date += [c for c in columns if words_of(c.name) in ("millitm", "ms", "msec", "milliseconds")][:1]
    if chosen is not None:
        names = [column.name or f"column_{column.at + 1}" for column in columns]
        for name, column in zip(names, columns, strict=True):
            if key_of(name) == key_of(chosen):
                return [time for time in found if column in time] or [[column]]
        raise DataError(
            f"has no column {quoted(chosen)} for recording.time_column. {suggestion(chosen, names)}"
        )
    named = [c for c in columns if _says(c, TIME_WORDS) and c.sample and not any(c in t for t in found)]
    # Under a title such as `Date`, a date that never changes says when the run was made.
    running = [c for c in named if c.kind == Kind.NUMBER and _rises(c)]
    if found and not (running and all(len(t) == 1 and len(set(t[0].sample)) == 1 for t in found)):
        return found
    paired = [c for c in columns if c.kind == Kind.NUMBER and re.search(r"\btime", " ".join(c.headings))]
    if len(paired) > 1 and paired == columns[::2] and all(map(_rises, paired)):
        return [[column] for column in paired]
    named.sort(key=lambda column: (column not in running, key_of(column.name) in keys))
    if named:
        return [[named[0]]]
    for column in (columns[0], columns[-1]):
        if column.kind == Kind.NUMBER and key_of(column.name) not in keys and len(columns) > 1:
            epochs = not column.name and all(
                9e8 < n < 4e9 or 9e11 < n < 4e12 for n in loose_numbers(column.sample)
            )
            if (_says(column, SHORT_TIME_WORDS) or epochs) and _rises(column):
                return [[column]]
    if columns[0].kind == Kind.TEXT and re.search(r"\d:\d\d", columns[0].sample[0]):
        notes.say(f"{quoted(columns[0].sample[0])} in the first column is not a time that can be read.")
    return []


def _best(times: list[list[Column]], notes: Notes) -> list[Column]:
    """Of several ways to tell one row's time, the one that leaves least in doubt."""

    def merit(time: list[Column]) -> tuple[bool, ...]:
        first = time[0]
        zoned = "utc" in words_of(first.name) or re.search(
            r":\d\d.*(Z|[-+]\d\d:?\d\d)$", "".join(first.sample[:1])
        )
        most = max(len(set(column.sample)) for other in times for column in other)
        return max(len(set(c.sample)) for c in time) * 2 > most, first.kind == Kind.DATE, bool(zoned)

    best = max(times, key=merit, default=[])
    if others := [time[0].name or f"column_{time[0].at + 1}" for time in times if time is not best]:
        notes.say(f"Left out the other times, {some(others)}. To use one, set recording.time_column.")
    return best


def _long(times: list[list[Column]], rest: list[Column], keys: set[str], notes: Notes) -> Layout | None:
    qualities = [c for c in rest if _says(c, QUALITY_WORDS) or (not c.name and looks_like_quality(c, False))]
    others = [c for c in rest if c not in qualities]
    valued = [c for c in others if _says(c, VALUE_WORDS)]
    numbers = valued or [c for c in others if c.kind == Kind.NUMBER and not _says(c, TIME_WORDS)]
    texts = [c for c in others if c.kind == Kind.TEXT and c not in valued]
    if len(numbers) != 1:
        return None
    value = numbers[0]
    tags = [c for c in texts if keys & set(map(key_of, c.sample))]
    labelled = [c for c in others if _says(c, TAG_WORDS) and c is not value]
    tags += sorted(labelled, key=lambda c: (c.kind != Kind.TEXT, -len(set(c.sample))))
    if not tags and times:
        moments = len(set(times[0][-1 if len(times[0]) < 3 else 1].sample))
        shared = moments * 1.5 <= len(times[0][0].sample)
        tags = [
            c for c in texts if (shared and len(set(c.sample)) > 1) or (valued and not keys) or not c.name
        ]
    if not tags or (key_of(value.name) in keys and len(set(tags[0].sample)) == 1):
        return None
    if not times:
        raise DataError(
            "has a row for each value, and no times. Name their column with recording.time_column."
        )
    layout = Layout([Group(_best(times, notes), [value])], tag=tags[0])
    if qualities:
        layout.qualities[value.at] = min(qualities, key=lambda c: "status" in words_of(c.name))
    layout.unit = next((c for c in others if re.fullmatch("(eng )?units?|eu|uom", words_of(c.name))), None)
    known = [value, layout.tag, layout.unit, *layout.qualities.values()]
    if unused := [c.name for c in rest if c not in known and c.name]:
        notes.say(f"Left out the columns {some(unused)}.")
    return layout


def _pairs(times: list[list[Column]], rest: list[Column]) -> Layout | None:
    if len(times) < 2 or not rest:
        return None
    edges = [time[0].at for time in times]
    ahead = rest[0].at < edges[0] and rest[-1].at < edges[-1]
    spans = pairwise([-1, *edges] if ahead else [*edges, rest[-1].at + 1])
    groups = [Group(t, [c for c in rest if a < c.at < b]) for t, (a, b) in zip(times, spans, strict=True)]
    sizes = {len(group.values) for group in groups}
    # A batch's start time among the signals of a wide file repeats; a pair's times don't.
    moving = all(len(set(t[-1].sample)) * 2 >= len(t[-1].sample) for t in times)
    return Layout(groups) if 0 not in sizes and moving else None


def _name_values(group: Group, paired: bool) -> None:
    counts = Counter(key_of(column.name) for column in group.values)
    for column in group.values:
        generic = not column.name or VALUE_WORDS.fullmatch(words_of(column.name))
        owner = group.time[0].name if group.time else ""
        owner = re.sub(r"(?i)[ _.]*(date ?)?time( ?stamp)?$", "", owner)
        if (
            paired
            and generic
            and owner
            and counts[key_of(column.name)] == 1
            and not _says(column, QUALITY_WORDS)
        ):
            column.name = owner
    for column in group.values:
        column.name = column.name or f"column_{column.at + 1}"


def _take_qualities(group: Group, keys: set[str], settings: RecordingSettings) -> dict[int, Column]:
    """Moves the quality columns out of the values. `Status` or `Quality` may also be a signal."""
    stems = {re.sub(r" (value ?y?|val|pv|cv)$", "", words_of(c.name)): c for c in reversed(group.values)}
    stems |= {words_of(column.name): column for column in group.values}
    owners: dict[int, Column] = {}
    bare = []
    for before, column in zip([None, *group.values], group.values, strict=False):
        words = words_of(column.name).split()
        if key_of(column.name) in keys and column.kind == Kind.NUMBER:
            continue
        named = settings.good_quality is not None or any(
            re.search("qual|validity", h) for h in column.headings
        )
        cuts = [(words[:i], words[i:]) for i in range(1, len(words))]
        cuts += [(stem, ending) for ending, stem in cuts]
        stem = next(
            (s for s, e in cuts if QUALITY_WORDS.fullmatch(" ".join(e)) and " ".join(s) in stems), None
        )
        if stem and looks_like_quality(column, named):
            owners[stems[" ".join(stem)].at] = column
        elif _says(column, QUALITY_WORDS) or re.fullmatch(r"(quality|status) \d+", " ".join(words)):
            alone = len(group.values) == 2 or sum(c.headings == column.headings for c in group.values) > 1
            if looks_like_quality(column, named and (alone or settings.good_quality is not None)):
                bare.append((before, column))
    taken = {column.at for column in (*owners.values(), *(column for _, column in bare))}
    group.values = [column for column in group.values if column.at not in taken]
    for before, column in bare:
        if len(bare) > 1 and before is not None:
            owners[before.at] = column
        else:
            owners = {value.at: column for value in group.values} | owners
    return owners
