"""A secure channel: requests with deadlines, over asyncua's signing, encryption and chunking.

asyncua's own client is not used. It applies the server's limits on requests to replies, judges tokens by the
server's clock, never ends a request that the server aborts, and has no public way to send encoded requests.
"""

import asyncio
import datetime
import logging
import struct
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass
from typing import NamedTuple, TypeVar, cast
from urllib.parse import urlsplit

from asyncua import ua
from asyncua.common.connection import MessageChunk, SecureConnection, TransportLimits
from asyncua.common.utils import Buffer, create_nonce
from asyncua.crypto.security_policies import SecurityPolicy
from asyncua.ua import ua_binary

from offnominal.connections.base import LinkError, drop, explain
from offnominal.connections.opcua.wire import NULL, ServiceError, status_name
from offnominal.settings.units import format_duration
from offnominal_kernels.data_values import UNIX_EPOCH

T = TypeVar("T")
BUFFER = 65535
LARGEST_REPLY = 100 * 2**20
TOKEN_LIFE = 3600.0
_OPEN = ua.ObjectIds.OpenSecureChannelRequest_Encoding_DefaultBinary
_CLOSE = ua.ObjectIds.CloseSecureChannelRequest_Encoding_DefaultBinary
_FATAL = ("BadSession", "BadSecur", "BadShutdown", "BadServerHalted", "BadServerNotConnected")
# Good, no diagnostics, no strings and no additional header: how nearly every response header ends.
_PLAIN_ENDINGS = (bytes(12), bytes(5) + NULL + bytes(3))
_NO_SESSION = bytes(2)
_NO_TIME = datetime.datetime(1601, 1, 1, tzinfo=datetime.UTC)
_HEADER = struct.Struct("<qIIiI3x")

# Its debug messages hold whole requests, passwords included, and its errors repeat ours with a traceback.
logging.getLogger("asyncua").setLevel(logging.CRITICAL + 1)


class Unanswered(ServiceError):
    """The server has answered later requests, but not this one."""


class Reply(NamedTuple):
    data: bytes
    at: int
    """Where its results begin."""
    status: int = 0
    """Of the service as a whole. It is never Bad."""


@dataclass(slots=True)
class Request:
    number: int
    service: int
    reply: "asyncio.Future[Reply]"
    timer: asyncio.TimerHandle | None = None

    def fail(self, error: LinkError) -> None:
        if self.timer is not None:
            self.timer.cancel()
        if not self.reply.done():
            self.reply.set_exception(error)
            # Nobody may be waiting any more, which asyncio would report.
            self.reply.exception()


class Channel(asyncio.Protocol):
    def __init__(self, policy: SecurityPolicy, timeout: float) -> None:
        self.policy, self.timeout = policy, timeout
        self._loop = asyncio.get_running_loop()
        self.ended: asyncio.Future[str] = self._loop.create_future()
        """Gives the reason, once it is over."""
        self.token = _NO_SESSION
        """The encoded token of the session."""
        self.largest_request = LARGEST_REPLY
        """In bytes, before signing and chunking."""
        self.heard = self._loop.time()
        self.token_life = TOKEN_LIFE
        self.renew_at = 0.0
        self.clock_ahead = 0.0
        """Seconds by which the server's clock is."""
        self._limits = TransportLimits(LARGEST_REPLY, BUFFER, 0, LARGEST_REPLY)
        self._secure = SecureConnection(policy, self._limits)
        self._acknowledged = asyncio.Event()
        self._opening = ua.OpenSecureChannelParameters()
        self._pending: dict[int, Request] = {}
        self._number = self._newest_answered = 0
        self._received = bytearray()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)

    def connection_lost(self, error: Exception | None) -> None:
        self.end(explain(error) if error else "the connection was closed")

    def end(self, reason: str) -> LinkError:
        if not self.ended.done():
            self.ended.set_result(reason)
            drop(self._transport)
            self._acknowledged.set()
            for request in self._pending.values():
                request.fail(LinkError(reason))
            self._pending.clear()
        return LinkError(self.ended.result())

    async def greet(self, url: str) -> None:
        hello = ua.Hello(0, BUFFER, BUFFER, 0, 0, url)
        self._transport.write(ua_binary.uatcp_to_binary(ua.MessageType.Hello, hello))
        async with asyncio.timeout(self.timeout):
            await self._acknowledged.wait()
        await self.renew(ua.SecurityTokenRequestType.Issue)

    async def renew(self, kind: ua.SecurityTokenRequestType = ua.SecurityTokenRequestType.Renew) -> None:
        nonce = create_nonce(self.policy.secure_channel_nonce_length)
        self._opening = ua.OpenSecureChannelParameters(
            0, kind, self.policy.Mode, nonce, int(1000 * TOKEN_LIFE)
        )
        await self.call(_OPEN, ua_binary.struct_to_binary(self._opening))

    def close(self) -> None:
        if self._secure.is_open():
            with suppress(LinkError):
                self.send(_CLOSE, b"", None)
        self.end("closed")

    def send(self, service: int, parameters: bytes, limit: float | None) -> Request:
        """Send encoded parameters. If no reply at all has come after `limit` seconds, the channel ends."""
        if self.ended.done():
            raise LinkError(self.ended.result())
        self._number += 1
        number = self._number % 0xFFFFFFFF + 1
        kind, token = ua.MessageType.SecureMessage, self.token
        if service == _OPEN:
            kind, token = ua.MessageType.SecureOpen, _NO_SESSION
        elif service == _CLOSE:
            kind, token = ua.MessageType.SecureClose, _NO_SESSION
        hint = min(round(1000 * (limit or 0)), 2**32 - 1)
        header = _HEADER.pack(time.time_ns() // 100 + UNIX_EPOCH, number, 0, -1, hint)
        body = struct.pack("<BBH", 1, 0, service) + token + header + parameters
        if len(body) > self.largest_request:
            raise ServiceError("BadRequestTooLarge")
        self._transport.write(self._secure.message_to_binary(body, kind, number))
        request = self._pending[number] = Request(self._number, service, self._loop.create_future())
        if limit is not None:
            request.timer = self._loop.call_later(limit, self._time_out, number, limit)
        return request

    async def call(self, service: int, parameters: bytes) -> Reply:
        return await self.send(service, parameters, self.timeout).reply

    def overtaken(self, request: Request) -> bool:
        """Whether a later request has been answered, which shows that the link and the server are alive."""
        return self._newest_answered > request.number

    def unpack(self, kind: type[T], reply: Reply, count: int | None = None) -> list[T]:
        """The results of a reply, decoded by the library: an array of `count`, or else a single one."""
        rest = Buffer(reply.data, reply.at)
        try:
            if count is None:
                return [ua_binary.from_binary(kind, rest)]
            if struct.unpack("<i", rest.read(4))[0] == count:
                return [ua_binary.from_binary(kind, rest) for _ in range(count)]
        except Exception:
            raise self.end("a garbled reply") from None
        raise self.end("a reply does not match its request")

    def _time_out(self, number: int, limit: float) -> None:
        reason = f"no answer within {format_duration(limit)}"
        if self.overtaken(self._pending[number]):
            self._pending.pop(number).fail(Unanswered(reason))
        else:
            self.end(reason)

    def data_received(self, data: bytes) -> None:
        received = self._received
        received += data
        try:
            while len(received) >= 8 and not self.ended.done():
                size = int.from_bytes(received[4:8], "little")
                if not 8 < size <= LARGEST_REPLY:
                    raise LinkError("the reply is not OPC UA")
                if len(received) < size:
                    return
                chunk = Buffer(bytes(received[:size]))
                del received[:size]
                self._take(ua_binary.header_from_binary(chunk), chunk)
        except LinkError as error:
            self.end(str(error))
        except ua.UaStatusCodeError as error:
            self.end(status_name(error.code))
        except Exception:
            self.end("a garbled reply")

    def _take(self, header: ua.Header, body: Buffer) -> None:
        if header.MessageType == ua.MessageType.Acknowledge:
            self._heed(ua_binary.struct_from_binary(ua.Acknowledge, body))
        elif header.MessageType == ua.MessageType.Error:
            raise LinkError(status_name(int.from_bytes(body.read(4), "little")))
        elif header.ChunkType == ua.ChunkType.Abort:
            self._secure.receive_from_header_and_body(header, body.copy())
            chunk = MessageChunk.from_header_and_body(self.policy, header, body)
            if request := self._pending.pop(chunk.SequenceHeader.RequestId, None):
                request.fail(ServiceError(status_name(int.from_bytes(chunk.Body[:4], "little"))))
        elif message := self._secure.receive_from_header_and_body(header, body):
            self.heard = self._loop.time()
            self._answer(message.request_id(), bytes(message.body()))

    def _heed(self, sizes: ua.Acknowledge) -> None:
        """The Acknowledge says what the server can receive (OPC 10000-6, 7.1.2.4)."""
        chunk = self._limits.max_send_buffer = min(sizes.ReceiveBufferSize or BUFFER, BUFFER)
        # The keys that give the exact overhead of a chunk are yet to be made. No policy's is larger.
        overhead = 128
        for limit in (sizes.MaxMessageSize, sizes.MaxChunkCount * (chunk - overhead)):
            if limit > 0:
                self.largest_request = min(self.largest_request, limit)
        self._acknowledged.set()

    def _answer(self, number: int, data: bytes) -> None:
        if (request := self._pending.get(number)) is None:
            # The late reply to a request that has been given up.
            return
        self._newest_answered = max(self._newest_answered, request.number)
        try:
            reply = _parse(request.service, number, data)
        except ServiceError as error:
            self._pending.pop(number).fail(error)
            return
        if request.service == _OPEN:
            self._adopt(self.unpack(ua.OpenSecureChannelResult, reply)[0])
        del self._pending[number]
        if request.timer is not None:
            request.timer.cancel()
        if not request.reply.done():
            request.reply.set_result(reply)

    def _adopt(self, result: ua.OpenSecureChannelResult) -> None:
        now = datetime.datetime.now(datetime.UTC)
        if result.SecurityToken.CreatedAt > _NO_TIME:
            self.clock_ahead = (result.SecurityToken.CreatedAt - now).total_seconds()
        # A token's life counts from its receipt, whatever the server's clock says.
        result.SecurityToken.CreatedAt = now
        self.token_life = result.SecurityToken.RevisedLifetime / 1000 or TOKEN_LIFE
        self.renew_at = self._loop.time() + 0.7 * self.token_life
        self._secure.set_channel(result, self._opening.RequestType, self._opening.ClientNonce)
        if self._opening.RequestType == ua.SecurityTokenRequestType.Renew:
            self._secure.revolve_tokens()


def _parse(service: int, number: int, data: bytes) -> Reply:
    # Each response's encoding has the number of its request's plus three.
    expected = struct.pack("<BBH", 1, 0, service + 3)
    if data[:4] == expected and data[12:16] == number.to_bytes(4, "little") and data[16:28] in _PLAIN_ENDINGS:
        return Reply(data, 28)
    rest = Buffer(data)
    kind = ua_binary.nodeid_from_binary(rest)
    header = ua_binary.struct_from_binary(ua.ResponseHeader, rest)
    if header.ServiceResult.is_bad():
        name = status_name(header.ServiceResult.value)
        if name.startswith(_FATAL):
            raise LinkError(f"the server ended the session ({name})")
        raise ServiceError(name)
    # Some servers do not repeat the handle when they open a channel.
    if kind != ua.NodeId(service + 3) or (header.RequestHandle != number and service != _OPEN):
        raise LinkError("a reply does not match its request")
    return Reply(data, rest.cur_pos, header.ServiceResult.value)


@asynccontextmanager
async def opened(url: str, policy: SecurityPolicy, timeout: float) -> AsyncIterator[Channel]:
    parts = urlsplit(url)
    async with asyncio.timeout(timeout):
        _, channel = await asyncio.get_running_loop().create_connection(
            lambda: Channel(policy, timeout), parts.hostname or "", parts.port or 0
        )
    try:
        await channel.greet(url)
        yield channel
    finally:
        channel.close()
