"""Columns that share a time: which are signals, what they are called, and which are their qualities."""

import re
from collections import Counter

from offnominal.recordings.describing.description import Group, Signal, Time
from offnominal.recordings.describing.given import Given
from offnominal.recordings.tables.cells import Kind, key_of, words_of
from offnominal.recordings.tables.columns import Column
from offnominal.recordings.tables.headings import (
    QUALITY_HINTS,
    QUALITY_WORDS,
    SURE_QUALITY_HINTS,
    VALUE_WORDS,
    parts_of,
)
from offnominal.recordings.tables.quality import holds_qualities, is_flag, looks_like_quality


def group_of(time: Time, columns: list[Column], given: Given, paired: bool) -> Group:
    names = _names(time, columns, paired)
    stems = _stems(columns, names)
    owners = {column: _named_owner(column, stems) for column in columns}
    if given.settings.quality_columns is None:
        qualities = _qualities(columns, owners, given)
    else:
        qualities = [column for column in columns if column in given.qualities]
    signals = {column: Signal(names[column], column) for column in columns if column not in qualities}
    bare = [column for column in qualities if owners[column] not in signals]
    for quality in qualities:
        if (owner := owners[quality]) in signals and owner:
            signals[owner].qualities.append(quality)
    unjudged = [signal for signal in signals.values() if not signal.qualities] or list(signals.values())
    for quality in bare:
        for signal in _neighbours(quality, bare, unjudged):
            signal.qualities.append(quality)
    return Group(time, list(signals.values()))


def _neighbours(quality: Column, bare: list[Column], signals: list[Signal]) -> list[Signal]:
    """Qualities that stand together judge the whole row. Spread among the signals, each judges one."""
    if not any(bare[0].at < signal.column.at < bare[-1].at for signal in signals):
        return signals
    if bare[0].at < signals[0].column.at and bare[-1].at < signals[-1].column.at:
        return [signal for signal in signals if signal.column.at > quality.at][:1]
    return [signal for signal in signals if signal.column.at < quality.at][-1:] or signals


def _names(time: Time, columns: list[Column], paired: bool) -> dict[Column, str]:
    """A pair's value that has no name of its own takes that of its time."""
    names = {column: column.name or column.title for column in columns}
    owner = re.sub(r"(?i)[ _.]*(date ?)?time( ?stamp)?$", "", time[0].name) if paired else ""
    counts = Counter(key_of(column.name) for column in columns)
    for column in columns:
        generic = not column.name or VALUE_WORDS.fullmatch(words_of(column.name))
        if owner and generic and counts[key_of(column.name)] == 1 and not column.is_called(QUALITY_WORDS):
            names[column] = owner
    return names


def _stems(columns: list[Column], names: dict[Column, str]) -> dict[str, Column]:
    """Each column by what its quality's heading would begin with."""
    stems = {re.sub(r" (value ?y?|val|pv|cv)$", "", parts_of(names[c])): c for c in reversed(columns)}
    return stems | {parts_of(names[column]): column for column in columns}


def _named_owner(column: Column, stems: dict[str, Column]) -> Column | None:
    """The other column whose name this one's begins or ends with."""
    words = parts_of(column.name).split()
    for size in range(len(words) - 1, 0, -1):
        for stem in (words[:size], words[-size:]):
            if (owner := stems.get(" ".join(stem))) and owner is not column:
                return owner
    return None


def _qualities(columns: list[Column], owners: dict[Column, Column | None], given: Given) -> list[Column]:
    """`Status` or `Quality` may also be a signal, so the entries must agree with the heading."""
    listed = given.settings.good_quality is not None
    free = [c for c in columns if c not in given.values and not (given.wants(c) and c.kind == Kind.NUMBER)]
    one_value = sum(column.is_called(VALUE_WORDS) for column in columns) == 1
    found = []
    for column in free:
        named = listed or any(re.search("qual|validity", heading) for heading in column.headings)
        if owner := owners[column]:
            rest = parts_of(column.name).split()
            ending = " ".join(word for word in rest if word not in parts_of(owner.name).split())
            by_heading = bool(QUALITY_WORDS.fullmatch(ending)) and looks_like_quality(column, named)
            by_entries = holds_qualities(column) and (
                column.kind == Kind.TEXT or column.hints_at(QUALITY_HINTS)
            )
            if by_heading or by_entries or (is_flag(column) and column.sample and ending != "ok"):
                found.append(column)
        elif one_value and column.sample and (is_flag(column) or holds_qualities(column)):
            if not column.is_called(VALUE_WORDS):
                found.append(column)
        elif column.is_called(QUALITY_WORDS) or re.fullmatch(r"(quality|status) ?\d+", words_of(column.name)):
            alone = len(columns) == 2 or sum(other.headings == column.headings for other in columns) > 1
            if looks_like_quality(column, listed or (named and alone)):
                found.append(column)
        elif column.hints_at(QUALITY_HINTS) and holds_qualities(column):
            found.append(column)
    return found if len(found) < len(columns) else []


def doubted_qualities(group: Group, given: Given) -> list[Column]:
    """Signals that may be qualities after all, as bad rows that are all zero would show."""
    if given.settings.quality_columns is not None:
        return []
    columns = [signal.column for signal in group.signals]
    stems = _stems(columns, {signal.column: signal.name for signal in group.signals})
    doubted = []
    for column in columns:
        if column.sample and column.distinct <= 12 and not given.wants(column):
            # A signal may well be 0 just when its `status` says that it is off.
            flags = column.hints_at(QUALITY_HINTS) and "status" not in words_of(column.name)
            by_heading = column.hints_at(SURE_QUALITY_HINTS) or (flags and _named_owner(column, stems))
            if by_heading or holds_qualities(column) or is_flag(column):
                doubted.append(column)
    return doubted
