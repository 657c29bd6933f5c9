"""RTU frames carry neither a length nor a number. This finds them among noise, and says whose they may be."""

import struct
from collections import defaultdict
from collections.abc import Iterator

from pymodbus.framer import FramerRTU

from offnominal.connections.modbus import pdu

ENVELOPE = 3
"""The bytes around a PDU: the unit before it, and the checksum after."""
_LONGEST_BACKLOG = 32


def frame_length(data: bytes) -> int | None:
    """Of a reply that begins with these three bytes or more. None if no reply does."""
    function = data[1]
    if function & pdu.EXCEPTION_BIT:
        return ENVELOPE + 2
    if function in pdu.READS.values():
        return ENVELOPE + 2 + data[2]
    if function == pdu.MASK_WRITE:
        return ENVELOPE + 7
    if function in (pdu.WRITE_COIL, pdu.WRITE_REGISTER, pdu.WRITE_COILS, pdu.WRITE_REGISTERS):
        return ENVELOPE + 5
    return None


def leading_frame(data: bytes) -> bytes | None:
    """The reply with which the data begin, if it is whole and its checksum is right."""
    length = frame_length(data) if len(data) > ENVELOPE else None
    if length is None or length > len(data):
        return None
    if not FramerRTU.check_CRC(data[: length - 2], int.from_bytes(data[length - 2 : length])):
        return None
    return data[:length]


class Backlog:
    """For each unit, the replies that may still come, oldest first.

    A device answers in order. So a reply settles the oldest request that it fits, and all before that.
    """

    def __init__(self) -> None:
        self._owed: defaultdict[int, list[pdu.Shape]] = defaultdict(list)

    def of(self, unit: int) -> list[pdu.Shape]:
        return list(self._owed[unit])

    def add(self, unit: int, shape: pdu.Shape) -> None:
        owed = self._owed[unit]
        owed.append(shape)
        if len(owed) > _LONGEST_BACKLOG:
            # The middle holds only the probes of a unit that is off, which repeat.
            del owed[len(owed) // 2]

    def settle(self, unit: int, reply: bytes) -> bool:
        """Whether the reply was owed."""
        owed = self._owed[unit]
        for position, shape in enumerate(owed):
            if pdu.answers(reply, shape):
                del owed[: position + 1]
                return True
        return False

    def forget(self, unit: int) -> None:
        self._owed[unit].clear()

    def may_be_arriving(self, data: bytes) -> bool:
        """Whether the data could be the first part of a reply that is owed."""
        for shape in self._owed.get(data[0], ()):
            refusal = pdu.Shape(bytes([shape.head[0] | pdu.EXCEPTION_BIT]), 2)
            for head, length in (shape, refusal):
                if len(data) < length + ENVELOPE and head.startswith(data[1 : 1 + len(head)]):
                    return True
        return False

    def confuses(self, unit: int, request: bytes) -> bool:
        """Whether an old reply could pass for the answer to this request."""
        if not (owed := self._owed[unit]):
            return False
        if pdu.is_read(request):
            return pdu.reply_shape(request) in owed
        # Even an exception must be the write's own.
        return any(shape.head[0] == request[0] for shape in owed)


def variations(read: bytes) -> Iterator[bytes]:
    """Reads from the same address whose replies differ in length. Even counts split no 32-bit value."""
    function, start, _ = struct.unpack(">BHH", read)
    most = _LONGEST_BACKLOG + 2
    counts = range(1, 8 * most, 8) if pdu.is_about_bits(read) else [2, 1, 4, 3, *range(5, most)]
    for count in counts:
        yield struct.pack(">BHH", function, start, count)
