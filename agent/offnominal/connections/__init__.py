"""The protocols. Each is one folder, and only that folder imports its library."""

from offnominal.connections.base import Connection
from offnominal.connections.modbus.settings import ModbusConnection
from offnominal.connections.opcua.settings import OpcuaConnection

PROTOCOLS: dict[str, type[Connection]] = {"opcua": OpcuaConnection, "modbus": ModbusConnection}
