"""A bank of q linear models on the same p inputs, and the choice of the one that fits (Larsen and Alstrøm).

Each model has n states (smaller ones are padded) and runs open loop: x⁺ = A x + B u, y = C x + D u + offset.
"""

import math

from offnominal_kernels import Floats, kernel

SWITCH_SHARE = 0.7
"""The paper's hysteresis: its 1.7 and 1.3 on a scale from 1 to 2."""
FIRST_ODDS = 0.999
"""The probability at which the likelihood rule names its first mode."""
LEAST_SAMPLES = 4
"""No sample gives more than this part of the evidence for a switch. Otherwise a spike would cause one, and
precise data would chatter while the process passes half way between two modes."""
ABSURD, WILD = 1e100, 1000.0

# The entries of `rules`, and of `memory`, which ends with the last known inputs.
LIKELIHOOD, SIGMA, CORRELATION, THRESHOLD, WEIGHT, TOLERANCE, SETTLE, MAX_GAP = range(8)
CURRENT, PRIMED, GAP, OUTSIDE, NEAREST, ADRIFT, NONE_FITS, INPUTS = range(8)
# A mode's row of `bank`, which ends with its states and room for their successors.
ERROR, LAST_ERROR, FIT, EVIDENCE, PROBABILITY, STATES = range(6)
# The first columns of the result. Then come [active, probability, error] for each mode.
MODE, NO_MODE, MISFIT, EACH = range(4)


@kernel
def _by_likelihood(rules: Floats, memory: Floats, bank: Floats) -> None:
    """A CUSUM of each mode's log-likelihood ratio to the current one, on errors whitened as AR(1)."""
    q, current, threshold = bank.shape[0], int(memory[CURRENT]), rules[THRESHOLD]
    carried = rules[CORRELATION] ** (memory[GAP] + 1) if memory[GAP] <= rules[MAX_GAP] else 0.0
    best = -math.inf
    for i in range(q):
        white = bank[i, ERROR] - carried * bank[i, LAST_ERROR]
        bank[i, FIT] = -0.5 * white * white / (1 - carried * carried)
        best = max(best, bank[i, FIT])
    total, leader = 0.0, 0
    for i in range(q):
        bank[i, FIT] = max(bank[i, FIT] - best, -threshold / LEAST_SAMPLES)
        bank[i, PROBABILITY] = (bank[i, PROBABILITY] + math.exp(-threshold)) * math.exp(bank[i, FIT])
        total += bank[i, PROBABILITY]
    for i in range(q):
        bank[i, PROBABILITY] /= total
        if current >= 0:
            bank[i, EVIDENCE] = max(bank[i, EVIDENCE] + bank[i, FIT] - bank[current, FIT], 0.0)
        if bank[i, PROBABILITY] > bank[leader, PROBABILITY]:
            leader = i
    if current < 0:
        # The floor under each probability keeps the leader's from 1, more so with a low threshold.
        if bank[leader, PROBABILITY] > min(FIRST_ODDS, 1 - 10 * q * math.exp(-threshold)):
            memory[CURRENT] = leader
        return
    for i in range(q):
        if bank[i, EVIDENCE] > bank[leader, EVIDENCE]:
            leader = i
    if bank[leader, EVIDENCE] > threshold:
        memory[CURRENT] = leader
        for i in range(q):
            bank[i, EVIDENCE] = 0.0


@kernel
def _by_nearest(rules: Floats, memory: Floats, bank: Floats, winner: int) -> None:
    """The paper's rule: the smallest error wins the sample, and the wins are low-passed."""
    q, current, leader = bank.shape[0], int(memory[CURRENT]), 0
    for i in range(q):
        # The floor keeps a mode that never wins out of the subnormal numbers, which are slow.
        bank[i, PROBABILITY] += rules[WEIGHT] * ((1.0 if i == winner else 1e-200) - bank[i, PROBABILITY])
        if bank[i, PROBABILITY] > bank[leader, PROBABILITY]:
            leader = i
    rival = bank[current, PROBABILITY] if current >= 0 else 0.0
    for i in range(q if current < 0 else 0):
        if i != leader:
            rival = max(rival, bank[i, PROBABILITY])
    if bank[leader, PROBABILITY] > SWITCH_SHARE * (bank[leader, PROBABILITY] + rival):
        memory[CURRENT] = leader


@kernel
def _judge_fit(rules: Floats, memory: Floats, nearest: float, outside: bool) -> None:
    """Low-pass the squared distance to the nearest mode, in tolerances. Between modes it may settle."""
    distance = min(nearest / rules[TOLERANCE], 2.0) ** 2 + 1e-200
    memory[NEAREST] += rules[WEIGHT] * (distance - memory[NEAREST])
    memory[OUTSIDE] += rules[WEIGHT] * ((distance if outside else 1e-200) - memory[OUTSIDE])
    memory[ADRIFT] = memory[ADRIFT] + 1 if memory[NEAREST] > 1 else 0
    if memory[OUTSIDE] > 1 or (memory[ADRIFT] > rules[SETTLE] and distance > 1):
        memory[NONE_FITS] = 1
    elif memory[NEAREST] < 0.5:
        memory[NONE_FITS] = 0


@kernel
def modes(systems: Floats, rules: Floats, memory: Floats, bank: Floats, x: Floats, y: Floats) -> None:
    """For each row of `x` = [output, inputs], fill a row of `y`.

    systems  q × (2 n + 1) × (n + p + 1): [[A, B, 0], [C, D, offset], [0, (I − A)⁻¹ B, 0]]
    memory   INPUTS + 2 p: after the scalars, each input's last value, then the samples since then
    bank     q × (STATES + 2 n)
    """
    q, n, p = systems.shape[0], systems.shape[1] // 2, x.shape[1] - 1
    for row in range(x.shape[0]):
        for j in range(y.shape[1]):
            y[row, j] = math.nan
        driven, complete = True, abs(x[row, 0]) < ABSURD
        for j in range(p):
            if abs(x[row, j + 1]) < ABSURD:
                memory[INPUTS + j], memory[INPUTS + p + j] = x[row, j + 1], 0.0
            else:
                memory[INPUTS + p + j] += 1
                driven &= memory[INPUTS + p + j] <= rules[MAX_GAP]
                complete = False

        low, high, winner = math.inf, -math.inf, 0
        for i in range(q if driven else 0):
            for a in range(0 if memory[PRIMED] else n):
                # With no history, the best guess is that the inputs have been as they are now.
                bank[i, STATES + a] = 0.0
                for j in range(p):
                    bank[i, STATES + a] += systems[i, n + 1 + a, n + j] * memory[INPUTS + j]
            total = 0.0
            for a in range(n + 1):
                total = systems[i, a, n + p]
                for b in range(n):
                    total += systems[i, a, b] * bank[i, STATES + b]
                for j in range(p):
                    total += systems[i, a, n + j] * memory[INPUTS + j]
                if a < n:
                    bank[i, STATES + n + a] = total
            for a in range(n):
                bank[i, STATES + a] = bank[i, STATES + n + a]
            if complete:
                y[row, EACH + 3 * i + 2] = x[row, 0] - total
                error = min(max((x[row, 0] - total) / rules[SIGMA], -ABSURD), ABSURD)
                bank[i, ERROR], low, high = error, min(low, error), max(high, error)
                if abs(error) < abs(bank[winner, ERROR]):
                    winner = i
        memory[PRIMED] = 1.0 if driven else 0.0

        if complete:
            if memory[GAP] > rules[MAX_GAP]:
                memory[CURRENT] = -1
                memory[OUTSIDE] = memory[NEAREST] = memory[ADRIFT] = memory[NONE_FITS] = 0.0
                for i in range(q):
                    bank[i, EVIDENCE], bank[i, PROBABILITY] = 0.0, 1 / q
            nearest, outside = abs(bank[winner, ERROR]), low > 0 or high < 0
            _judge_fit(rules, memory, nearest, outside)
            if nearest > WILD:
                memory[PRIMED] = 0.0
            if not rules[LIKELIHOOD]:
                _by_nearest(rules, memory, bank, winner)
            elif memory[CURRENT] >= 0 or nearest < rules[TOLERANCE]:
                _by_likelihood(rules, memory, bank)
            for i in range(q):
                bank[i, LAST_ERROR] = bank[i, ERROR]
        memory[GAP] = 0 if complete else memory[GAP] + 1

        if memory[GAP] > rules[MAX_GAP]:
            continue
        y[row, MISFIT] = math.sqrt(memory[NEAREST])
        if memory[NONE_FITS] or memory[CURRENT] >= 0 or memory[NEAREST] < 1:
            y[row, NO_MODE] = memory[NONE_FITS]
        if not memory[NONE_FITS]:
            for i in range(q):
                y[row, EACH + 3 * i + 1] = bank[i, PROBABILITY]
                if memory[CURRENT] >= 0:
                    y[row, MODE], y[row, EACH + 3 * i] = memory[CURRENT] + 1, memory[CURRENT] == i
