"""The parts of a `pencil` filter's arrays and results, for the order o, p inputs and n states.

The states are [x, d, h, a₁, b₁, a₂, b₂, …], where x has o entries, and h and each b have p.
"""

from typing import NamedTuple

from offnominal_kernels import Floats, step

LAGS = 10
"""Autocorrelations in the whiteness test. Even, so that the tail of χ² is a finite sum."""
WIDEST, WIDEST_LEVEL = 100.0, 1e6
"""The bounds on the variance of a scaled coefficient, and of d."""
OUTLIER = 6.0
"""Innovations beyond this many standard deviations teach nothing."""

# The rows of `setup`: one value for each signal, then c, then the scalars of RULES.
CENTRE, SCALE, DELAY, MOTION, NOISE_TERMS, RULES = range(6)
ORDER, PERIOD, VARIANCE, FORGETTING, LEVEL_WALK, TOLERANCE, MAX_GAP, WARM_UP, INSTRUMENTED = range(9)
# The rows of `memory`, and the scalars of COUNTS.
LAST, MOVING, EXCITED, RECENT, PRODUCTS, REAL, IMAGINARY, COUNTS = range(8)
HEAD, GAP, COMPLETE, UNSETTLED, SEEN, INFLATION, OUTLIERS, WEIGHT, SQUARED_WEIGHT = range(9)
# The rows of `work`, which has o from AHEAD on.
SIGNALS, ALONG, GAIN, GRADIENT, AHEAD = range(5)
# The first columns of the result.
PREDICTION, INNOVATION, NIS, WHITENESS, UNCERTAINTY, DYNAMICS = range(6)


class Signals(NamedTuple):
    """Each has an entry for the output, and then one for each input."""

    centre: Floats
    scale: Floats
    delay: Floats
    usual_motion: Floats
    """The mean squared change from one sample to the next in `fit`."""
    motion: Floats
    """The same of late."""
    last: Floats
    excited: Floats
    """For how many samples it has been moving."""


class Filter(NamedTuple):
    order: int
    rules: Floats
    counts: Floats
    c: Floats
    belief: Floats
    """n × (n + 1): P with the states s as one more column, so that an operation on rows serves both."""
    w: Floats
    """The output and the inputs as they enter the model: centred, scaled and delayed."""
    along: Floats
    """A combination of the rows of `belief`, mostly [H P, H s]."""
    gain: Floats
    gradient: Floats
    ahead: Floats
    """The o rows of F [P, s] that differ from those of [P, s]."""


@step
def unpack(setup: Floats, belief: Floats, memory: Floats, work: Floats, count: int) -> tuple[Filter, Signals]:
    """For so many signals."""
    f = Filter(
        order=int(setup[RULES, ORDER]),
        rules=setup[RULES],
        counts=memory[COUNTS],
        c=setup[NOISE_TERMS],
        belief=belief,
        w=work[SIGNALS, :count],
        along=work[ALONG],
        gain=work[GAIN],
        gradient=work[GRADIENT],
        ahead=work[AHEAD:],
    )
    signals = Signals(
        centre=setup[CENTRE],
        scale=setup[SCALE],
        delay=setup[DELAY],
        usual_motion=setup[MOTION],
        motion=memory[MOVING],
        last=memory[LAST],
        excited=memory[EXCITED],
    )
    return f, signals


@step
def place(f: Filter, lag: int, signal: int) -> int:
    """Where a signal's coefficient stands among the states. Signal 0 is the output, with d at lag 0."""
    return f.order + lag * len(f.w) + signal


@step
def coefficient(f: Filter, lag: int, signal: int) -> float:
    return float(f.belief[place(f, lag, signal), len(f.belief)])
