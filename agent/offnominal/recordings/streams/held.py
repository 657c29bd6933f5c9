"""Columns in which an empty cell means that the value has not changed."""

import numpy as np

from offnominal.recordings.notes import Notes, some
from offnominal.recordings.streams.spool import EMPTY, Stream


def held_columns(stream: Stream, regular: bool, choice: str | None, notes: Notes) -> list[Stream]:
    """A stream of its own for each. `regular`: the rows were polled. `choice` is `recording.empty_cells`."""
    if choice == "unknown":
        return []
    if choice == "held":
        places = np.flatnonzero((stream.empty > 0) & (stream.known > 0)).tolist()
    else:
        places = np.flatnonzero((stream.empty * 2 >= stream.rows) & (stream.known > 0)).tolist()
        if places:
            notes.say(
                f"Most cells of {some([stream.names[at] for at in places])} are empty, and were read as "
                f"{'unknown' if regular else 'unchanged'} (see recording.empty_cells)."
            )
        if regular:
            return []
    singles = {at: Stream(stream.spool, [stream.names[at]]) for at in places}
    if singles:
        for times, values in stream:
            for at, single in singles.items():
                filled = values[:, at] != EMPTY
                single.append(times[filled], values[filled, at : at + 1])
    return list(singles.values())
