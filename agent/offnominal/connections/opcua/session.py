"""One OPC UA session: what was learned about the server in it, and requests within its limits."""

import asyncio
import logging
from collections.abc import Coroutine, Iterator, Sequence
from typing import Any, TypeVar

from asyncua import ua
from asyncua.ua.ua_binary import nodeid_to_binary

from offnominal.connections.base import LinkError, explain
from offnominal.connections.opcua.channel import Channel
from offnominal.connections.opcua.names import NodeName
from offnominal.connections.opcua.wire import (
    BROWSE,
    MONITOR,
    READ,
    REGISTER,
    TRANSLATE,
    UNMONITOR,
    WRITE,
    ServiceError,
    array,
    good,
    read_head,
    read_item,
)

T = TypeVar("T")
MOST_NODES = 1000
"""In one request, where the server allows as many."""
_COSTLY = {BROWSE: 100, MONITOR: 200}
"""Lower limits for what takes a server long enough, node by node, to run into the time-out."""
TOO_LARGE = (
    "BadTooManyOperations",
    "BadRequestTooLarge",
    "BadResponseTooLarge",
    "BadEncodingLimitsExceeded",
    "BadTcpMessageTooLarge",
    "BadTcpNotEnoughResources",
)
_LIMITS = {
    READ: "MaxNodesPerRead",
    WRITE: "MaxNodesPerWrite",
    REGISTER: "MaxNodesPerRegisterNodes",
    BROWSE: "MaxNodesPerBrowse",
    TRANSLATE: "MaxNodesPerTranslateBrowsePathsToNodeIds",
    MONITOR: "MaxMonitoredItemsPerCall",
    UNMONITOR: "MaxMonitoredItemsPerCall",
}
_HEADERS = 64
"""Bytes of a request that are neither its items nor the session's token, at most."""


class Session:
    def __init__(self, channel: Channel, fatal_sizes: dict[int, int]) -> None:
        """`fatal_sizes` outlives the session: the limits that the server taught by hanging up."""
        self.channel, self._fatal_sizes = channel, fatal_sizes
        self.namespaces: list[str] = []
        self.limits = dict.fromkeys(_LIMITS, MOST_NODES) | _COSTLY | fatal_sizes
        self._tasks: set[asyncio.Task[Any]] = set()
        channel.ended.add_done_callback(self._cancel_tasks)

    def spawn(self, job: Coroutine[Any, Any, None]) -> "asyncio.Task[None]":
        """Work in the background, for no longer than the session lasts."""
        task = asyncio.create_task(job)
        self._tasks.add(task)
        task.add_done_callback(self._task_ended)
        return task

    def _task_ended(self, task: "asyncio.Task[None]") -> None:
        self._tasks.discard(task)
        error = None if task.cancelled() else task.exception()
        if error is not None and not isinstance(error, LinkError):
            logging.getLogger(__name__).debug("a task of the session failed", exc_info=error)
            self.channel.end(explain(error))

    def _cancel_tasks(self, _: object) -> None:
        for task in self._tasks:
            task.cancel()

    def portions(self, service: int, items: Sequence[bytes], most: int = MOST_NODES) -> Iterator[slice]:
        """The items of each request, within the server's limits on their number and on bytes."""
        room = self.channel.largest_request - len(self.channel.token) - _HEADERS
        most = min(most, self.limits[service])
        start = size = 0
        for k, item in enumerate(items):
            if k > start and (k - start == most or size + len(item) > room):
                yield slice(start, k)
                start, size = k, 0
            size += len(item)
        if items:
            yield slice(start, len(items))

    async def batch(self, service: int, head: bytes, items: Sequence[bytes], kind: type[T]) -> list[T]:
        """A result for each item, in as many requests as the server's limits call for."""
        results: list[T] = []
        while rest := items[len(results) :]:
            part = rest[next(self.portions(service, rest))]
            try:
                results += self.channel.unpack(
                    kind, await self.channel.call(service, head + array(part)), len(part)
                )
            except LinkError as error:
                if not self.shrink(service, len(part), error):
                    raise
        return results

    def shrink(self, service: int, count: int, error: LinkError) -> bool:
        """Learn a limit that the server has but does not declare. True if it is worth trying again."""
        if count <= 1 or str(error) not in TOO_LARGE:
            return False
        self.limits[service] = min(self.limits[service], count // 2)
        if self.channel.ended.done():
            self._fatal_sizes[service] = self.limits[service]
            return False
        return True

    async def read(self, items: Sequence[bytes]) -> list[ua.DataValue]:
        return await self.batch(READ, read_head(), items, ua.DataValue)

    async def register(self, nodes: Sequence[ua.NodeId]) -> list[ua.NodeId]:
        """Handles that are quicker to read, and mean nothing in any other session."""
        try:
            return await self.batch(REGISTER, b"", [nodeid_to_binary(node) for node in nodes], ua.NodeId)
        except ServiceError:
            return list(nodes)

    async def about_server(self, *names: str) -> list[Any]:
        """Variables of the Server object. None stands for one that cannot be read."""
        nodes = [ua.NodeId(getattr(ua.ObjectIds, f"Server_{name}")) for name in names]
        return [good(value) for value in await self.read([read_item(node) for node in nodes])]

    async def learn_limits(self) -> None:
        declared = await self.about_server(
            *(f"ServerCapabilities_OperationLimits_{n}" for n in _LIMITS.values())
        )
        for service, limit in zip(_LIMITS, declared, strict=True):
            if isinstance(limit, int) and limit > 0:
                self.limits[service] = min(self.limits[service], limit)

    def index_of(self, namespace: int | str) -> int:
        if isinstance(namespace, int):
            return namespace
        if namespace not in self.namespaces:
            raise ServiceError(f"the server has no namespace {namespace}")
        return self.namespaces.index(namespace)

    def lasting(self, index: int) -> int | str:
        """A namespace in the form that outlasts a restart. 1 is the server's own, whatever it is called."""
        return self.namespaces[index] if 1 < index < len(self.namespaces) else index

    def resolve(self, name: NodeName) -> ua.NodeId:
        """The node that has this id at present."""
        return ua.NodeId(name.identifier, self.index_of(name.namespace))

    def name_of(self, node: ua.NodeId) -> NodeName:
        return NodeName(self.lasting(node.NamespaceIndex), node.Identifier)
