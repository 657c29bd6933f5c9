"""Puts a stream in order of time, with one row for each time."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from offnominal.recordings.live import Floats
from offnominal.recordings.notes import MixedRows, Notes, some
from offnominal.recordings.streams.spool import EMPTY, Stream
from offnominal.recordings.times.clock import Clock
from offnominal.recordings.times.zones import refuse_repeated_hour

_CHUNK = 32768


def beyond_a_few(lost: int, rows: int) -> bool:
    """Whether so many rows lose to a duplicate time that chance doesn't explain it."""
    return lost > max(5, rows / 100) or lost >= max(2, rows / 3)


def in_order(stream: Stream, clock: Clock, notes: Notes, keep: str | None = None) -> Stream:
    """`keep` is `recording.duplicate_times`."""
    if not stream.steps_back and not stream.repeats:
        return stream
    naive = clock.dated and clock.zone is None and bool(stream.names)
    ordered = Stream(stream.spool, stream.names)
    first_clash, last_clash = np.inf, -np.inf
    clashes = 0
    for times, values in _whole_moments(_sorted(stream) if stream.steps_back else iter(stream)):
        starts = np.flatnonzero(np.diff(times, prepend=-np.inf))
        merged = _merged(values, starts, keep == "first")
        ordered.append(times[starts], merged)
        kept = np.repeat(merged, np.diff(starts, append=len(times)), axis=0)
        lost = times[((values != kept) & np.isfinite(values)).any(axis=1)]
        if len(lost):
            first_clash, last_clash = min(first_clash, lost[0]), lost[-1]
            clashes += len(lost)
            sentence = f"Left out {{}} whose time comes again with other values; the {keep or 'last'} is kept"
            notes.count(sentence, "row", len(lost), f"first at {clock.brief(lost[0])}")
        notes.count("Merged {} with another of the same time", "row", len(times) - len(starts) - len(lost))
    spacing = (ordered.last - ordered.starts[0]) / ordered.rows
    if naive and max(0, 1800 - 2 * spacing) <= last_clash - first_clash <= 3600:
        refuse_repeated_hour(first_clash)
    if naive and (stream.steps_back <= 10 or stream.steps_back >= stream.rows - 10):
        direction = 1 if stream.steps_back * 2 < stream.rows else -1
        for times, steps in stream.steps():
            for time in times[(steps * direction < -300) & (steps * direction >= -3600)][:10]:
                refuse_repeated_hour(time)
    if keep is None and beyond_a_few(clashes, stream.rows):
        raise MixedRows(
            f"{clashes:,} of the {stream.rows:,} rows of {some(stream.names, 3)} share their time with a row "
            f"of other values, first at {clock.brief(first_clash)}. To keep one row for each time, set "
            "recording.duplicate_times to last or first. If the times are rounded, name an exact column, or "
            "none, with recording.time_column. If the rows are from several machines, name the column that "
            "tells them apart with recording.machine_columns."
        )
    if stream.steps_back:
        notes.say("The rows were not in order of time, and were sorted.")
    return ordered


def _merged(values: Floats, starts: NDArray[np.intp], first: bool) -> Floats:
    """Of the rows from one start to the next, each column takes the last or first that is not empty."""
    rows = np.arange(len(values))[:, None]
    if first:
        chosen = np.minimum.reduceat(np.where(values == EMPTY, len(values), rows), starts, axis=0)
    else:
        chosen = np.maximum.reduceat(np.where(values == EMPTY, -1, rows), starts, axis=0)
    # Where all are empty, either choice falls on this extra row.
    padded = np.vstack([values, np.full(values.shape[1], EMPTY)])
    return np.take_along_axis(padded, chosen, axis=0)


def _sorted(stream: Stream) -> Iterator[tuple[Floats, Floats]]:
    times, values = (np.concatenate(parts) for parts in zip(*stream, strict=True))
    order = np.argsort(times, kind="stable")
    for start in range(0, len(order), _CHUNK):
        rows = order[start : start + _CHUNK]
        yield times[rows], values[rows]


def _whole_moments(chunks: Iterator[tuple[Floats, Floats]]) -> Iterator[tuple[Floats, Floats]]:
    """The same rows, cut so that no time is in two chunks."""
    times, values = next(chunks)
    for more_times, more_values in chunks:
        cut = int(np.searchsorted(times, more_times[0]))
        if cut:
            yield times[:cut], values[:cut]
        times, values = np.concatenate([times[cut:], more_times]), np.concatenate([values[cut:], more_values])
    yield times, values
