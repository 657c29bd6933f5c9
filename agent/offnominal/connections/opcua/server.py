"""An OPC UA server on loopback, with the configured nodes, security and log-in."""

import datetime
import math
from collections.abc import Sequence
from typing import Any, cast
from urllib.parse import urlsplit

import asyncua
from asyncua import ua
from asyncua.crypto.permission_rules import User, UserRole
from asyncua.crypto.security_policies import SECURITY_POLICY_TYPE_MAP
from asyncua.server.address_space import AttributeService
from asyncua.server.user_managers import UserManager

from offnominal.connections.base import Address, LinkError, Server, explain
from offnominal.connections.opcua import pki
from offnominal.connections.opcua.address import NodeName, OpcuaAddress
from offnominal.connections.opcua.channel import MODES, POLICIES
from offnominal.connections.opcua.settings import DEFAULT_PORT, OpcuaConnection
from offnominal.errors import UserError


class _OneUser(UserManager):  # type: ignore[misc]
    """Never an administrator, which asyncua's default makes of anyone who gives that name."""

    def __init__(self, connection: OpcuaConnection) -> None:
        self._login = (connection.user, pki.password(connection)) if connection.user else None

    def get_user(
        self, iserver: Any, username: Any = None, password: Any = None, certificate: Any = None
    ) -> Any:
        return User(role=UserRole.User) if self._login in (None, (username, password)) else None


class _Elements(AttributeService):  # type: ignore[misc]
    """Adds index ranges of one element, which asyncua ignores."""

    def _array(self, item: ua.ReadValueId | ua.WriteValue) -> ua.Variant | None:
        whole = self._aspace.read_attribute_value(item.NodeId, item.AttributeId).Value
        index = str(item.IndexRange)
        fits = whole and isinstance(whole.Value, list) and index.isdigit() and int(index) < len(whole.Value)
        return whole if fits else None

    def read(self, params: ua.ReadParameters) -> list[ua.DataValue]:
        results: list[ua.DataValue] = super().read(params)
        for k, item in enumerate(params.NodesToRead):
            if item.IndexRange and (whole := self._array(item)):
                results[k] = ua.DataValue(ua.Variant([whole.Value[int(item.IndexRange)]], whole.VariantType))
        return results

    async def write(self, params: ua.WriteParameters, *user: Any, **named: Any) -> list[ua.StatusCode]:
        results = []
        for item in params.NodesToWrite:
            if item.IndexRange and (whole := self._array(item)) and (part := item.Value.Value):
                elements = list(whole.Value)
                elements[int(item.IndexRange)] = part.Value[0]
                item.Value = ua.DataValue(ua.Variant(elements, part.VariantType))
            results += await super().write(ua.WriteParameters([item]), *user, **named)
        return results


class OpcuaServer(Server):
    def __init__(
        self,
        connection: OpcuaConnection,
        tags: Sequence[Address],
        outputs: Sequence[Address],
        port: int | None,
        booleans: Sequence[Address],
    ) -> None:
        self._connection = connection
        self._tags = cast(Sequence[OpcuaAddress], tags)
        self._outputs = cast(Sequence[OpcuaAddress], outputs)
        self.port = (urlsplit(connection.url).port or DEFAULT_PORT) if port is None else port
        self._nodes: dict[NodeName, ua.NodeId] = {}
        self._lengths: dict[NodeName, int] = {}
        for a in (*self._tags, *self._outputs):
            self._lengths[a.name] = max(self._lengths.get(a.name, 0), 0 if a.index is None else a.index + 1)
        flags = {(a.name, a.index) for a in cast(Sequence[OpcuaAddress], booleans)}
        self._numeric = {a.name for a in (*self._tags, *self._outputs) if (a.name, a.index) not in flags}
        self._served = [math.inf] * len(self._tags)

    async def __aenter__(self) -> "OpcuaServer":
        try:
            self._server = server = asyncua.Server(user_manager=_OneUser(self._connection))
            await server.init()
            server.iserver.attribute_service = _Elements(server.iserver.aspace)
            server.set_server_name("offnominal simulator")
            await self._secure()
            await self._add_nodes()
            await self.serve([math.nan] * len(self._tags))
            server.set_endpoint(f"opc.tcp://127.0.0.1:{self.port}")
            await server.start()
        except (OSError, LinkError) as error:
            raise UserError(f"Cannot serve OPC UA on 127.0.0.1:{self.port}: {explain(error)}.") from None
        assert server.bserver is not None
        self.port = server.bserver.port
        return self

    async def __aexit__(self, *error: object) -> None:
        # The server's clock task would otherwise be waited for, which takes up to a second.
        clock, self._server.iserver.time_task = self._server.iserver.time_task, None
        if clock is not None:
            clock.cancel()
        await self._server.stop()

    async def _secure(self) -> None:
        connection, server = self._connection, self._server
        kinds = [
            kind
            for kind, (policy, mode, _) in SECURITY_POLICY_TYPE_MAP.items()
            if mode == MODES[connection.security]
            and (connection.security == "none" or policy in POLICIES.values())
        ]
        server.set_security_policy(kinds)
        login = ua.UserNameIdentityToken if connection.user else ua.AnonymousIdentityToken
        server.set_identity_tokens([ua.X509IdentityToken if connection.user_certificate else login])
        if connection.security == "none":
            await server.set_application_uri("urn:offnominal:simulator")
        else:
            own = pki.kept_identity(pki.trust_list(connection).parent, "simulator")
            server.iserver.certificate, server.iserver.private_key = own
            await server.set_application_uri(own.uri)

    async def _add_nodes(self) -> None:
        server = self._server
        spaces = dict.fromkeys(name.namespace for name in self._lengths)
        for index in range(2, 1 + max((space for space in spaces if isinstance(space, int)), default=0)):
            await server.register_namespace(f"urn:offnominal:simulator:{index}")
        indexes = {s: await server.register_namespace(s) if isinstance(s, str) else s for s in spaces}
        outputs = {address.name for address in self._outputs}
        folder = server.nodes.objects
        for count, (name, length) in enumerate(self._lengths.items()):
            if count and count % 100 == 0:
                # asyncua goes through all of a folder's children for each one that is added.
                folder = await server.nodes.objects.add_folder(
                    ua.NodeId(f"folder {count}", 1), f"1:From {count}"
                )
            node = self._nodes[name] = ua.NodeId(name.identifier, indexes[name.namespace])
            if node not in server.iserver.aspace:
                label = ua.QualifiedName(str(name.identifier), node.NamespaceIndex)
                variable = await folder.add_variable(node, label, self._variant(name, [0.0] * length or 0.0))
                await variable.set_writable(name in outputs)

    def _variant(self, name: NodeName, value: float | list[float]) -> ua.Variant:
        if name in self._numeric:
            return ua.Variant(value, ua.VariantType.Double)
        flags = [each != 0 for each in value] if isinstance(value, list) else value != 0
        return ua.Variant(flags, ua.VariantType.Boolean)

    def _held(self, name: NodeName) -> Any:
        value = self._server.read_attribute_value(self._nodes[name]).Value
        return None if value is None else value.Value

    async def serve(self, values: Sequence[float]) -> None:
        now = datetime.datetime.now(datetime.UTC)
        changed: dict[NodeName, Any] = {}
        for k, (address, value) in enumerate(zip(self._tags, map(float, values), strict=True)):
            name = address.name
            if address.index is not None:
                elements = changed.setdefault(name, list(self._held(name) or [0.0] * self._lengths[name]))
                elements[address.index] = value
            elif value != self._served[k]:
                changed[name] = self._served[k] = value
        for name, held in changed.items():
            # An array has one status, but an element of a numeric one can be NaN by itself.
            whole = [held] if isinstance(held, float) else [] if name in self._numeric else held
            code = ua.StatusCodes.BadSensorFailure if any(map(math.isnan, whole)) else ua.StatusCodes.Good
            data = ua.DataValue(self._variant(name, held), ua.StatusCode(code), now, now)
            await self._server.write_attribute_value(self._nodes[name], data)

    async def written(self) -> list[float]:
        held = [(self._held(address.name), address.index) for address in self._outputs]
        return [math.nan if v is None else float(v if index is None else v[index]) for v, index in held]

    def settings(self) -> dict[str, object]:
        connection = self._connection
        found: dict[str, object] = {"protocol": "opcua", "url": f"opc.tcp://127.0.0.1:{self.port}"}
        found["security"] = connection.security
        for key in ("user", "password_env", "accept_uncertain"):
            if value := getattr(connection, key):
                found[key] = value
        files = {key: getattr(connection, key) for key in ("password_file", "user_certificate", "user_key")}
        if connection.security != "none":
            files |= {"pki": connection.pki, "server_certificate": connection.pki / "simulator.der"}
        return found | {key: str(path.absolute()) for key, path in files.items() if path}
