"""A few rows that lie far in time from all the others, as when a clock was wrong for a moment."""

import numpy as np

from offnominal.errors import DataError
from offnominal.recordings.live import Floats
from offnominal.recordings.notes import Notes
from offnominal.recordings.streams.spool import Stream
from offnominal.recordings.times.clock import Clock

_WEEK = 7 * 86400.0


class Extremes:
    """The lines of a file's earliest and latest times."""

    def __init__(self) -> None:
        self.first, self.last = np.inf, -np.inf
        self.line_of_first = self.line_of_last = 0
        self._lines: list[int] = []

    def add(self, times: Floats, lines: Floats) -> None:
        if not len(times):
            return
        if times.min() < self.first:
            self.first, self.line_of_first = float(times.min()), int(lines[times.argmin()])
        if times.max() > self.last:
            self.last, self.line_of_last = float(times.max()), int(lines[times.argmax()])
        self._lines = [*(self._lines[:1] or [int(lines[0])]), int(lines[-1])]

    def amid_the_file(self, line: int) -> bool:
        return line not in self._lines


def without_strays(
    streams: list[Stream], moments: Stream, extremes: Extremes, clock: Clock, drop: bool, notes: Notes
) -> tuple[list[Stream], Stream]:
    """The ordered streams and their moments. Unless `drop`, a stray is refused."""
    first, last = _span_without_strays(moments, extremes, one_table=moments in streams)
    if (first, last) == (moments.starts[0], moments.last):
        return streams, moments
    if first > extremes.first:
        line, stray = extremes.line_of_first, clock.brief(extremes.first)
    else:
        line, stray = extremes.line_of_last, clock.brief(extremes.last)
    if not drop:
        raise DataError(
            f"line {line}: has a time far from the other rows, which run from {clock.brief(first)} to "
            f"{clock.brief(last)}. Mend the stray times, such as {stray}, or set recording.stray_times to "
            "drop or keep."
        )
    kept = {stream: stream.between(first, last) for stream in {*streams, moments}}
    lost = moments.rows - kept[moments].rows
    notes.count("Left out {} far from the others", "time", lost, f"line {line}: {stray}")
    return [kept[stream] for stream in streams], kept[moments]


def _span_without_strays(moments: Stream, extremes: Extremes, one_table: bool) -> tuple[float, float]:
    """The first and last of the ordered `moments` that are not strays.

    `one_table`: the file's rows should follow each other in time, which those of a long file need not.
    """
    first, last = moments.starts[0], moments.last
    few = min(max(5, moments.rows // 1000), 100, moments.rows // 5)
    if not few:
        return first, last
    early, late = _ends(moments, few + 1)
    span = late[0] - early[-1]
    spacing = span / (moments.rows - 2 * few)

    def gaps_in(times: Floats, line: int) -> Floats:
        steps = np.diff(times)
        far = steps > max(_WEEK, 3 * span, 100 * spacing)
        if one_table and extremes.amid_the_file(line):
            far |= steps > max(_WEEK / 14, 100 * span)
        return np.column_stack([times[:-1], times[1:]])[far]

    for _, after in gaps_in(early, extremes.line_of_first):
        first = float(after)
    for before, _ in gaps_in(late, extremes.line_of_last)[:1]:
        last = float(before)
    return first, last


def _ends(moments: Stream, count: int) -> tuple[Floats, Floats]:
    early = late = np.empty(0)
    for index in range(len(moments.starts)):
        early = np.concatenate([early, moments.chunk(index)[0][:count]])
        if len(early) >= count:
            break
    for index in reversed(range(len(moments.starts))):
        late = np.concatenate([moments.chunk(index)[0][-count:], late])
        if len(late) >= count:
            break
    return early[:count], late[-count:]
