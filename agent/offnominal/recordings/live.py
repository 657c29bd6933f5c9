"""Writes rows as they are polled. The service imports this, so it does without the CSV engine."""

import csv
import io
from collections.abc import Collection, Iterable, Sequence
from datetime import datetime, timedelta
from decimal import Decimal
from math import isfinite, nan
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]

EPOCH = datetime(1970, 1, 1)
STEP_MARK = "# clock stepped by "
FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_ROUNDING = 2e-6


def format_utc(t: float) -> str:
    """ISO 8601 with microseconds, from seconds since 1970."""
    return (EPOCH + timedelta(microseconds=round(t * 1e6))).isoformat(timespec="microseconds") + "Z"


def header_line(columns: Iterable[str]) -> str:
    """The apostrophe keeps a spreadsheet from running a name as a formula; the reader drops it again."""
    line = io.StringIO()
    names = ["'" + name if name.startswith(FORMULA_STARTS) else name for name in columns]
    csv.writer(line).writerow(["time", *names])
    return line.getvalue().removesuffix("\r\n") + "\n"


def _cell(value: float) -> str:
    """Spelt as the CSV engine spells it, so that a live run's files and a replay's compare byte for byte."""
    text = repr(value) if isfinite(value) else ""
    return f"{Decimal(text):f}" if text.endswith("e-05") else text.replace("e-0", "e-")


class RowWriter:
    """A wide CSV file that reads back bit for bit. Whatever was flushed survives a kill.

    With `poll`, every tick gets a row, so any other distance between two rows is a step of the wall clock.
    A line marks it, or the reader would take it for a gap or for rows out of order.
    """

    def __init__(
        self, path: Path, columns: Sequence[str], poll: float | None = None, integers: Collection[str] = ()
    ) -> None:
        self._whole = [i for i, name in enumerate(columns) if name in integers]
        self._poll, self._due = poll, nan
        self._file = path.open("w", encoding="utf-8", newline="")
        self._file.write(header_line(columns))
        self.flush()

    def write(self, times: Floats, values: Floats) -> None:
        for t, row in zip(times.tolist(), values.tolist(), strict=True):
            if self._poll is not None:
                if abs(t - self._due) > _ROUNDING:
                    self._file.write(f"{STEP_MARK}{t - self._due:+.7f} s\n")
                self._due = t + self._poll
            cells = list(map(_cell, row))
            for i in self._whole:
                cells[i] = cells[i].removesuffix(".0")
            self._file.write(",".join([format_utc(t), *cells]) + "\n")

    def flush(self) -> None:
        self._file.flush()

    def close(self) -> None:
        self._file.close()
