"""The parts of a `learned` monitor's arrays and results, for m signals and p lags."""

from typing import NamedTuple

from offnominal_kernels import Floats, step

CLIP = 5.0
"""Sigmas. In a chart with memory one innovation counts for no more, so a spike is not a lasting fault."""
TOP = 3
AFRESH = -1
"""In place of the number of estimates: nothing in the window is known."""

JUMP, ENERGY, MEANS = range(3)
"""The rows of `charts`: the size of w, its smoothed energy, and then its mean over each span."""
SPAN, BASE, LIMIT = range(3)
"""Its columns."""
VALUE, PLACE, SLOPE, ALONG, WINDOW_ROWS = range(5)
"""The rows of `window`, which is m (p + 1) wide."""
CENTRE, SCALE, WEIGHT, RULES = range(4)
"""The rows of `signals`."""
MAX_GAP, MAX_MISSING, RULE_COUNT = range(3)
GAP, BLAME, MEAN = range(3)
"""The rows of `memory`, which has one MEAN for each span."""
ESTIMATES, UNSCORED, FAULT, SCORES = range(4)
"""The entries of `status`, which ends with each chart's score."""
WHITE, CLIPPED, MOVED, WORK_ROWS = range(4)
"""The rows of `work`, which is as wide as `window`."""
SCORE, FAULTY, BLAMED = range(3)
MISSING, EACH_CHART = BLAMED + TOP, BLAMED + TOP + 1
"""The columns of the result."""


class Window(NamedTuple):
    """The last p + 1 samples, in which estimates stand in for missing values."""

    G: Floats
    """A row for each value."""
    z: Floats
    """The standardised values, newest first."""
    places: Floats
    """Of the estimates in z, oldest first."""
    doubt: Floats
    """Their covariance."""
    slope: Floats
    along: Floats
    moved: Floats
    w: Floats
    """The whitened innovations, Gᵀ z."""


class Charts(NamedTuple):
    limits: Floats
    """[SPAN, BASE, LIMIT] for each."""
    scores: Floats
    weight: Floats
    """Of each innovation in the means."""
    means: Floats
    """A row for each span."""
    clipped: Floats


class Signals(NamedTuple):
    centre: Floats
    scale: Floats
    gap: Floats
    """Samples since each was known."""
    blame: Floats
    sudden: Floats
    """For each signal, the unit vector along which a sudden error in it moves w."""
    lasting: Floats
    """The same for a lasting error."""


@step
def window_of(G: Floats, window: Floats, doubt: Floats, work: Floats) -> Window:
    return Window(
        G=G[: len(doubt)],
        z=window[VALUE],
        places=window[PLACE],
        doubt=doubt,
        slope=window[SLOPE],
        along=window[ALONG],
        moved=work[MOVED],
        w=work[WHITE, : G.shape[1]],
    )


@step
def charts_of(charts: Floats, signals: Floats, memory: Floats, status: Floats, work: Floats) -> Charts:
    return Charts(charts, status[SCORES:], signals[WEIGHT], memory[MEAN:], work[CLIPPED, : memory.shape[1]])


@step
def signals_of(G: Floats, signals: Floats, memory: Floats) -> Signals:
    m = G.shape[1]
    return Signals(signals[CENTRE], signals[SCALE], memory[GAP], memory[BLAME], G[-2 * m : -m], G[-m:])
