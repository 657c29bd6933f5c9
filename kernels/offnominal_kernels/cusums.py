"""Watches residuals, each with a capped two-sided CUSUM (Page 1954) and with means over longer spans."""

import math

from offnominal_kernels import Floats, kernel, spans, step
from offnominal_kernels.scores import CAP, clipped, larger, side_of, summed

# The entries of a residual's design. SLACK to SPAN_CLIP are in sigmas, and MAX_GAP is in samples.
CENTRE, SIGMA, SLACK, CLIP, LIMIT, SPAN_CLIP, MAX_GAP = range(7)
# The entries of its state. GAP counts the samples since the last good one.
UPPER, LOWER, SIDE, GAP = range(4)


@step
def _add(design: Floats, sums: Floats, z: float) -> None:
    z = clipped(z, design[CLIP])
    limit = design[LIMIT]
    sums[UPPER] = summed(sums[UPPER], z, design[SLACK], CAP * limit)
    sums[LOWER] = summed(sums[LOWER], -z, design[SLACK], CAP * limit)
    sums[SIDE] = side_of(sums[UPPER] / limit, sums[LOWER] / limit, sums[SIDE])


@step
def _watch(design: Floats, sums: Floats, means: spans.Spans, residual: float) -> tuple[float, float]:
    """Take one value, and return the signed score and the side."""
    # Through a gap the means fade, as if the residual were healthy.
    z = 0.0
    if math.isfinite(residual):
        z = (residual - design[CENTRE]) / design[SIGMA]
        _add(design, sums, z)
        sums[GAP] = 0.0
    else:
        sums[GAP] += 1
    span_score = spans.chart_level(means, clipped(z, design[SPAN_CLIP]), 0.0)

    if sums[GAP] > design[MAX_GAP]:
        sums[UPPER] = sums[LOWER] = sums[SIDE] = 0.0
        return math.nan, math.nan
    score = larger(sums[UPPER], -sums[LOWER]) / design[LIMIT]
    return larger(score, span_score), sums[SIDE] or spans.side(means)


@kernel
def cusums(
    design: Floats, sums: Floats, span_design: Floats, span_state: Floats, first: int, y: Floats
) -> None:
    """The four tables have an entry for each of m residuals, which stand in `y` from column `first` on.

    Each residual is replaced by its signed score, and the m columns after them get the sides.
    """
    m = len(design)
    for row in range(len(y)):
        for i in range(m):
            means = spans.unpack(span_design[i], span_state[i])
            score, side = _watch(design[i], sums[i], means, y[row, first + i])
            y[row, first + i] = score
            y[row, first + m + i] = side
