"""The way to a device: it dials again when the device hangs up, and keeps RTU replies in step."""

import asyncio
import math
import socket
import time
from collections.abc import Callable
from contextlib import suppress
from itertools import chain
from typing import Protocol
from weakref import WeakValueDictionary

from offnominal.connections.base import LinkError, explain
from offnominal.connections.modbus import pdu, rtu
from offnominal.connections.modbus.settings import ModbusConnection
from offnominal.connections.modbus.wire import Medium, Wire

HABIT = 600.0
"""A device that hangs up twice within these seconds is taken to do so by habit."""
REDIAL, HABITUAL_REDIAL = 0.2, 1.0
"""Seconds that a device which has hung up may take to accept a new connection."""
_FIRST_WAIT, _LONGEST_WAIT = 0.005, 0.1


class User(Protocol):
    settings: ModbusConnection
    connected: bool

    def interrupted(self, by_surprise: bool) -> None:
        """A connection has ended, so the device may have restarted."""


class _Habit:
    """What a device's hang-ups have shown."""

    def __init__(self) -> None:
        self.quota: int | None = None
        """The replies after which it last hung up, unless it has given more on one connection since."""
        self.quota_repeated = False
        self._last = self._last_but_one = -math.inf

    def note(self, answered: int) -> None:
        self._last_but_one = self._last
        self._last = time.monotonic()
        if answered:
            self.quota_repeated = answered == self.quota
            self.quota = answered

    @property
    def established(self) -> bool:
        return time.monotonic() - self._last_but_one < HABIT

    def is_spent(self, wire: Wire, request: bytes) -> bool:
        """Whether the device is about to hang up. A read can find out, but a write has only one try."""
        if self.quota is not None and wire.answered > self.quota:
            self.quota = None
        if wire.answered != self.quota:
            return False
        return not pdu.is_read(request) or (self.quota_repeated and self.established)


class Line:
    """Callers hold `turn` while they use it."""

    def __init__(self) -> None:
        self.turn = asyncio.Lock()
        self.medium = Medium()
        self.users: list[User] = []
        self._wire: Wire | None = None
        self._habit = _Habit()
        self._redial_time = 0.0
        self._kept_a_connection = False
        self._has_read = False
        self._good_reads: dict[tuple[int, pdu.Shape], bytes] = {}

    def join(self, user: User) -> None:
        self.users.append(user)
        self.medium.pause = max(each.settings.pause for each in self.users)
        self.medium.echo = any(each.settings.echo for each in self.users)

    def leave(self, user: User) -> None:
        self.users.remove(user)
        if not self.users:
            self.drop()
            self._habit.quota = None
            self._kept_a_connection = self._has_read = False
            self._redial_time = 0.0

    def drop(self) -> None:
        """Close, with whatever is unsent. The next request dials again."""
        if self._wire is not None:
            self._wire.close("closed")
            self._redial_time = HABITUAL_REDIAL

    @property
    def may_hang_up_now(self) -> bool:
        """Whether the device has answered once, and it is not known yet if it takes a second request."""
        is_socket = any(user.settings.host for user in self.users)
        untried = not self._kept_a_connection and self._habit.quota is None
        return is_socket and untried and self._wire is not None and self._wire.answered == 1

    def needs_a_read_first(self, settings: ModbusConnection) -> bool:
        """Before a write, whose echo would pass for its confirmation, and which a hang-up would lose."""
        return self.may_hang_up_now or (settings.rtu and not settings.echo and not self._has_read)

    async def ask(
        self, settings: ModbusConnection, unit: int, request: bytes, brief: bool, admit: Callable[[], None]
    ) -> bytes:
        """The reply to this very request. `admit` may raise, up to the last moment, to keep it unsent."""
        if not settings.rtu:
            return await self.send(settings, unit, request, brief, admit)
        if self.medium.backlog.confuses(unit, request):
            await self.catch_up(settings, unit, pdu.harmless(request), brief)
            if self.medium.backlog.confuses(unit, request):
                raise pdu.UnansweredError(f"unit {unit} has yet to answer earlier requests")
        try:
            return await self.send(settings, unit, request, brief, admit)
        except pdu.UnansweredError:
            if brief or not pdu.is_read(request):
                raise
        # A frame is easily lost on a serial line. The reply to either copy will do.
        return await self.send(settings, unit, request, brief, admit)

    async def catch_up(self, settings: ModbusConnection, unit: int, read: bytes, brief: bool) -> None:
        """Send a read whose reply is like none that the unit owes. Once that is in, no older can follow."""
        known = [request for (number, _), request in self._good_reads.items() if number == unit]
        for marker in chain(known, rtu.variations(read)):
            if not self.medium.backlog.confuses(unit, marker):
                with suppress(pdu.RefusedError):
                    await self.send(settings, unit, marker, brief)
                return

    async def send(
        self,
        settings: ModbusConnection,
        unit: int,
        request: bytes,
        brief: bool,
        admit: Callable[[], None] = lambda: None,
    ) -> bytes:
        """A write goes out at most once. A read goes again on a new connection if the device hangs up."""
        give_up, wait = math.inf, _FIRST_WAIT
        while True:
            wire, sent = await self._ready(settings, request), False
            try:
                if wire.ended:
                    raise pdu.HungUpError(wire.ended)
                admit()
                sent = True
                reply = await wire.exchange(unit, request, settings.timeout, brief)
            except pdu.HungUpError:
                if sent and not pdu.is_read(request):
                    raise
                if not wire.answered:
                    # Some devices turn a client away while they clear up after the last one.
                    give_up = min(give_up, time.monotonic() + min(self._redial_time, settings.timeout))
                    if brief or self._habit.quota is None or time.monotonic() >= give_up:
                        raise
                    await asyncio.sleep(wait)
                    wait = min(2 * wait, _LONGEST_WAIT)
                continue
            except pdu.RefusedError:
                self._answered(wire, request)
                raise
            self._answered(wire, request)
            if settings.rtu and pdu.is_read(request):
                self._good_reads[unit, pdu.reply_shape(request)] = request
            return reply

    def _answered(self, wire: Wire, request: bytes) -> None:
        self._kept_a_connection |= wire.answered > 1
        self._has_read |= pdu.is_read(request)

    async def _ready(self, settings: ModbusConnection, request: bytes) -> Wire:
        if (wire := self._wire) is not None and not wire.ended:
            if self.medium.free_at > time.monotonic():
                await wire.silence()
            if not wire.ended and not self._habit.is_spent(wire, request):
                return wire
            if not wire.ended:
                self.drop()
                self._tell(by_surprise=False)
        wire = await self.connect(settings)
        await wire.silence()
        return wire

    async def connect(self, settings: ModbusConnection) -> Wire:
        """Raises UnreachableError."""
        if self._wire is not None and not self._wire.ended:
            return self._wire
        await asyncio.sleep(max(0.0, self.medium.free_at - time.monotonic()))
        give_up, wait = time.monotonic() + min(self._redial_time, settings.timeout), _FIRST_WAIT
        while self.users:
            wire = self._wire = Wire(settings, self.medium, self._lost)
            try:
                await wire.open()
            except BaseException as error:
                wire.close("closed")
                if not isinstance(error, OSError | LinkError | ValueError):
                    raise
                if not isinstance(error, ConnectionError) or time.monotonic() >= give_up:
                    raise pdu.UnreachableError(explain(error)) from None
            else:
                pause = max((user.settings.connect_pause for user in self.users), default=0.0)
                self.medium.free_at = time.monotonic() + pause
                return wire
            await asyncio.sleep(wait)
            wait = min(2 * wait, _LONGEST_WAIT)
        raise LinkError("closed")

    def _lost(self, wire: Wire) -> None:
        self._habit.note(wire.answered)
        habitual = self._habit.established
        self._redial_time = HABITUAL_REDIAL if habitual or wire.answered == 1 else REDIAL
        self._tell(by_surprise=not habitual)

    def _tell(self, by_surprise: bool) -> None:
        for user in self.users:
            user.interrupted(by_surprise)


_SHARED: WeakValueDictionary[tuple[object, ...], Line] = WeakValueDictionary()


async def line_for(settings: ModbusConnection, own: Line) -> Line:
    """RTU connections to one device server share a line, since it cannot tell whose a reply is."""
    if settings.host is None or not settings.rtu:
        return own
    loop = asyncio.get_running_loop()
    async with asyncio.timeout(settings.timeout):
        found = await loop.getaddrinfo(settings.host, settings.port, type=socket.SOCK_STREAM)
    places = [(loop, address[0], settings.port) for *_, address in found]
    line = next((shared for place in places if (shared := _SHARED.get(place))), own)
    _SHARED.update(dict.fromkeys(places, line))
    return line
