"""One socket or serial port, on which each reply is matched strictly to its request.

pymodbus frames the requests. Its client is not used: it retries writes, takes a late RTU reply for the answer
to the next request, and builds a Python object for every register.
"""

import asyncio
import errno
import itertools
import os
import termios
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import cast

import serial
from pymodbus.framer import FramerRTU, FramerSocket
from pymodbus.pdu import DecodePDU

from offnominal.connections.base import LinkError, drop, explain
from offnominal.connections.modbus import pdu, rtu
from offnominal.connections.modbus.settings import ModbusConnection
from offnominal.settings.units import format_duration

# Longer than the gaps that USB adapters and device servers put inside one frame.
_NOISE_QUIET = 0.05
# Not begun anew with each socket, since a gateway can deliver an old reply on a new one.
_TRANSACTIONS = itertools.count()
_HEADER = 6
"""The bytes of a Modbus TCP frame that its length does not count."""


@dataclass
class Medium:
    """What is known of a line, and outlasts each socket."""

    pause: float = 0.0
    echo: bool = False
    free_at: float = 0.0
    """When the next request may go."""
    heard: float = 0.0
    """When the last answer came."""
    slowest: float = 0.0
    backlog: rtu.Backlog = field(default_factory=rtu.Backlog)


@dataclass
class _Exchange:
    unit: int
    transaction: int
    frame: bytes
    shape: pdu.Shape
    sent_at: float
    reply: "asyncio.Future[bytes]"
    echoed: bool = False
    complaint: str = ""
    """What was wrong with whatever came instead of the reply."""


class Wire(asyncio.Protocol):
    def __init__(self, settings: ModbusConnection, medium: Medium, lost: Callable[["Wire"], None]) -> None:
        """`lost` is called when the other side ends it."""
        self._settings, self._medium, self._lost = settings, medium, lost
        self._rtu = settings.rtu
        self._loop = asyncio.get_running_loop()
        self._framer = (FramerRTU if self._rtu else FramerSocket)(DecodePDU(False))
        self._character = 11 / settings.baud if settings.serial else 0.0
        self._gap = max(3.5 * self._character, 0.00175) if settings.serial else 0.0
        self._transport: asyncio.Transport | None = None
        self._port: serial.Serial | None = None
        self._buffer = b""
        self._exchange: _Exchange | None = None
        """The latest, whether or not it still waits."""
        self._cut_short: _Exchange | None = None
        """The latest that did not get its whole time-out."""
        self.answered = 0
        self.ended = ""
        """Why it is closed."""

    async def open(self) -> None:
        settings = self._settings
        if settings.host is not None:
            async with asyncio.timeout(settings.timeout):
                await self._loop.create_connection(lambda: self, settings.host, settings.port)
            return
        try:
            self._port = serial.Serial(
                str(settings.serial),
                settings.baud,
                parity=settings.parity[0].upper(),
                stopbits=settings.stop_bits,
                timeout=0,
                exclusive=True,
            )
        except termios.error as error:
            raise LinkError(f"the port refuses these settings ({error.args[-1]})") from None
        except serial.SerialException as error:
            busy = error.errno == errno.EWOULDBLOCK
            raise LinkError("another program has the port open" if busy else explain(error)) from None
        self._loop.add_reader(self._port.fileno(), self._read_port)

    def close(self, reason: str) -> None:
        """Discards what is unsent."""
        if self.ended:
            return
        self.ended = reason
        self._fail(pdu.UnansweredError(reason))
        if self._transport is not None:
            drop(self._transport)
        if self._port is not None:
            self._loop.remove_reader(self._port.fileno())
            with suppress(OSError, termios.error):
                self._port.reset_output_buffer()
            self._port.close()

    async def silence(self) -> None:
        """Wait until a request may go."""
        medium = self._medium
        give_up = self._loop.time() + medium.pause + self._gap + self._settings.timeout + _NOISE_QUIET
        while (wait := medium.free_at - self._loop.time()) > 0 and not self.ended:
            if self._loop.time() > give_up:
                raise pdu.UnansweredError("the line is never silent; is there another master on it?")
            await asyncio.sleep(wait)

    async def exchange(self, unit: int, request: bytes, timeout: float, brief: bool) -> bytes:
        """Send a PDU once, and give the reply's. Callers take turns.

        With `brief` it waits only somewhat longer than any reply has taken so far.
        """
        transaction = next(_TRANSACTIONS) % 0xFFFF + 1
        frame, shape = self._framer.encode(request, unit, transaction), pdu.reply_shape(request)
        exchange = _Exchange(unit, transaction, frame, shape, self._loop.time(), self._loop.create_future())
        self._exchange = exchange
        if self._rtu:
            self._buffer = b""
            self._medium.backlog.add(unit, shape)
        wait = min(timeout, 2 * self._medium.slowest + _NOISE_QUIET) if brief else timeout
        wait += self._character * (len(frame) + shape.length + rtu.ENVELOPE)
        timer = self._loop.call_at(exchange.sent_at + wait, self._time_out, exchange, timeout, brief)
        try:
            self._send(frame)
            return await exchange.reply
        finally:
            timer.cancel()

    def _send(self, frame: bytes) -> None:
        if self._transport is not None:
            self._transport.write(frame)
            return
        assert self._port is not None
        try:
            if os.write(self._port.fileno(), frame) < len(frame):
                self.close("the port takes no more data")
        except OSError as error:
            self._hang_up(explain(error))

    def _read_port(self) -> None:
        assert self._port is not None
        try:
            self.data_received(self._port.read(4096))
        except OSError:
            self._hang_up("the serial port has gone")

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        if self.ended:
            drop(self._transport)

    def eof_received(self) -> None:
        self._hang_up("the device closed the connection")

    def connection_lost(self, error: Exception | None) -> None:
        self._hang_up(explain(error) if error else "the device closed the connection")

    def _hang_up(self, reason: str) -> None:
        if self.ended:
            return
        if self._exchange and (complaint := self._unfinished() or self._exchange.complaint):
            self._fail(pdu.HungUpError(f"{reason} after {complaint}"))
        self._fail(pdu.HungUpError(reason))
        self.close(reason)
        self._lost(self)

    def _fail(self, error: LinkError) -> None:
        if self._exchange and not self._exchange.reply.done():
            self._exchange.reply.set_exception(error)

    def _time_out(self, exchange: _Exchange, timeout: float, brief: bool) -> None:
        if exchange.reply.done():
            return
        if brief:
            self._cut_short = exchange
        problem = f"no answer from unit {exchange.unit} within {format_duration(timeout)}"
        if complaint := self._unfinished() or exchange.complaint:
            problem += f", only {complaint}"
        self._fail(pdu.UnansweredError(problem))
        if self._buffer and not self._rtu:
            self.close(problem)

    def _unfinished(self) -> str:
        data = self._buffer
        if len(data) >= _HEADER and not self._rtu:
            return f"a reply with length {int.from_bytes(data[4:6])} and {len(data) - _HEADER} bytes after it"
        if len(data) > 1:
            return f"a reply that was cut short, with a length of {len(data)} bytes"
        return ""

    def data_received(self, data: bytes) -> None:
        self._buffer += data
        if pause := max(self._medium.pause, self._gap):
            self._medium.free_at = max(self._medium.free_at, self._loop.time() + pause)
        take = self._take_rtu if self._rtu else self._take_tcp
        while self._buffer and not self.ended and (taken := take(self._buffer)):
            self._buffer = self._buffer[taken:]

    def _take_tcp(self, data: bytes) -> int:
        """Deal with the frame at the start of the data, and say how many bytes that used."""
        if len(data) < _HEADER:
            return 0
        transaction, protocol, length = (int.from_bytes(data[at : at + 2]) for at in (0, 2, 4))
        if protocol != 0 or not 3 <= length <= 254:
            wrong = f"protocol identifier {protocol}, not 0" if protocol else f"length {length}"
            self.close(f"a reply with {wrong}, is not Modbus TCP; does the device need framing: rtu?")
            return 0
        end = _HEADER + length
        if len(data) < end or (exchange := self._exchange) is None:
            return 0 if len(data) < end else end
        unit, reply = data[_HEADER], data[_HEADER + 1 : end]
        if transaction != exchange.transaction or exchange.reply.done():
            exchange.complaint = f"a reply with transaction {transaction}, not {exchange.transaction}"
            self._came_late(unit)
        # A device that is addressed directly, as 0 or 255, may answer under its own number.
        elif unit != exchange.unit and exchange.unit not in (0, 255):
            self.close(f"a reply with unit {unit}, not {exchange.unit}")
        elif not pdu.answers(reply, exchange.shape):
            self.close(f"a reply with {pdu.wrong_field(reply, exchange.shape)}")
        else:
            self._deliver(exchange, reply)
        return end

    def _take_rtu(self, data: bytes) -> int:
        """Likewise. What is neither a frame nor the beginning of an awaited one is noise."""
        exchange, medium = self._exchange, self._medium
        if exchange and not exchange.echoed and (medium.echo or pdu.is_read(exchange.shape.head)):
            if data.startswith(exchange.frame):
                self._echoed(exchange)
                return len(exchange.frame)
            if exchange.frame.startswith(data) and not rtu.leading_frame(data):
                return 0
        if frame := rtu.leading_frame(data):
            self._framed(frame[0], frame[1:-2])
            return len(frame)
        if medium.backlog.may_be_arriving(data):
            return 0
        if exchange and not exchange.reply.done():
            self._noise(exchange, data)
        return 1

    def _echoed(self, exchange: _Exchange) -> None:
        exchange.echoed = True
        if not self._medium.echo:
            # To go on would be to take the echo of a write for its confirmation.
            self.close("the line echoes each request; set echo: true")
        elif not pdu.is_read(exchange.shape.head):
            exchange.complaint = "one copy of the request, which `echo: true` takes for the echo"

    def _framed(self, unit: int, reply: bytes) -> None:
        was_owed = self._medium.backlog.settle(unit, reply)
        exchange = self._exchange
        if exchange is None:
            return
        if unit == exchange.unit and pdu.answers(reply, exchange.shape) and not exchange.reply.done():
            self._deliver(exchange, reply)
        elif was_owed:
            self._came_late(unit)
        elif unit != exchange.unit:
            exchange.complaint = f"a reply with unit {unit}, not {exchange.unit}"
        else:
            exchange.complaint = f"a reply with {pdu.wrong_field(reply, exchange.shape)}"

    def _noise(self, exchange: _Exchange, data: bytes) -> None:
        if data.startswith(bytes([exchange.unit]) + exchange.shape.head):
            exchange.complaint = "a reply with a wrong checksum"
            self._loop.call_later(_NOISE_QUIET, self._give_up_on_spoilt, exchange)
            self._medium.free_at = max(self._medium.free_at, self._loop.time() + _NOISE_QUIET)
        elif not exchange.complaint:
            exchange.complaint = f"bytes that are no RTU frame ({data[:8].hex(' ')})"

    def _give_up_on_spoilt(self, exchange: _Exchange) -> None:
        """The reply has come and is of no use, so there is no point in waiting for the time-out."""
        if not exchange.reply.done() and not self._buffer:
            self._fail(pdu.UnansweredError(f"{exchange.complaint} from unit {exchange.unit}"))

    def _came_late(self, unit: int) -> None:
        """A brief wait that was too brief is longer next time."""
        if (exchange := self._cut_short) and exchange.unit == unit:
            self._cut_short = None
            took = min(self._loop.time() - exchange.sent_at, self._settings.timeout)
            self._medium.slowest = max(self._medium.slowest, took)

    def _deliver(self, exchange: _Exchange, reply: bytes) -> None:
        if reply[0] & pdu.EXCEPTION_BIT:
            exchange.reply.set_exception(pdu.RefusedError(reply[1]))
        else:
            exchange.reply.set_result(reply)
        self.answered += 1
        self._medium.heard = self._loop.time()
        self._medium.slowest = max(self._medium.slowest, self._medium.heard - exchange.sent_at)
