"""Requests, what a reply to each must look like, and the ways in which asking can fail."""

import struct
from typing import NamedTuple

from offnominal.connections.base import LinkError
from offnominal.connections.modbus.address import ModbusAddress
from offnominal.connections.numbers import Limits

READS = {"coil": 1, "discrete": 2, "holding": 3, "input": 4}
WRITE_COIL, WRITE_REGISTER, WRITE_COILS, WRITE_REGISTERS, MASK_WRITE = 5, 6, 15, 16, 22
EXCEPTION_BIT = 0x80
ILLEGAL_FUNCTION, ILLEGAL_ADDRESS, ILLEGAL_VALUE, DEVICE_FAILURE = 1, 2, 3, 4
EXCEPTIONS = {
    1: "illegal function",
    2: "illegal data address",
    3: "illegal data value",
    4: "device failure",
    5: "acknowledge",
    6: "device busy",
    8: "memory parity error",
    10: "gateway path unavailable",
    11: "no answer from the device behind the gateway",
}


class RefusedError(LinkError):
    """The device answered with an exception code."""

    def __init__(self, code: int) -> None:
        super().__init__(f"exception {code} ({EXCEPTIONS.get(code, 'not a standard code')})")
        self.code = code

    @property
    def absent(self) -> bool:
        """Whether it is a gateway that speaks, for a unit that does not."""
        return self.code in (10, 11)


class UnansweredError(LinkError):
    """No usable reply came, and one may yet come."""


class HungUpError(UnansweredError):
    """The device closed the connection without a reply."""


class UnreachableError(LinkError):
    """The socket or the port cannot be opened."""


class Shape(NamedTuple):
    """How a reply must begin, and its length."""

    head: bytes
    length: int


def is_read(request: bytes) -> bool:
    return request[0] <= READS["input"]


def is_about_bits(request: bytes) -> bool:
    return request[0] in (READS["coil"], READS["discrete"], WRITE_COIL, WRITE_COILS)


def read_request(table: str, start: int, count: int) -> bytes:
    return struct.pack(">BHH", READS[table], start, count)


def harmless(request: bytes) -> bytes:
    """The request itself if it reads, and otherwise a read of what it writes."""
    if is_read(request):
        return request
    function, start, count = struct.unpack_from(">BHH", request)
    table = "coil" if is_about_bits(request) else "holding"
    return read_request(table, start, count if function == WRITE_REGISTERS else 1)


def write_registers(start: int, data: bytes, multiple: bool) -> bytes:
    if len(data) == 2 and not multiple:
        return struct.pack(">BH", WRITE_REGISTER, start) + data
    return struct.pack(">BHHB", WRITE_REGISTERS, start, len(data) // 2, len(data)) + data


def write_request(address: ModbusAddress, value: float, limits: Limits, multiple: bool) -> bytes:
    """Raises ValueError for what the address cannot take."""
    if address.table not in ("holding", "coil"):
        raise ValueError(f"the {address.table} table is read-only")
    if address.is_state() and value not in (0, 1):
        raise ValueError(f"{value:g} is neither true nor false")
    if address.table == "coil" and multiple:
        return struct.pack(">BHHBB", WRITE_COILS, address.start, 1, 1, int(value))
    if address.table == "coil":
        return struct.pack(">BHH", WRITE_COIL, address.start, 0xFF00 if value else 0)
    if address.bit is not None:
        register, bit = address.wire_bit()
        return struct.pack(">BHHH", MASK_WRITE, register, 0xFFFF ^ 1 << bit, int(value) << bit)
    return write_registers(address.start, address.encode(value, limits), multiple)


def masked(request: bytes, register: bytes) -> bytes:
    """What a mask write makes of a register."""
    kept, added = struct.unpack_from(">HH", request, 3)
    return struct.pack(">H", int.from_bytes(register) & kept | added)


def still_holds(write: bytes, payload: bytes) -> bool:
    """Whether the payload of a read of its address shows what a write has put there."""
    if write[0] == WRITE_COIL:
        return bool(payload[0] & 1) == bool(write[3])
    if write[0] == WRITE_COILS:
        return payload[0] & 1 == write[-1]
    if write[0] == MASK_WRITE:
        return masked(write, payload) == payload
    return write.endswith(payload)


def reply_shape(request: bytes) -> Shape:
    if is_read(request):
        count = int.from_bytes(request[3:5])
        size = (count + 7) // 8 if is_about_bits(request) else 2 * count
        return Shape(bytes([request[0], size]), 2 + size)
    repeated = request[:7] if request[0] == MASK_WRITE else request[:5]
    return Shape(repeated, len(repeated))


def answers(reply: bytes, shape: Shape) -> bool:
    """Whether it is the reply or an exception."""
    if reply[0] == shape.head[0] | EXCEPTION_BIT:
        return len(reply) == 2
    return len(reply) == shape.length and reply.startswith(shape.head)


def wrong_field(reply: bytes, shape: Shape) -> str:
    """The first thing about a reply that keeps it from being the answer."""
    function = shape.head[0]
    if reply[0] == function | EXCEPTION_BIT:
        return f"length {len(reply)} for an exception, not 2"
    if reply[0] != function:
        return f"function {reply[0]}, not {function}"
    if is_read(shape.head):
        fields = {"byte count": slice(1, 2)}
    elif function == MASK_WRITE:
        fields = {"address": slice(1, 3), "AND mask": slice(3, 5), "OR mask": slice(5, 7)}
    elif function in (WRITE_COILS, WRITE_REGISTERS):
        fields = {"address": slice(1, 3), "quantity": slice(3, 5)}
    else:
        fields = {"address": slice(1, 3), "value": slice(3, 5)}
    for name, place in fields.items():
        if len(reply) >= place.stop and reply[place] != shape.head[place]:
            return f"{name} {int.from_bytes(reply[place])}, not {int.from_bytes(shape.head[place])}"
    return f"a length of {len(reply)} bytes after the unit, not {shape.length}"
