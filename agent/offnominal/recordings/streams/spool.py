"""Parsed rows wait in a temporary file, so that memory doesn't grow with the recording."""

import tempfile
import weakref
from collections.abc import Iterator

import numpy as np

from offnominal.errors import UserError
from offnominal.recordings.live import Floats

EMPTY = -np.inf
"""Stands for an empty cell until it is known whether that means unknown or unchanged."""


class Spool:
    def __init__(self) -> None:
        self._file = tempfile.SpooledTemporaryFile(1 << 21)  # noqa: SIM115
        weakref.finalize(self, self._file.close)

    def put(self, block: Floats) -> int:
        try:
            offset = self._file.seek(0, 2)
            self._file.write(block.tobytes())
        except OSError as error:
            raise UserError(
                f"{tempfile.gettempdir()}: {error.strerror}. Set TMPDIR to a folder with more room."
            ) from None
        return offset

    def get(self, offset: int, count: int) -> Floats:
        self._file.seek(offset)
        return np.frombuffer(self._file.read(8 * count))


class Stream:
    """Columns that share their times, in the order in which they were appended."""

    def __init__(self, spool: Spool, names: list[str]) -> None:
        self.spool, self.names = spool, names
        self.rows = 0
        self.starts: list[float] = []
        """Each chunk's first time."""
        self.last = -np.inf
        self.steps_back = self.repeats = 0
        self.known = np.zeros(len(names), np.int64)
        self.empty = np.zeros(len(names), np.int64)
        self._chunks: list[tuple[int, int]] = []

    def append(self, times: Floats, values: Floats) -> None:
        if not len(times):
            return
        steps = np.diff(times, prepend=self.last)
        self.steps_back += int((steps < 0).sum())
        self.repeats += int((steps == 0).sum())
        self.known += np.isfinite(values).sum(axis=0)
        self.empty += (values == EMPTY).sum(axis=0)
        self._chunks.append((self.spool.put(times), len(times)))
        self.spool.put(values)
        self.starts.append(float(times[0]))
        self.rows, self.last = self.rows + len(times), float(times[-1])

    def chunk(self, index: int) -> tuple[Floats, Floats]:
        offset, rows = self._chunks[index]
        block = self.spool.get(offset, rows * (1 + len(self.names)))
        return block[:rows], block[rows:].reshape(rows, len(self.names))

    def __iter__(self) -> Iterator[tuple[Floats, Floats]]:
        return map(self.chunk, range(len(self._chunks)))

    @property
    def tangled(self) -> bool:
        """Whether its times repeat or run both ways."""
        return bool(self.repeats) or 0 < self.steps_back < self.rows - 1

    def between(self, first: float, last: float) -> "Stream":
        part = Stream(self.spool, self.names)
        for times, values in self:
            inside = (times >= first) & (times <= last)
            part.append(times[inside], values[inside])
        return part

    def steps(self) -> Iterator[tuple[Floats, Floats]]:
        """Times, and how long after the one before each comes. The very first is left out."""
        before = np.empty(0)
        for offset, rows in self._chunks:
            times = np.concatenate([before, self.spool.get(offset, rows)])
            yield times[1:], np.diff(times)
            before = times[-1:]
