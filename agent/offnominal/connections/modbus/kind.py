"""Ties the settings to the link and the simulators' server, which are imported only when they are needed."""

from collections.abc import Sequence

from offnominal.connections.base import Address, Link, Server
from offnominal.connections.modbus.settings import ModbusConnection


class Modbus(ModbusConnection):
    """A Modbus device, gateway or serial line. Give `host` or `serial`."""

    def link(self, name: str) -> Link:
        from offnominal.connections.modbus.link import ModbusLink

        return ModbusLink(name, self)

    def server(
        self,
        tags: Sequence[Address],
        outputs: Sequence[Address],
        port: int | None = None,
        booleans: Sequence[Address] = (),
        texts: Sequence[Address] = (),
    ) -> Server:
        from offnominal.connections.modbus.server import ModbusServer

        return ModbusServer(self, tags, outputs, port)
