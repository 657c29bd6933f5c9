"""Turns OPC UA DataValues (OPC 10000-6, 5.2.2.17) into numbers, without a Python object per tag."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from offnominal_kernels import Floats, Ints, kernel, step

Bytes = NDArray[np.uint8]

GOOD, NOT_FINITE, NO_VALUE, IS_ARRAY, NOT_AN_ARRAY, BEYOND_ARRAY = range(6)
NOT_WHOLE, BEYOND_WORD, NOT_TEXT, NOT_A_STRUCTURE = range(6, 10)
"""Why a value is unknown. Reasons from FIRST_STATUS on are status codes."""
FIRST_STATUS = 0x40000000

ELEMENT, BIT, LENIENT, OBJECTION, PLACE, PICK = range(6)
"""A pick is what one tag takes from a variable: an element or -1, a bit or -1, whether Uncertain is
accepted, the reason to give if the variable is a plain number, and the tag's place among the values."""
REASON, TYPE, REMARK = range(3)
"""What is noted beside each value: why it is unknown, and the built-in type that it last had."""
AT, DONE, SLOT, CURSOR = range(4)
"""The next byte, the number of results that are done, and the variable that the next one belongs to."""
FINISHED, FOREIGN, GARBLED = range(3)

NULL, BOOLEAN, SBYTE, BYTE, INT16, UINT16, INT32, UINT32, INT64, UINT64, FLOAT, DOUBLE = range(12)
DATE_TIME = 13
SIZES = np.array([0, 1, 1, 1, 2, 2, 4, 4, 8, 8, 4, 8, 0, 8])

# DateTime counts steps of 100 ns since 1601. Its ends stand for "no time".
UNIX_EPOCH = 116_444_736 * 10**9
END_OF_TIME = 2_650_467_743_990_000_000

_HAS_VALUE, _HAS_STATUS, _RESERVED = 0x01, 0x02, 0xC0
_IS_ARRAY, _HAS_DIMENSIONS, _TYPE_BITS = 0x80, 0x40, 0x3F
_UNCERTAIN = 1
_NO_COMMUNICATION_LAST_USABLE, _LAST_USABLE, _INITIAL_VALUE = 0x408F, 0x4090, 0x4092


class Result(NamedTuple):
    builtin: int
    length: int
    """-1 for a scalar."""
    first: int
    """Where the first element begins."""
    status: int
    end: int


@step
def is_usable(status: int, lenient: int) -> bool:
    """Uncertain may be accepted, but not where it says that nothing is updating the value."""
    severity, code = status >> 30, status >> 16
    if severity == _UNCERTAIN and lenient:
        return code != _NO_COMMUNICATION_LAST_USABLE and code != _LAST_USABLE and code != _INITIAL_VALUE
    return severity == 0


@step
def _little(data: Bytes, at: int, size: int) -> int:
    """Bytes beyond the end count as zero; the caller finds out from its final position."""
    bits = np.int64(0)
    for k in range(min(size, len(data) - at)):
        bits |= np.int64(data[at + k]) << 8 * k
    return int(bits)


@step
def _signed(bits: int, size: int) -> int:
    spare = 64 - 8 * size
    return bits << spare >> spare


@step
def _count(data: Bytes, at: int) -> int:
    """The length of an array, of which -1 stands for none at all."""
    return max(0, _signed(_little(data, at, 4), 4))


@step
def _is_foreign(data: Bytes, at: int) -> bool:
    if not _little(data, at, 1) & _HAS_VALUE:
        return False
    builtin = _little(data, at + 1, 1) & _TYPE_BITS
    return builtin > DOUBLE and builtin != DATE_TIME


@step
def _result(data: Bytes, at: int) -> Result:
    mask = _little(data, at, 1)
    at += 1
    builtin = NULL
    length = -1
    first = at
    if mask & _HAS_VALUE:
        variant = _little(data, at, 1)
        builtin = variant & _TYPE_BITS
        at += 1
        if variant & _IS_ARRAY:
            length = _count(data, at)
            at += 4
        first = at
        at += SIZES[builtin] * abs(length)
        if variant & _HAS_DIMENSIONS:
            at += 4 + 4 * _count(data, at)
    status = 0
    if mask & _HAS_STATUS:
        status = _little(data, at, 4)
        at += 4
    timestamps = (mask >> 2 & 1) + (mask >> 3 & 1)
    picoseconds = (mask >> 4 & 1) + (mask >> 5 & 1)
    return Result(builtin, length, first, status, at + 8 * timestamps + 2 * picoseconds)


@step
def objection(builtin: int, length: int, element: int, bit: int) -> int:
    """Why this element and bit cannot be taken from a value of this type and length."""
    if element < 0 <= length:
        return IS_ARRAY
    if length < 0 <= element:
        return NOT_AN_ARRAY
    if element >= length >= 0:
        return BEYOND_ARRAY
    if bit >= 0 and not SBYTE <= builtin <= UINT64:
        return NOT_WHOLE
    if bit >= 0 and bit >= 8 * SIZES[builtin]:
        return BEYOND_WORD
    return GOOD


@step
def _number(bits: int, builtin: int) -> float:
    if builtin == BOOLEAN:
        return 1.0 if bits else 0.0
    if builtin == FLOAT:
        return float(np.uint32(bits).view(np.float32))
    if builtin == DOUBLE:
        return float(np.int64(bits).view(np.float64))
    if builtin == DATE_TIME:
        return (bits - UNIX_EPOCH) / 1e7
    if builtin in (SBYTE, INT16, INT32, INT64):
        return float(_signed(bits, SIZES[builtin]))
    return float(np.uint64(bits))


@step
def _take(data: Bytes, result: Result, pick: Ints) -> tuple[float, int]:
    if not is_usable(result.status, pick[LENIENT]):
        return math.nan, result.status
    if result.builtin == NULL:
        return math.nan, NO_VALUE
    if pick[OBJECTION] != GOOD:
        return math.nan, pick[OBJECTION]
    reason = objection(result.builtin, result.length, pick[ELEMENT], pick[BIT])
    if reason != GOOD:
        return math.nan, reason
    size = SIZES[result.builtin]
    bits = _little(data, result.first + size * max(pick[ELEMENT], 0), size)
    if pick[BIT] >= 0:
        return float(bits >> pick[BIT] & 1), GOOD
    if result.builtin == DATE_TIME and not 0 < bits < END_OF_TIME:
        return math.nan, NO_VALUE
    value = _number(bits, result.builtin)
    if not math.isfinite(value):
        return math.nan, NOT_FINITE
    return value, GOOD


@kernel
def decode(
    data: Bytes,
    cursor: Ints,
    count: int,
    slots: Ints,
    starts: Ints,
    picks: Ints,
    values: Floats,
    remarks: Ints,
) -> int:
    """Go through `count` results from the cursor on, and stop at one whose type is not a number or a time.

    slots (count): the variable of each result. If it is empty, each result follows its own handle, as in a
    subscription. starts (variables + 1): each variable's first row of picks (tags, PICK).
    values (tags), remarks (tags, REMARK).
    """
    while cursor[DONE] < count:
        if len(slots):
            slot = slots[cursor[DONE]]
        else:
            slot = _little(data, cursor[AT], 4)
            cursor[AT] += 4
        if slot >= len(starts) - 1 or _little(data, cursor[AT], 1) & _RESERVED:
            return GARBLED
        if _is_foreign(data, cursor[AT]):
            cursor[SLOT] = slot
            return FOREIGN
        result = _result(data, cursor[AT])
        if result.end > len(data):
            return GARBLED
        for row in range(starts[slot], starts[slot + 1]):
            place = picks[row, PLACE]
            values[place], remarks[place, REASON] = _take(data, result, picks[row])
            if remarks[place, REASON] == GOOD:
                remarks[place, TYPE] = result.builtin
        cursor[AT] = result.end
        cursor[DONE] += 1
    return FINISHED
