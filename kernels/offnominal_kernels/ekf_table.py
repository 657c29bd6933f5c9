"""The parts of an extended Kalman filter's tape and table, for n states, p inputs and m measurements."""

from typing import NamedTuple

from offnominal_kernels import Floats, step
from offnominal_kernels.gaps import AGE, LAST, Gaps
from offnominal_kernels.linear import aligned_table, take
from offnominal_kernels.tape import RESULTS, Program

# The sections of the tape.
START, BOUNDS, RATES, SLOPES, MEASURE, DERIVED = range(6)
# A fault's code is one of these plus the place, from 1, of the state or measurement.
BAD_RATE, BAD_MEASUREMENT, BAD_SETTING, DIVERGED, TOO_FAST, SINGULAR, DISAGREES = range(100, 800, 100)
AT_BOUND = 800
"""This one stops nothing."""

# The table's first rows.
RULES, STATUS, PARAMETER, TRAILING, DRIVING, CORRECTION, SPREAD, ALONG, GAIN, MATRICES = range(10)
# The entries of RULES. PERIOD is in the model's unit of time.
STATES, INPUTS, MEASUREMENTS, LETS, PERIOD, MAX_GAP, GATE, RULE_COUNT = range(8)
# The entries of STATUS. PROBATION counts down after a failure, and at other times holds the STRAIN.
RUNNING, FAULT, PROBATION, STATUS_COUNT = range(4)
STRAIN = PROBATION
# A signal's row of gaps goes on with this.
REFUSED = AGE + 1
STAGES = 5
"""RK4's four, and the rate at the step's end."""


class Model(NamedTuple):
    """The tape's variables, and the results of each section. A Jacobian is laid out row after row."""

    x: Floats
    u: Floats
    # START
    initial: Floats
    sigma: Floats
    # BOUNDS
    low: Floats
    high: Floats
    # RATES
    rates: Floats
    # SLOPES
    drifts: Floats
    A: Floats
    # MEASURE
    expected: Floats
    noise: Floats
    H: Floats
    # DERIVED
    lets: Floats
    G: Floats


class Filter(NamedTuple):
    rules: Floats
    status: Floats
    parameter: Floats
    """For each state, whether it has no rate."""
    trailing: Floats
    """For each input, whether its value tells of the time before its sample."""
    driving: Floats
    """For each input, whether the prediction needs it."""
    relations: Floats
    """n × m: how each state depends on each measurement."""
    P: Floats
    x: Floats
    runaway: Floats
    """The deviation at which each state has diverged."""
    gaps: Gaps
    """Of the inputs, then the measurements. A measurement that is refused counts as missing."""
    refused: Floats
    """For each measurement, the refusals in a row."""
    correction: Floats
    """What this sample's measurements add to x."""
    spread: Floats
    """The variance that each correction has while the model is right."""
    along: Floats
    gain: Floats


class Scratch(NamedTuple):
    """For the integration. All but the first are n × n."""

    stages: Floats
    F: Floats
    Q: Floats
    operand: Floats
    product: Floats


class Saved(NamedTuple):
    """What must outlast a restart of the service."""

    belief: Floats
    """P above x and `runaway`."""
    gaps: Floats
    status: Floats


def new_table(n: int, p: int, m: int, lets: int) -> Floats:
    table = aligned_table(MATRICES + STAGES + 6 * n + 2 + p + m, max(n, p, m, RULE_COUNT))
    table[RULES, [STATES, INPUTS, MEASUREMENTS, LETS]] = n, p, m, lets
    return table


@step
def model_of(program: Program, rules: Floats) -> Model:
    n, p, m = int(rules[STATES]), int(rules[INPUTS]), int(rules[MEASUREMENTS])
    v, spans, count = program.v, program.spans, int(rules[LETS])
    x, at = take(v, 0, n)
    u, at = take(v, at, p)
    initial, at = take(v, spans[START, RESULTS], n)
    sigma, at = take(v, at, n)
    low, at = take(v, spans[BOUNDS, RESULTS], n)
    high, at = take(v, at, n)
    rates, at = take(v, spans[RATES, RESULTS], n)
    drifts, at = take(v, spans[SLOPES, RESULTS], n)
    A, at = take(v, at, n * n)
    expected, at = take(v, spans[MEASURE, RESULTS], m)
    noise, at = take(v, at, m)
    H, at = take(v, at, m * n)
    lets, at = take(v, spans[DERIVED, RESULTS], count)
    G, at = take(v, at, count * n)
    return Model(x, u, initial, sigma, low, high, rates, drifts, A, expected, noise, H, lets, G)


@step
def unpack(table: Floats) -> tuple[Filter, Scratch, Saved]:
    rules, status = table[RULES], table[STATUS, :STATUS_COUNT]
    n, p, m = int(rules[STATES]), int(rules[INPUTS]), int(rules[MEASUREMENTS])
    stages, at = take(table, MATRICES, STAGES)
    F, at = take(table, at, n)
    Q, at = take(table, at, n)
    operand, at = take(table, at, n)
    product, at = take(table, at, n)
    relations, at = take(table, at, n)
    belief, at = take(table, at, n + 2)
    gaps, at = take(table, at, p + m)
    f = Filter(
        rules=rules,
        status=status,
        parameter=table[PARAMETER, :n],
        trailing=table[TRAILING, :p],
        driving=table[DRIVING, :p],
        relations=relations,
        P=belief[:n],
        x=belief[n, :n],
        runaway=belief[n + 1, :n],
        gaps=Gaps(gaps[:, LAST], gaps[:, AGE], rules[MAX_GAP]),
        refused=gaps[p:, REFUSED],
        correction=table[CORRECTION, :n],
        spread=table[SPREAD, :n],
        along=table[ALONG, :n],
        gain=table[GAIN, :n],
    )
    return f, Scratch(stages, F, Q, operand, product), Saved(belief[:, :n], gaps[:, : REFUSED + 1], status)
