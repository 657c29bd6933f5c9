"""A bank of q linear models on the same p inputs, and the choice of the one that fits (Larsen and Alstrøm).

The models themselves are in `modes_models`.
"""

import math
from typing import NamedTuple

from offnominal_kernels import Floats, kernel, step
from offnominal_kernels.gaps import Gaps, alive, note
from offnominal_kernels.linear import clip, fill
from offnominal_kernels.modes_models import Models, prime, remember, simulate, unpack_models, unpack_past

SWITCH_SHARE = 0.7
"""The paper's hysteresis: its 1.7 and 1.3 on a scale from 1 to 2."""
FIRST_ODDS = 0.999
"""The probability at which the likelihood rule names its first mode."""
LEAST_SAMPLES = 4
"""No sample gives more than this part of the evidence for a switch. Otherwise a spike would cause one, and
precise data would chatter while the process passes half way between two modes."""
ABSURD = 1e100
"""Values beyond this count as missing."""
WILD = 1000.0
"""Sigmas. If even the nearest model is further off, all start again from their steady states."""
TINY = 1e-200
"""Keeps what decays out of the subnormal numbers, which are slow."""
NONE = -1
"""The current mode, before one is named."""

# The entries of `rules`, and of `memory`, which ends with each input's last value and then each one's age.
LIKELIHOOD, SIGMA, CORRELATION, THRESHOLD, WEIGHT, TOLERANCE, SETTLE, MAX_GAP = range(8)
CURRENT, PRIMED, GAP, OUTSIDE, NEAREST, ADRIFT, NONE_FITS, INPUTS = range(8)
# A mode's row of `bank`, which ends with its states and room for their successors.
ERROR, LAST_ERROR, FIT, EVIDENCE, PROBABILITY, STATES = range(6)
# The first columns of the result, and then those that each mode has.
MODE, NO_MODE, MISFIT, EACH = range(4)
ITS_ACTIVE, ITS_PROBABILITY, ITS_ERROR, PER_MODE = range(4)


class Choice(NamedTuple):
    rules: Floats
    memory: Floats
    error: Floats
    """Of each mode, as are the rest. In sigmas."""
    last_error: Floats
    fit: Floats
    """The log-likelihood of this sample, less the best mode's."""
    evidence: Floats
    """For a switch to this mode."""
    probability: Floats


@step
def unpack(systems: Floats, rules: Floats, memory: Floats, bank: Floats) -> tuple[Models, Choice, Gaps]:
    """memory has INPUTS + 2 p entries, and bank is q × (STATES + 2 n)."""
    p = (len(memory) - INPUTS) // 2
    models = unpack_models(systems, bank[:, STATES:])
    choice = Choice(
        rules=rules,
        memory=memory,
        error=bank[:, ERROR],
        last_error=bank[:, LAST_ERROR],
        fit=bank[:, FIT],
        evidence=bank[:, EVIDENCE],
        probability=bank[:, PROBABILITY],
    )
    return models, choice, Gaps(memory[INPUTS : INPUTS + p], memory[INPUTS + p :], rules[MAX_GAP])


@step
def _largest(values: Floats, first: int) -> int:
    """The place of the largest. In a tie `first` stays."""
    for i in range(len(values)):
        if values[i] > values[first]:
            first = i
    return first


@step
def _take_inputs(gaps: Gaps, inputs: Floats) -> tuple[bool, bool]:
    """Returns whether every input is known or bridged, and whether every one is known."""
    driven = complete = True
    for j in range(len(inputs)):
        known = abs(inputs[j]) < ABSURD
        note(gaps, j, inputs[j], known)
        driven &= alive(gaps, j)
        complete &= known
    return driven, complete


@step
def _start_afresh(c: Choice) -> None:
    c.memory[CURRENT] = NONE
    c.memory[OUTSIDE] = c.memory[NEAREST] = c.memory[ADRIFT] = c.memory[NONE_FITS] = 0.0
    fill(c.evidence, 0.0)
    fill(c.probability, 1 / len(c.probability))


@step
def _nearest(c: Choice) -> tuple[int, bool]:
    """The mode with the smallest error, and whether the output lies on the same side of all of them."""
    winner = 0
    above = below = True
    for i in range(len(c.error)):
        above &= c.error[i] > 0
        below &= c.error[i] < 0
        if abs(c.error[i]) < abs(c.error[winner]):
            winner = i
    return winner, above or below


@step
def _judge_fit(c: Choice, nearest: float, outside: bool) -> None:
    """Low-pass the squared distance to the nearest mode, in tolerances. Between modes it may settle."""
    rules, memory = c.rules, c.memory
    distance = min(nearest / rules[TOLERANCE], 2.0) ** 2 + TINY
    memory[NEAREST] += rules[WEIGHT] * (distance - memory[NEAREST])
    memory[OUTSIDE] += rules[WEIGHT] * ((distance if outside else TINY) - memory[OUTSIDE])
    memory[ADRIFT] = memory[ADRIFT] + 1 if memory[NEAREST] > 1 else 0.0
    if memory[OUTSIDE] > 1 or (memory[ADRIFT] > rules[SETTLE] and distance > 1):
        memory[NONE_FITS] = True
    elif memory[NEAREST] < 0.5:
        memory[NONE_FITS] = False


@step
def _weigh(c: Choice) -> None:
    """Bayes's rule, on errors whitened as AR(1), with a floor under each probability."""
    gap, threshold = c.memory[GAP], c.rules[THRESHOLD]
    carried = c.rules[CORRELATION] ** (gap + 1) if gap <= c.rules[MAX_GAP] else 0.0
    best = -math.inf
    for i in range(len(c.fit)):
        white = c.error[i] - carried * c.last_error[i]
        c.fit[i] = -0.5 * white * white / (1 - carried * carried)
        best = max(best, c.fit[i])
    total, floor = 0.0, math.exp(-threshold)
    for i in range(len(c.fit)):
        c.fit[i] = max(c.fit[i] - best, -threshold / LEAST_SAMPLES)
        c.probability[i] = (c.probability[i] + floor) * math.exp(c.fit[i])
        total += c.probability[i]
    for i in range(len(c.fit)):
        c.probability[i] /= total


@step
def _choose_by_likelihood(c: Choice) -> None:
    """A CUSUM of each mode's log-likelihood ratio to the current one."""
    _weigh(c)
    q, current, threshold = len(c.fit), int(c.memory[CURRENT]), c.rules[THRESHOLD]
    leader = _largest(c.probability, 0)
    if current == NONE:
        # The floor under each probability keeps the leader's from 1, more so with a low threshold.
        if c.probability[leader] > min(FIRST_ODDS, 1 - 10 * q * math.exp(-threshold)):
            c.memory[CURRENT] = leader
        return
    for i in range(q):
        c.evidence[i] = max(c.evidence[i] + c.fit[i] - c.fit[current], 0.0)
    leader = _largest(c.evidence, leader)
    if c.evidence[leader] > threshold:
        c.memory[CURRENT] = leader
        fill(c.evidence, 0.0)


@step
def _choose_by_wins(c: Choice, winner: int) -> None:
    """The paper's rule: the smallest error wins the sample, and the wins are low-passed."""
    wins, current = c.probability, int(c.memory[CURRENT])
    for i in range(len(wins)):
        wins[i] += c.rules[WEIGHT] * ((1.0 if i == winner else TINY) - wins[i])
    leader = _largest(wins, 0)
    if current == NONE:
        rival = 0.0
        for i in range(len(wins)):
            if i != leader:
                rival = max(rival, wins[i])
    else:
        rival = wins[current]
    if wins[leader] > SWITCH_SHARE * (wins[leader] + rival):
        c.memory[CURRENT] = leader


@step
def _choose(c: Choice) -> None:
    if c.memory[GAP] > c.rules[MAX_GAP]:
        _start_afresh(c)
    winner, outside = _nearest(c)
    nearest = abs(c.error[winner])
    _judge_fit(c, nearest, outside)
    if nearest > WILD:
        c.memory[PRIMED] = False
    if not c.rules[LIKELIHOOD]:
        _choose_by_wins(c, winner)
    elif c.memory[CURRENT] != NONE or nearest < c.rules[TOLERANCE]:
        _choose_by_likelihood(c)
    for i in range(len(c.error)):
        c.last_error[i] = c.error[i]


@step
def _publish(c: Choice, out: Floats) -> None:
    current, none_fits = c.memory[CURRENT], c.memory[NONE_FITS]
    out[MISFIT] = math.sqrt(c.memory[NEAREST])
    if none_fits or current != NONE or c.memory[NEAREST] < 1:
        out[NO_MODE] = none_fits
    if none_fits:
        return
    for i in range(len(c.probability)):
        out[EACH + PER_MODE * i + ITS_PROBABILITY] = c.probability[i]
        if current != NONE:
            out[MODE] = current + 1
            out[EACH + PER_MODE * i + ITS_ACTIVE] = current == i


@kernel
def modes(
    systems: Floats, rules: Floats, memory: Floats, bank: Floats, history: Floats, x: Floats, y: Floats
) -> None:
    """For each row of `x` = [output, inputs], fill a row of `y`."""
    models, choice, gaps = unpack(systems, rules, memory, bank)
    past = unpack_past(history, len(gaps.last))
    for row in range(len(x)):
        output, out = x[row, 0], y[row]
        fill(out, math.nan)
        driven, complete = _take_inputs(gaps, x[row, 1:])
        complete &= abs(output) < ABSURD
        if driven:
            if not memory[PRIMED]:
                prime(models, past, gaps.last)
            remember(past, gaps.last)
            for i in range(len(bank)):
                error = output - simulate(models, i, past)
                if complete:
                    out[EACH + PER_MODE * i + ITS_ERROR] = error
                    choice.error[i] = clip(error / rules[SIGMA], -ABSURD, ABSURD)
        memory[PRIMED] = driven
        if complete:
            _choose(choice)
            memory[GAP] = 0.0
        else:
            memory[GAP] += 1
        if memory[GAP] <= rules[MAX_GAP]:
            _publish(choice, out)
