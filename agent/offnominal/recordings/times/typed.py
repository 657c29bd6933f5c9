"""Times that the user types, as for `--from` and `--to`."""

import math
import re

import numpy as np
import polars as pl

from offnominal.errors import DataError
from offnominal.recordings.notes import Notes
from offnominal.recordings.times.clock import Clock
from offnominal.recordings.times.stamps import find_date_order, read_clocks, read_dates
from offnominal.recordings.times.zones import Localiser
from offnominal.settings import parse_duration


def read_moment(text: str, clock: Clock, offsets: set[float]) -> float:
    """`offsets` are those that the recording states. An error's message follows the text itself."""
    cells = pl.Series([text.encode(errors="replace").decode()])
    if not clock.dated:
        for read in (float, parse_duration, lambda _: float(read_clocks(cells)[0])):
            try:
                if math.isfinite(seconds := read(text)):
                    return seconds
            except ValueError:
                continue
        raise DataError("is not a time. Give seconds, or a duration such as 20 min:")
    try:
        order = find_date_order(iter([cells]), None, Notes()) or "day-first"
        wall, offset = (float(part[0]) for part in read_dates(cells, pl.Series([1]), order, False))
    except DataError:
        wall = offset = math.nan
    if math.isnan(wall) and re.fullmatch(r"[0-9]{9,10}(\.[0-9]*)?", text.strip()):
        return float(text)
    if math.isnan(wall):
        raise DataError("is not a clear date and time. Write it year first:")
    if not math.isnan(offset):
        if clock.zone is None and offset:
            raise DataError("has an offset from UTC, and the recording's times have none. Leave it out:")
        return wall - offset
    if clock.zone not in (None, "UTC"):
        try:
            return float(Localiser(str(clock.zone)).to_utc(np.array([wall]))[0])
        except DataError:
            raise DataError(f"was skipped by the clocks in {clock.zone}.") from None
    if len(offsets) > 1:
        raise DataError("needs an offset such as +01:00 or Z, since the recording has several.")
    return wall - next(iter(offsets), 0.0)
