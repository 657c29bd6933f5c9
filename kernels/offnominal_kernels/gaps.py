"""What a filter does while a signal is missing: it holds the last value for a while, and then gives up."""

from typing import NamedTuple

from offnominal_kernels import Floats, step

# The columns of a table with a row for each signal.
LAST, AGE = range(2)
# How a state depends on a measurement: not at all, among others, or so that it is lost without it.
UNRELATED, INFORMS, NEEDED = range(3)


class Gaps(NamedTuple):
    last: Floats
    """Each signal's last good value."""
    age: Floats
    """Samples since then. Infinite before the first."""
    longest: float
    """The most samples that are bridged."""


@step
def note(gaps: Gaps, signal: int, value: float, known: bool) -> None:
    if known:
        gaps.last[signal] = value
        gaps.age[signal] = 0.0
    else:
        gaps.age[signal] += 1


@step
def alive(gaps: Gaps, signal: int) -> bool:
    """Whether it is known, or its gap is still short enough to bridge."""
    return bool(gaps.age[signal] <= gaps.longest)


@step
def supported(gaps: Gaps, first: int, relations: Floats) -> bool:
    """Whether a state can still be estimated, given its relations to the signals from `first` on."""
    informed = False
    for i in range(len(gaps.age) - first):
        if alive(gaps, first + i):
            informed |= relations[i] != UNRELATED
        elif relations[i] == NEEDED:
            return False
    return informed
