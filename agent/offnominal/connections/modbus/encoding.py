"""The types that registers hold, and a number's bytes in each, highest first."""

import math
import struct
from typing import Literal, NamedTuple

import numpy as np

from offnominal.connections.numbers import Limits, packed

TypeName = Literal[
    "int16",
    "uint16",
    "int32",
    "uint32",
    "int64",
    "uint64",
    "float32",
    "float64",
    "bool",
    "bcd16",
    "bcd32",
    "bcd64",
    "signmag16",
    "signmag32",
    "signmag64",
]
FORMATS = {
    "int16": "h",
    "uint16": "H",
    "int32": "i",
    "uint32": "I",
    "int64": "q",
    "uint64": "Q",
    "float32": "f",
    "float64": "d",
    "bool": "H",
}
"""The types that `struct` knows."""


class Encoding(NamedTuple):
    name: str

    @property
    def family(self) -> str:
        return self.name.rstrip("0123456789")

    @property
    def size(self) -> int:
        """In bytes."""
        return int(self.name.removeprefix(self.family) or 16) // 8

    @property
    def ends(self) -> tuple[float, float]:
        """The lowest and the highest number that it holds."""
        if self.family == "float":
            most = float(np.finfo(self.name).max)
            return -most, most
        if self.family == "bcd":
            return 0, 10 ** (2 * self.size) - 1
        if self.family == "signmag":
            most = 2 ** (8 * self.size - 1) - 1
            return -most, most
        integers = np.iinfo(FORMATS[self.name])
        return integers.min, integers.max

    def pack(self, raw: float, limits: Limits = None) -> bytes:
        """The nearest number that it holds within the limits. Raises OverflowError where there is none."""
        if self.name in FORMATS:
            return packed(raw, f">{FORMATS[self.name]}", limits)
        whole = int.from_bytes(packed(raw, ">q", limits), signed=True)
        lowest, highest = self.ends
        if not lowest <= whole <= highest:
            raise OverflowError
        if self.family == "bcd":
            return bytes.fromhex(str(whole).zfill(2 * self.size))
        sign = 1 << 8 * self.size - 1 if whole < 0 else 0
        return (sign | abs(whole)).to_bytes(self.size)

    def unpack(self, data: bytes) -> float:
        """For single values. Polls are decoded by a kernel."""
        if self.name in FORMATS:
            return float(struct.unpack(f">{FORMATS[self.name]}", data)[0])
        if self.family == "bcd":
            return float(data.hex()) if data.hex().isdigit() else math.nan
        negative, magnitude = divmod(int.from_bytes(data), 1 << 8 * self.size - 1)
        return float(-magnitude if negative else magnitude)
