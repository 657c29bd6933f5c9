"""An OPC UA link: one session at a time, each of which finds its nodes anew."""

import asyncio
from collections import deque
from collections.abc import Sequence
from contextlib import suppress
from typing import cast
from weakref import WeakSet

from asyncua import Client, ua

from offnominal.connections.base import Address, Link, LinkError, Reader
from offnominal.connections.numbers import Limits
from offnominal.connections.opcua import pki
from offnominal.connections.opcua.address import NodeName, OpcuaAddress
from offnominal.connections.opcua.channel import channel, log_in, secured_client
from offnominal.connections.opcua.reader import OpcuaReader
from offnominal.connections.opcua.session import ServiceError, Session, describe
from offnominal.connections.opcua.settings import OpcuaConnection
from offnominal.connections.opcua.writer import Writer

KEEP_ALIVE = 2.0
_GOODBYE = 0.7
_SMALL = {ua.VariantType.Boolean: 1.0, ua.VariantType.SByte: 127.0, ua.VariantType.Byte: 255.0}
_DISTRUST = ("BadSecurityChecksFailed", "BadCertificate")


class OpcuaLink(Link):
    def __init__(self, name: str, settings: OpcuaConnection) -> None:
        super().__init__(name)
        self.settings = settings
        self.readers: WeakSet[OpcuaReader] = WeakSet()
        self._writer: Writer | None = None
        self._meanings: dict[NodeName, str] = {}
        self._started: object = None
        self._orphans: deque[tuple[Client, ua.NodeId, object]] = deque(maxlen=8)
        """Sessions that a broken link left on the server, and when that server was started."""

    def current(self) -> Session:
        if self._writer is None or not self.connected:
            raise LinkError(self.problem)
        return self._writer.session

    def reader(self, addresses: Sequence[Address]) -> Reader:
        reader = OpcuaReader(self, cast(Sequence[OpcuaAddress], addresses))
        self.readers.add(reader)
        return reader

    async def write(
        self, values: Sequence[tuple[Address, float]], limits: Sequence[Limits] = ()
    ) -> list[str | None]:
        if self._writer is None or not self.connected:
            return [self.problem] * len(values)
        return await self._writer.write(cast(Sequence[tuple[OpcuaAddress, float]], values), limits)

    async def counts_to(self, address: Address, highest: float) -> float:
        with suppress(LinkError):
            if self._writer is not None:
                target = await self._writer.target(cast(OpcuaAddress, address))
                return min(highest, _SMALL.get(target.type, highest))
        return highest

    async def examine(self, address: Address, limits: Sequence[float] | None) -> str:
        self.current()
        assert self._writer is not None
        target = await self._writer.target(cast(OpcuaAddress, address))
        if not target.writable:
            raise LinkError(f"{target.type.name}, but this log-in may not write it")
        if target.type == ua.VariantType.Boolean and limits is not None and list(limits) != [0, 1]:
            raise LinkError(f"Boolean, but the value runs from {limits[0]:g} to {limits[-1]:g}")
        for limit in limits or ():
            target.encode(limit, limits)
        return f"{target.type.name}, writable"

    async def _hold_session(self) -> None:
        client = None
        try:
            client = await secured_client(self.settings, self.name)
            async with channel(client):
                await client.create_session()
                await self._use(client)
        except (ua.UaError, ConnectionError) as error:
            problem = describe(error)
            # Some servers just hang up on a certificate that they don't know.
            hung_up = client is not None and isinstance(error, ConnectionError)
            if self.settings.security != "none" and (problem.startswith(_DISTRUST) or hung_up):
                problem += f". Does the server trust {pki.own_certificate(self.settings)}?"
            raise LinkError(problem) from None

    async def _use(self, client: Client) -> None:
        session = Session(client, self.settings.timeout, self._meanings)
        token = client.uaclient.session.authentication_token
        try:
            await log_in(client, self.settings)
            await session.survey()
            self._started = session.started
            self._writer = Writer(session, self.readers)
            self._up()
            await self._keep_alive(client, session)
        finally:
            self._writer = None
            if not session.ended.done():
                with suppress(Exception):
                    async with asyncio.timeout(_GOODBYE):
                        await client.uaclient.close_session(True)
            else:
                self._orphans.append((client, token, self._started))

    async def _keep_alive(self, client: Client, session: Session) -> None:
        clock = asyncio.get_running_loop().time
        renewed = clock()
        while True:
            shortest = min(client.session_timeout / 3, client.secure_channel_timeout / 8) / 1000
            if self._orphans:
                await self._close_orphan(session)
            else:
                await asyncio.wait([session.ended], timeout=max(0.1, min(KEEP_ALIVE, shortest)))
            with suppress(ServiceError):
                await session.check()
            if clock() - renewed > 0.7 * client.secure_channel_timeout / 1000:
                renewed = clock()
                await client.open_secure_channel(renew=True)
                client.uaclient.revolve_security_token()

    async def _close_orphan(self, session: Session) -> None:
        """A PLC has room for a few sessions, which a flapping link would use up before they expire."""
        old, token, started = self._orphans[0]
        # After a restart the old token may be another client's.
        if started is not None and started == session.started:
            with suppress(Exception):
                async with asyncio.timeout(self.settings.timeout):
                    client = await secured_client(self.settings, self.name)
                    client._server_nonce, client._policy_ids = old._server_nonce, old._policy_ids
                    client.security_policy.peer_certificate = old.security_policy.peer_certificate
                    async with channel(client):
                        client.uaclient.session.restore_authentication_token(token)
                        await log_in(client, self.settings)
                        await client.uaclient.close_session(True)
        if not session.ended.done():
            self._orphans.popleft()
