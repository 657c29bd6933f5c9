"""Wall times to UTC, through the hour that daylight saving repeats."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from offnominal.errors import DataError
from offnominal.recordings.live import EPOCH, Floats
from offnominal.recordings.times.clock import Clock

_STEP_BACK = 300.0
"""Rows out of order by less than this have not seen the clocks change."""


def _in_zone(walls: Floats, zone: str, second_time: bool) -> Floats:
    moments = pl.Series(np.rint(walls * 1e6), nan_to_null=True).cast(pl.Int64).cast(pl.Datetime("us"))
    local = moments.dt.replace_time_zone(
        zone, ambiguous="latest" if second_time else "earliest", non_existent="null"
    )
    return np.asarray(local.to_physical().to_numpy() / 1e6)


class Localiser:
    """Places one column's wall times in a zone. The repeated hour is told apart by the order of the rows."""

    def __init__(self, zone: str, newest_first: bool = False) -> None:
        self._zone, self._direction = zone, -1 if newest_first else 1
        self._last: float | None = None
        self._turned = False
        self._seen: set[tuple[object, float]] = set()
        self.met_repeated_hour = False

    def to_utc(self, walls: Floats, tags: Sequence[object] | pl.Series | None = None) -> Floats:
        early, late = (_in_zone(walls, self._zone, second_time) for second_time in (False, True))
        if (skipped := np.isnan(early) & ~np.isnan(walls)).any():
            raise DataError(
                f"{Clock(True).brief(walls[skipped][0])} was skipped by the clocks in {self._zone}. "
                "If this clock ignores daylight saving, set recording.time_zone to UTC."
            )
        first, second = (early, late) if self._direction > 0 else (late, early)
        times, previous = first.copy(), -1
        for row in np.flatnonzero(late > early).tolist():
            if not np.isnan(walls[previous + 1 : row]).all():
                self._leave_the_hour()
            wall, previous = float(walls[row]), row
            self._turned |= self._last is not None and (self._last - wall) * self._direction > _STEP_BACK
            key = (None if tags is None else tags[row], wall)
            if self._turned or key in self._seen:
                times[row] = second[row]
            self._seen.add(key)
            self._last, self.met_repeated_hour = wall, True
        if not np.isnan(walls[previous + 1 :]).all():
            self._leave_the_hour()
        return times

    def _leave_the_hour(self) -> None:
        self._last, self._turned = None, False


def in_changeover(wall: float, months: tuple[int, ...]) -> bool:
    """Whether clocks in Europe, North America or Australia may have been changed at about this wall time."""
    moment = EPOCH + np.timedelta64(int(wall), "s").item()
    return (
        moment.month in months and moment.weekday() == 6 and 1 <= moment.hour <= 3 and not 7 < moment.day < 25
    )


def refuse_repeated_hour(wall: float) -> None:
    """Called with a time that came twice in a file of no known zone."""
    if in_changeover(wall, (4, 10, 11)):
        raise DataError(
            f"the times around {Clock(True).brief(wall)} come twice, as when daylight saving ends. "
            "Set recording.time_zone, as in Europe/Berlin; or to UTC if this clock was not put back."
        )
