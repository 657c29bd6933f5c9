"""Writes rows as they are polled. The service imports this, so it does without the CSV engine."""

import csv
import io
from collections.abc import Iterable, Sequence
from datetime import datetime, timedelta
from math import isfinite
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]

EPOCH = datetime(1970, 1, 1)
FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def format_utc(t: float) -> str:
    """ISO 8601 with microseconds, from seconds since 1970."""
    return (EPOCH + timedelta(microseconds=round(t * 1e6))).isoformat(timespec="microseconds") + "Z"


def header_line(columns: Iterable[str]) -> str:
    """The apostrophe keeps a spreadsheet from running a name as a formula; the reader drops it again."""
    line = io.StringIO()
    names = ["'" + name if name.startswith(FORMULA_STARTS) else name for name in columns]
    csv.writer(line).writerow(["time", *names])
    return line.getvalue().removesuffix("\r\n") + "\n"


class RowWriter:
    """A wide CSV file that reads back bit for bit. Whatever was flushed survives a kill."""

    def __init__(self, path: Path, columns: Sequence[str]) -> None:
        self._file = path.open("w", encoding="utf-8", newline="")
        self._file.write(header_line(columns))
        self.flush()

    def write(self, times: Floats, values: Floats) -> None:
        for t, row in zip(times.tolist(), values.tolist(), strict=True):
            cells = [repr(value) if isfinite(value) else "" for value in row]
            self._file.write(",".join([format_utc(t), *cells]) + "\n")

    def flush(self) -> None:
        self._file.flush()

    def close(self) -> None:
        self._file.close()
