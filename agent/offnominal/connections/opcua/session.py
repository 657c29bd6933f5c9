"""One OPC UA session: what was learned about the server in it, and requests with a deadline."""

import asyncio
import struct
import time
from collections.abc import Sequence
from typing import Any, TypeVar

from asyncua import Client, ua
from asyncua.common.utils import Buffer
from asyncua.ua.ua_binary import nodeid_from_binary, nodeid_to_binary, struct_from_binary, struct_to_binary

from offnominal.connections.base import LinkError, drop, explain
from offnominal.connections.opcua.address import NodeName
from offnominal.connections.opcua.channel import status_name
from offnominal.settings.units import format_duration

T = TypeVar("T")
READ = ua.ObjectIds.ReadRequest_Encoding_DefaultBinary
WRITE = ua.ObjectIds.WriteRequest_Encoding_DefaultBinary
REGISTER = ua.ObjectIds.RegisterNodesRequest_Encoding_DefaultBinary
BROWSE = ua.ObjectIds.BrowseRequest_Encoding_DefaultBinary
BROWSE_NEXT = ua.ObjectIds.BrowseNextRequest_Encoding_DefaultBinary
MOST_NODES = 1000
"""In one request, where the server allows as many."""
TOO_LARGE = (
    "BadTooManyOperations",
    "BadRequestTooLarge",
    "BadResponseTooLarge",
    "BadEncodingLimitsExceeded",
)
_FATAL = ("BadSession", "BadSecur", "BadShutdown", "BadServerHalted", "BadServerNotConnected")
# No diagnostics, no strings and no additional header: how nearly every response header ends.
_PLAIN_ENDINGS = (bytes(12), bytes(5) + b"\xff" * 4 + bytes(3))
_NO_TIMESTAMPS = struct.pack("<di", 0, ua.TimestampsToReturn.Neither)
_NULL = b"\xff" * 4
_WHOLE_VIEW = bytes(18)  # No view, and no limit on the number of references.
_UNIX_EPOCH = 116_444_736 * 10**9  # In the 100 ns steps since 1601 that OPC UA counts.


class ServiceError(LinkError):
    """The server refused a whole request, and the session goes on."""


def read_item(node: ua.NodeId, attribute: int = ua.AttributeIds.Value, index: int | None = None) -> bytes:
    """An encoded ReadValueId."""
    return node_attribute(node, attribute, index) + b"\0\0" + _NULL


def node_attribute(node: ua.NodeId, attribute: int, index: int | None) -> bytes:
    part = _NULL if index is None else struct.pack("<i", len(str(index))) + str(index).encode()
    return bytes(nodeid_to_binary(node)) + struct.pack("<I", attribute) + part


def array(items: Sequence[bytes]) -> bytes:
    return struct.pack("<i", len(items)) + b"".join(items)


def read_parameters(items: Sequence[bytes]) -> bytes:
    return _NO_TIMESTAMPS + array(items)


def good(value: ua.DataValue) -> Any:
    """What a DataValue holds, or None if it is bad."""
    bad = value.StatusCode is not None and value.StatusCode.is_bad()
    return None if bad or value.Value is None else value.Value.Value


class Session:
    def __init__(self, client: Client, timeout: float, meanings: dict[NodeName, str]) -> None:
        """`meanings` outlives the session: the namespace that each `ns=` node was first found in."""
        self._meanings = meanings
        assert client.uaclient.protocol is not None
        self._protocol, self._timeout = client.uaclient.protocol, timeout
        self._loop = asyncio.get_running_loop()
        self._token = nodeid_to_binary(self._protocol.authentication_token)
        self.ended: asyncio.Future[str] = self._loop.create_future()
        """Gives the reason, once it is over."""
        self._protocol.on_connection_lost = self._lost
        self.namespaces: list[str] = []
        self.limits = dict.fromkeys((READ, WRITE, REGISTER), MOST_NODES)
        self.started: object = None
        """When the server was started."""

    def _lost(self, error: Exception | None) -> None:
        self.end(explain(error) if error else "the connection was closed")

    def end(self, reason: str) -> LinkError:
        if not self.ended.done():
            self.ended.set_result(reason)
            if self._protocol.transport is not None:
                drop(self._protocol.transport)
        return LinkError(self.ended.result())

    def _time_out(self, reply: "asyncio.Future[Buffer]") -> None:
        if not reply.done():
            reply.set_exception(self.end(f"no answer within {format_duration(self._timeout)}"))

    async def call(self, service: int, parameters: bytes) -> tuple[bytes, int]:
        """Send encoded parameters. Gives the response and the place where its results begin.

        This is asyncua's `send_request` without the objects: the library still signs, encrypts and frames.
        """
        protocol = self._protocol
        if self.ended.done() or protocol.transport is None:
            raise self.end("the connection was closed")
        protocol._request_id = number = protocol._request_id % 0xFFFFFFFF + 1
        now = time.time_ns() // 100 + _UNIX_EPOCH
        header = struct.pack("<qIIiI3x", now, number, 0, -1, min(round(1000 * self._timeout), 2**32 - 1))
        body = struct.pack("<BBH", 1, 0, service) + self._token + header + parameters
        protocol.revolve_security_token()
        protocol.transport.write(protocol._connection.message_to_binary(body, request_id=number))
        reply = protocol._callbackmap[number] = self._loop.create_future()
        timer = self._loop.call_later(self._timeout, self._time_out, reply)
        try:
            data = bytes(await reply)
            # Each response's encoding has the number of its request's plus three.
            expected = struct.pack("<BBH", 1, 0, service + 3)
            if data[:4] == expected and data[12:16] == header[8:12] and data[16:28] in _PLAIN_ENDINGS:
                return data, 28
            rest = Buffer(data)
            kind = nodeid_from_binary(rest)
            response = struct_from_binary(ua.ResponseHeader, rest)
        except LinkError:
            raise
        except Exception as error:
            raise self.end(describe(error)) from None
        finally:
            timer.cancel()
        if response.ServiceResult.is_bad():
            name = status_name(response.ServiceResult.value)
            raise (
                self.end(f"the server ended the session ({name})")
                if name.startswith(_FATAL)
                else ServiceError(name)
            )
        if kind != ua.NodeId(service + 3) or response.RequestHandle != number:
            raise self.end("a reply does not match its request")
        return data, rest.cur_pos

    def unpack(self, kind: type[T], reply: tuple[bytes, int], count: int) -> list[T]:
        """The results of a reply, decoded by the library."""
        rest = Buffer(*reply)
        try:
            if struct.unpack("<i", rest.read(4))[0] == count:
                return [ua.ua_binary.from_binary(kind, rest) for _ in range(count)]
        except Exception:
            raise self.end("a garbled reply") from None
        raise self.end("a reply does not match its request")

    async def batch(self, service: int, head: bytes, items: Sequence[bytes], kind: type[T]) -> list[T]:
        """A result for each item, in as many requests as the server's limit calls for."""
        results: list[T] = []
        while part := items[len(results) : len(results) + self.limits[service]]:
            try:
                results += self.unpack(kind, await self.call(service, head + array(part)), len(part))
            except ServiceError as error:
                if not self.shrink(service, len(part), error):
                    raise
        return results

    def shrink(self, service: int, count: int, error: ServiceError) -> bool:
        """Learn a limit that the server has but does not declare."""
        if count > 1 and str(error) in TOO_LARGE:
            self.limits[service] = min(self.limits[service], count // 2)
            return True
        return False

    async def read(self, items: Sequence[bytes]) -> list[ua.DataValue]:
        return await self.batch(READ, _NO_TIMESTAMPS, items, ua.DataValue)

    async def register(self, nodes: Sequence[ua.NodeId]) -> list[ua.NodeId]:
        """Handles that are quicker to read, and mean nothing in any other session."""
        try:
            return await self.batch(REGISTER, b"", [nodeid_to_binary(node) for node in nodes], ua.NodeId)
        except ServiceError:
            return list(nodes)

    async def browse(
        self, node: ua.NodeId, reference: int, direction: ua.BrowseDirection
    ) -> list[ua.ReferenceDescription]:
        """One node at a time, since servers have very few continuation points."""
        wish = ua.BrowseDescription(node, direction, ua.NodeId(reference), True, 0, ua.BrowseResultMask.All)
        reply = await self.call(BROWSE, _WHOLE_VIEW + array([struct_to_binary(wish)]))
        references: list[ua.ReferenceDescription] = []
        while True:
            (result,) = self.unpack(ua.BrowseResult, reply, 1)
            if result.StatusCode.is_bad():
                raise ServiceError(status_name(result.StatusCode.value))
            references += result.References or ()
            if not (point := result.ContinuationPoint):
                return references
            reply = await self.call(BROWSE_NEXT, b"\0" + array([struct.pack("<i", len(point)) + point]))

    def resolve(self, name: NodeName) -> ua.NodeId:
        namespace = name.namespace
        # Namespace 1 is the server's own, whatever it is called.
        if isinstance(namespace, int) and namespace > 1:
            if namespace < len(self.namespaces):
                self._meanings.setdefault(name, self.namespaces[namespace])
            namespace = self._meanings.get(name, namespace)
        if isinstance(namespace, str):
            if namespace not in self.namespaces:
                raise ServiceError(f"the server has no namespace {namespace}")
            namespace = self.namespaces.index(namespace)
        return ua.NodeId(name.identifier, namespace)

    async def _server(self, *names: str) -> list[Any]:
        nodes = [ua.NodeId(getattr(ua.ObjectIds, f"Server_{name}")) for name in names]
        return [good(value) for value in await self.read([read_item(node) for node in nodes])]

    async def survey(self) -> None:
        services = {READ: "Read", WRITE: "Write", REGISTER: "RegisterNodes"}
        names = [f"ServerCapabilities_OperationLimits_MaxNodesPer{name}" for name in services.values()]
        self.started, *limits = await self._server("ServerStatus_StartTime", *names)
        for service, limit in zip(services, limits, strict=True):
            if isinstance(limit, int) and limit > 0:
                self.limits[service] = min(self.limits[service], limit)
        await self.check()

    async def check(self) -> None:
        """Keep the session alive, and end it if the server has stopped running or moved its namespaces."""
        state, namespaces = await self._server("ServerStatus_State", "NamespaceArray")
        if isinstance(state, int) and state != ua.ServerState.Running:
            words = {each.value: each.name for each in ua.ServerState}
            raise LinkError(f"the server's state is {words.get(state, state)}")
        if isinstance(namespaces, list) and namespaces != self.namespaces:
            if namespaces[: len(self.namespaces)] != self.namespaces:
                raise LinkError("the server's namespaces have moved")
            self.namespaces = namespaces


def describe(error: BaseException) -> str:
    return status_name(error.code) if isinstance(error, ua.UaStatusCodeError) else explain(error)
