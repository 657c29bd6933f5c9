"""Ties the settings to the link and the simulators' server, which are imported only when they are needed."""

from collections.abc import Sequence

from offnominal.connections.base import Address, Link, Server
from offnominal.connections.opcua.settings import OpcuaConnection


class Opcua(OpcuaConnection):
    """An OPC UA server. The log-in is anonymous unless `user` or `user_certificate` is given."""

    def link(self, name: str) -> Link:
        from offnominal.connections.opcua.link import OpcuaLink

        return OpcuaLink(name, self)

    def server(
        self,
        tags: Sequence[Address],
        outputs: Sequence[Address],
        port: int | None = None,
        booleans: Sequence[Address] = (),
        texts: Sequence[Address] = (),
    ) -> Server:
        from offnominal.connections.opcua.server import OpcuaServer

        return OpcuaServer(self, tags, outputs, port, booleans, texts)
