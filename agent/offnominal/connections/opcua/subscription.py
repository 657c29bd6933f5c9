"""Keeps a reader's variables up to date by subscription (OPC 10000-4, 5.13)."""

import asyncio
import math
import struct
from collections.abc import Callable, Mapping
from contextlib import suppress

from asyncua import ua
from asyncua.common.utils import Buffer
from asyncua.ua.ua_binary import Primitives, nodeid_from_binary, struct_to_binary

from offnominal.connections.base import LinkError
from offnominal.connections.opcua.channel import Reply
from offnominal.connections.opcua.decoder import BY_HANDLE, Decoder, Garbled
from offnominal.connections.opcua.directory import Binding
from offnominal.connections.opcua.login import Warn
from offnominal.connections.opcua.session import Session
from offnominal.connections.opcua.structures import Structures
from offnominal.connections.opcua.wire import (
    MONITOR,
    UNKNOWN_NODE,
    UNMONITOR,
    ServiceError,
    array,
    read_item,
    status_name,
)
from offnominal.settings.units import format_duration

_CREATE = ua.ObjectIds.CreateSubscriptionRequest_Encoding_DefaultBinary
_DELETE = ua.ObjectIds.DeleteSubscriptionsRequest_Encoding_DefaultBinary
_PUBLISH = ua.ObjectIds.PublishRequest_Encoding_DefaultBinary
_DATA_CHANGE = ua.NodeId(ua.ObjectIds.DataChangeNotification_Encoding_DefaultBinary)
_STATUS_CHANGE = ua.NodeId(ua.ObjectIds.StatusChangeNotification_Encoding_DefaultBinary)
# The mode, the handle and the sampling interval; then no filter, and a queue of the latest value alone.
_ITEM = struct.Struct("<iId3xI?")
_MESSAGE = struct.Struct("<?Iqi")

RETRY = 2.0
GRACE = 0.5
"""Seconds that a keep-alive may take on its way, beyond being missed once."""
_QUICKEST_KEEP_ALIVE, _SLOWEST_PUBLISHING, _SLOWEST_SAMPLING = 0.1, 1.0, 5.0
_LIFE = 30.0
_NOTIFICATIONS = 1000
"""In one message, so that none holds up a fast scan or outgrows what the server can send."""
_WAITING = "the subscription has not brought a value yet"


class Publisher:
    """Keeps Publish requests waiting on the server, which answers each for any of its subscriptions."""

    def __init__(self, session: Session) -> None:
        self._session = session
        self.listeners: dict[int, Callable[[Buffer, bytes], int | None]] = {}
        """By subscription. Each takes a message, and gives the number to acknowledge."""
        self._acknowledgements: list[bytes] = []
        self._waiting, self._most = 0, 10

    def top_up(self) -> None:
        while self.listeners and self._waiting < min(len(self.listeners) + 2, self._most):
            try:
                request = self._session.channel.send(_PUBLISH, array(self._acknowledgements), None)
            except LinkError:
                return
            self._acknowledgements = []
            self._waiting += 1
            request.reply.add_done_callback(self._answered)

    def _answered(self, reply: "asyncio.Future[Reply]") -> None:
        self._waiting -= 1
        if (error := reply.exception()) is not None:
            if str(error) == "BadTooManyPublishRequests":
                self._most = max(1, self._waiting)
            # Not at once, or a server that refuses them all would get a storm.
            asyncio.get_running_loop().call_later(_QUICKEST_KEEP_ALIVE, self.top_up)
            return
        data = reply.result().data
        try:
            rest = Buffer(data, reply.result().at)
            subscription = Primitives.UInt32.unpack(rest)
            available = max(0, Primitives.Int32.unpack(rest))
            rest.skip(4 * available)
            listener = self.listeners.get(subscription)
            if listener is not None and (number := listener(rest, data)) is not None:
                self._acknowledgements.append(struct.pack("<II", subscription, number))
        except (Garbled, ua.UaError, ValueError):
            self._session.channel.end("a garbled reply")
        self.top_up()


class Subscription:
    def __init__(
        self,
        session: Session,
        publisher: Publisher,
        structures: Structures,
        decoder: Decoder,
        period: float,
        warn: Warn,
    ) -> None:
        self._session, self._publisher, self._structures, self._decoder = (
            session,
            publisher,
            structures,
            decoder,
        )
        self._period, self._warn = period, warn
        self._clock = asyncio.get_running_loop().time
        self._nodes: dict[int, ua.NodeId] = {}
        self._items: dict[int, int] = {}
        """The server's number for each slot that it monitors."""
        self._id: int | None = None
        self._problem = _WAITING
        self._expected: int | None = None
        self._heard = self._proof = 0.0
        self._wake = asyncio.Event()
        self._tried = self._begun = False
        self._task = session.spawn(self._maintain())

    async def add(self, bindings: Mapping[int, Binding]) -> None:
        self._nodes.update({slot: binding.node for slot, binding in bindings.items()})
        self._decoder.fail(bindings, _WAITING)
        self._tried = False
        self._wake.set()

    def close(self) -> None:
        self._task.cancel()
        self._delete()

    async def fetch(self) -> str:
        """Gives the reason why no value can be believed, if there is one."""
        if not self._begun:
            self._begun = True
            await self._first_values()
        if not self._problem and self._clock() - self._heard > self._proof:
            return f"the subscription has been silent for more than {format_duration(round(self._proof, 1))}"
        return self._problem

    async def _first_values(self) -> None:
        """So that a new session's first poll is as good as it would be by reading."""
        channel = self._session.channel
        end = self._clock() + channel.timeout
        while self._clock() < end and not channel.ended.done() and not self._tried:
            await asyncio.sleep(0.02)
        end = min(end, self._clock() + self._proof)
        while self._clock() < end and not channel.ended.done() and self._decoder.any_failed_with(_WAITING):
            await asyncio.sleep(0.02)

    async def _maintain(self) -> None:
        while True:
            self._wake.clear()
            silent = self._clock() - self._heard > self._proof + self._session.channel.timeout
            try:
                if self._problem or silent:
                    self._delete()
                    await self._create()
                await self._monitor()
            except ServiceError as error:
                self._problem = f"the server refused the subscription ({error})"
            self._tried = not self._wake.is_set()
            with suppress(TimeoutError):
                async with asyncio.timeout(RETRY):
                    await self._wake.wait()
            # Something that breaks every subscription at once must not cause a storm of new ones.
            await asyncio.sleep(_QUICKEST_KEEP_ALIVE)

    def _delete(self) -> None:
        if self._id is not None:
            del self._publisher.listeners[self._id]
            with suppress(LinkError):
                channel = self._session.channel
                channel.send(_DELETE, array([struct.pack("<I", self._id)]), channel.timeout)
        self._id, self._items, self._problem = None, {}, self._problem or _WAITING

    async def _create(self) -> None:
        # At twice the scan's rate, or polls that drift against the server's would repeat and skip values.
        interval = min(self._period / 2, _SLOWEST_PUBLISHING)
        wish = ua.CreateSubscriptionParameters(
            RequestedPublishingInterval=1000 * interval,
            RequestedLifetimeCount=math.ceil(_LIFE / interval),
            RequestedMaxKeepAliveCount=math.ceil(_QUICKEST_KEEP_ALIVE / interval),
            MaxNotificationsPerPublish=_NOTIFICATIONS,
            PublishingEnabled=True,
        )
        channel = self._session.channel
        (result,) = channel.unpack(
            ua.CreateSubscriptionResult, await channel.call(_CREATE, struct_to_binary(wish))
        )
        interval = result.RevisedPublishingInterval / 1000
        self._judge_rate(interval)
        # Some servers count one interval more than the specification does.
        self._proof = 2 * interval * max(result.RevisedMaxKeepAliveCount, 1) + interval + GRACE
        self._decoder.fail(self._nodes, _WAITING)
        self._id, self._expected, self._heard, self._problem = result.SubscriptionId, None, self._clock(), ""
        self._publisher.listeners[result.SubscriptionId] = self._hear
        self._publisher.top_up()

    def _judge_rate(self, interval: float) -> None:
        if interval > 1.01 * self._period:
            self._warn(
                f"the server updates a subscription only every {format_duration(interval)}, so the scan that "
                f"polls every {format_duration(self._period)} sees values repeated"
            )

    async def _monitor(self) -> None:
        """Also those that were refused, and those whose node was deleted, which may be there by now."""
        session, subscription = self._session, struct.pack("<I", self._id)
        if dead := [slot for slot in self._items if self._decoder.status(slot) in UNKNOWN_NODE]:
            numbers = [struct.pack("<I", self._items.pop(slot)) for slot in dead]
            await session.batch(UNMONITOR, subscription, numbers, ua.StatusCode)
        slots = [slot for slot in self._nodes if slot not in self._items]
        sampling = 1000 * min(self._period / 2, _SLOWEST_SAMPLING)
        items = [
            read_item(self._nodes[slot]) + _ITEM.pack(ua.MonitoringMode.Reporting, slot, sampling, 1, True)
            for slot in slots
        ]
        head = subscription + struct.pack("<i", ua.TimestampsToReturn.Neither)
        results = await session.batch(MONITOR, head, items, ua.MonitoredItemCreateResult)
        slowest = 0.0
        for slot, result in zip(slots, results, strict=True):
            if result.StatusCode.is_bad():
                self._decoder.fail([slot], status_name(result.StatusCode.value))
            else:
                self._items[slot] = result.MonitoredItemId
                slowest = max(slowest, result.RevisedSamplingInterval / 1000)
        self._judge_rate(slowest)

    def _hear(self, rest: Buffer, data: bytes) -> int | None:
        _more, number, _time, count = _MESSAGE.unpack(rest.read(_MESSAGE.size))
        self._heard = self._clock()
        # A keep-alive bears the number of the next message, and so also shows that one was lost.
        if self._expected is not None and 0 < (number - self._expected) % 2**32 < 2**31:
            self._break("a message of the subscription was lost")
        if count <= 0:
            self._expected = self._expected or number or None
            return None
        self._expected = number % 0xFFFFFFFF + 1
        for _ in range(count):
            kind = nodeid_from_binary(rest)
            if rest.read(1) == b"\0":
                continue
            size = Primitives.Int32.unpack(rest)
            if kind == _DATA_CHANGE:
                if (
                    self._decoder.decode(data, rest.cur_pos, BY_HANDLE, self._structures)
                    > rest.cur_pos + size
                ):
                    raise Garbled
            elif kind == _STATUS_CHANGE:
                status = status_name(Primitives.UInt32.unpack(rest.copy()))
                self._break(f"the server ended the subscription ({status})")
            rest.skip(max(size, 0))
        return int(number)

    def _break(self, problem: str) -> None:
        self._problem = problem
        self._wake.set()
