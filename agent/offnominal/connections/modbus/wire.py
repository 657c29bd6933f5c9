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
from typing import cast

import serial
from pymodbus.framer import FramerRTU, FramerSocket
from pymodbus.pdu import DecodePDU

from offnominal.connections.base import LinkError, drop, explain
from offnominal.connections.modbus.settings import ModbusConnection
from offnominal.settings.units import format_duration

EXCEPTIONS = {
    1: "illegal function",
    2: "illegal data address",
    3: "illegal data value",
    4: "device failure",
    5: "acknowledge",
    6: "device busy",
    8: "memory parity error",
    10: "gateway path unavailable",
    11: "no answer from the device behind the gateway",
}
# Longer than the gaps that USB adapters and device servers put inside one frame.
_NOISE_QUIET = 0.05
# Not begun anew with each socket, since a gateway can deliver an old reply on a new one.
_TRANSACTIONS = itertools.count()


class RefusedError(LinkError):
    """The device answered with an exception code."""

    def __init__(self, code: int) -> None:
        super().__init__(f"exception {code} ({EXCEPTIONS.get(code, 'not a standard code')})")
        self.code = code


class UnansweredError(LinkError):
    """No usable reply came, and one may yet come."""


def _reply_head(request: bytes) -> tuple[bytes, int]:
    """How the reply to a request must begin, and its length."""
    if request[0] <= 4:
        count = int.from_bytes(request[3:5])
        size = (count + 7) // 8 if request[0] <= 2 else 2 * count
        return bytes([request[0], size]), 2 + size
    echo = request[:7] if request[0] == 22 else request[:5]
    return echo, len(echo)


class Wire(asyncio.Protocol):
    def __init__(self, settings: ModbusConnection, stray: Callable[[int], None]) -> None:
        """`stray` is told the unit of each valid frame that answers no waiting request."""
        self._settings, self._stray, self._rtu = settings, stray, settings.rtu
        self._loop = asyncio.get_running_loop()
        self._framer = (FramerRTU if self._rtu else FramerSocket)(DecodePDU(False))
        self._character = 11 / settings.baud if settings.serial else 0.0
        self._pause = max(settings.pause, 3.5 * self._character, 0.00175 if settings.serial else 0.0)
        self._transport: asyncio.Transport | None = None
        self._port: serial.Serial | None = None
        self._buffer = b""
        self._transaction = self._unit = self._length = 0
        self._head = b""
        self._reply: asyncio.Future[bytes] | None = None
        self._free_at = self._sent_at = self._slowest = 0.0
        self.heard = self._loop.time()
        """When the last answer came."""
        self.ended: asyncio.Future[str] = self._loop.create_future()
        """Gives the reason, once it is closed."""

    async def open(self) -> None:
        settings = self._settings
        if settings.host is not None:
            async with asyncio.timeout(settings.timeout):
                await self._loop.create_connection(lambda: self, settings.host, settings.port)
        else:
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
        await asyncio.sleep(settings.connect_pause)

    def close(self, reason: str) -> None:
        if self.ended.done():
            return
        self.ended.set_result(reason)
        self._fail(LinkError(reason))
        if self._transport is not None:
            drop(self._transport)
        if self._port is not None:
            self._loop.remove_reader(self._port.fileno())
            with suppress(OSError, termios.error):
                self._port.reset_output_buffer()
            self._port.close()

    async def exchange(self, unit: int, request: bytes, brief: bool = False) -> bytes:
        """Send a PDU once, and give the reply's. Callers take turns.

        With `brief` it waits only somewhat longer than any reply has taken so far.
        """
        if self._free_at > self._loop.time():
            await self._silence()
        if self.ended.done():
            raise LinkError(self.ended.result())
        self._transaction = next(_TRANSACTIONS) % 0xFFFF + 1
        self._unit, (self._head, self._length) = unit, _reply_head(request)
        frame = self._framer.encode(request, unit, self._transaction)
        if self._rtu:
            self._buffer = b""
        self._reply = self._loop.create_future()
        on_the_line = self._character * (len(frame) + self._length + 3)
        timeout = self._settings.timeout
        if brief:
            timeout = min(timeout, 2 * self._slowest + _NOISE_QUIET)
        self._sent_at = self._loop.time()
        timer = self._loop.call_at(self._sent_at + timeout + on_the_line, self._time_out)
        try:
            self._send(frame)
            return await self._reply
        finally:
            timer.cancel()
            self._reply = None

    async def _silence(self) -> None:
        give_up = self._loop.time() + self._pause + self._settings.timeout + _NOISE_QUIET
        while (wait := self._free_at - self._loop.time()) > 0 and not self.ended.done():
            if self._loop.time() > give_up:
                self.close("the line is never silent; is there another master on it?")
            await asyncio.sleep(wait)

    def _send(self, frame: bytes) -> None:
        if self._transport is not None:
            self._transport.write(frame)
            return
        assert self._port is not None
        try:
            if os.write(self._port.fileno(), frame) < len(frame):
                self.close("the port takes no more data")
        except OSError as error:
            self.close(explain(error))

    def _read_port(self) -> None:
        assert self._port is not None
        try:
            self.data_received(self._port.read(4096))
        except OSError:
            self.close("the serial port has gone")

    def _time_out(self) -> None:
        waited = format_duration(self._settings.timeout)
        self._fail(UnansweredError(f"no answer from unit {self._unit} within {waited}"))
        if self._buffer and not self._rtu:
            self.close("a reply was cut short")

    def _fail(self, error: LinkError) -> None:
        if self._reply is not None and not self._reply.done():
            self._reply.set_exception(error)

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)

    def connection_lost(self, error: Exception | None) -> None:
        self.close(explain(error) if error else "the device closed the connection")

    def data_received(self, data: bytes) -> None:
        self._buffer += data
        if self._pause:
            self._free_at = max(self._free_at, self._loop.time() + self._pause)
        take = self._take_rtu if self._rtu else self._take_tcp
        while self._buffer and take():
            pass

    def _take_tcp(self) -> bool:
        data = self._buffer
        if len(data) < 8:
            return False
        end = 6 + int.from_bytes(data[4:6])
        if data[2:4] != b"\0\0" or not 9 <= end <= 260:
            self.close("the reply is not Modbus TCP; does the device need framing: rtu?")
            return False
        if len(data) < end:
            return False
        self._buffer = data[end:]
        if int.from_bytes(data[:2]) != self._transaction or self._reply is None or self._reply.done():
            self._stray(data[6])
        # A device that is addressed directly, as 0 or 255, may answer under its own number.
        elif (data[6] != self._unit and self._unit not in (0, 255)) or not self._deliver(data[7:end]):
            self.close("a reply does not match its request")
            return False
        return True

    def _take_rtu(self) -> bool:
        data = self._buffer
        if len(data) < 5:
            return False
        function = data[1]
        end = 5 if function & 0x80 else 5 + data[2] if function <= 4 else 10 if function == 22 else 8
        if len(data) < end:
            return False
        if FramerRTU.check_CRC(data[: end - 2], int.from_bytes(data[end - 2 : end])):
            self._buffer = data[end:]
            if data[0] != self._unit or not self._deliver(data[1 : end - 2]):
                self._stray(data[0])
            return True
        # Anything but a spoilt copy of the awaited frame leaves it open whether that is still to come.
        awaited = end == self._length + 3 and data.startswith(bytes([self._unit]) + self._head[:2])
        self._fail((LinkError if awaited else UnansweredError)(f"a garbled reply from unit {self._unit}"))
        self._buffer = b""
        self._free_at = self._loop.time() + max(self._pause, _NOISE_QUIET)
        return False

    def _deliver(self, reply: bytes) -> bool:
        if self._reply is None or self._reply.done():
            return False
        if len(reply) == self._length and reply.startswith(self._head):
            self._reply.set_result(reply)
        elif len(reply) == 2 and reply[0] == self._head[0] | 0x80:
            self._reply.set_exception(RefusedError(reply[1]))
        else:
            return False
        self.heard = self._loop.time()
        self._slowest = max(self._slowest, self.heard - self._sent_at)
        return True
