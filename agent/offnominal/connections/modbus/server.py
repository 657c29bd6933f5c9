"""A Modbus device on loopback that has the configured addresses and no others."""

import logging
import math
import struct
from collections import defaultdict
from collections.abc import Sequence
from itertools import pairwise
from typing import Any, Literal, cast

from pymodbus import FramerType
from pymodbus.constants import ExcCodes
from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import SimData, SimDevice

from offnominal.connections.base import Address, Server
from offnominal.connections.modbus.address import BIT_TABLES, ModbusAddress
from offnominal.connections.modbus.encoding import FORMATS
from offnominal.connections.modbus.settings import ModbusConnection
from offnominal.errors import UserError

_TABLES = {1: "coil", 5: "coil", 15: "coil", 2: "discrete", 4: "input"}
_POWERS = range(-4, 11)


class _Memory:
    """The datastore behind pymodbus's server. Its own keeps bits sixteen at a time, and so has no holes."""

    def __init__(self) -> None:
        self.tables: defaultdict[tuple[int, str], dict[int, int]] = defaultdict(dict)
        self.failed: defaultdict[tuple[int, str], set[int]] = defaultdict(set)
        self.units: set[int] = set()

    def device_ids(self) -> list[int]:
        return list(self.units)

    async def async_getValues(self, unit: int, function: int, start: int, count: int = 1) -> Any:
        if unit not in self.units:
            return ExcCodes.GATEWAY_NO_RESPONSE
        place, span = (unit, _TABLES.get(function, "holding")), range(start, start + count)
        if self.failed[place] and not self.failed[place].isdisjoint(span):
            return ExcCodes.DEVICE_FAILURE
        try:
            values = list(map(self.tables[place].__getitem__, span))
        except KeyError:
            return ExcCodes.ILLEGAL_ADDRESS
        return list(map(bool, values)) if place[1] in BIT_TABLES else values

    async def async_setValues(self, unit: int, function: int, start: int, values: list[int]) -> Any:
        if isinstance(refusal := await self.async_getValues(unit, function, start, len(values)), ExcCodes):
            return refusal
        self.tables[unit, _TABLES.get(function, "holding")].update(enumerate(map(int, values), start))
        return None


def _raw(address: ModbusAddress, value: float, power: int) -> float:
    if address.type == "bool":
        return float(value != 0)
    return (value - address.offset) / address.scale / 10.0**power


def _registers(address: ModbusAddress, value: float, power: int) -> bytes | None:
    """As a transmitter would send it: held at the ends of its type. None if it has no way to say NaN."""
    if math.isfinite(value):
        lowest, highest = address.encoding.ends
        data = address.encoding.pack(min(max(_raw(address, value, power), lowest), highest))
    elif address.sentinels:
        data = address.pattern(address.sentinels[0])
    elif address.encoding.family == "float":
        data = struct.pack(f">{FORMATS[address.type]}", math.nan)
    else:
        return None
    return address.reordered(data)


def _finest_power(address: ModbusAddress, value: float) -> int:
    lowest, highest = address.encoding.ends
    fitting = (power for power in _POWERS if lowest <= _raw(address, value, power) <= highest)
    return next(fitting, 0)


class ModbusServer(Server):
    """A serial line is stood in for by RTU over TCP."""

    def __init__(
        self,
        connection: ModbusConnection,
        tags: Sequence[Address],
        outputs: Sequence[Address],
        port: int | None,
    ) -> None:
        self._connection = connection
        self._tags = cast(Sequence[ModbusAddress], tags)
        self._outputs = cast(Sequence[ModbusAddress], outputs)
        self.port = port if port is not None else 0 if connection.serial else connection.port
        self._memory = _Memory()
        self._memory.units.add(connection.unit)
        for address in (*self._tags, *self._outputs):
            self._memory.units.add(address.unit(connection))
            self._table(address).update(dict.fromkeys(address.extent, 0))
        for table in self._memory.tables.values():
            # Whoever sets max_gap has a device that answers across such gaps.
            used = sorted(table)
            for low, high in pairwise(used):
                if high - low - 1 <= connection.max_gap:
                    table.update(dict.fromkeys(range(low + 1, high), 0))

    def _table(self, address: ModbusAddress) -> dict[int, int]:
        return self._memory.tables[address.unit(self._connection), address.table]

    async def __aenter__(self) -> "ModbusServer":
        logging.getLogger("pymodbus").setLevel(logging.CRITICAL)
        await self.serve([math.nan] * len(self._tags))
        self._server = ModbusTcpServer(
            SimDevice(0, SimData(0)),
            framer=FramerType.RTU if self._connection.rtu else FramerType.SOCKET,
            address=("127.0.0.1", self.port),
        )
        self._server.context = cast(Any, self._memory)
        if not await self._server.listen():
            raise UserError(f"Cannot serve Modbus on 127.0.0.1:{self.port}: the port is taken or privileged.")
        self.port = cast(Any, self._server.transport).sockets[0].getsockname()[1]
        return self

    async def __aexit__(self, *error: object) -> None:
        await self._server.shutdown()

    async def serve(self, values: Sequence[float]) -> None:
        self._memory.failed.clear()
        served = list(zip(self._tags, map(float, values), strict=True))
        powers = self._powers(served)
        for address, value in served:
            table = self._table(address)
            power = 0
            if address.power_register is not None:
                power = powers[self._place(address, address.power_register)]
                byte_order: Literal["big", "little"] = (
                    "big" if address.order in ("ABCD", "CDAB") else "little"
                )
                table[address.power_register] = int.from_bytes(power.to_bytes(2, byte_order, signed=True))
            if address.table in BIT_TABLES and math.isfinite(value):
                table[address.start] = int(value != 0)
            elif address.bit is not None and math.isfinite(value):
                register, bit = address.wire_bit()
                table[register] = table[register] & ~(1 << bit) | int(value != 0) << bit
            elif (data := _registers(address, value, power)) is not None:
                table.update(enumerate(struct.unpack(f">{address.width}H", data), address.start))
            else:
                self._memory.failed[address.unit(self._connection), address.table].add(address.start)

    def _place(self, address: ModbusAddress, register: int) -> tuple[int, str, int]:
        return address.unit(self._connection), address.table, register

    def _powers(self, served: Sequence[tuple[ModbusAddress, float]]) -> dict[tuple[int, str, int], int]:
        """Each power of ten: the finest at which all its values fit, unless it is served as a tag itself."""
        powers: dict[tuple[int, str, int], int] = {}
        for address, value in served:
            if address.power_register is not None:
                place = self._place(address, address.power_register)
                powers[place] = max(powers.get(place, _POWERS[0]), _finest_power(address, value))
        if powers:
            for address, value in served:
                if self._place(address, address.start) in powers and abs(value) <= _POWERS[-1]:
                    powers[self._place(address, address.start)] = round(value)
        return powers

    async def written(self) -> list[float]:
        return [self._value(address) for address in self._outputs]

    def _value(self, address: ModbusAddress) -> float:
        table = self._table(address)
        if address.bit is not None:
            register, bit = address.wire_bit()
            return float(table[register] >> bit & 1)
        if address.is_state():
            return float(table[address.start] != 0)
        data = b"".join(table[address.start + k].to_bytes(2) for k in range(address.width))
        raw = address.encoding.unpack(address.reordered(data))
        return float(raw * address.scale + address.offset)

    def settings(self) -> dict[str, object]:
        kept = {"unit", "max_gap", "max_registers", "max_bits", "write_multiple", "mask_write"}
        return {
            "protocol": "modbus",
            "host": "127.0.0.1",
            "port": self.port,
            **({"framing": "rtu"} if self._connection.rtu else {}),
            **{
                key: getattr(self._connection, key)
                for key in sorted(kept & self._connection.model_fields_set)
            },
        }
