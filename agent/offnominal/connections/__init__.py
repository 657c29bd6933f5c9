"""The protocols. Each is one folder, and only that folder imports its library."""

from offnominal.connections.base import Connection
from offnominal.connections.modbus.kind import Modbus
from offnominal.connections.opcua.kind import Opcua

PROTOCOLS: dict[str, type[Connection]] = {"opcua": Opcua, "modbus": Modbus}
