"""Deals the rows of a long file out into a stream for each tag."""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence

import numpy as np
import polars as pl
from numpy.typing import NDArray

from offnominal.recordings.live import Floats
from offnominal.recordings.notes import Notes, some
from offnominal.recordings.streams.spool import Spool, Stream
from offnominal.recordings.tables.cells import key_of, tidy
from offnominal.recordings.tables.names import shorter_keys

_STOP = "$RT_OFF$"
"""WinCC's mark for the moment at which logging stopped."""
_OWN_MARKS = re.compile(r"\$RT_[A-Z]+\$")
_CHUNK, _MOST_WAITING = 200, 1_000_000
"""Rows wait until there are so many for each tag, since every chunk of a stream costs time and memory."""


class ByTag:
    def __init__(self, spool: Spool, wanted: Sequence[str] | None, notes: Notes) -> None:
        self.units: dict[str, str] = {}
        self.rows_of = Counter[str]()
        """Both of every tag in the file, wanted or not."""
        self.stops: list[float] = []
        self._spool, self._notes = spool, notes
        self._wanted = set(wanted or ())
        self._keys = None if wanted is None else set(map(key_of, wanted))
        self._streams: list[Stream] = []
        self._places: dict[str, int] = {}
        self._waiting: list[tuple[NDArray[np.int32], Floats, Floats]] = []

    def sort_out(self, tags: pl.Series, times: Floats, units: pl.Series | None) -> NDArray[np.int32]:
        """The number of each row's stream, or -1 where the row is not wanted."""
        tags = tags.cast(pl.String).fill_null("")
        table = pl.DataFrame({"tag": tags, "unit": (tags if units is None else units).cast(pl.String)})
        places = {}
        for spelling, rows, unit in (
            table.group_by("tag", maintain_order=True).agg(pl.len(), pl.first("unit")).rows()
        ):
            name = tidy(spelling)
            if not name:
                self._notes.count("Left out {} with no tag", "row", rows)
            elif name == _STOP:
                self.stops += times[(tags == spelling).to_numpy()].tolist()
            elif not _OWN_MARKS.fullmatch(name):
                if name not in self.units:
                    self._meet(name, "" if units is None else tidy(unit or ""))
                self.rows_of[name] += rows
            places[spelling] = self._places.get(name, -1)
        return tags.replace_strict(places, default=-1, return_dtype=pl.Int32).to_numpy()

    def _meet(self, name: str, unit: str) -> None:
        self.units[name] = unit
        if self._keys is None or self._keys & {key_of(name), *shorter_keys(name)}:
            self._places[name] = len(self._streams)
            self._streams.append(Stream(self._spool, [name]))

    def add(self, places: NDArray[np.int32], times: Floats, values: Floats) -> None:
        self._waiting.append((places, times, values))
        if sum(len(part[0]) for part in self._waiting) >= min(_MOST_WAITING, _CHUNK * len(self._streams)):
            self._deal()

    def _deal(self) -> None:
        if not self._waiting:
            return
        places, times, values = (np.concatenate(parts) for parts in zip(*self._waiting, strict=True))
        self._waiting.clear()
        ends = np.cumsum(np.bincount(places, minlength=len(self._streams)))
        for stream, rows in zip(
            self._streams, np.split(np.argsort(places, kind="stable"), ends), strict=False
        ):
            stream.append(times[rows], values[rows, None])

    def finish(self) -> list[Stream]:
        """`Flow` and `FLOW` become one tag, unless both have a value at one time or both are asked for."""
        self._deal()
        streams = {stream.names[0]: stream for stream in self._streams}
        spellings = defaultdict(list)
        for name in streams:
            spellings[key_of(name)].append(name)
        for names in spellings.values():
            first, *others = names
            if not others or len(self._wanted & set(names)) > 1:
                continue
            moments = np.concatenate([np.unique(np.concatenate([t for t, _ in streams[n]])) for n in names])
            if len(np.unique(moments)) < len(moments):
                continue
            for name in others:
                for times, values in streams.pop(name):
                    streams[first].append(times, values)
                self.rows_of[first] += self.rows_of.pop(name)
                del self.units[name]
            self._notes.count("Joined {} with another spelling", "tag", len(others), some(names))
        return list(streams.values())
