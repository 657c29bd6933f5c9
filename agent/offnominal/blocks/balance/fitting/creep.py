"""Limits for what a residual may creep while the plant stays put.

A map's error depends on where the plant is, so it lasts as long as the plant stays there, and limits on a
residual's level have to allow for the worst such place. Its change within one stay is free of that error.
"""

import numpy as np

from offnominal.blocks.calibration.spans import (
    NO_SPANS,
    SpanModel,
    lengths_within,
    span_limits,
    span_tables,
)
from offnominal_kernels import Floats
from offnominal_kernels.balance import CREEP_CLIP, SAMPLES, moves
from offnominal_kernels.spans import trace_creep

SHORTEST = 8
TAILS = 12
"""Degrees of freedom. The map's error, which has the fattest tail, cancels in a change."""
LONGEST_GAP = 10
SMALLEST = 0.1
"""No limit is under this many of the equation's sigmas, however well the data repeat themselves."""


def _moved(z: Floats, x: Floats, tolerances: Floats) -> Floats:
    """1 in the rows where the plant has moved, or has been out of sight for long."""
    moved = np.zeros(len(z))
    moves(tolerances, np.zeros((len(tolerances), SAMPLES + 1)), x, moved)
    rows = np.arange(len(z))
    last_known = np.maximum.accumulate(np.where(np.isfinite(z), rows, 0))
    moved[rows - last_known > LONGEST_GAP] = 1.0
    return moved


def fit_creep(z: Floats, x: Floats, tolerances: Floats, chance: float) -> SpanModel:
    """`z` is one equation's residual in sigmas, and `x` is rows × signals."""
    if np.isinf(tolerances).all():
        return NO_SPANS
    z = np.clip(z, -CREEP_CLIP, CREEP_CLIP)
    moved = _moved(z, np.ascontiguousarray(x), tolerances)
    changes = {}
    for length in lengths_within(np.isfinite(z).sum(), SHORTEST):
        design, state = span_tables([{"lengths": [length], "limits": [np.inf]}])
        change = np.full((len(z), 1), np.nan)
        trace_creep(design[0], state[0], z, moved, change)
        # A stay shows little of a long span, so it takes twice the data that a level does.
        if length in lengths_within(np.isfinite(change).sum() / 2, SHORTEST):
            changes[length] = change[:, 0]
    limits = span_limits(changes, chance, TAILS, CREEP_CLIP)
    return {"lengths": list(limits), "limits": [max(limit, SMALLEST) for limit in limits.values()]}
