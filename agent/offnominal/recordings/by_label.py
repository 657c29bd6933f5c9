"""Deals rows out into a stream for each label: a long file's tag, a machine, or both, as in `P1/Flow`."""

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
"""Rows wait until there are so many for each label, since every chunk of a stream costs time and memory."""


class ByLabel:
    def __init__(
        self, spool: Spool, signals: dict[str, str], wanted: Sequence[str] | None, notes: Notes
    ) -> None:
        """`signals` are the names and units of a row's values. A long file's one value has no name."""
        self.units: dict[str, str] = {}
        """Of every signal in the file, wanted or not."""
        self.rows_of = Counter[str]()
        """Of every label."""
        self.stops: list[float] = []
        self._spool, self._signals, self._notes = spool, signals, notes
        self._wanted = set(wanted or ())
        self._keys = None if wanted is None else set(map(key_of, wanted))
        self._streams: list[Stream] = []
        self._places: dict[str, int] = {}
        self._waiting: list[tuple[NDArray[np.int32], Floats, Floats]] = []

    def sort_out(self, labels: pl.Series, times: Floats, units: pl.Series | None) -> NDArray[np.int32]:
        """The number of each row's stream, or -1 where the row is not wanted."""
        table = pl.DataFrame({"label": labels, "unit": (labels if units is None else units).cast(pl.String)})
        places = {}
        for spelling, rows, unit in (
            table.group_by("label", maintain_order=True).agg(pl.len(), pl.first("unit")).rows()
        ):
            label = tidy(spelling)
            if not label:
                self._notes.count("Left out {} with no tag or machine", "row", rows)
            elif label == _STOP:
                self.stops += times[(labels == spelling).to_numpy()].tolist()
            elif not _OWN_MARKS.fullmatch(label):
                if label not in self.rows_of:
                    self._meet(label, "" if units is None else tidy(unit or ""))
                self.rows_of[label] += rows
            places[spelling] = self._places.get(label, -1)
        return labels.replace_strict(places, default=-1, return_dtype=pl.Int32).to_numpy()

    def _meet(self, label: str, unit: str) -> None:
        units = {f"{label}/{name}" if name else label: unit or own for name, own in self._signals.items()}
        self.units |= units
        if self._keys is None or any(self._keys & {key_of(name), *shorter_keys(name)} for name in units):
            self._places[label] = len(self._streams)
            self._streams.append(Stream(self._spool, list(units)))

    def add(self, places: NDArray[np.int32], times: Floats, values: Floats) -> None:
        self._waiting.append((places, times, values))
        enough = min(_MOST_WAITING // len(self._signals), _CHUNK * len(self._streams))
        if sum(len(waiting) for waiting, _, _ in self._waiting) >= enough:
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
            stream.append(times[rows], values[rows])

    def finish(self) -> list[Stream]:
        """`Flow` and `FLOW` become one label, unless both have a value at one time or both are asked for."""
        self._deal()
        streams = dict(zip(self._places, self._streams, strict=True))
        spellings = defaultdict(list)
        for label in streams:
            spellings[key_of(label)].append(label)
        for labels in spellings.values():
            first, *others = labels
            if not others or sum(bool(self._wanted & set(streams[label].names)) for label in labels) > 1:
                continue
            moments = np.concatenate([np.unique(np.concatenate([t for t, _ in streams[n]])) for n in labels])
            if len(np.unique(moments)) < len(moments):
                continue
            for label in others:
                other = streams.pop(label)
                for times, values in other:
                    streams[first].append(times, values)
                self.rows_of[first] += self.rows_of.pop(label)
                for name in other.names:
                    del self.units[name]
            self._notes.count("Joined {} with another spelling", "tag", len(others), some(labels))
        return list(streams.values())
