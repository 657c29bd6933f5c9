"""What in a recording says that a starter's alarm would not last, or would miss faults."""

import math
import re
from collections.abc import Mapping, Sequence

import numpy as np

from offnominal.errors import listing
from offnominal.findings import Text
from offnominal.offline.starter.watching import Roles
from offnominal.recordings.notes import Done, some
from offnominal.recordings.reader import Grid, Recording
from offnominal.settings import format_duration
from offnominal_kernels import Floats

_MOST_CELLS = 200_000
_FEWEST_ROWS = 30


def thinned(recording: Recording, columns: Sequence[str], poll: float, done: Done) -> dict[str, Floats]:
    """Evenly spaced rows from all of the recording, by column."""
    wanted = max(_MOST_CELLS // len(columns), 1000)
    every = max(1, math.ceil(recording.duration(poll) / poll / wanted))
    pieces, seen = [], 0
    for window in recording.polls({"main": Grid(poll, columns, [None] * len(columns))}, done):
        rows = window["main"][1]
        pieces.append(rows[-seen % every :: every].copy())
        seen += len(rows)
    return dict(zip(columns, np.vstack(pieces).clip(-1e100, 1e100).T, strict=True))


def _wanders(values: Floats) -> bool:
    """Whether its first and last thirds lie further apart than it scatters within them."""
    known = values[np.isfinite(values)]
    if len(known) < _FEWEST_ROWS:
        return False
    first, _, last = np.array_split(known, 3)
    return bool(abs(np.median(first) - np.median(last)) > max(first.std(), last.std()))


def will_not_last(recording: Recording, rows: Mapping[str, Floats], names: Mapping[str, str]) -> Text:
    """For a `learned` block."""
    span = format_duration(recording.end - recording.start)
    text = (
        f"A `learned` block takes anything that these {span} don't hold for a fault, so its alarm won't last "
        "if load or weather go beyond them, or the plant wears."
    )
    wandering = [names[column] for column, values in rows.items() if _wanders(values)]
    if wandering:
        text += f" Even within them the level moves in {some(wandering)}."
    text += " For an alarm that lasts months, name the signals that matter: init --watch SIGNAL=SIZE."
    return Text(text, warning=bool(wandering))


def _unexplained(target: Floats, others: Floats) -> Floats:
    """By the other columns and their squares."""
    features = np.column_stack([np.ones(len(target)), others, others**2])
    return np.asarray(target - features @ np.linalg.lstsq(features, target, rcond=None)[0])


def _correlation(a: Floats, b: Floats) -> float:
    a, b = a - a.mean(), b - b.mean()
    return abs(float(a @ b)) / (float(np.linalg.norm(a) * np.linalg.norm(b)) or math.inf)


def _same_kind(columns: Sequence[str], values: Sequence[Floats], units: Mapping[str, str]) -> bool:
    """By their units, or else by names that begin alike, or by reading much the same."""
    if all(units[column] for column in columns):
        return len({units[column] for column in columns}) == 1
    stems = {re.split(r"[\W\d_]", column.casefold())[0] for column in columns}
    narrow, wide = sorted(column.std() for column in values)
    close = wide < 1.5 * narrow and abs(values[0].mean() - values[1].mean()) < wide
    return (len(stems) == 1 and "" not in stems) or bool(close)


def _followers(
    watched: str, given: Sequence[str], rows: Mapping[str, Floats], units: Mapping[str, str]
) -> list[str]:
    """The given columns that look like effects of the same causes, rather than like causes."""
    table = np.column_stack([rows[column] for column in (watched, *given)])
    table = table[np.isfinite(table).all(axis=1)]
    if len(table) < _FEWEST_ROWS + 4 * len(given):
        return []
    target, conditions = table[:, 0], table[:, 1:]
    z = (conditions - conditions.mean(axis=0)) / np.maximum(conditions.std(axis=0), 1e-300)
    found = []
    for place, column in enumerate(given):
        together = _correlation(target, z[:, place])
        if together > 0.9 and _same_kind([watched, column], [target, conditions[:, place]], units):
            found.append(column)
        elif together > 0.8:
            others = np.delete(z, place, axis=1)
            own = _unexplained(z[:, place], others)
            # The others nearly fix it, and in what they don't, it still moves with the watched signal.
            if own.var() < 0.2 and _correlation(own, _unexplained(target, others)) > 0.7:
                found.append(column)
    return found


def shared_faults(
    roles: Roles, rows: Mapping[str, Floats], names: Mapping[str, str], units: Mapping[str, str]
) -> list[Text]:
    """For an `expected` block. Healthy data cannot tell cause from effect, so the user has to judge."""
    warnings = []
    for watched in roles.watched:
        if followers := [names[column] for column in _followers(watched, roles.given, rows, units)]:
            text = (
                f"{names[watched]} moves closely with the given {listing(followers, 'and')}. A given signal "
                f"that would share a fault of {names[watched]} hides that fault. If so, watch it too, or "
                "keep to causes such as load and weather with --given."
            )
            warnings.append(Text(text, warning=True))
    return warnings
