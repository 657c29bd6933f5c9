"""As much of the Protocol Buffers wire format as Sparkplug's payload needs.

The official library would need code generated from Sparkplug's schema, for these four kinds of field.
"""

import struct
from collections.abc import Iterator

_VARINT, _EIGHT_BYTES, _SIZED, _FOUR_BYTES = 0, 1, 2, 5
_FIXED_SIZES = {_EIGHT_BYTES: 8, _FOUR_BYTES: 4}


def integer(field: int, value: int) -> bytes:
    """Also a boolean. A negative number goes as its two's complement."""
    return _key(field, _VARINT) + _varint(value % 2**64)


def double(field: int, value: float) -> bytes:
    return _key(field, _EIGHT_BYTES) + struct.pack("<d", value)


def text(field: int, value: str) -> bytes:
    return nested(field, value.encode(errors="replace"))


def nested(field: int, content: bytes) -> bytes:
    return _key(field, _SIZED) + _varint(len(content)) + content


def fields(data: bytes) -> Iterator[tuple[int, int | bytes]]:
    """Each field's number and content. Raises ValueError if the data is no message."""
    at = 0
    while at < len(data):
        key, at = _read_varint(data, at)
        field, kind = divmod(key, 8)
        if kind == _VARINT:
            value, at = _read_varint(data, at)
            yield field, value
            continue
        if kind == _SIZED:
            size, at = _read_varint(data, at)
        elif kind in _FIXED_SIZES:
            size = _FIXED_SIZES[kind]
        else:
            raise ValueError("unknown kind of field")
        if at + size > len(data):
            raise ValueError("cut short")
        yield field, data[at : at + size]
        at += size


def _key(field: int, kind: int) -> bytes:
    return _varint(field * 8 + kind)


def _varint(value: int) -> bytes:
    """Seven bits to a byte, lowest first. The top bit says that more follow."""
    digits = bytearray()
    while value >= 0x80:
        digits.append(value & 0x7F | 0x80)
        value >>= 7
    digits.append(value)
    return bytes(digits)


def _read_varint(data: bytes, at: int) -> tuple[int, int]:
    """The number, and where the next thing begins."""
    value = 0
    for count, byte in enumerate(data[at : at + 10]):
        value |= (byte & 0x7F) << (7 * count)
        if byte < 0x80:
            return value, at + count + 1
    raise ValueError("cut short")
