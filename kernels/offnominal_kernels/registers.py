"""Turns the payloads of Modbus replies into values, without a Python object per tag."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from offnominal_kernels import Floats, Ints, kernel, step

Bytes = NDArray[np.uint8]

UNSIGNED, SIGNED, FLOAT, BOOL, BCD, SIGN_MAGNITUDE = range(6)
"""How the bits of a number are to be understood."""
GOOD, SENTINEL, NOT_FINITE, NOT_BCD, NO_POWER = range(5)
"""Why a value is unknown."""
NONE = -1
LARGEST_POWER = 10
"""SunSpec's limit for a scale factor. Its 0x8000, for "not implemented", lies beyond."""

LAYOUT = np.dtype(
    [
        ("start", np.int64),  # The value's first byte in the image.
        ("size", np.int64),  # In bytes.
        ("places", np.int64, 8),  # Of each byte, highest first, counted from `start`.
        ("kind", np.int64),
        ("bit", np.int64),  # Or NONE.
        ("power_high", np.int64),  # The bytes of its power of ten in the image, or NONE.
        ("power_low", np.int64),
        ("first_sentinel", np.int64),
        ("end_sentinel", np.int64),
        ("scale", np.float64),
        ("offset", np.float64),
    ]
)


@step
def _decimal_digits(bits: int, size: int) -> float:
    """Four bits to a digit. NaN if one of them is above 9."""
    total = 0
    for place in range(2 * size - 1, -1, -1):
        digit = bits >> 4 * place & 0xF
        if digit > 9:
            return np.nan
        total = 10 * total + digit
    return float(total)


@step
def _number(bits: int, size: int, kind: int) -> float:
    """The number held in the low `size` bytes of `bits`."""
    spare = 64 - 8 * size
    if kind == UNSIGNED:
        return float(np.uint64(bits))
    if kind == SIGNED:
        return float(bits << spare >> spare)
    if kind == FLOAT and size == 4:
        return float(np.uint32(bits).view(np.float32))
    if kind == FLOAT:
        return float(np.int64(bits).view(np.float64))
    if kind == BOOL:
        return 1.0 if bits else 0.0
    if kind == BCD:
        return _decimal_digits(bits, size)
    sign_bit = 1 << 8 * size - 1
    magnitude = bits & ~sign_bit
    return float(-magnitude if bits & sign_bit else magnitude)


@step
def _shifted(raw: float, power: int) -> float:
    """raw · 10^power. A division gives 60.1 for 601 and -1, where a product with 0.1 would just miss it."""
    if power < 0:
        return raw / 10.0**-power
    return raw * 10.0**power


@kernel
def decode(image: Bytes, layouts: NDArray[Any], sentinels: Ints, values: Floats, reasons: Ints) -> None:
    """`image` holds the payloads end to end. `layouts` has a LAYOUT for each value; sentinels are bits."""
    for i in range(len(values)):
        layout = layouts[i]
        bits = np.int64(0)
        for k in range(layout["size"]):
            bits = bits << 8 | np.int64(image[layout["start"] + layout["places"][k]])

        if layout["bit"] == NONE:
            raw = _number(int(bits), layout["size"], layout["kind"])
        else:
            raw = float(bits >> layout["bit"] & 1)

        reason = GOOD
        if layout["power_high"] != NONE:
            word = np.int64(image[layout["power_high"]]) << 8 | np.int64(image[layout["power_low"]])
            power = int(np.int64(np.int16(word)))
            if abs(power) <= LARGEST_POWER:
                raw = _shifted(raw, power)
            else:
                reason = NO_POWER

        value = raw * layout["scale"] + layout["offset"]
        if not np.isfinite(value):
            reason = NOT_BCD if layout["kind"] == BCD else NOT_FINITE
        for k in range(layout["first_sentinel"], layout["end_sentinel"]):
            if bits == sentinels[k]:
                reason = SENTINEL
        values[i] = value if reason == GOOD else np.nan
        reasons[i] = reason
