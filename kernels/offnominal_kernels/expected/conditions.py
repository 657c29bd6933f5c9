"""The given signals: whether they are familiar, and the features that they give."""

import math
from typing import NamedTuple

from offnominal_kernels import Floats, Ints, kernel, step
from offnominal_kernels.expected import tables as t
from offnominal_kernels.expected.tables import Conditions, Signal, Sums, window_of
from offnominal_kernels.linear import copy, fill

MARGIN = 0.1
"""Conditions are outside once they leave the learned range by this share of it."""
FAR, ABSURD = 1.0, 30.0
"""So many ranges further out, a condition is taken for a bad reading until it lasts, or for good."""
SETTLED = math.exp(-3)
"""The doubt that is left three time constants after a start."""
WARMING_PER_STOPPED = 0.5
"""A plant is taken to warm up for this share of the time that it stood, up to `WARM_UP`."""
ONE_WIDTH = math.exp(-1)
"""A bump's height at that distance from its centre."""


class Excess(NamedTuple):
    """Of the condition that lies furthest beyond its learned range."""

    ranges: float
    place: int


@step
def standardise(c: Conditions, given: Floats) -> bool:
    """Returns whether all conditions are known."""
    known = True
    for j in range(len(c.z)):
        c.z[j] = (given[j] - c.mean[j]) / c.scale[j]
        known &= not math.isnan(c.z[j])
    return known


@step
def excess_over(trusted: Sums, z: Floats) -> Excess:
    worst = Excess(0.0, 0)
    for j in range(len(z)):
        beyond = max(trusted.low[j] - z[j], z[j] - trusted.high[j])
        span = trusted.high[j] - trusted.low[j]
        if beyond > worst.ranges * span:
            worst = Excess(beyond / span, j)
    return worst


@step
def is_believable(sizes: Ints, tally: Floats, ranges: float) -> bool:
    """A wild reading must not get into the lags or the learned range."""
    lasting = max(window_of(sizes) / 4, 2.0)
    if ranges <= FAR:
        tally[t.FAR_FOR] = max(tally[t.FAR_FOR] - 0.5, 0.0)
        return True
    if ranges > ABSURD:
        return False
    tally[t.FAR_FOR] = min(tally[t.FAR_FOR] + 1, 4 * lasting)
    return bool(tally[t.FAR_FOR] > lasting)


@step
def raise_bumps(c: Conditions, centres: Floats, in_use: int) -> float:
    """Each is exp(−‖z − centre‖² / conditions). Returns the highest."""
    fill(c.bumps, 0.0)
    for j in range(len(c.z)):
        for i in range(in_use):
            c.bumps[i] += (c.z[j] - centres[j, i]) ** 2
    highest = 0.0
    for i in range(in_use):
        c.bumps[i] = math.exp(-c.bumps[i] / len(c.z))
        highest = max(highest, c.bumps[i])
    return highest


@step
def add_centre(centres: Floats, tally: Floats, z: Floats) -> None:
    """The sums take its bump as zero in all earlier rows, which lay at least a width from it."""
    for j in range(len(z)):
        centres[j, int(tally[t.IN_USE])] = z[j]
    tally[t.IN_USE] += 1


@step
def approach(state: Floats, target: Floats, rate: float) -> None:
    """One sample of a first-order lag."""
    for i in range(len(state)):
        state[i] += rate * (target[i] - state[i])


@step
def follow_conditions(c: Conditions, s: Signal) -> None:
    n = len(c.z)
    starting = s.present[t.STARTED] == 0
    for lag in range(len(s.rates)):
        approach(s.features[1 + lag * n : 1 + (lag + 1) * n], c.z, 1.0 if starting else s.rates[lag])
    approach(s.features[-t.CENTRES :], c.bumps, 1.0 if starting else s.rates[0])
    s.present[t.STARTED] = 1.0
    s.present[t.MISSED] = 0.0
    s.present[t.WARMING] = max(s.present[t.WARMING] - 1, 0.0)
    s.present[t.DOUBT] -= s.rules[t.SETTLING] * s.present[t.DOUBT]


@step
def dropout_for(settling: float) -> int:
    """The missed samples that are taken for a link's fault and no stop, where a lag outlasts a sample.

    Otherwise a link that loses one poll in twenty would keep a slow signal from ever settling.
    """
    return 2 if settling < 0.7 else 0


@step
def miss_conditions(sizes: Ints, s: Signal) -> None:
    """The plant goes on unseen, so the lags' state grows doubtful as fast as it would settle."""
    s.present[t.MISSED] += 1
    if s.present[t.MISSED] > dropout_for(s.rules[t.SETTLING]):
        s.present[t.DOUBT] += s.rules[t.SETTLING] * (1 - s.present[t.DOUBT])
    s.present[t.WARMING] = min(s.present[t.WARMING] + WARMING_PER_STOPPED, sizes[t.WARM_UP] + 1)


@kernel
def lag_rows(x: Floats, rate: float, state: Floats, picks: Ints, picked: Floats) -> None:
    """For fitting: take the rows of `x` through a lag, and keep its state at the ascending `picks`."""
    found = 0
    for row in range(len(x)):
        approach(state, x[row], rate)
        if found < len(picks) and picks[found] == row:
            copy(picked[found], state)
            found += 1
