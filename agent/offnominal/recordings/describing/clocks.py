"""Which columns tell the time, and which of several is the rows' clock."""

import re
from itertools import pairwise
from statistics import median

from offnominal.errors import DataError
from offnominal.recordings.describing.description import Time
from offnominal.recordings.describing.given import Given
from offnominal.recordings.notes import Notes, quoted
from offnominal.recordings.tables.cells import TIME_KINDS, Kind, key_of, words_of
from offnominal.recordings.tables.columns import Column
from offnominal.recordings.tables.headings import (
    AXIS_WORDS,
    EVENT_HINTS,
    MACHINE_HINTS,
    MILLISECOND_WORDS,
    SHORT_TIME_WORDS,
    TAG_WORDS,
    TIME_HINTS,
    TIME_WORDS,
)
from offnominal.recordings.times.form import epoch_unit, named_unit, unreadable_time

_LIKE_A_TIME = re.compile(r"\d[:h]\d\d[:m]\d\d|(19|20)\d\d\D.*\d:\d\d|\d:\d\d.*\D(19|20)\d\d")


def find_times(columns: list[Column], given: Given, notes: Notes) -> list[Time]:
    """Every time that the rows hold, in the order of the columns."""
    if given.settings.time_column == []:
        return []
    columns = [column for column in columns if given.is_open(column)]
    written = _written_times(columns)
    if given.times:
        return _chosen_times(written, given)
    named = [c for c in columns if c.is_called(TIME_WORDS) and c.sample and not any(c in t for t in written)]
    running = [column for column in named if column.rises()]
    # Under a title such as `Date`, a date that never changes says when the run was made.
    if written and not (running and all(_is_aside(time) for time in written)):
        return written
    if paired := _numeric_pairs(columns) or _several_clocks(columns, given):
        return [[column] for column in paired]
    if named:
        return [[min(named, key=lambda column: (column not in running, given.wants(column)))]]
    for column in columns:
        if len(columns) > 1 and not given.wants(column) and _is_numeric_clock(column, columns):
            return [[column]]
    for column in columns:
        if column.kind == Kind.TEXT and _LIKE_A_TIME.search(column.sample[0]) and column.distinct > 1:
            if given.settings.time_format:
                return [[column]]
            raise unreadable_time(column)
    if columns and columns[0].kind == Kind.TEXT and re.search(r"\d:\d\d", columns[0].sample[0]):
        notes.say(f"{quoted(columns[0].sample[0])} in the first column is not a time that can be read.")
    return []


def _written_times(columns: list[Column]) -> list[Time]:
    """The columns of dates and times of day, with the parts of one time put together."""
    times = [[column] for column in columns if column.kind in TIME_KINDS]
    for one, other in pairwise(list(times)):
        date, clock = (other, one) if one[0].kind == Kind.CLOCK else (one, other)
        if date[0].kind == Kind.DATE and clock[0].kind == Kind.CLOCK and len(date) == 1 and clock in times:  # noqa: SIM102
            if all(re.fullmatch(r"[^:]*(00:00:00)?", cell) for cell in date[0].sample):
                date.append(clock[0])
                times.remove(clock)
    fractions = [
        c for c in columns if MILLISECOND_WORDS.fullmatch(words_of(c.name)) and c.kind == Kind.NUMBER
    ]
    for time in times:
        following = [c for c in fractions if c.at > time[0].at] or fractions
        if following and all(0 <= number <= 1000 for number in following[0].numbers):
            whole_seconds = all(re.search(r"\d:\d\d:\d\d(?![.,:;]\d)", cell) for cell in time[-1].sample)
            if len(time) > 1 or (whole_seconds and following[0].at == time[0].at + 1):
                time.append(following[0])
    return times


def _chosen_times(written: list[Time], given: Given) -> list[Time]:
    def whole(column: Column) -> Time:
        return next((time for time in written if column in time), [column])

    if given.settings.layout == "pairs":
        times = [whole(column) for column in sorted(given.times, key=lambda column: column.at)]
        return [time for at, time in enumerate(times) if time not in times[:at]]
    if len(given.settings.named_by("time_column")) <= 1:
        return [whole(given.times[0])]
    kinds = [column.kind for column in given.times]
    parts = ([Kind.CLOCK], [Kind.NUMBER], [Kind.CLOCK, Kind.NUMBER])
    if kinds[1:] not in parts and not given.settings.time_format:
        raise DataError(
            "the columns in recording.time_column are not a date, a time of day and milliseconds, in that "
            "order. If they are other parts of one time, give recording.time_format for them, with a space "
            "between two columns. If each has values of its own, set recording.layout to pairs."
        )
    return [given.times]


def _is_aside(time: Time) -> bool:
    """Whether it is plainly not the time of each row's measurements."""
    first = time[0]
    sparse = len(first.sample) * 2 < len(first.cells)
    return all(column.distinct == 1 for column in time) or sparse or first.hints_at(EVENT_HINTS)


def _numeric_pairs(columns: list[Column]) -> list[Column]:
    """Every other column, where those rise and are all called time, or all called the same."""
    columns = [column for column in columns if column.sample]
    times = columns[::2]
    if len(times) < 2 or not all(column.rises() for column in times):
        return []
    timed = [c for c in columns if re.search(r"\btime", " ".join(c.headings)) or c.is_called(AXIS_WORDS)]
    alike = len({key_of(c.name) for c in times}) == 1 and len(columns) % 2 == 0
    return times if timed == times or (alike and any(column.name for column in columns)) else []


def _several_clocks(columns: list[Column], given: Given) -> list[Column]:
    """Numeric times with other columns between them: all since 1970, or all called the same."""
    clocks = [c for c in columns if c.hints_at(TIME_HINTS) and not given.wants(c) and c.rises()]
    alike = len({re.sub(r" ?\d+$", "", words_of(column.name)) for column in clocks}) == 1
    if not alike:
        clocks = [column for column in clocks if all(map(epoch_unit, column.numbers))]
    apart = all(after.at - before.at > 1 for before, after in pairwise(clocks))
    return clocks if len(clocks) > 1 and apart else []


def _is_numeric_clock(column: Column, columns: list[Column]) -> bool:
    at_edge = column in (columns[0], columns[-1])
    if not (at_edge or column.is_called(AXIS_WORDS) or column.hints_at(TIME_HINTS)) or not column.rises():
        return False
    if column.is_called(AXIS_WORDS) or (at_edge and column.is_called(SHORT_TIME_WORDS)):
        return True
    if column.hints_at(TIME_HINTS) or not column.name:
        leads = column is columns[0] and bool(named_unit(column)) and min(column.steps) > 0
        return leads or all(map(epoch_unit, column.numbers))
    return False


def doubted_clock(columns: list[Column], given: Given) -> Column | None:
    """In a file where no time was found: a column that rises as a clock would, and doesn't count rows."""
    if given.settings.time_column is not None:
        return None
    columns = [column for column in columns if column.sample]
    first = next((column for column in columns if not column.counts_rows()), None)
    for column in columns:
        likely = column is first or column.hints_at(TIME_HINTS)
        if likely and given.is_open(column) and not given.wants(column) and len(column.steps) >= 9:
            usual = median(column.steps)
            regular = sum(abs(step - usual) <= usual / 2 for step in column.steps) >= 0.9 * len(column.steps)
            if regular and usual != 1 and min(column.steps) > 0 and len(columns) > 1:
                return column
    return None


def moments_in(time: Time) -> int:
    """How many different times the first rows have."""
    return len(set(zip(*(column.cells for column in time), strict=True)))


def _says_whose(column: Column) -> bool:
    named = column.is_called(TAG_WORDS) or column.hints_at(MACHINE_HINTS)
    return column.may_label() and (column.kind == Kind.TEXT or named)


def best_time(times: list[Time], others: list[Column], given: Given) -> Time:
    """Of several ways to tell one row's time, the one that leaves least in doubt."""
    if not times:
        return []
    # Rows of several tags or machines share their times, which is no sign that a clock stands still.
    labels = [column for column in others if len(times) > 1 and _says_whose(column)]
    most = max(moments_in([*time, *labels]) for time in times)

    def merit(time: Time) -> tuple[bool, ...]:
        first = time[0]
        zoned = "utc" in words_of(first.name) or re.search(
            r":\d\d.*(Z|[-+]\d\d:?\d\d)$", "".join(first.sample[:1])
        )
        moves = moments_in([*time, *labels]) * 2 > most and moments_in(time) > 1
        own = not first.hints_at(EVENT_HINTS)
        return moves, first.kind == Kind.DATE, own, bool(zoned), first.is_called(TIME_WORDS)

    best = max(times, key=merit)
    if given.times or best[0].kind == Kind.NUMBER or moments_in(best) == len(best[0].cells):
        return best
    # Where rows share a rounded time, an exact one since 1970 may stand beside it.
    for column in others:
        if given.is_open(column) and not given.wants(column) and column.hints_at(TIME_HINTS):  # noqa: SIM102
            if column.distinct > moments_in(best) and column.rises() and all(map(epoch_unit, column.numbers)):
                return [column]
    return best
