"""The settings of a Modbus connection."""

import re
from collections.abc import Iterator, Mapping
from typing import Annotated, ClassVar, Literal

from pydantic import Field

from offnominal.connections.base import Address, Connection, same_host
from offnominal.connections.modbus.address import ModbusAddress, UnitId
from offnominal.settings import Duration, File, Mistake, Period, Text
from offnominal.settings.base import show


def _without_padding(host: str) -> str | None:
    """The plain form of an address such as 192.168.001.010, where its zeros would lead to another host."""
    if not re.fullmatch(r"[0-9]{1,4}(\.[0-9]{1,4}){3}", host):
        return None
    parts = host.split(".")
    if any(part.startswith("0") and int(part) > 7 for part in parts):
        return ".".join(str(int(part)) for part in parts)
    return None


class ModbusConnection(Connection):
    """A Modbus device, gateway or serial line. Give `host` or `serial`."""

    address: ClassVar[type[Address]] = ModbusAddress

    protocol: Literal["modbus"]
    """Modbus TCP, RTU on a serial port, or RTU over TCP."""
    host: Text | None = None
    """The name or IP address of the device or gateway."""
    port: Annotated[int, Field(strict=True, ge=1, le=65535)] = 502
    """Its TCP port."""
    framing: Literal["tcp", "rtu"] = "tcp"
    """`rtu` with a `host` is RTU over TCP, for a serial device server. A serial port is always RTU."""
    serial: File | None = None
    """The serial port, such as /dev/ttyUSB0."""
    baud: Annotated[int, Field(strict=True, ge=50, le=4_000_000)] = 19200
    """The serial port's speed."""
    parity: Literal["even", "odd", "none"] = "even"
    """The serial port's parity. There are always eight data bits."""
    stop_bits: Annotated[int, Field(strict=True, ge=1, le=2)] = 1
    """The serial port's stop bits."""
    unit: UnitId = 1
    """The device's unit identifier. A tag or output can name another with `unit_id`."""
    timeout: Period = 2.0
    """How long to wait for a connect or a reply."""
    pause: Duration = 0.0
    """Silence between a reply and the next request."""
    connect_pause: Duration = 0.0
    """Silence between connecting and the first request."""
    max_gap: Annotated[int, Field(strict=True, ge=0, le=2000)] = 0
    """How many unused registers or bits a read may span, to save requests."""
    max_registers: Annotated[int, Field(strict=True, ge=1, le=125)] = 125
    """The most registers in one read. A value is never split."""
    max_bits: Annotated[int, Field(strict=True, ge=1, le=2000)] = 2000
    """The most coils or discrete inputs in one read."""
    write_multiple: Annotated[bool, Field(strict=True)] = False
    """Write even one register or coil with function 16 or 15, for devices that lack 6 and 5."""
    mask_write: Annotated[bool, Field(strict=True)] = True
    """Write a `bit` with function 22. With `false` its register is read, changed and written back, which
    undoes what anyone else does to the other bits in between."""
    echo: Annotated[bool, Field(strict=True)] = False
    """For RTU: the adapter hands back every request before the reply, as some two-wire RS-485 ones do."""

    @property
    def rtu(self) -> bool:
        return self.serial is not None or self.framing == "rtu"

    def mistakes(self) -> Iterator[Mistake]:
        if (self.host is None) == (self.serial is None):
            found = "neither" if self.host is None else "both"
            yield Mistake((), f"expected host or serial, found {found}.")
            return
        needed = "serial" if self.serial is None else "host"
        for key in ("baud", "parity", "stop_bits") if self.serial is None else ("port",):
            if key in self.model_fields_set:
                yield Mistake(key, f"applies only with {needed}.")
        if self.host is not None and not re.fullmatch(r"[\w.-]+|[\w.%]*(:[\w.%]*){2,}", self.host):
            yield Mistake(
                "host", f"{show(self.host)} is not a host name or IP address. The port goes in port."
            )
        if self.host is not None and (plain := _without_padding(self.host)):
            yield Mistake("host", f"the system takes a number with a leading zero for octal. Write {plain}.")
        if self.echo and not self.rtu:
            yield Mistake("echo", "applies only with serial, or with framing: rtu.")
        if self.serial is not None and self.framing == "tcp" and "framing" in self.model_fields_set:
            yield Mistake("framing", "a serial port takes only rtu.")
        if self.rtu and self.unit == 0:
            yield Mistake("unit", "on RTU, 0 is a broadcast to every device. Use the device's own address.")

    def describe(self) -> str:
        if self.serial is not None:
            return f"{self.serial} {self.baud} 8{self.parity[0].upper()}{self.stop_bits}"
        return f"{self.host}:{self.port}{' RTU' if self.rtu else ''}"

    def peer(self) -> str:
        return str(self.serial) if self.host is None else f"{same_host(self.host)}:{self.port}"

    def clashes(self, others: Mapping[str, Connection]) -> Iterator[Mistake]:
        for name, other in others.items():
            if self.serial is not None and other.peer() == self.peer():
                advice = "Units on one line share one connection; give their tags a unit_id."
                yield Mistake("serial", f"is the port of {name} too. {advice}")

    def qualified(self, address: Address) -> Address:
        assert isinstance(address, ModbusAddress)
        return address.model_copy(update={"unit_id": address.unit(self)})
