"""How a recording's times are shown to the user."""

from dataclasses import dataclass
from datetime import UTC, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import polars as pl

from offnominal.recordings.live import EPOCH, Floats


@dataclass(frozen=True)
class Clock:
    dated: bool
    """Times are seconds since 1970, not plain seconds."""
    zone: str | None = None
    """None for wall times of no known zone, which are counted as if in UTC and shown with no offset."""

    def format(self, t: float) -> str | float:
        if not self.dated:
            return round(t * 1e6) / 1e6
        moment = EPOCH + timedelta(microseconds=round(t * 1e6))
        if self.zone in (None, "UTC"):
            return moment.isoformat(timespec="microseconds") + ("Z" if self.zone else "")
        return moment.replace(tzinfo=UTC).astimezone(ZoneInfo(self.zone)).isoformat(timespec="microseconds")

    def brief(self, t: float) -> str:
        """For a message."""
        shown = self.format(t)
        if isinstance(shown, float):
            return f"{shown:.10g} s"
        return shown.replace("T", " ").replace(".000000", "")

    def column(self, times: Floats) -> pl.Series:
        """`format`, for many times at once."""
        microseconds = np.rint(times * 1e6)
        if not self.dated:
            return pl.Series(microseconds / 1e6)
        moments = pl.Series(microseconds.astype(np.int64)).cast(pl.Datetime("us"))
        if self.zone in (None, "UTC"):
            return moments.dt.to_string("%Y-%m-%dT%H:%M:%S%.6f" + ("Z" if self.zone else ""))
        local = moments.dt.replace_time_zone("UTC").dt.convert_time_zone(self.zone)
        return local.dt.to_string("%Y-%m-%dT%H:%M:%S%.6f%:z")
