"""Takes each row from the conditions to expected values, a verdict, and what may be learned from it."""

import math
from typing import NamedTuple

from offnominal_kernels import Floats, Ints, kernel, step
from offnominal_kernels.expected import tables as t
from offnominal_kernels.expected.evidence import (
    CLEAR,
    brief_score,
    clipped,
    forget_evidence,
    lasting_score,
    sudden_score,
    weigh,
)
from offnominal_kernels.expected.learning import add_row, drop_run_up, promote, shift_level, solve
from offnominal_kernels.expected.tables import Conditions, Signal, Sums
from offnominal_kernels.linear import copy, dot, fill

# A row of outputs: these, then the three that follow for each watched signal.
SCORE, FAULT, OUTSIDE, WORST, UNFAMILIAR, SUMMARY = range(6)
EXPECTED, DEVIATION, OWN_SCORE, PER_SIGNAL = range(4)

MARGIN = 0.1
"""Conditions are outside once they leave the learned range by this share of it."""
FAR, ABSURD = 1.0, 30.0
"""So many ranges further out, a condition is taken for a bad reading until it lasts, or for good."""
SETTLED = math.exp(-3)
"""The doubt that is left three time constants after a start."""
WARMING_PER_STOPPED = 0.5
"""A plant is taken to warm up for this share of the time that it stood, up to `WARM_UP`."""
ADOPTION = 7
"""Windows that it takes to adopt a new normal."""
LARGEST = 1e100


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
    s.present[t.WARMING] = max(s.present[t.WARMING] - 1, 0.0)
    s.present[t.DOUBT] -= s.rules[t.SETTLING] * s.present[t.DOUBT]


@step
def miss_conditions(sizes: Ints, s: Signal) -> None:
    """The plant goes on unseen, so the lags' state grows doubtful as fast as it would settle."""
    s.present[t.DOUBT] += s.rules[t.SETTLING] * (1 - s.present[t.DOUBT])
    s.present[t.WARMING] = min(s.present[t.WARMING] + WARMING_PER_STOPPED, sizes[t.WARM_UP] + 1)


@step
def window_of(sizes: Ints) -> int:
    return int(sizes[t.BUCKETS] * sizes[t.BUCKET])


@step
def adopt(sizes: Ints, s: Signal, learned: Floats) -> None:
    """After `accept`, take the new level from the first samples, and again from the first window."""
    s.status[t.ADOPTING] += 1
    taken = s.status[t.ADOPTING] - 1
    if taken in (t.RECENT, t.RECENT + window_of(sizes)):
        shift_level(sizes, s, learned, s.status[t.SUDDEN if taken == t.RECENT else t.LASTING])
        forget_evidence(s)
    elif taken >= ADOPTION * window_of(sizes):
        s.status[t.ADOPTING] = 0.0


@step
def is_levelling(s: Signal) -> bool:
    """Whether the level is yet to be taken after `accept`."""
    return bool(0 < s.status[t.ADOPTING] <= t.RECENT)


@step
def judge(sizes: Ints, s: Signal, learned: Floats, deviation: float, ordered: Floats) -> None:
    weigh(sizes, s, deviation, ordered)
    if s.status[t.ADOPTING] == 0:
        score = max(sudden_score(s), brief_score(s), lasting_score(s))
    elif s.status[t.FAULT]:
        score = sudden_score(s)
    else:
        if s.present[t.WARMING] == 0:
            adopt(sizes, s, learned)
        score = 0.0 if is_levelling(s) else sudden_score(s)
    s.status[t.SCORE] = score
    s.present[t.UNJUDGED] = 0.0
    if score >= 1:
        s.status[t.FAULT] = 1.0
    elif score < CLEAR:
        s.status[t.FAULT] = 0.0
    # An upset that is over before it moves the lasting deviation had no run-up.
    if s.status[t.FAULT] and lasting_score(s) >= CLEAR:
        drop_run_up(sizes, learned)


@step
def relearning_is_due(sizes: Ints, s: Signal, learned: Floats) -> bool:
    if s.status[t.FAULT]:
        return False
    windows = t.unpack_sums(sizes, learned, t.NEWEST).products[0]
    if s.status[t.ADOPTING]:
        return bool(windows >= 1)
    if sizes[t.RELEARN] == 0 or s.status[t.SINCE_SOLVED] < sizes[t.RELEARN]:
        return False
    # A stop must not carry a run-up into the model: the plant has to have run since.
    return bool(windows * window_of(sizes) >= sizes[t.RELEARN] / 4)


@step
def relearn(sizes: Ints, c: Conditions, s: Signal, learned: Floats, in_use: int) -> None:
    promote(sizes, learned, t.WAITING)
    promote(sizes, learned, t.NEWEST)
    if s.status[t.ADOPTING]:
        promote(sizes, learned, t.WAITING)
    solve(c, t.unpack_sums(sizes, learned, t.TRUSTED), s.weights[: len(s.weights) - t.CENTRES + in_use])
    s.status[t.SINCE_SOLVED] = 0.0


@step
def learn(sizes: Ints, c: Conditions, s: Signal, learned: Floats, in_use: int, value: float) -> None:
    features = s.features[: len(s.features) - t.CENTRES + in_use]
    weight = sizes[t.STRIDE] / window_of(sizes)
    add_row(t.unpack_sums(sizes, learned, t.NEWEST), features, c.z, value, weight)


@step
def may_learn(sizes: Ints, s: Signal, outside: bool) -> bool:
    if s.status[t.FAULT] or s.present[t.WARMING] > 0 or (is_levelling(s) and not outside):
        return False
    return bool(sizes[t.RELEARN] > 0 or s.status[t.ADOPTING] > 0)


@step
def is_believable(sizes: Ints, tally: Floats, ranges: float) -> bool:
    """A wild reading must not get into the lags or the learned range."""
    tally[t.FAR_FOR] = tally[t.FAR_FOR] + 1 if ranges > FAR else 0.0
    return bool(ranges <= FAR or (ranges <= ABSURD and tally[t.FAR_FOR] > window_of(sizes) / 4))


@step
def publish_summary(sizes: Ints, moving: Floats, learned: Floats, out: Floats) -> None:
    """A fault in any signal stands. To be normal, all but `MAX_MISSING` must be judged or be settling."""
    score = -1.0
    worst = 0
    missing = 0
    fault = 0.0
    for w in range(len(learned)):
        own = out[SUMMARY + PER_SIGNAL * w + OWN_SCORE]
        if math.isnan(own):
            if learned[w, t.FAULT]:
                # Losing sight of a fault is not the end of it.
                missing = len(learned)
            elif moving[w, t.DOUBT] <= SETTLED:
                missing += 1
            continue
        fault = max(fault, learned[w, t.FAULT])
        if own > score:
            score = own
            worst = w + 1
    if fault or (worst and missing <= sizes[t.MAX_MISSING]):
        out[SCORE] = score
        out[FAULT] = fault
        out[WORST] = worst if score >= CLEAR else 0


@kernel
def monitor(
    sizes: Ints,
    conditions: Floats,
    rules: Floats,
    moving: Floats,
    learned: Floats,
    centres: Floats,
    tally: Floats,
    x: Floats,
    y: Floats,
) -> None:
    """A row of `x` holds the given signals, then the watched ones.

    `rules`, `moving` and `learned` have a row for each watched signal, and `centres` for each given one.
    At most `SOLVES` models are solved in one row, which bounds its time.
    """
    c = t.unpack_conditions(sizes, conditions)
    for row in range(len(x)):
        out = y[row]
        fill(out, math.nan)
        in_use = int(tally[t.IN_USE])
        usable = standardise(c, x[row])
        nearness = 1.0
        if usable:
            furthest = Excess(0.0, 0)
            for w in range(len(rules)):
                excess = excess_over(t.unpack_sums(sizes, learned[w], t.TRUSTED), c.z)
                if excess.ranges > furthest.ranges and not learned[w, t.FAULT]:
                    furthest = excess
            out[OUTSIDE] = furthest.ranges > MARGIN
            out[UNFAMILIAR] = furthest.place + 1 if furthest.ranges > MARGIN else 0
            usable = is_believable(sizes, tally, furthest.ranges)
        if usable:
            nearness = raise_bumps(c, centres, in_use)
            tally[t.SINCE_LEARNED] = (tally[t.SINCE_LEARNED] + 1) % sizes[t.STRIDE]

        solved = 0
        has_learned = False
        for w in range(len(rules)):
            s = t.unpack_signal(sizes, rules[w], moving[w], learned[w])
            own = out[SUMMARY + PER_SIGNAL * w :]
            s.present[t.UNJUDGED] += 1
            s.status[t.SINCE_SOLVED] += 1
            if usable:
                follow_conditions(c, s)
            else:
                miss_conditions(sizes, s)
            if usable and s.present[t.DOUBT] <= SETTLED:
                own[EXPECTED] = dot(s.weights, s.features)
                own[DEVIATION] = clipped(x[row, len(c.z) + w] - own[EXPECTED], LARGEST)
            if not math.isnan(own[DEVIATION]):
                outside = excess_over(t.unpack_sums(sizes, learned[w], t.TRUSTED), c.z).ranges > MARGIN
                # A signal in alarm learns no new conditions, so it is judged in all, or it could never clear.
                if not outside or s.status[t.FAULT]:
                    judge(sizes, s, learned[w], own[DEVIATION], c.ordered)
                if tally[t.SINCE_LEARNED] == 0 and may_learn(sizes, s, outside):
                    bound = 5 * s.rules[t.SUDDEN_LIMIT] if outside else s.rules[t.CLIP]
                    learn(sizes, c, s, learned[w], in_use, own[EXPECTED] + clipped(own[DEVIATION], bound))
                    has_learned = True
                if solved < sizes[t.SOLVES] and relearning_is_due(sizes, s, learned[w]):
                    relearn(sizes, c, s, learned[w], in_use)
                    solved += 1
            if s.present[t.UNJUDGED] <= sizes[t.BRIDGE]:
                own[OWN_SCORE] = s.status[t.SCORE]

        if has_learned and nearness < math.exp(-1) and in_use < t.CENTRES:
            for j in range(len(c.z)):
                centres[j, in_use] = c.z[j]
            tally[t.IN_USE] += 1
        publish_summary(sizes, moving, learned, out)


@kernel
def lag_rows(x: Floats, rate: float, state: Floats, picks: Ints, picked: Floats) -> None:
    """For fitting: take the rows of `x` through a lag, and keep its state at the ascending `picks`."""
    found = 0
    for row in range(len(x)):
        approach(state, x[row], rate)
        if found < len(picks) and picks[found] == row:
            copy(picked[found], state)
            found += 1
