"""Polls streams as the service would have: at each tick, the latest value that is still fresh."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from offnominal.recordings.live import Floats
from offnominal.recordings.notes import Done
from offnominal.recordings.streams.rhythm import Rhythm
from offnominal.recordings.streams.spool import EMPTY, Stream

Window = dict[str, tuple[Floats, Floats]]

_WINDOW_CELLS = 400_000
_WINDOW_TICKS = 32768
_ROUNDING = 2e-6
"""Times are written to the microsecond."""


@dataclass(frozen=True)
class Grid:
    """What one scan polls. A column of None is always unknown, and a hold of None is the default."""

    poll: float
    columns: Sequence[str | None]
    holds: Sequence[float | None]


@dataclass(frozen=True)
class Tap:
    """The columns that one scan takes from one stream with one hold."""

    stream: Stream
    sources: list[int]
    targets: list[int]
    hold: float
    slack: float
    stops: Floats
    """No value holds beyond one of these times."""
    scale: float = 1.0
    """Seconds in a unit of the stream's time."""

    def fill(self, ticks: Floats, out: Floats) -> None:
        reach = (ticks + self.slack) / self.scale
        chunks = np.searchsorted(self.stream.starts, reach, side="right") - 1
        edges = [0, *(np.flatnonzero(np.diff(chunks)) + 1).tolist(), len(ticks)]
        for start, end in pairwise(edges):
            if chunks[start] < 0:
                continue
            times, values = self.stream.chunk(int(chunks[start]))
            rows = np.searchsorted(times, reach[start:end], side="right") - 1
            stale = ticks[start:end] - times[rows] * self.scale > self.hold + self.slack
            if len(self.stops):
                stale |= np.searchsorted(self.stops, times[rows]) < np.searchsorted(
                    self.stops, ticks[start:end]
                )
            taken = values[rows[:, None], self.sources]
            taken[(taken == EMPTY) | stale[:, None]] = np.nan
            out[start:end, self.targets] = taken


def as_stamped(polled: Iterator[Window], stamps: Tap) -> Iterator[Window]:
    """One scan's ticks with the times that a live run gave them. Within a window, times never go back.

    `stamps` holds each row's steady time and its stamp.
    """
    for window in polled:
        ((scan, (ticks, values)),) = window.items()
        stamps.fill(ticks, rows := np.empty((len(ticks), 2)))
        since = ticks - rows[:, 0]
        times = rows[:, 1] + np.where(since > stamps.slack, since, 0)
        for start, end in pairwise([0, *(np.flatnonzero(np.diff(times) <= 0) + 1), len(times)]):
            yield {scan: (times[start:end], values[start:end])}


def slack_of(rhythm: Rhythm, poll: float) -> float:
    """How late a row may be for its tick. Only evenly spaced rows were meant to be on time."""
    if not rhythm.even or rhythm.spacing is None:
        return min(_ROUNDING, poll / 4)
    return min(4 * rhythm.jitter + _ROUNDING, 0.49 * min(poll, rhythm.spacing))


def count_ticks(span: float, poll: float, slack: float) -> int:
    return math.floor((span + slack) / poll) + 1


def windows(
    start: float,
    grids: Mapping[str, Grid],
    counts: Mapping[str, int],
    taps: Mapping[str, list[Tap]],
    done: Done | None,
    width: int,
) -> Iterator[Window]:
    fastest = min(grid.poll for grid in grids.values())
    cells = sum(len(grid.columns) * fastest / grid.poll for grid in grids.values())
    size = int(min(_WINDOW_TICKS, max(16, _WINDOW_CELLS / max(cells, width, 1))))
    given = dict.fromkeys(grids, 0)
    # Windows end between two ticks, so that rounding cannot part two scans' ticks of one moment.
    edge = -0.5
    while any(given[scan] < counts[scan] for scan in grids):
        edge += size
        window = {}
        for scan, grid in grids.items():
            end = min(counts[scan], math.ceil(edge * fastest / grid.poll))
            ticks = start + np.arange(given[scan], end) * grid.poll
            values = np.full((len(ticks), len(grid.columns)), np.nan)
            for tap in taps[scan] if len(ticks) else ():
                tap.fill(ticks, values)
            window[scan], given[scan] = (ticks, values), end
        yield window
        if done:
            done(sum(given.values()) / sum(counts.values()))
