"""Writes outputs, and reads them back where the device may have restarted."""

import asyncio
import math
import time
from contextlib import suppress
from typing import Protocol

from offnominal.connections.base import Gone, LinkError
from offnominal.connections.modbus import pdu
from offnominal.connections.modbus.address import ModbusAddress
from offnominal.connections.modbus.line import Line
from offnominal.connections.modbus.readback import Witnesses
from offnominal.connections.modbus.settings import ModbusConnection
from offnominal.connections.modbus.units import Unit
from offnominal.connections.numbers import Limits

READ_BACK = 1.0
"""The least seconds between two rounds of reading back. They take at most a tenth of the link's time."""


class Carrier(Protocol):
    """What the writer needs of its link."""

    settings: ModbusConnection
    line: Line

    def unit(self, number: int) -> Unit: ...
    def announce(self, unit: int, request: bytes) -> None: ...
    async def ask(self, unit: int, read: bytes) -> bytes: ...
    async def ask_in_turn(self, number: int, request: bytes, session: int | None) -> bytes: ...
    def begin_anew(self) -> None: ...


def _refused_with(code: int, error: Exception) -> bool:
    return isinstance(error, pdu.RefusedError) and error.code == code


class Writer:
    def __init__(self, link: Carrier) -> None:
        self._link = link
        self._witnesses = Witnesses()
        self._reading_back = asyncio.Lock()
        self._next_round = 0.0
        self.surprised = False
        """The device may just have restarted. Writes wait until that has been looked into."""

    async def write(self, address: ModbusAddress, value: float, limits: Limits, session: int) -> str | None:
        """None, or why it failed."""
        link, unit = self._link, address.unit(self._link.settings)
        try:
            request = pdu.write_request(address, value, limits, link.settings.write_multiple)
            link.announce(unit, request)
            while True:
                async with link.line.turn:
                    if not self.surprised:
                        await self._write_in_turn(unit, request, session)
                        return None
                await self.read_back()
        except (LinkError, ValueError) as error:
            return await self._reason(error, address, unit)

    async def _write_in_turn(self, unit: int, request: bytes, session: int) -> None:
        link, sent = self._link, request
        if request[0] == pdu.MASK_WRITE and not link.settings.mask_write:
            register = (await link.ask_in_turn(unit, pdu.harmless(request), session))[2:]
            if pdu.still_holds(request, register):
                # Writing it back could only undo what the device does to the other bits.
                self._witnesses.written(unit, request, request)
                return
            start = int.from_bytes(request[1:3])
            sent = pdu.write_registers(start, pdu.masked(request, register), link.settings.write_multiple)
        while link.line.needs_a_read_first(link.settings):
            with suppress(pdu.RefusedError):
                await link.ask_in_turn(unit, link.unit(unit).next_probe(), session)
        witness = self._witnesses.of(unit, request)
        before = witness.write
        witness.write = b""
        await link.ask_in_turn(unit, sent, session)
        self._witnesses.written(unit, request, before)

    async def _reason(self, error: Exception, address: ModbusAddress, unit: int) -> str:
        if _refused_with(pdu.ILLEGAL_ADDRESS, error):
            # Some devices say the same of an address that is write-protected, and still holds its value.
            try:
                await self._link.ask(unit, pdu.read_request(address.table, address.start, address.width))
            except LinkError as second:
                if _refused_with(pdu.ILLEGAL_ADDRESS, second):
                    return Gone(error)
        if address.bit is not None and self._link.settings.mask_write:
            silenced = self._link.unit(unit).suspect.startswith(bytes([pdu.MASK_WRITE]))
            if (
                silenced
                or isinstance(error, pdu.UnansweredError)
                or _refused_with(pdu.ILLEGAL_FUNCTION, error)
            ):
                return f"{error}; if the device lacks function 22, set mask_write: false"
        return str(error)

    def after_hang_up(self, by_surprise: bool) -> None:
        self._witnesses.doubt()
        self.surprised |= by_surprise

    def after_silence(self, unit: int) -> None:
        self._witnesses.doubt(unit)
        self.surprised |= self._witnesses.pending

    def after_outage(self) -> None:
        self._witnesses.clear()
        self.surprised = False

    @property
    def read_back_at(self) -> float:
        if self.surprised:
            return 0.0
        return self._next_round if self._witnesses.pending else math.inf

    async def read_back(self) -> None:
        """Begin a new session, in which the guard writes everything, if the device has lost an output."""
        async with self._reading_back:
            began = time.monotonic()
            if began < self.read_back_at:
                return
            try:
                restarted = await self._has_forgotten()
            finally:
                self.surprised = False
                self._next_round = time.monotonic() + max(READ_BACK, 9 * (time.monotonic() - began))
            if restarted:
                self._witnesses.void()
                self._link.begin_anew()

    async def _has_forgotten(self) -> bool:
        forgotten = False
        for witness in self._witnesses.next_round():
            if not witness.write:
                continue
            witness.touched = time.monotonic()
            try:
                reply = await self._link.ask(witness.unit, pdu.harmless(witness.write))
            except pdu.RefusedError as error:
                # A device that is starting is busy or fails, and is asked again.
                lasting = error.code in (pdu.ILLEGAL_FUNCTION, pdu.ILLEGAL_ADDRESS, pdu.ILLEGAL_VALUE)
                witness.readable = witness.ever_right or not lasting
            except pdu.UnansweredError:
                witness.readable = witness.ever_right
            except LinkError:
                continue
            else:
                if witness.write and witness.shows_restart(reply[2:]):
                    forgotten = True
        for witness in self._witnesses.doubted():
            if not witness.readable:
                witness.doubted = False
                forgotten |= self.surprised
        return forgotten
