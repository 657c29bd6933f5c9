"""Turns the bytes of a server's reply into values, without a Python object per tag."""

import numpy as np
from numpy.typing import NDArray

from offnominal_kernels import Floats, Ints, kernel

Bytes = NDArray[np.uint8]

UNSIGNED, SIGNED, FLOAT, BOOL = range(4)
"""How the bits of a number are to be understood."""

GOOD, SENTINEL, NOT_FINITE, NO_VALUE, NOT_A_NUMBER, IS_ARRAY, NOT_AN_ARRAY, BEYOND_ARRAY = range(8)
"""Why a value is unknown. Larger reasons are OPC UA status codes."""

# By OPC UA built-in type, from Null (0) to Double (11).
_SIZES = np.array([0, 1, 1, 1, 2, 2, 4, 4, 8, 8, 4, 8])
_KINDS = np.array([BOOL, BOOL, *[SIGNED, UNSIGNED] * 4, FLOAT, FLOAT])


@kernel
def _number(bits: int, size: int, kind: int) -> float:
    """The number held in the low `size` bytes of `bits`."""
    if kind == BOOL:
        return 1.0 if bits else 0.0
    if kind == UNSIGNED:
        return float(np.uint64(bits))
    if kind == SIGNED:
        spare = 64 - 8 * size
        return float(bits << spare >> spare)
    if size == 4:
        return float(np.uint32(bits).view(np.float32))
    return float(np.int64(bits).view(np.float64))


@kernel
def _little(data: Bytes, at: int, size: int) -> int:
    """Bytes beyond the end count as zero; the caller finds out from its final position."""
    bits = np.int64(0)
    for k in range(min(size, len(data) - at)):
        bits |= np.int64(data[at + k]) << 8 * k
    return int(bits)


@kernel
def decode_registers(
    image: Bytes, starts: Ints, layout: Ints, sentinels: Ints, scaling: Floats, values: Floats, reasons: Ints
) -> None:
    """Modbus values from the payloads of replies, laid end to end in `image`.

    starts (n): each value's first byte. scaling (n, 2): scale and offset. sentinels (m): bit patterns.
    layout (n, 13): size in bytes, kind, bit or -1, the first of its sentinels and the one after its last,
    and the place of each byte, highest first.
    """
    for i in range(len(values)):
        size, kind, bit = layout[i, 0], layout[i, 1], layout[i, 2]
        bits = np.int64(0)
        for k in range(size):
            bits = bits << 8 | np.int64(image[starts[i] + layout[i, 5 + k]])
        if bit >= 0:
            value = float(bits >> bit & 1)
        else:
            value = _number(int(bits), size, kind) * scaling[i, 0] + scaling[i, 1]
        reason = GOOD if np.isfinite(value) else NOT_FINITE
        for k in range(layout[i, 3], layout[i, 4]):
            if bits == sentinels[k]:
                reason = SENTINEL
        values[i] = value if reason == GOOD else np.nan
        reasons[i] = reason


@kernel
def decode_data_values(data: Bytes, at: int, picks: Ints, values: Floats, reasons: Ints) -> bool:
    """OPC UA values from the array of DataValues that begins at byte `at` (OPC 10000-6, 5.2.2.17).

    picks (n, 4), sorted by the first column: the result, the array element or -1, whether Uncertain is
    accepted, and the place in `values` and `reasons`. False means that the reply holds a type that is not
    known here, or is malformed; the values are then not to be used.
    """
    count = picks[-1, 0] + 1
    if _little(data, at, 4) != count:
        return False
    at += 4
    pick = 0
    for result in range(count):
        mask = _little(data, at, 1)
        at += 1
        builtin, length, first = 0, -1, at
        if mask & 0x01:
            variant = _little(data, at, 1)
            builtin = variant & 0x3F
            at += 1
            if builtin > 11:
                if variant != 12:
                    return False
                at += 4 + max(0, _little(data, at, 4) << 32 >> 32)
            else:
                if variant & 0x80:
                    length = max(0, _little(data, at, 4) << 32 >> 32)
                    at += 4
                first = at
                at += _SIZES[builtin] * abs(length)
                if variant & 0x40:
                    at += 4 + 4 * max(0, _little(data, at, 4) << 32 >> 32)
        status = 0
        if mask & 0x02:
            status = _little(data, at, 4)
            at += 4
        at += 8 * ((mask >> 2 & 1) + (mask >> 3 & 1)) + 2 * ((mask >> 4 & 1) + (mask >> 5 & 1))
        if mask & 0xC0 or at > len(data):
            return False
        while pick < len(picks) and picks[pick, 0] == result:
            element, value, reason = picks[pick, 1], np.nan, GOOD
            if status >> 30 > picks[pick, 2]:
                reason = status
            elif builtin == 0:
                reason = NO_VALUE
            elif builtin > 11:
                reason = NOT_A_NUMBER
            elif (element < 0) != (length < 0):
                reason = IS_ARRAY if element < 0 else NOT_AN_ARRAY
            elif element >= length >= 0:
                reason = BEYOND_ARRAY
            else:
                size = _SIZES[builtin]
                value = _number(_little(data, first + size * max(element, 0), size), size, _KINDS[builtin])
                if not np.isfinite(value):
                    value, reason = np.nan, NOT_FINITE
            values[picks[pick, 3]] = value
            reasons[picks[pick, 3]] = reason
            pick += 1
    # Only the list of diagnostics follows, and none were asked for.
    return at + 4 == len(data)
