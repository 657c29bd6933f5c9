"""Writes whole tables of signals, as `replay` and `simulate` produce them."""

from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Self

import numpy as np
import polars as pl

from offnominal.recordings.live import Floats, header_line
from offnominal.recordings.reader import Recording
from offnominal.recordings.times.clock import Clock


class TableWriter:
    """A `time` column, shown as in the recording `like`, then the columns. Unknown is an empty cell."""

    def __init__(
        self,
        path: Path,
        columns: Sequence[str],
        like: Recording | None = None,
        dated: bool = True,
        integers: Collection[str] = (),
    ) -> None:
        self._clock = like.clock if like else Clock(dated, "UTC")
        whole = set(integers)
        self._whole = [str(i) for i, name in enumerate(columns) if name in whole]
        self._file = path.open("wb")
        self._file.write(header_line(columns).encode())

    def write(self, times: Floats, values: Floats) -> None:
        if not len(times):
            return
        by_column = np.array(values.T, dtype=np.float64, order="C")
        by_column[np.isinf(by_column)] = np.nan
        cells = [pl.Series(str(i), column, nan_to_null=True) for i, column in enumerate(by_column)]
        table = pl.DataFrame([self._clock.column(times).alias("time"), *cells])
        if self._whole:
            table = table.with_columns(pl.col(self._whole).cast(pl.Int64, strict=False))
        table.write_csv(self._file, include_header=False)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._file.close()
