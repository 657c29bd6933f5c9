"""Where a value lives in a Modbus device, and how it is encoded there."""

import struct
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Annotated, Any, Literal

from pydantic import Field, PlainValidator, WithJsonSchema

from offnominal.connections.base import Address, Connection
from offnominal.connections.numbers import Limits, packed
from offnominal.errors import listing
from offnominal.settings import Mistake, Number
from offnominal.settings.base import show

TABLES = ("holding", "input", "coil", "discrete")
BIT_TABLES = ("coil", "discrete")
PREFIXES = {"coil": 0, "discrete": 1, "input": 3, "holding": 4}
"""The first digit of each table's one-based register numbers."""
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


def _register(value: Any) -> tuple[str, int]:
    spelling = str(getattr(value, "spelling", value))
    if spelling.isascii() and spelling.isdigit() and len(spelling) in (5, 6):
        number = int(spelling)
        prefix, position = divmod(number, 100_000 if number >= 100_000 else 10_000)
        for table, digit in PREFIXES.items():
            if digit == prefix and 1 <= position <= 65536:
                return table, position - 1
    raise ValueError(
        f"{show(value)} is not a register number. They are one-based, with five or six digits: 00001 (coil), "
        "10001 (discrete), 30001 (input), 40001 or 400001 (holding). For a zero-based address as on the "
        f"wire use {listing(TABLES)}."
    )


def _sentinels(value: Any) -> list[int | float | str]:
    """Hexadecimal numbers are kept as text, because they mean a bit pattern whatever the type."""
    found: list[int | float | str] = []
    for each in value if isinstance(value, list) else [value]:
        if isinstance(each, bool) or not isinstance(each, int | float) or not abs(each) < 1e308:
            raise ValueError(f"expected a list of numbers, such as [0x7FFF, -9999], found {show(each)}.")
        if str(getattr(each, "spelling", "")).lower().startswith("0x"):
            found.append(hex(int(each)))
        else:
            found.append(int(each) if isinstance(each, int) else float(each))
    return found


Position = Annotated[int, Field(strict=True, ge=0, le=65535)]
UnitId = Annotated[int, Field(strict=True, ge=0, le=255)]
Register = Annotated[
    tuple[str, int], PlainValidator(_register), WithJsonSchema({"type": ["integer", "string"]})
]
Sentinels = Annotated[
    list[int | float | str],
    PlainValidator(_sentinels),
    WithJsonSchema({"type": ["array", "number"], "items": {"type": "number"}}),
]


class ModbusAddress(Address):
    """A value in a Modbus device. Give one of `holding`, `input`, `coil`, `discrete` and `register`."""

    holding: Position | None = None
    """The zero-based address of a holding register, as on the wire."""
    input: Position | None = None
    """The zero-based address of an input register."""
    coil: Position | None = None
    """The zero-based address of a coil."""
    discrete: Position | None = None
    """The zero-based address of a discrete input."""
    numbered: Register | None = Field(None, alias="register")
    """The one-based number of device manuals: 00001, 10001, 30001, 40001, or with six digits 400001."""
    type: Literal["int16", "uint16", "int32", "uint32", "int64", "uint64", "float32", "float64", "bool"] = (
        "uint16"
    )
    """How the registers encode the value. A `bool` register is true unless it is zero."""
    order: Literal["ABCD", "CDAB", "BADC", "DCBA"] = "ABCD"
    """The order on the wire, A being the highest byte: CDAB reverses words, BADC swaps bytes, DCBA both."""
    bit: Annotated[int, Field(strict=True, ge=0, le=63)] | None = None
    """One bit of an integer, 0 being the lowest. It is written with function 22 (mask write)."""
    scale: Number = 1.0
    """The value is `raw * scale + offset`."""
    offset: Number = 0.0
    """Added after scaling."""
    sentinels: Sentinels = Field(default_factory=list)
    """Raw values that mean "no value", compared before scaling. A hexadecimal one is a bit pattern."""
    unit_id: UnitId | None = None
    """The device on the link, where it is not the connection's `unit`."""

    @cached_property
    def table(self) -> str:
        return self.numbered[0] if self.numbered else next(t for t in TABLES if getattr(self, t) is not None)

    @cached_property
    def start(self) -> int:
        return self.numbered[1] if self.numbered else int(getattr(self, self.table))

    @cached_property
    def width(self) -> int:
        """How many registers, or coils, it takes."""
        return struct.calcsize(f">{FORMATS[self.type]}") // 2

    def unit(self, connection: Any) -> int:
        return int(connection.unit) if self.unit_id is None else self.unit_id

    def byte_order(self) -> list[int]:
        """For each byte of the value, highest first, its place on the wire. It is its own inverse."""
        words = range(self.width)[:: -1 if self.order in ("CDAB", "DCBA") else 1]
        halves = (1, 0) if self.order in ("BADC", "DCBA") else (0, 1)
        return [2 * word + half for word in words for half in halves]

    def wire_bit(self) -> tuple[int, int]:
        """The register that holds `bit`, and the bit's number in that register."""
        assert self.bit is not None
        place = self.byte_order()[-1 - self.bit // 8]
        return self.start + place // 2, self.bit % 8 + (0 if place % 2 else 8)

    def pattern(self, sentinel: int | float | str) -> bytes:
        """A sentinel's bytes, highest first."""
        try:
            if isinstance(sentinel, str):
                return int(sentinel, 16).to_bytes(2 * self.width)
            if self.type.startswith("float"):
                return struct.pack(f">{FORMATS[self.type]}", sentinel)
            if sentinel == int(sentinel):
                return int(sentinel).to_bytes(2 * self.width, signed=sentinel < 0)
        except (OverflowError, struct.error):
            pass
        raise ValueError(f"{sentinel} does not fit {self.type}.")

    def encode(self, value: float, limits: Limits = None) -> bytes:
        """The registers of a value, as on the wire. What does not fit is refused, never wrapped."""
        raw = (value - self.offset) / self.scale
        try:
            ends = limits and [(limit - self.offset) / self.scale for limit in limits]
            data = packed(raw, f">{FORMATS[self.type]}", ends)
        except OverflowError:
            scaled = f" (raw {raw:g})" if (self.scale, self.offset) != (1, 0) else ""
            raise ValueError(f"{value:g}{scaled} does not fit {self.type}") from None
        return bytes(data[place] for place in self.byte_order())

    def mistakes(self) -> Iterator[Mistake]:
        given = [table for table in TABLES if getattr(self, table) is not None]
        given += ["register"] if self.numbered else []
        if len(given) != 1:
            found = listing(given, "and") if given else "none"
            yield Mistake(
                given[1] if given else (), f"expected one of {listing([*TABLES, 'register'])}, found {found}."
            )
            return
        bits = self.table in BIT_TABLES
        if bits and "type" in self.model_fields_set and self.type != "bool":
            yield Mistake("type", f"a {self.table} is one bit, not {self.type}. Leave out type.")
        unused = ["scale", "offset"] * self.is_state() + ["order", "bit", "sentinels"] * bits
        for key in unused:
            if key in self.model_fields_set:
                yield Mistake(key, f"does not apply to {f'a {self.table}' if bits else 'true or false'}.")
        if bits:
            return
        if self.start + self.width > 65536:
            yield Mistake(given[0], f"{self.type} takes {self.width} registers, and the last one is 65535.")
        if self.scale == 0:
            yield Mistake("scale", "expected a number other than 0.")
        if self.bit is not None and self.type.startswith("float"):
            yield Mistake("bit", f"needs an integer type, not {self.type}.")
        elif self.bit is not None and self.bit >= 16 * self.width:
            yield Mistake("bit", f"{self.type} has bits 0 to {16 * self.width - 1}, found {self.bit}.")
        for sentinel in self.sentinels:
            try:
                self.pattern(sentinel)
            except ValueError as error:
                yield Mistake("sentinels", str(error))

    def describe(self) -> str:
        words = [f"unit {self.unit_id}"] if self.unit_id is not None else []
        last = f"-{self.start + self.width - 1}" if self.width > 1 else ""
        words.append(f"{self.table} {self.start}{last}")
        if self.bit is not None:
            words.append(f"bit {self.bit}")
        elif self.table not in BIT_TABLES:
            words.append(self.type)
        if self.width > 1 or self.order != "ABCD":
            words.append(self.order)
        return " ".join(words)

    def cells(self, connection: Connection) -> frozenset[object]:
        place = (connection.peer(), self.unit(connection), self.table)
        if self.table in BIT_TABLES:
            return frozenset([(place, self.start)])
        if self.bit is not None:
            register, bit = self.wire_bit()
            return frozenset([(place, 16 * register + bit)])
        return frozenset((place, bit) for bit in range(16 * self.start, 16 * (self.start + self.width)))

    def is_state(self) -> bool:
        return self.table in BIT_TABLES or self.bit is not None or self.type == "bool"

    def write_mistakes(self, limits: Sequence[float] | None) -> Iterator[Mistake]:
        key = "register" if self.numbered else self.table
        if self.table in ("input", "discrete"):
            yield Mistake(key, f"the {self.table} table is read-only. Write to holding or coil.")
        elif limits is not None and self.is_state():
            if list(limits) != [0, 1]:
                span = f"{limits[0]:g} to {limits[-1]:g}"
                yield Mistake(key, f"holds only true or false, and the value runs from {span}.")
        elif limits is not None:
            try:
                for limit in limits:
                    self.encode(limit, limits)
            except ValueError as error:
                yield Mistake(key, f"{error}. Choose another type or scale.")
