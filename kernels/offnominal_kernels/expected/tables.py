"""The tables of an `expected` block, and the names of their parts.

`learned`, `centres` and `tally` are kept for months and across upgrades, so their layout must not change.
"""

from typing import NamedTuple

from offnominal_kernels import Floats, Ints, step

CENTRES = 60
"""The most Gaussian bumps that a model has."""
RECENT = 5
"""A sudden deviation is the median of this many samples."""
MOST_BUCKETS = 37

# `sizes`. Those from BUCKET on count samples.
GIVEN, LAGS, BUCKETS, SOLVES, MAX_MISSING, BUCKET, STRIDE, RELEARN, BRIDGE, WARM_UP, SIZES = range(11)
# `tally`, which all watched signals share.
IN_USE, SINCE_LEARNED, FAR_FOR, TALLY = range(4)
# A signal's `rules`. The limits are in its unit. The rate of each lag follows them.
RISES, FALLS, SUDDEN_LIMIT, BRIEF_LIMIT, LASTING_LIMIT, CLIP, SETTLING, RULES = range(8)
# A signal's `present`, which a long stop makes void.
STARTED, MISSED, DOUBT, WARMING, UNJUDGED, UNCONFIRMED, LAST, BEFORE_LAST, PRESENT = range(9)
# A signal's `status`.
FAULT, SCORE, SUDDEN, BRIEF, LASTING, FILLED, FILLING, SINCE_SOLVED, ADOPTING, STATUS = range(10)


class Conditions(NamedTuple):
    """The given signals, standardised, and room to work in."""

    mean: Floats
    scale: Floats
    z: Floats
    bumps: Floats
    penalty: Floats
    """On the square of each weight."""
    ordered: Floats
    factor: Floats
    """A Cholesky factor, packed like `Sums.products`."""


class Sums(NamedTuple):
    """All that least squares needs of some rows. A row's weight is its share of a window."""

    products: Floats
    """The lower triangle of ΦᵀΦ, row after row. The first entry is the weight of all rows."""
    moments: Floats
    """Φᵀy."""
    low: Floats
    high: Floats
    """The range of each standardised condition."""


class Signal(NamedTuple):
    """One watched signal."""

    rules: Floats
    rates: Floats
    """The share of the way that each lag goes in a sample. The bumps take the first."""
    present: Floats
    features: Floats
    """A constant, the conditions through each lag, then the bumps. They are the lags' state too."""
    status: Floats
    recent: Floats
    buckets: Floats
    """Deviations, and their means over buckets of samples. The newest comes first."""
    weights: Floats


@step
def feature_count(given: int, lags: int) -> int:
    return 1 + given * lags + CENTRES


@step
def triangle(rows: int) -> int:
    """Where a row of a packed lower triangle starts."""
    return rows * (rows + 1) // 2


@step
def conditions_length(given: int, features: int) -> int:
    return 3 * given + CENTRES + features + MOST_BUCKETS + triangle(features)


@step
def unpack_conditions(sizes: Ints, table: Floats) -> Conditions:
    n = sizes[GIVEN]
    penalty = 3 * n + CENTRES
    ordered = penalty + feature_count(n, sizes[LAGS])
    factor = ordered + MOST_BUCKETS
    return Conditions(
        mean=table[:n],
        scale=table[n : 2 * n],
        z=table[2 * n : 3 * n],
        bumps=table[3 * n : penalty],
        penalty=table[penalty:ordered],
        ordered=table[ordered:factor],
        factor=table[factor:],
    )


@step
def signal_length(features: int) -> int:
    """Of a row of `learned`, up to its sums."""
    return STATUS + RECENT + MOST_BUCKETS + features


@step
def unpack_signal(sizes: Ints, rules: Floats, moving: Floats, learned: Floats) -> Signal:
    """From the signal's row of each table."""
    buckets = STATUS + RECENT
    weights = buckets + MOST_BUCKETS
    return Signal(
        rules=rules[:RULES],
        rates=rules[RULES:],
        present=moving[:PRESENT],
        features=moving[PRESENT:],
        status=learned[:STATUS],
        recent=learned[STATUS:buckets],
        buckets=learned[buckets : buckets + sizes[BUCKETS]],
        weights=learned[weights : weights + len(moving) - PRESENT],
    )


# Rows are gathered in the newest sums, wait out one more period, and only then join the trusted ones.
TRUSTED, WAITING, NEWEST, GENERATIONS = range(4)


@step
def sums_length(given: int, features: int) -> int:
    return triangle(features) + features + 2 * given


@step
def unpack_sums(sizes: Ints, learned: Floats, generation: int) -> Sums:
    """From the signal's row of `learned`."""
    n = sizes[GIVEN]
    features = feature_count(n, sizes[LAGS])
    products = signal_length(features) + generation * sums_length(n, features)
    moments = products + triangle(features)
    low = moments + features
    return Sums(
        products=learned[products:moments],
        moments=learned[moments:low],
        low=learned[low : low + n],
        high=learned[low + n : low + 2 * n],
    )


@step
def window_of(sizes: Ints) -> int:
    return int(sizes[BUCKETS] * sizes[BUCKET])
