"""Turns the bytes of an OPC UA reply into values, without a Python object per tag."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from offnominal_kernels import Floats, Ints, kernel, step

Bytes = NDArray[np.uint8]

UNSIGNED, SIGNED, FLOAT, BOOL = range(4)
"""How the bits of a number are to be understood."""

GOOD, SENTINEL, NOT_FINITE, NO_VALUE, NOT_A_NUMBER, IS_ARRAY, NOT_AN_ARRAY, BEYOND_ARRAY = range(8)
"""Why a value is unknown. Larger reasons are OPC UA status codes."""

RESULT, ELEMENT, WORST_SEVERITY, PLACE = range(4)
"""The columns of `picks`."""
SCALAR = -1
"""In place of an array's length, or of an element."""

# Built-in types (OPC 10000-6, 5.1.2), and the size and kind of each from Null to Double.
_NULL, _DOUBLE, _STRING = 0, 11, 12
_SIZES = np.array([0, 1, 1, 1, 2, 2, 4, 4, 8, 8, 4, 8])
_KINDS = np.array(
    [BOOL, BOOL, SIGNED, UNSIGNED, SIGNED, UNSIGNED, SIGNED, UNSIGNED, SIGNED, UNSIGNED, FLOAT, FLOAT]
)

# The first byte of a Variant (5.2.2.16).
_TYPE_BITS, _HAS_DIMENSIONS, _HAS_LENGTH = 0x3F, 0x40, 0x80
# The first byte of a DataValue (5.2.2.17).
_HAS_VALUE, _HAS_STATUS, _RESERVED = 0x01, 0x02, 0xC0
_HAS_SOURCE_TIME, _HAS_SERVER_TIME = 0x04, 0x08
_HAS_SOURCE_PICOSECONDS, _HAS_SERVER_PICOSECONDS = 0x10, 0x20


class _Variant(NamedTuple):
    builtin: int
    length: int
    first: int
    """The byte at which its first element begins."""
    end: int
    understood: bool


@step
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


@step
def _little(data: Bytes, at: int, size: int) -> int:
    """Bytes beyond the end count as zero; the caller finds out from its final position."""
    bits = np.int64(0)
    for k in range(min(size, len(data) - at)):
        bits |= np.int64(data[at + k]) << 8 * k
    return int(bits)


@step
def _length(data: Bytes, at: int) -> int:
    """An Int32 that counts what follows it. A negative one stands for null, which is empty."""
    signed = _little(data, at, 4) << 32 >> 32
    return max(0, signed)


@step
def _variant(data: Bytes, at: int) -> _Variant:
    encoding = _little(data, at, 1)
    builtin = encoding & _TYPE_BITS
    first = at + 1
    if builtin > _DOUBLE:
        return _Variant(builtin, SCALAR, first, first + 4 + _length(data, first), encoding == _STRING)
    length = SCALAR
    elements = 1
    if encoding & _HAS_LENGTH:
        length = elements = _length(data, first)
        first += 4
    end = first + _SIZES[builtin] * elements
    if encoding & _HAS_DIMENSIONS:
        end += 4 + 4 * _length(data, end)
    return _Variant(builtin, length, first, end, True)


@step
def _size_of_times(mask: int) -> int:
    size = 0
    if mask & _HAS_SOURCE_TIME:
        size += 8
    if mask & _HAS_SERVER_TIME:
        size += 8
    if mask & _HAS_SOURCE_PICOSECONDS:
        size += 2
    if mask & _HAS_SERVER_PICOSECONDS:
        size += 2
    return size


@step
def _objection(variant: _Variant, element: int) -> int:
    """Why the variant does not hold the number that is wanted, or GOOD."""
    if variant.builtin == _NULL:
        return NO_VALUE
    if variant.builtin > _DOUBLE:
        return NOT_A_NUMBER
    if variant.length == SCALAR:
        return GOOD if element == SCALAR else NOT_AN_ARRAY
    if element == SCALAR:
        return IS_ARRAY
    return GOOD if element < variant.length else BEYOND_ARRAY


@kernel
def decode_data_values(data: Bytes, at: int, picks: Ints, values: Floats, reasons: Ints) -> bool:
    """OPC UA values from the array of DataValues that begins at byte `at` (OPC 10000-6, 5.2.2.17).

    picks (n, 4), sorted by the first column: the result, the array element or SCALAR, the worst severity
    that is accepted (0 is Good and 1 Uncertain), and the place in `values` and `reasons`. False means that
    the reply holds a type that is not known here, or is malformed; the values are then not to be used.
    """
    count = picks[-1, RESULT] + 1
    if _little(data, at, 4) != count:
        return False
    at += 4
    pick = 0
    for result in range(count):
        mask = _little(data, at, 1)
        at += 1
        variant = _Variant(_NULL, SCALAR, at, at, True)
        if mask & _HAS_VALUE:
            variant = _variant(data, at)
            at = variant.end
        status = 0
        if mask & _HAS_STATUS:
            status = _little(data, at, 4)
            at += 4
        at += _size_of_times(mask)
        if not variant.understood or mask & _RESERVED or at > len(data):
            return False

        severity = status >> 30
        while pick < len(picks) and picks[pick, RESULT] == result:
            element = picks[pick, ELEMENT]
            reason = status if severity > picks[pick, WORST_SEVERITY] else _objection(variant, element)
            value = np.nan
            if reason == GOOD:
                size = _SIZES[variant.builtin]
                bits = _little(data, variant.first + size * max(element, 0), size)
                value = _number(bits, size, _KINDS[variant.builtin])
                if not np.isfinite(value):
                    value = np.nan
                    reason = NOT_FINITE
            values[picks[pick, PLACE]] = value
            reasons[picks[pick, PLACE]] = reason
            pick += 1
    # Only the list of diagnostics follows, and none were asked for.
    return at + 4 == len(data)
