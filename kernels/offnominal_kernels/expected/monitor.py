"""Takes each row from the conditions to expected values, a verdict, and what may be learned from it."""

import math

from offnominal_kernels import Floats, Ints, kernel, step
from offnominal_kernels.expected import tables as t
from offnominal_kernels.expected.conditions import (
    MARGIN,
    ONE_WIDTH,
    SETTLED,
    Excess,
    add_centre,
    excess_over,
    follow_conditions,
    is_believable,
    miss_conditions,
    raise_bumps,
    standardise,
)
from offnominal_kernels.expected.evidence import (
    brief_score,
    clipped,
    follows_a_gap,
    forget_evidence,
    lasting_score,
    review_fault,
    sudden_score,
    weigh,
)
from offnominal_kernels.expected.learning import (
    add_row,
    drop_run_up,
    promote,
    shift_level,
    solve,
    widen_range,
)
from offnominal_kernels.expected.tables import Conditions, Signal, Sums, window_of
from offnominal_kernels.linear import dot, fill
from offnominal_kernels.scores import CLEAR

# A row of outputs: these, then the three that follow for each watched signal.
SCORE, FAULT, OUTSIDE, WORST, UNFAMILIAR, SUMMARY = range(6)
EXPECTED, DEVIATION, OWN_SCORE, PER_SIGNAL = range(4)

ADOPTION = 7
"""Windows that it takes to adopt a new normal."""
WORST_EXTRAPOLATION = 10.0
"""In sudden limits. A signal that stays further off than this has rather lost its sensor."""
LARGEST = 1e100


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


@kernel
def judge(sizes: Ints, s: Signal, learned: Floats, deviation: float, ordered: Floats) -> None:
    if s.status[t.FAULT] and follows_a_gap(sizes, s) and not review_fault(s, deviation):
        return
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


@kernel
def relearn(sizes: Ints, c: Conditions, s: Signal, learned: Floats, in_use: int) -> None:
    promote(sizes, learned, t.WAITING)
    promote(sizes, learned, t.NEWEST)
    if s.status[t.ADOPTING]:
        promote(sizes, learned, t.WAITING)
    solve(c, t.unpack_sums(sizes, learned, t.TRUSTED), s.weights[: len(s.weights) - t.CENTRES + in_use])
    s.status[t.SINCE_SOLVED] = 0.0


@step
def learn(sizes: Ints, s: Signal, newest: Sums, in_use: int, value: float) -> None:
    features = s.features[: len(s.features) - t.CENTRES + in_use]
    add_row(newest, features, value, sizes[t.STRIDE] / window_of(sizes))


@step
def may_learn(sizes: Ints, s: Signal, outside: bool) -> bool:
    if s.status[t.FAULT] or s.present[t.WARMING] > 0 or (is_levelling(s) and not outside):
        return False
    return bool(sizes[t.RELEARN] > 0 or s.status[t.ADOPTING] > 0)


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


@step
def find_outside(sizes: Ints, learned: Floats, z: Floats, out: Floats) -> float:
    """Publishes whether the conditions are outside for any signal, and returns by how many ranges."""
    furthest = Excess(0.0, 0)
    for w in range(len(learned)):
        excess = excess_over(t.unpack_sums(sizes, learned[w], t.TRUSTED), z)
        if excess.ranges > furthest.ranges and not learned[w, t.FAULT]:
            furthest = excess
    out[OUTSIDE] = furthest.ranges > MARGIN
    out[UNFAMILIAR] = furthest.place + 1 if furthest.ranges > MARGIN else 0
    return furthest.ranges


@step
def without_spike(s: Signal, deviation: float, outside: bool) -> float:
    """The deviation to learn from. Where the model only extrapolates, one that lasts is its own error."""
    last, before_last = s.present[t.LAST], s.present[t.BEFORE_LAST]
    s.present[t.BEFORE_LAST] = last
    s.present[t.LAST] = deviation
    usual = 0.0
    if outside:
        middle = max(min(last, before_last), min(max(last, before_last), deviation))
        usual = clipped(middle, WORST_EXTRAPOLATION * s.rules[t.SUDDEN_LIMIT])
    return usual + clipped(deviation - usual, s.rules[t.CLIP])


@step
def take_sample(sizes: Ints, c: Conditions, s: Signal, learned: Floats, tally: Floats, own: Floats) -> bool:
    """Judges a known deviation, and returns whether the sample was learned from."""
    outside = excess_over(t.unpack_sums(sizes, learned, t.TRUSTED), c.z).ranges > MARGIN
    # A signal in alarm learns no new conditions, so it is judged in all, or it could never clear.
    if not outside or s.status[t.FAULT]:
        judge(sizes, s, learned, own[DEVIATION], c.ordered)
    deviation = without_spike(s, own[DEVIATION], outside)
    if not may_learn(sizes, s, outside):
        return False
    newest = t.unpack_sums(sizes, learned, t.NEWEST)
    widen_range(newest, c.z)
    if tally[t.SINCE_LEARNED] > 0:
        return False
    learn(sizes, s, newest, int(tally[t.IN_USE]), own[EXPECTED] + deviation)
    return True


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
        usable = standardise(c, x[row]) and is_believable(
            sizes, tally, find_outside(sizes, learned, c.z, out)
        )
        nearness = 1.0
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
                measured = x[row, len(c.z) + w]
                if not math.isnan(measured):
                    own[DEVIATION] = clipped(measured - own[EXPECTED], LARGEST)
                    has_learned |= take_sample(sizes, c, s, learned[w], tally, own)
                    if solved < sizes[t.SOLVES] and relearning_is_due(sizes, s, learned[w]):
                        relearn(sizes, c, s, learned[w], in_use)
                        solved += 1
            if s.present[t.UNJUDGED] <= sizes[t.BRIDGE]:
                own[OWN_SCORE] = s.status[t.SCORE]

        if has_learned and nearness < ONE_WIDTH and in_use < t.CENTRES:
            add_centre(centres, tally, c.z)
        publish_summary(sizes, moving, learned, out)
