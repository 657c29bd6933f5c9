"""Matches the pattern of a balance block's residuals to its fault table (Zakharov et al. 2013)."""

import math
from typing import NamedTuple

from offnominal_kernels import Floats, kernel, step
from offnominal_kernels.balance import BLIND, CAUSE, FAULT, NOISE, SIGMA, Outputs, outputs

# The rows of a cause in the table, with an entry for each equation.
SIGNS, SIZES = range(2)
# The entries of `verdict`.
HELD, ALONE_FOR, CERTAIN = range(3)
# The columns of `doubts`, per equation: whether it was out of balance when last judged, and for how many more
# samples its silence proves nothing.
FIRED, PENDING = range(2)

ANY = 2
"""In a cause's signs: the residual may or may not move."""
UNCONFIRMED, RULED_OUT, CONTRADICTED = 5.0, 1e6, 1e9
"""Added to a cause's misfit for each residual that has not fired although the cause moves it, that is far too
quiet for it, and that has fired although the cause cannot have done that."""
CLEARLY_BETTER = 2.0
"""The cause that is held stays unless another's misfit is this much less, so that noise makes no events."""


class Size(NamedTuple):
    """How large a cause would have to be, in the unit of its `sizes`."""

    fitted: float
    """By least squares on all residuals. Unknown if the cause has only signs."""
    least: float
    """By the quietest residual that has fired its way. Infinite if there is none."""


@step
def _size(signs: Floats, sizes: Floats, tuning: Floats, out: Outputs) -> Size:
    along = length = 0.0
    least = math.inf
    for e in range(len(signs)):
        if out.sides[e] != out.sides[e] or not sizes[e]:
            continue
        mean, variance = out.means[e] * signs[e], tuning[e, SIGMA] * tuning[e, SIGMA]
        along += mean * sizes[e] / variance
        length += sizes[e] * sizes[e] / variance
        if out.sides[e] == signs[e]:
            least = min(least, mean / sizes[e])
    return Size(max(along, 0.0) / length if length else math.nan, least)


@step
def _is_loud(tuning: Floats, out: Outputs) -> bool:
    """Whether a residual that has fired stands out of its noise, and was not found only by long averaging."""
    for e in range(len(tuning)):
        if out.sides[e] * out.means[e] >= 0.5 * tuning[e, NOISE] * tuning[e, SIGMA]:
            return True
    return False


@step
def _misfit(cause: Floats, tuning: Floats, out: Outputs) -> float:
    """How badly a cause explains the sides and the means. Below RULED_OUT, it may be true."""
    signs, sizes = cause[SIGNS], cause[SIZES]
    size = _size(signs, sizes, tuning, out)
    found = 0.0
    for e in range(len(signs)):
        side, sign, noise = out.sides[e], signs[e], tuning[e, NOISE]
        if side != side or sign == ANY:
            continue
        # Both are in sigmas, and positive in the direction in which the cause pushes.
        seen = out.means[e] / tuning[e, SIGMA] * (sign or 1.0)
        share = sizes[e] / tuning[e, SIGMA]
        expected = size.fitted * share
        if expected != expected:
            expected = abs(sign) * max(seen, noise)
        found += math.log1p((seen - expected) * (seen - expected))

        if side and side != sign:
            found += CONTRADICTED
        if sign and not side:
            found += UNCONFIRMED
            # Silence rules a cause out only where it would have stood well clear of the noise.
            due = size.least * share
            if share and 0 < due < math.inf and seen < min(0.3 * due, 0.7 * due - noise):
                found += RULED_OUT
            if not share and seen < 0.5 * noise and _is_loud(tuning, out):
                found += RULED_OUT
    return found


@kernel
def misfits(table: Floats, tuning: Floats, row: Floats, found: Floats) -> None:
    """The misfit of each cause to one row of outputs.

    table   causes × [SIGNS, SIZES] × equations; the sizes are zero where only the signs are known
    """
    out = outputs(row, len(tuning))
    for c in range(len(table)):
        found[c] = _misfit(table[c], tuning, out)


@step
def _follow_doubt(doubt: Floats, side: float, wait: float) -> None:
    """An equation that goes blind while out of balance has not recovered, and needs time to fire again."""
    if side != side:
        if doubt[FIRED]:
            doubt[PENDING] = wait
    elif side:
        doubt[FIRED] = 1.0
        doubt[PENDING] = 0.0
    else:
        doubt[PENDING] = max(doubt[PENDING] - 1, 0.0)
        doubt[FIRED] = doubt[PENDING] > 0


@step
def _fault(out: Outputs, doubts: Floats, wait: float) -> float:
    fires = False
    is_doubted = out.summary[BLIND] != out.summary[BLIND]
    for e in range(len(doubts)):
        _follow_doubt(doubts[e], out.sides[e], wait)
        fires |= abs(out.sides[e]) == 1
        is_doubted |= doubts[e, PENDING] > 0
    if fires:
        return 1.0
    return math.nan if is_doubted else 0.0


@step
def _decide(found: Floats, verdict: Floats, wait: float, is_steady: bool) -> None:
    """Hold the best cause, which is certain once it has been the only possible one for `wait` samples."""
    best = possible = 0
    for c in range(len(found)):
        if found[c] < RULED_OUT:
            possible += 1
        if found[c] < found[best]:
            best = c
    # Saved state may name a cause that a shorter table lacks.
    held = found[int(verdict[HELD]) - 1] if 1 <= verdict[HELD] <= len(found) else math.inf
    stays_certain = verdict[CERTAIN] > 0 and held < RULED_OUT
    if held > found[best] + CLEARLY_BETTER and not stays_certain:
        verdict[HELD] = best + 1
        verdict[ALONE_FOR] = 0.0
        held = found[best]
    is_alone = possible == 1 and held < RULED_OUT and is_steady
    verdict[ALONE_FOR] = verdict[ALONE_FOR] + 1 if is_alone else 0.0
    verdict[CERTAIN] = stays_certain or (held < RULED_OUT and verdict[ALONE_FOR] >= wait)


@kernel
def diagnose(
    table: Floats, tuning: Floats, verdict: Floats, doubts: Floats, found: Floats, wait: float, y: Floats
) -> None:
    """Fill in `fault`, and `cause`: the best code, negative until it is certain. `found` is scratch."""
    for row in range(len(y)):
        summary = y[row]
        fault = _fault(outputs(y[row], len(tuning)), doubts, wait)
        summary[FAULT] = fault
        if fault == 1:
            misfits(table, tuning, y[row], found)
            _decide(found, verdict, wait, summary[CAUSE] == 1)
            summary[CAUSE] = verdict[HELD] if verdict[CERTAIN] else -verdict[HELD]
        else:
            verdict[:] = 0.0
            summary[CAUSE] = fault
