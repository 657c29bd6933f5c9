"""Gaps: the stretches in which a file has no row for any signal."""

from typing import NamedTuple

import numpy as np

from offnominal.errors import DataError
from offnominal.recordings.live import Floats
from offnominal.recordings.notes import Notes, counted
from offnominal.recordings.settings import RecordingSettings
from offnominal.recordings.streams.spool import Stream
from offnominal.recordings.times.clock import Clock
from offnominal.recordings.times.zones import in_changeover

_YEAR = 365 * 86400.0


class Gaps(NamedTuple):
    silences: Floats
    """The time in each gap from which no value holds."""
    length: float
    """Of all together."""


def find_gaps(
    moments: Stream, silence: float, spacing: float, clock: Clock, settings: RecordingSettings, notes: Notes
) -> Gaps:
    """`silence` is the longest wait that is no gap."""
    silences = [np.empty(0)]
    total = longest = end = 0.0
    rows_before, rows = 0, 1
    for times, steps in moments.steps():
        wide = steps > silence + spacing * 1.5
        silences.append(times[wide] - steps[wide] + silence)
        total += float(steps[wide].sum())
        if len(steps) and steps.max() > longest:
            at = int(steps.argmax())
            longest, end = float(steps[at]), float(times[at])
            rows_before = rows + at
        rows += len(steps)
    gaps = Gaps(np.concatenate(silences), total)
    if not len(gaps.silences):
        return gaps
    around = f"from {clock.brief(end - longest)} to {clock.brief(end)}"
    if longest > 5 * _YEAR and settings.stray_times != "keep":
        stray = moments.starts[0] if rows_before * 2 <= moments.rows else moments.last
        raise DataError(
            f"has no rows {around}. Remove the stray times, such as {clock.brief(stray)}, "
            "or set recording.stray_times to keep."
        )
    notes.say(f"Found {counted(len(gaps.silences), 'gap')} with no rows; the longest is {around}.")
    if clock == Clock(True) and 3600 <= longest < 7200 and in_changeover(end, (3, 10)):
        notes.say("If daylight saving began then, set recording.time_zone.")
    return gaps
