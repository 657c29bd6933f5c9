"""`--accept`: blocks take a new normal at given times of a backtest, as with `offnominal accept`."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from offnominal.engine import Engine
from offnominal.engine.engine import Window
from offnominal.engine.learners import learners, require_learner
from offnominal.errors import UserError
from offnominal.recordings.reader import Recording


class Accept(NamedTuple):
    time: float
    block: str


def parse_accepts(texts: Sequence[str], engine: Engine, recording: Recording) -> list[Accept]:
    """In order of time. A time without `BLOCK@` stands for every block that can accept."""
    found = []
    for text in texts:
        named, _, when = (part.strip() for part in text.rpartition("@"))
        try:
            if named:
                require_learner(engine, named)
            elif not learners(engine):
                raise UserError("the configuration has no `expected` block.")
            time = recording.parse_time(when)
            if not recording.start <= time <= recording.end:
                brief = recording.clock.brief
                raise UserError(
                    f"the recording runs from {brief(recording.start)} to {brief(recording.end)}."
                )
        except UserError as error:
            raise UserError(f'--accept "{text}": {error}') from None
        found += [Accept(time, block) for block in ([named] if named else learners(engine))]
    return sorted(set(found))


def _cut(window: Window, time: float) -> tuple[Window, Window]:
    """The polls before that time, and the others."""
    earlier, later = {}, {}
    for scan, (times, polls) in window.items():
        at = int(np.searchsorted(times, time))
        if at > 0:
            earlier[scan] = times[:at], polls[:at]
        if at < len(times):
            later[scan] = times[at:], polls[at:]
    return earlier, later


def interleaved(windows: Iterator[Window], accepts: Sequence[Accept]) -> Iterator[Window | Accept]:
    """Each acceptance comes just before the first poll at or after its time."""
    waiting = list(accepts)
    for window in windows:
        rest = window
        while waiting:
            earlier, later = _cut(rest, waiting[0].time)
            if not later:
                break
            if earlier:
                yield earlier
            yield waiting.pop(0)
            rest = later
        yield rest
