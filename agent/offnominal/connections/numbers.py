"""Rounds a value to what an output can hold."""

import math
import struct
from collections.abc import Sequence

import numpy as np

Limits = Sequence[float] | None
# A limit that is a whole number of steps may miss that by a rounding error, as 0.3 / 0.1 does.
_SLACK = 1e-9


def packed(value: float, code: str, limits: Limits = None) -> bytes:
    """The nearest number that `struct` format `code` holds, but never one beyond the limits.

    Raises OverflowError where there is none. Nothing is wrapped, and NaN is never let through.
    """
    low, high = sorted(limits) if limits else (-math.inf, math.inf)
    if not math.isfinite(value) or (code[-1] == "?" and value not in (0, 1)):
        raise OverflowError
    try:
        if code[-1] in "fd":
            (near,) = struct.unpack(code, struct.pack(code, value))
            if code[-1] == "f" and not low <= near <= high:
                near = float(
                    np.nextafter(np.float32(near), np.float32(-math.inf if near > high else math.inf))
                )
        else:
            low, high, near = low - _SLACK, high + _SLACK, round(value)
            near += (near < low) - (near > high)
        if low <= near <= high:
            return struct.pack(code, near)
    except struct.error:
        pass
    raise OverflowError
