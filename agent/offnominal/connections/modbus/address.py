"""Where a value lives in a Modbus device, and how it is encoded there."""

import re
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Annotated, Any, Literal

from pydantic import Field, PlainValidator, WithJsonSchema, model_validator

from offnominal.connections.base import Address, Connection
from offnominal.connections.modbus.encoding import Encoding, TypeName
from offnominal.connections.numbers import Limits
from offnominal.errors import listing
from offnominal.settings import Mistake, Number
from offnominal.settings.base import show

TABLES = ("holding", "input", "coil", "discrete")
BIT_TABLES = ("coil", "discrete")
PREFIXES = {"coil": 0, "discrete": 1, "input": 3, "holding": 4}
"""The first digit of each table's one-based register numbers."""
MOST_REGISTERS = 125
"""In one read."""
_ONLY_REGISTERS = frozenset(["order", "bit", "scale", "offset", "sentinels", "power_of_ten"])


def _register(value: Any) -> tuple[str, int]:
    spelling = str(getattr(value, "spelling", value))
    if spelling.isascii() and spelling.isdigit() and len(spelling) in (5, 6):
        # The first digit names the table even where it is a zero, which the number alone has lost.
        prefix, position = int(spelling[0]), int(spelling[1:])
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
    type: TypeName = "uint16"
    """How the registers encode the value. A `bool` register is true unless it is zero, `bcd` has a decimal
    digit in every four bits, and `signmag` has the sign in its highest bit and the magnitude in the rest."""
    order: Literal["ABCD", "CDAB", "BADC", "DCBA"] = "ABCD"
    """The order on the wire, A being the highest byte: CDAB reverses words, BADC swaps bytes, DCBA both."""
    bit: Annotated[int, Field(strict=True, ge=0, le=63)] | None = None
    """One bit of an integer, 0 being the lowest. The connection's `mask_write` says how it is written."""
    scale: Number = 1.0
    """The value is `raw * scale + offset`."""
    offset: Number = 0.0
    """Added after scaling."""
    power_of_ten: Annotated[int, Field(strict=True, ge=0)] | None = None
    """The register that holds a power of ten for `raw`, as SunSpec's scale factors do. It is numbered as the
    tag's own address is, and read in the same request."""
    sentinels: Sentinels = Field(default_factory=list)
    """Raw values that mean "no value", compared before scaling. A hexadecimal one is a bit pattern."""
    unit_id: UnitId | None = None
    """The device on the link, where it is not the connection's `unit`."""

    @model_validator(mode="before")
    @classmethod
    def _padded_register(cls, data: Any) -> Any:
        """`040101` with keys that no coil has can only be 40101 with a zero in front."""
        if not isinstance(data, dict):
            return data
        spelling = str(getattr(data.get("register"), "spelling", data.get("register")))
        no_coil = data.get("type", "bool") != "bool" or not _ONLY_REGISTERS.isdisjoint(data)
        if no_coil and re.fullmatch("0[34][0-9]{4}", spelling):
            return {**data, "register": spelling[1:]}
        return data

    @cached_property
    def table(self) -> str:
        return self.numbered[0] if self.numbered else next(t for t in TABLES if getattr(self, t) is not None)

    @cached_property
    def start(self) -> int:
        return self.numbered[1] if self.numbered else int(getattr(self, self.table))

    @cached_property
    def width(self) -> int:
        """How many registers, or coils, it takes."""
        return self.encoding.size // 2

    @property
    def encoding(self) -> Encoding:
        return Encoding(self.type)

    @property
    def power_register(self) -> int | None:
        """Where `power_of_ten` is on the wire."""
        if self.numbered and self.power_of_ten is not None:
            return _register(self.power_of_ten)[1]
        return self.power_of_ten

    @property
    def extent(self) -> range:
        """What one read has to cover."""
        end = self.start + self.width
        if (power := self.power_register) is None:
            return range(self.start, end)
        return range(min(self.start, power), max(end, power + 1))

    def unit(self, connection: Any) -> int:
        return int(connection.unit) if self.unit_id is None else self.unit_id

    def byte_order(self) -> list[int]:
        """For each byte of the value, highest first, its place on the wire. It is its own inverse."""
        words = list(range(self.width))
        if self.order in ("CDAB", "DCBA"):
            words.reverse()
        halves = (1, 0) if self.order in ("BADC", "DCBA") else (0, 1)
        return [2 * word + half for word in words for half in halves]

    def reordered(self, data: bytes) -> bytes:
        """From highest byte first to the order on the wire, or back."""
        return bytes(data[place] for place in self.byte_order())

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
            if self.encoding.family in ("bcd", "signmag") and sentinel == int(sentinel):
                return self.encoding.pack(sentinel)
            if self.encoding.family == "float":
                return self.encoding.pack(sentinel)
            if sentinel == int(sentinel):
                return int(sentinel).to_bytes(2 * self.width, signed=sentinel < 0)
        except OverflowError:
            pass
        raise ValueError(f"{sentinel} does not fit {self.type}.")

    def encode(self, value: float, limits: Limits = None) -> bytes:
        """The registers of a value, as on the wire. What does not fit is refused, never wrapped."""
        raw = (value - self.offset) / self.scale
        try:
            ends = limits and [(limit - self.offset) / self.scale for limit in limits]
            data = self.encoding.pack(raw, ends)
        except OverflowError:
            scaled = f" (raw {raw:g})" if (self.scale, self.offset) != (1, 0) else ""
            raise ValueError(f"{value:g}{scaled} does not fit {self.type}") from None
        return self.reordered(data)

    def mistakes(self) -> Iterator[Mistake]:
        given = [table for table in TABLES if getattr(self, table) is not None]
        if self.numbered:
            given.append("register")
        if len(given) != 1:
            found = listing(given, "and") if given else "none"
            yield Mistake(
                given[1] if given else (), f"expected one of {listing([*TABLES, 'register'])}, found {found}."
            )
            return
        bits = self.table in BIT_TABLES
        if bits and "type" in self.model_fields_set and self.type != "bool":
            yield Mistake("type", f"a {self.table} is one bit, not {self.type}. Leave out type.")
        unused = ["scale", "offset", "power_of_ten"] if self.is_state() else []
        if bits:
            unused += ["order", "bit", "sentinels"]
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
        if problem := self._power_problem():
            yield Mistake("power_of_ten", problem)

    def _power_problem(self) -> str:
        if self.power_of_ten is None:
            return ""
        if self.numbered:
            try:
                table, _ = _register(self.power_of_ten)
            except ValueError:
                table = ""
            if table != self.table:
                example = f"{PREFIXES[self.table]}0001"
                return f"expected a number of the same table as register, such as {example}."
        if self.power_register in range(self.start, self.start + self.width):
            return "is one of the value's own registers."
        if len(self.extent) > MOST_REGISTERS or self.extent.stop > 65536:
            return (
                f"is too far from the value, since one read takes {MOST_REGISTERS} registers. Number it as "
                "the tag's own address, or read it as a tag and scale with a formula."
            )
        return ""

    def doubt(self) -> str:
        number = self.start + 1
        if self.numbered and self.table == "coil" and number // 10_000 in (3, 4) and number % 10_000:
            table, start = _register(number)
            return (
                f"register 0{number} is coil {self.start}, since its first digit is 0. If that is meant, "
                f"write `coil: {self.start}`; for {table} {start}, write `register: {number}`."
            )
        return ""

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
        if self.power_of_ten is not None:
            words.append(f"power of ten in {self.power_register}")
        return " ".join(words)

    def cells(self, connection: Connection) -> frozenset[object]:
        place = (connection.peer(), self.unit(connection), self.table)
        if self.table in BIT_TABLES:
            return frozenset([(place, self.start)])
        if self.bit is not None:
            register, bit = self.wire_bit()
            return frozenset([(place, 16 * register + bit)])
        registers = list(range(self.start, self.start + self.width))
        if self.power_register is not None:
            registers.append(self.power_register)
        return frozenset((place, 16 * register + bit) for register in registers for bit in range(16))

    def is_state(self) -> bool:
        return self.table in BIT_TABLES or self.bit is not None or self.type == "bool"

    def write_mistakes(self, limits: Sequence[float] | None) -> Iterator[Mistake]:
        key = "register" if self.numbered else self.table
        if self.table in ("input", "discrete"):
            yield Mistake(key, f"the {self.table} table is read-only. Write to holding or coil.")
        elif self.power_of_ten is not None:
            yield Mistake("power_of_ten", "applies only to tags. Give an output a fixed scale.")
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
