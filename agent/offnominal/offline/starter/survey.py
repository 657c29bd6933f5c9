"""How often to poll a recording, and which of its columns are worth learning from."""

import re

import numpy as np

from offnominal.recordings.live import Floats
from offnominal.recordings.notes import Done, counted
from offnominal.recordings.reader import Grid, Recording
from offnominal.recordings.tables.cells import words_of
from offnominal.settings import format_duration

_UNITS = {"d": 86400.0, "h": 3600.0, "min": 60.0, "s": 1.0, "ms": 1e-3}
_ROUND = {
    f"{number} {unit}": number * _UNITS[unit]
    for unit, numbers in {
        "ms": (1, 2, 5, 10, 20, 50, 100, 200, 250, 500),
        "s": (1, 2, 3, 5, 10, 15, 20, 30),
        "min": (1, 2, 3, 5, 10, 15, 20, 30),
        "h": (1, 2, 3, 4, 6, 8, 12),
        "d": (1,),
    }.items()
    for number in numbers
}
_LABEL = re.compile(r"\b(anomaly|label|class|fault|faulty|failure|changepoint|batch|lot|recipe|run|id)\b")
_MOST_POLLS = 10_000_000
_FEW_VALUES = 4
_FEW_CHANGES = 10
_LEAST_KNOWN = 0.7


def choose_poll(recording: Recording) -> str:
    """The recording's own spacing where it has one, and otherwise a round period near the usual one."""
    if (spacing := recording.spacing) is None:
        return "1 s"
    if not recording.even:
        # Values stored by exception come in bursts, and a burst says little about the rest.
        spacing = max(spacing, recording.busy_time / recording.rows / 10)
        spacing = max(spacing, (recording.end - recording.start) / _MOST_POLLS)
    nearest = min(_ROUND, key=lambda text: abs(np.log(_ROUND[text] / spacing)))
    if not recording.even or abs(_ROUND[nearest] / spacing - 1) < 0.01 or not 1e-3 < spacing < _UNITS["d"]:
        return nearest
    if spacing < 1 and abs(round(1 / spacing) * spacing - 1) < 1e-3:
        return f"{round(1 / spacing)} Hz"
    return f"{spacing:.5g} s"


class _Habits:
    """What each column has done so far."""

    def __init__(self, width: int) -> None:
        self.known, self.rises, self.falls = np.zeros((3, width), np.int64)
        self.whole = np.ones(width, bool)
        self.values: list[set[float]] = [set() for _ in range(width)]
        self._last = np.full(width, np.nan)

    def add(self, rows: Floats) -> None:
        known = ~np.isnan(rows)
        self.known += known.sum(axis=0)
        self.whole &= ((rows == rows.round()) | ~known).all(axis=0)
        rows = np.vstack([self._last, rows])
        latest = np.maximum.accumulate(np.where(np.isnan(rows), 0, np.arange(len(rows))[:, None]), axis=0)
        held = np.take_along_axis(rows, latest, axis=0)
        self.rises += (held[1:] > held[:-1]).sum(axis=0)
        self.falls += (held[1:] < held[:-1]).sum(axis=0)
        self._last = held[-1]
        for values, column in zip(self.values, rows.T, strict=True):
            if len(values) <= _FEW_VALUES:
                values.update(np.unique(column[~np.isnan(column)])[: _FEW_VALUES + 1].tolist())

    def objection(self, at: int, name: str) -> str:
        known, values = int(self.known[at]), len(self.values[at])
        changes, falls = int(self.rises[at] + self.falls[at]), int(self.falls[at])
        if not known:
            return "holds no good number"
        if not changes:
            return "is constant"
        if self.whole[at] and (values <= _FEW_VALUES or _LABEL.search(words_of(name))):
            return "looks like a label or a state"
        if changes < min(_FEW_CHANGES, known / 10):
            return f"changes only {counted(changes, 'time')}"
        if changes >= _FEW_CHANGES and falls <= changes / 20:
            return "keeps rising, like a counter or a clock"
        if (share := known / np.median(self.known[self.known > 0])) < _LEAST_KNOWN:
            return f"is known only {share:.0%} as often as the others"
        return ""


def objections(recording: Recording, poll: float, done: Done) -> dict[str, str]:
    """Why each column would mislead a learned monitor. Empty for one that is fit to use."""
    columns = recording.columns
    habits = _Habits(len(columns))
    for window in recording.polls({"main": Grid(poll, columns, [None] * len(columns))}, done):
        habits.add(window["main"][1])
    found = {name: habits.objection(at, name) for at, name in enumerate(columns)}
    for at, name in enumerate(columns):
        if not habits.rises[at] + habits.falls[at] and recording.varies(name):
            found[name] = f"changes only between polls that are {format_duration(poll)} apart"
    return found
