"""A long file, with a row for each value: its tag, value, quality and unit, and the columns beside them."""

import re

from offnominal.errors import DataError
from offnominal.recordings.describing.clocks import best_time, moments_in
from offnominal.recordings.describing.description import Group, Layout, Signal, Time
from offnominal.recordings.describing.given import Given
from offnominal.recordings.tables.cells import TIME_KINDS, Kind, key_of, words_of
from offnominal.recordings.tables.columns import Column
from offnominal.recordings.tables.headings import (
    QUALITY_HINTS,
    QUALITY_WORDS,
    REMARK_HINTS,
    SURE_QUALITY_HINTS,
    TAG_WORDS,
    TIME_HINTS,
    TIME_WORDS,
    TYPED_VALUE_WORDS,
    UNITS_LABEL,
    VALUE_HINTS,
    VALUE_WORDS,
)
from offnominal.recordings.tables.quality import (
    holds_qualities,
    is_flag,
    looks_like_quality,
    marks_bad,
    plain_entry,
)

_MOST_CODES = 12
"""A column with more different entries than this is no flag."""


def find_long(times: list[Time], rest: list[Column], given: Given) -> Layout | None:
    settings = given.settings
    insisted = settings.layout in ("long", "sections") or bool(given.tags)
    if settings.layout is not None and not insisted:
        return None
    free = [column for column in rest if given.is_open(column)]
    like_qualities = [column for column in free if _is_quality(column)]
    others = [column for column in free if column not in like_qualities]
    values = given.values or _values(others)
    if len(values) > 1 and not insisted and given.values:
        return None
    tag = next(iter(given.tags), None) or _tag(times, others, values, given)
    if insisted and not values:
        raise DataError("has no one column of values for a long file. Name it with recording.value_columns.")
    if insisted and not tag:
        raise DataError("has no column of tags for a long file. Name it with recording.tag_column.")
    if not tag or not values:
        return None
    if not times:
        raise DataError(
            "has a row for each value, and no times. Name their column with recording.time_column."
        )

    signal = Signal("", values[0], spares=values[1:])
    others = [column for column in others if column is not tag and column not in values]
    layout = Layout("long", [Group(best_time(times, [tag, *others], given), [signal])], tag=tag)
    units = given.units or [column for column in others if UNITS_LABEL.fullmatch(words_of(column.name))]
    layout.unit = next((column for column in units if column.kind != Kind.NUMBER or given.units), None)
    beside = [
        column for column in others if column is not layout.unit and column not in layout.groups[0].time
    ]
    signal.qualities = _qualities(like_qualities, beside, given)
    judged = settings.quality_columns is not None or not all(map(marks_bad, signal.qualities))
    for column in (*like_qualities, *beside):
        if column not in signal.qualities:
            reason = _harmless(column)
            layout.left_out[column] = reason or "beside the values"
            if not reason and not judged:
                layout.left_out[column] = "the same in all rows of a tag"
                layout.unexplained.append(column)
    return layout


def _is_quality(column: Column) -> bool:
    if column.is_called(QUALITY_WORDS) or is_flag(column):
        return True
    if column.is_called(VALUE_WORDS) or column.hints_at(VALUE_HINTS):
        return False
    if column.hints_at(SURE_QUALITY_HINTS) and column.distinct <= _MOST_CODES:
        return looks_like_quality(column, named=True)
    # A signal may stand at 192, so under any other heading the codes must vary.
    sure = column.kind == Kind.TEXT or column.distinct > 1 or column.hints_at(QUALITY_HINTS)
    return (sure and holds_qualities(column)) or (not column.name and looks_like_quality(column, named=False))


def _values(columns: list[Column]) -> list[Column]:
    """The column of values, and then those that hold the values of other data types."""
    valued = [column for column in columns if column.is_called(VALUE_WORDS)]
    if len(valued) > 1:
        return []
    for column in columns:
        if column.is_called(TYPED_VALUE_WORDS) and column not in valued:
            both = any(a and b for other in valued for a, b in zip(column.cells, other.cells, strict=True))
            if not both:
                valued.append(column)
    numbers = [c for c in columns if c.kind == Kind.NUMBER and not c.is_called(TIME_WORDS)]
    if not valued and len(numbers) > 1 and any(column.is_called(TAG_WORDS) for column in columns):
        numbers = [column for column in numbers if column.hints_at(VALUE_HINTS)]
    return valued or (numbers if len(numbers) == 1 else [])


def _tag(times: list[Time], columns: list[Column], values: list[Column], given: Given) -> Column | None:
    if not values:
        return None
    value = values[0]
    texts = [column for column in columns if column.kind == Kind.TEXT and column not in values]
    tags = [column for column in texts if given.wanted & set(map(key_of, set(column.sample)))]
    shared = bool(times) and moments_in(times[0]) * 1.5 <= len(value.cells)
    labelled = [c for c in columns if c.is_called(TAG_WORDS) and c not in values]
    labelled = [column for column in labelled if shared or not column.counts_rows()]
    tags += sorted(labelled, key=lambda column: (column.kind != Kind.TEXT, -column.distinct))
    if not tags and times:
        generic = value.is_called(VALUE_WORDS) and not given.wanted
        texts = [column for column in texts if not re.search(r"\d:\d\d", column.sample[0])]
        tags = [c for c in texts if (shared and c.distinct > 1) or generic or not c.name]
    if not tags or (key_of(value.name) in given.wanted and tags[0].distinct == 1):
        return None
    return tags[0]


def _qualities(likely: list[Column], beside: list[Column], given: Given) -> list[Column]:
    settings = given.settings
    if settings.quality_columns is not None:
        return given.qualities
    # Beside a plainer column, `Status` may as well be the plant's.
    chosen = sorted(
        (column for column in likely if not marks_bad(column)),
        key=lambda column: "status" in words_of(column.name) and not holds_qualities(column),
    )[:1]
    if not chosen and settings.good_quality:
        good = set(map(plain_entry, settings.good_quality))
        holding = [c for c in beside if not _harmless(c) and good & set(map(plain_entry, set(c.sample)))]
        chosen = holding if len(holding) == 1 else []
    return [*chosen, *filter(marks_bad, likely)]


def _harmless(column: Column) -> str:
    """Why a column can be no quality. Empty if it may be one."""
    if column.kind in TIME_KINDS or (column.hints_at(TIME_HINTS) and column.kind == Kind.NUMBER):
        return "another time"
    if column.hints_at(REMARK_HINTS):
        return "a remark"
    if column.counts_rows():
        return "a row number"
    if column.distinct > _MOST_CODES or (column.kind == Kind.NUMBER and not column.is_whole()):
        return "beside the values"
    return ""
