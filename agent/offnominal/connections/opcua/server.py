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
from asyncua.server.address_space import AddressSpace, AttributeService
from asyncua.server.user_managers import UserManager

from offnominal.connections.base import Address, LinkError, Server, explain
from offnominal.connections.opcua import pki
from offnominal.connections.opcua.address import OpcuaAddress
from offnominal.connections.opcua.login import MODES, POLICIES, WITHDRAWN
from offnominal.connections.opcua.names import BrowsePath, Name, NodeName, Step
from offnominal.connections.opcua.served import Part, Shape, definition
from offnominal.connections.opcua.settings import OpcuaConnection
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

    def __init__(self, space: AddressSpace) -> None:
        super().__init__(space)
        self._space = space

    def _array(self, item: ua.ReadValueId | ua.WriteValue) -> ua.Variant | None:
        whole = self._space.read_attribute_value(item.NodeId, item.AttributeId).Value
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


def _keys(addresses: Sequence[Address]) -> set[tuple[Name, int | None]]:
    return {(address.name, address.index) for address in cast(Sequence[OpcuaAddress], addresses)}


class OpcuaServer(Server):
    def __init__(
        self,
        connection: OpcuaConnection,
        tags: Sequence[Address],
        outputs: Sequence[Address],
        port: int | None,
        booleans: Sequence[Address],
        texts: Sequence[Address],
    ) -> None:
        self._connection = connection
        self.port = (urlsplit(connection.endpoint).port or 0) if port is None else port
        self._shapes: dict[Name, Shape] = {}
        flags, words = _keys(booleans), _keys(texts)
        parts = [
            Part(self._shapes.setdefault(address.name, Shape()), address, flags, words)
            for address in cast(Sequence[OpcuaAddress], [*tags, *outputs])
        ]
        self._tags, self._outputs = parts[: len(tags)], parts[len(tags) :]
        self._nodes: dict[Name, ua.NodeId] = {}
        self._folders: dict[tuple[Step, ...], asyncua.Node] = {}
        self._served = [math.inf] * len(tags)
        self._failed: dict[Name, set[int]] = {name: set() for name in self._shapes}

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
        policies = (
            [WITHDRAWN[connection.policy]] if connection.policy in WITHDRAWN else list(POLICIES.values())
        )
        kinds = [
            kind
            for kind, (policy, mode, _) in SECURITY_POLICY_TYPE_MAP.items()
            if mode == MODES[connection.security] and (connection.security == "none" or policy in policies)
        ]
        server.set_security_policy(kinds)
        login = ua.UserNameIdentityToken if connection.user else ua.AnonymousIdentityToken
        server.set_identity_tokens([ua.X509IdentityToken if connection.user_certificate else login])
        if connection.security == "none":
            await server.set_application_uri("urn:offnominal:simulator")
        else:
            own = pki.kept_identity(pki.located(connection.pki), "simulator")
            server.iserver.certificate, server.iserver.private_key = own.certificate.strict, own.key
            await server.set_application_uri(own.uri)

    async def _add_nodes(self) -> None:
        server = self._server
        ids = [name for name in self._shapes if isinstance(name, NodeName)]
        highest = max((name.namespace for name in ids if isinstance(name.namespace, int)), default=0)
        for index in range(2, highest + 1):
            await server.register_namespace(f"urn:offnominal:simulator:{index}")
        outputs = {part.address.name for part in self._outputs}
        folder = server.nodes.objects
        # A variable that has others below it is made before them.
        paths = sorted(
            (name for name in self._shapes if isinstance(name, BrowsePath)), key=lambda p: len(p.steps)
        )
        for count, name in enumerate(ids):
            if count and count % 100 == 0:
                # asyncua goes through all of a folder's children for each one that is added.
                folder = await server.nodes.objects.add_folder(
                    ua.NodeId(f"folder {count}", 1), f"1:From {count}"
                )
            node = self._nodes[name] = ua.NodeId(name.identifier, await self._index(name.namespace))
            if node not in server.iserver.aspace:
                await self._add(
                    folder, name, ua.QualifiedName(str(name.identifier), node.NamespaceIndex), name in outputs
                )
        for path in paths:
            self._nodes[path] = ua.NodeId(f"path {path}", 1)
            parent, label = await self._folder(path.steps[:-1]), await self._label(path.steps[-1])
            self._folders[path.steps] = await self._add(parent, path, label, path in outputs)

    async def _index(self, namespace: int | str) -> int:
        return (
            namespace if isinstance(namespace, int) else int(await self._server.register_namespace(namespace))
        )

    async def _label(self, step: Step) -> ua.QualifiedName:
        return ua.QualifiedName(step.name, 1 if step.namespace is None else await self._index(step.namespace))

    async def _folder(self, steps: tuple[Step, ...]) -> asyncua.Node:
        if not steps:
            return self._server.nodes.objects
        if steps not in self._folders:
            parent, node = await self._folder(steps[:-1]), ua.NodeId(f"path {BrowsePath(steps)}", 1)
            self._folders[steps] = await parent.add_object(node, await self._label(steps[-1]))
        return self._folders[steps]

    async def _add(
        self, parent: asyncua.Node, name: Name, label: ua.QualifiedName, writable: bool
    ) -> asyncua.Node:
        shape = self._shapes[name]
        types: dict[Shape, ua.NodeId] = {}
        for structure in shape.structures():
            title = f"structure {len(types)} of {name}"
            data_type = await self._server.nodes.base_structure_type.add_data_type(
                ua.NodeId(title, 1), ua.QualifiedName(title, 1)
            )
            structure.encoding, types[structure] = ua.NodeId(f"encoding of {title}", 1), data_type.nodeid
            await data_type.write_data_type_definition(definition(structure, types))
        variable = await parent.add_variable(
            self._nodes[name], label, shape.variant(), datatype=types.get(shape)
        )
        await variable.set_writable(writable)
        return variable

    def _held(self, name: Name) -> Any:
        value = self._server.read_attribute_value(self._nodes[name]).Value
        return None if value is None else value.Value

    async def serve(self, values: Sequence[float]) -> None:
        now = datetime.datetime.now(datetime.UTC)
        changed: set[Name] = set()
        for k, (part, value) in enumerate(zip(self._tags, map(float, values), strict=True)):
            if value != self._served[k]:
                self._served[k], name = value, part.address.name
                changed.add(name)
                if part.put(value):
                    self._failed[name].discard(k)
                else:
                    self._failed[name].add(k)
        for name in changed:
            variant = self._shapes[name].variant()
            if isinstance(variant.Value, list) and (held := self._held(name)):
                # Other elements of the array may be outputs.
                for address in (part.address for part in self._outputs if part.address.name == name):
                    variant.Value[address.index or 0] = held[address.index or 0]
            code = ua.StatusCodes.BadSensorFailure if self._failed[name] else ua.StatusCodes.Good
            await self._server.write_attribute_value(
                self._nodes[name], ua.DataValue(variant, ua.StatusCode(code), now, now)
            )

    async def written(self) -> list[float | str]:
        found: list[float | str] = []
        for part in self._outputs:
            held, index = self._held(part.address.name), part.address.index
            if held is not None and index is not None:
                held = held[index]
            found.append(held if isinstance(held, str) else math.nan if held is None else float(held))
        return found

    def settings(self) -> dict[str, object]:
        connection = self._connection
        found: dict[str, object] = {"protocol": "opcua", "url": f"opc.tcp://127.0.0.1:{self.port}"}
        found["security"] = connection.security
        for key in ("policy", "user", "password_env", "accept_uncertain", "subscribe"):
            if value := getattr(connection, key):
                found[key] = value
        files = {key: getattr(connection, key) for key in ("password_file", "user_certificate", "user_key")}
        if connection.security != "none":
            files |= {"pki": connection.pki, "server_certificate": connection.pki / "simulator.der"}
        return found | {key: str(path.absolute()) for key, path in files.items() if path}
