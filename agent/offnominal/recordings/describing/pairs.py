"""Several time columns: whether each has values of its own, or they all belong to one row."""

import re
from itertools import pairwise

from offnominal.errors import DataError
from offnominal.recordings.describing.clocks import moments_in
from offnominal.recordings.describing.description import Time
from offnominal.recordings.describing.given import Given
from offnominal.recordings.notes import some
from offnominal.recordings.tables.cells import words_of
from offnominal.recordings.tables.columns import Column
from offnominal.recordings.tables.headings import (
    EVENT_HINTS,
    SAME_ROW_HINTS,
    TIME_HINTS,
    TIME_WORDS,
    VALUE_WORDS,
    parts_of,
)

Shares = list[list[Column]]
"""For each time, the columns that go with it."""


def find_pairs(times: list[Time], rest: list[Column], given: Given) -> Shares | None:
    """None where one clock serves all the columns."""
    layout = given.settings.layout
    if layout not in (None, "pairs") or (layout is None and len(times) < 2):
        return None
    shares = _by_place(times, rest) if len(times) > 1 and rest else []
    alike = _called_alike(times)
    by_name = None if alike else _by_name(times, rest, shares)
    possible = bool(shares) and all(shares)
    if layout == "pairs":
        if not by_name and not possible:
            raise DataError(
                "does not have several time columns with values beside each. List them in "
                "recording.time_column, or correct recording.layout."
            )
        return by_name or shares
    # A batch's start time among the signals of a wide file repeats; a pair's times don't.
    if not all(time[-1].distinct * 2 >= len(time[-1].sample) or moments_in(time) > 500 for time in times):
        return by_name or (shares if alike and possible else None)
    if by_name or not possible:
        return by_name
    if alike or _named_above_the_time(shares) or _filled_together(times, shares):
        return shares
    return _weigh(times, shares)


def _weigh(times: list[Time], shares: Shares) -> Shares | None:
    """Only the order of the columns speaks for pairs."""
    firsts = [time[0] for time in times]
    if all(column.cells == firsts[0].cells for time in times for column in time):
        return shares
    if sum(not column.hints_at(EVENT_HINTS) for column in firsts) == 1:
        return None
    own = [c for c in firsts if not c.hints_at(SAME_ROW_HINTS) and not c.hints_at(EVENT_HINTS)]
    if not own or (len(own) == 1 and own[0].is_called(TIME_WORDS)):
        return None
    # As `Time of flow, FI100, Time of level, LI200`: none is the row's own, and each has as many values.
    qualified = all(column.hints_at(TIME_HINTS) and not column.is_called(TIME_WORDS) for column in firsts)
    if own == firsts and qualified and len(set(map(len, shares))) == 1:
        return shares
    raise DataError(
        f"has several time columns, {some([column.title for column in firsts])}, and their headings don't "
        "say whose they are. If one is the time of the whole row, name it with recording.time_column. If "
        "each is the time of the values beside it, set recording.layout to pairs."
    )


def _called_alike(times: list[Time]) -> bool:
    """As `Time`, `Time` or `Time 1`, `Time 2` or `TimeA`, `TimeB`."""
    names = {re.sub(r" ?\d+$| [a-z]$", "", parts_of(time[0].name)) for time in times}
    return len(names) == 1


def _named_above_the_time(shares: Shares) -> bool:
    """As in `Flow, Value, Level, Value`."""
    return all(not share[0].name or VALUE_WORDS.fullmatch(words_of(share[0].name)) for share in shares)


def _filled_together(times: list[Time], shares: Shares) -> bool:
    """Whether the times have different numbers of rows, and their values just those rows."""
    filled = [[bool(cell) for cell in time[0].cells] for time in times]
    return len(set(map(sum, filled))) > 1 and all(
        [bool(cell) for cell in column.cells] == rows
        for rows, share in zip(filled, shares, strict=True)
        for column in share
    )


def _by_place(times: list[Time], rest: list[Column]) -> Shares:
    """Values follow their time, unless the columns come in equal blocks that begin before it."""
    edges = [-1, *(time[0].at for time in times), rest[-1].at + 1]
    leading, *between, trailing = ([c for c in rest if a < c.at < b] for a, b in pairwise(edges))
    if leading and not trailing:
        return [leading, *between]
    before = len(between[0]) - len(trailing)
    if len(set(map(len, between))) == 1 and 0 < before <= len(leading):
        owned = [*leading[-before:], *(column for part in between for column in part), *trailing]
        size = len(between[0])
        return [owned[start : start + size] for start in range(0, len(owned), size)]
    return [*between, trailing]


def _by_name(times: list[Time], rest: list[Column], by_place: Shares) -> Shares | None:
    """Where each time's heading shares words of its own with a value's, as `FI100_TIME` and `FI100_VALUE`."""
    if len(times) < 2:
        return None
    words = [set(parts_of(time[0].name).split()) for time in times]
    common = set.intersection(*words)
    own = [{word for word in each - common if not TIME_HINTS.fullmatch(word)} for each in words]
    shares: Shares = [[] for _ in times]
    linked = set()
    for column in rest:
        scores = [len(each & set(parts_of(column.name).split())) for each in own]
        if max(scores) and scores.count(max(scores)) == 1:
            owner = scores.index(max(scores))
            linked.add(owner)
            shares[owner].append(column)
        else:
            for share, placed in zip(shares, by_place, strict=False):
                if column in placed:
                    share.append(column)
    # `Time, Flow, Lab time, Lab kappa`: the one plain time serves the columns beside it that no other claims.
    plain = [i for i, time in enumerate(times) if time[0].is_called(TIME_WORDS) and shares[i]]
    others = [time[0] for i, time in enumerate(times) if i not in plain]
    if len(plain) == 1 and not any(c.hints_at(EVENT_HINTS) or c.hints_at(SAME_ROW_HINTS) for c in others):  # noqa: SIM102
        if all(own[i] & set(parts_of(c.name).split()) for i in linked for c in shares[i]):
            linked.add(plain[0])
    return shares if len(linked) == len(times) else None
