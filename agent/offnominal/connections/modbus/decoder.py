"""Lays out the payloads of a reader's replies, for the kernel that decodes them."""

from collections.abc import Sequence

import numpy as np

from offnominal.connections.modbus.address import BIT_TABLES, ModbusAddress
from offnominal_kernels import Floats, registers

_KINDS = {
    "uint": registers.UNSIGNED,
    "int": registers.SIGNED,
    "float": registers.FLOAT,
    "bool": registers.BOOL,
    "bcd": registers.BCD,
    "signmag": registers.SIGN_MAGNITUDE,
}
_REASONS = {
    registers.SENTINEL: "the device sent a sentinel",
    registers.NOT_FINITE: "not a finite number",
    registers.NOT_BCD: "not BCD: a digit is above 9",
    registers.NO_POWER: f"its power of ten is beyond ±{registers.LARGEST_POWER}",
}


class Decoder:
    """The values of a list of addresses, from the payloads that are copied into `image`."""

    def __init__(self, addresses: Sequence[ModbusAddress]) -> None:
        self._addresses = addresses
        self._layouts = np.zeros(len(addresses), registers.LAYOUT)
        sentinels: list[int] = []
        for address, layout in zip(addresses, self._layouts, strict=True):
            places = [0] if address.table in BIT_TABLES else address.byte_order()
            layout["size"] = len(places)
            layout["places"][: len(places)] = places
            layout["kind"] = _KINDS[address.encoding.family]
            layout["bit"] = registers.NONE if address.bit is None else address.bit
            layout["scale"] = address.scale
            layout["offset"] = address.offset
            layout["first_sentinel"] = len(sentinels)
            for sentinel in address.sentinels:
                sentinels.append(int.from_bytes(address.pattern(sentinel).rjust(8, b"\0"), signed=True))
            layout["end_sentinel"] = len(sentinels)
        self._sentinels = np.array(sentinels, np.int64)
        self._values = np.full(len(addresses), np.nan)
        self._reasons = np.zeros(len(addresses), np.int64)
        self.clear()
        self.decode()  # Compiles now, and not in the first cycle.

    def clear(self) -> None:
        self._used = 0
        self.image = np.zeros(8, np.uint8)
        self._layouts["start"] = 0
        self._layouts["power_high"] = registers.NONE

    def place(self, positions: Sequence[int], start: int, count: int) -> slice:
        """Set aside the part of `image` for a read of `count` registers or bits from `start`."""
        bits = self._addresses[positions[0]].table in BIT_TABLES
        for position in positions:
            address, layout = self._addresses[position], self._layouts[position]
            offset = address.start - start
            if bits:
                layout["start"] = self._used + offset // 8
                layout["bit"] = offset % 8
            else:
                layout["start"] = self._used + 2 * offset
            if address.power_register is not None:
                at = self._used + 2 * (address.power_register - start)
                high, low = (at, at + 1) if address.order in ("ABCD", "CDAB") else (at + 1, at)
                layout["power_high"] = high
                layout["power_low"] = low
        size = (count + 7) // 8 if bits else 2 * count
        part = slice(self._used, self._used + size)
        self._used = part.stop
        if self._used > len(self.image):
            self.image = np.concatenate([self.image, np.zeros(self._used, np.uint8)])
        return part

    def decode(self) -> Floats:
        registers.decode(self.image, self._layouts, self._sentinels, self._values, self._reasons)
        return self._values

    def problems(self) -> dict[int, str]:
        return {
            int(position): _REASONS[self._reasons[position]] for position in np.flatnonzero(self._reasons)
        }
