"""The one reader of recordings."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import polars as pl

from offnominal.errors import DataError, UserError, suggestion
from offnominal.recordings.clock import Clock
from offnominal.recordings.live import Floats
from offnominal.recordings.settings import RecordingSettings


@dataclass(frozen=True)
class Grid:
    """What one scan polls. A column of None is always unknown, and a hold of None is the default."""

    poll: float
    columns: Sequence[str | None]
    holds: Sequence[float | None]


class Recording:
    def __init__(self, path: Path, settings: RecordingSettings, columns: Sequence[str] | None) -> None:
        self.path, self._hold = path, settings.hold
        self.notes: list[str] = []
        try:
            with path.open("rb") as file:
                separator = chr(max(b",;\t", key=file.readline().count))
            table = pl.read_csv(path, separator=separator, infer_schema=False)
        except (OSError, pl.exceptions.PolarsError) as error:
            raise DataError(f"{path}: cannot be read: {error}") from None
        self.columns = table.columns
        self.dated, self._times, self.spacing = False, None, None
        zone = None
        if "time" in self.columns[0].lower():
            stamps = table[self.columns.pop(0)]
            seconds = stamps.cast(pl.Float64, strict=False)
            if seconds[0] is None:
                self.dated, zone = True, "UTC" if stamps[0].endswith("Z") else None
                seconds = stamps.str.strip_suffix("Z").str.to_datetime().dt.epoch("us")
            self._times = seconds.to_numpy() / (1e6 if self.dated else 1)
            self.spacing = float(np.median(np.diff(self._times)))
        self.clock = Clock(self.dated, zone)
        self._rows = len(table)
        self._values = {
            c.strip().lower(): table[c].cast(pl.Float64, strict=False).to_numpy() for c in self.columns
        }
        for name in columns or ():
            if name.strip().lower() not in self._values:
                raise DataError(f'{path}: has no column "{name}". {suggestion(name, self.columns)}')

    def format_time(self, t: float) -> str | float:
        return self.clock.format(t)

    def parse_time(self, text: str) -> float:
        try:
            if not self.dated:
                return float(text)
            moment = datetime.fromisoformat(text)
        except ValueError:
            raise UserError(f'"{text}" is not a time.') from None
        return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()

    def polls(self, grids: Mapping[str, Grid]) -> Iterator[dict[str, tuple[Floats, Floats]]]:
        fastest = min(grid.poll for grid in grids.values())
        times = np.arange(self._rows) * fastest if self._times is None else self._times
        spacing = self.spacing or fastest
        window = {}
        for scan, grid in grids.items():
            slack = 0.25 * min(grid.poll, spacing)
            ticks = times[0] + np.arange(int((times[-1] - times[0] + slack) / grid.poll) + 1) * grid.poll
            rows = np.searchsorted(times, ticks + slack, side="right") - 1
            values = np.full((len(ticks), len(grid.columns)), np.nan)
            for j, (name, hold) in enumerate(zip(grid.columns, grid.holds, strict=True)):
                if name is not None:
                    fresh = ticks - times[rows] <= (hold or self._hold or 3 * spacing) + slack
                    values[fresh, j] = self._values[name.strip().lower()][rows[fresh]]
            window[scan] = ticks, values
        yield window


def open_recording(
    path: Path, settings: RecordingSettings, columns: Sequence[str] | None = None
) -> Recording:
    return Recording(path, settings, columns)
