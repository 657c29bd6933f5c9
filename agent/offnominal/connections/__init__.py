"""The protocols. Each is one folder, and only that folder imports its library."""

from offnominal.connections.base import Connection

PROTOCOLS: dict[str, type[Connection]] = {}
