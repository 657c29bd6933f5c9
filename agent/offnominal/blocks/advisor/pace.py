"""How fast predictive control goes and how far it looks, from the shapes of the step responses.

All times are in samples.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from offnominal_kernels import Floats, Ints

SHARE_OF_LAG, SHARE_OF_HESITATION, LEAST_RESPONSE = 0.125, 0.25, 1.5
"""The errors die out this much faster than the plant's lag, but slowly enough for its dead time to be off."""
SHARE_OF_GROWTH = 0.8
"""An unstable plant must be caught within this share of the time in which it grows e-fold."""
AUTHORITY = 10
"""An error of one tolerance may be mere noise, and should take no more than this part of a move's range."""
RESPONSES_AHEAD = 12
KNOTS, POINTS = 8, 40
MINOR = 0.05
"""A response below this share of its move's largest has no say in the horizon."""


@dataclass(frozen=True)
class Shape:
    """Of one quantity's response to one move."""

    size: float = 0.0
    """Its largest change, or its slope per sample if it integrates."""
    hesitation: float = 0.0
    lag: float = 0.0
    """Infinite if it integrates."""
    settling: float = 0.0

    def response(self, tolerances: float) -> float:
        """The time constant that suits it. `tolerances` is its size over the move's range, or NaN."""
        weakness = 0.0 if math.isnan(tolerances) else AUTHORITY / tolerances
        if math.isinf(self.lag):
            return max(self.hesitation, 3 * LEAST_RESPONSE, weakness)
        for_lag = self.lag * max(SHARE_OF_LAG, min(weakness, 0.5))
        return max(for_lag, SHARE_OF_HESITATION * self.hesitation, LEAST_RESPONSE)

    def effect(self, time: float) -> float:
        return self.size * time if math.isinf(self.lag) else self.size


def shape_of(times: Floats, curve: Floats) -> Shape:
    """From a step response at rising times, the last of which is long after its lags have passed."""
    if not curve.any():
        return Shape()
    slope = (curve[-1] - curve[-2]) / (times[-1] - times[-2])
    if abs(slope) * times[-1] > 0.3 * np.abs(curve).max():
        off_line = np.abs(curve - curve[-1] - slope * (times - times[-1]))
        hesitation = max(times[-1] - curve[-1] / slope, 0.0)
        settling = times[off_line > 0.05 * max(off_line.max(), abs(slope))].max(initial=0.0)
        return Shape(abs(slope), hesitation, math.inf, settling)
    size = np.abs(curve).max()
    # One that comes back to nothing, as a flow out of a tank does, is judged by its peak.
    final = curve[-1] if abs(curve[-1]) > 0.1 * size else curve[np.abs(curve).argmax()]
    done = curve / final
    risen = int(np.argmax(done >= 0.63))
    started, most = (
        np.interp(share, np.maximum.accumulate(done[: risen + 1]), times[: risen + 1])
        for share in (0.1, 0.63)
    )
    lag = (most - started) / 0.9
    settling = times[np.abs(curve - curve[-1]) > 0.02 * size].max(initial=0.0)
    return Shape(size, max(most - lag, 0.0), lag, settling)


@dataclass(frozen=True)
class Pace:
    responses: Floats
    """Each move's time constant."""
    natural: float
    """The shortest that the model alone would suggest."""
    effects: Floats
    """Quantities × moves: how far a unit step takes each, within a response if it integrates."""
    hold: int
    """For how long a hint stands."""
    tick: int
    knots: Ints
    """These and the others are in ticks. See the kernel's `Plan`."""
    points: Ints
    looks: Ints


def _response(column: Sequence[Shape], weights: Floats, span: float) -> float:
    """A move's: the geometric mean over the quantities, by how many tolerances it shifts each."""
    acting = [(shape, weight) for shape, weight in zip(column, weights, strict=True) if shape.size]
    # A quantity that the move sets at once can follow any pace.
    acting = [(shape, weight) for shape, weight in acting if shape.settling > 1] or acting
    if not acting:
        return LEAST_RESPONSE
    strongest = max(shape.size * weight for shape, weight in acting)
    times = np.array([shape.response(span * strongest) for shape, _ in acting])
    effects = np.array(
        [shape.effect(time) * weight for (shape, weight), time in zip(acting, times, strict=True)]
    )
    return float(np.exp(np.average(np.log(times), weights=(effects / effects.max()) ** 2)))


def _spread(first: int, last: int, count: int) -> Ints:
    """So many different whole numbers, or as many as there are, ever further apart."""
    found = [first]
    for left in range(count - 1, 0, -1):
        if found[-1] >= last:
            break
        found.append(max(found[-1] + 1, round(found[-1] * (last / found[-1]) ** (1 / left))))
    return np.array(found)


def pace_for(
    shapes: Sequence[Sequence[Shape]],
    weights: Floats,
    spans: Floats,
    response: float | None,
    hold: int,
    most_ticks: int,
    growth: float = math.inf,
) -> Pace:
    """`shapes` is quantities × moves, `weights` are per tolerance, and `spans` are the moves' ranges or NaN.

    `growth` is the time in which an unstable plant grows e-fold.
    """
    natural = [
        _response(column, weights, span)
        for column, span in zip(zip(*shapes, strict=True), spans, strict=True)
    ]
    responses = np.maximum(np.minimum(natural, max(SHARE_OF_GROWTH * growth, LEAST_RESPONSE)), hold / 3)
    if response:
        responses[:] = response
    effects = np.array(
        [[shape.effect(time) for shape, time in zip(row, responses, strict=True)] for row in shapes]
    )
    hesitations = np.array([[shape.hesitation for shape in row] for row in shapes])
    settlings = np.array([[shape.settling for shape in row] for row in shapes])
    by_move = effects * weights[:, None]
    by_quantity = effects * np.where(np.isnan(spans), 1.0, spans)
    major = (by_move >= MINOR * by_move.max(axis=0)) | (by_quantity >= by_quantity.max(axis=1, keepdims=True))
    major &= effects > 0

    acting = max(RESPONSES_AHEAD * responses.max(), 5 * hold)
    needed = hesitations[major].max(initial=0.0) + acting
    horizon = max(needed, min(settlings[major].max(initial=0.0), 5 * needed))
    tick = 2 ** max(
        math.floor(math.log2(max(responses.min() / 2, 1))), math.ceil(math.log2(horizon / most_ticks))
    )
    ticks, block = math.ceil(horizon / tick), max(round(hold / tick), 1)
    knots = block * _spread(1, max(int(acting / 2 / tick / block), 2), KNOTS - 1)
    dead = int(hesitations[major].min(initial=horizon / 2) / 2 / tick)
    points = dead + _spread(1, ticks - dead, POINTS)
    looks = np.minimum(np.ceil((hesitations + responses) / tick), ticks).astype(np.int64)
    return Pace(
        responses,
        min(natural),
        effects,
        hold,
        tick,
        np.array([0, *knots, max(ticks, knots[-1] + 1)]),
        points,
        looks,
    )
