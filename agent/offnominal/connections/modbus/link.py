"""A Modbus link, which its units share in turn."""

import asyncio
import math
import time
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import cast

from offnominal.connections.base import Address, Link, LinkError, Value
from offnominal.connections.modbus import pdu
from offnominal.connections.modbus.address import ModbusAddress
from offnominal.connections.modbus.line import Line, line_for
from offnominal.connections.modbus.reader import ModbusReader
from offnominal.connections.modbus.settings import ModbusConnection
from offnominal.connections.modbus.units import PATIENT, Unit
from offnominal.connections.modbus.writer import Writer
from offnominal.connections.numbers import Limits

REST = 4
"""Time-outs between two probes of a silent unit, which so takes at most a fifth of a shared link."""
IDLE = 15.0
"""Seconds of silence after which the link is tried. Many devices hang up on a client that says nothing."""
_MOST_PROBES = 8


class ModbusLink(Link):
    def __init__(self, name: str, settings: ModbusConnection) -> None:
        super().__init__(name)
        self.settings = settings
        self._units: defaultdict[int, Unit] = defaultdict(Unit)
        self.line = Line()
        self._trouble = asyncio.Event()
        self._unreachable = ""
        self._briefly = True
        """False behind a gateway that cannot take a request while it waits for a silent unit."""
        self._was_brief = False
        self._writer = Writer(self)

    def unit(self, number: int) -> Unit:
        return self._units[number]

    def reader(self, addresses: Sequence[Address]) -> ModbusReader:
        reader = ModbusReader(self, cast(Sequence[ModbusAddress], addresses))
        for number, request in reader.requests():
            probes = self._units[number].probes
            if len(probes) < _MOST_PROBES and request not in probes:
                probes.append(request)
        return reader

    async def ask(self, unit: int, read: bytes) -> bytes:
        """The reply to a read."""
        self.announce(unit, read)
        async with self.line.turn:
            return await self.ask_in_turn(unit, read, None)

    async def write(
        self, values: Sequence[tuple[Address, Value]], limits: Sequence[Limits] = ()
    ) -> list[str | None]:
        session = self.session
        results: list[str | None] = []
        for k, (address, value) in enumerate(cast(Sequence[tuple[ModbusAddress, float]], values)):
            results.append(await self._writer.write(address, value, limits[k] if limits else None, session))
        if self._writer.read_back_at < math.inf:
            self._trouble.set()
        return results

    async def examine(self, address: Address, limits: Sequence[float] | None) -> str:
        assert isinstance(address, ModbusAddress)
        read = pdu.read_request(address.table, address.start, address.width)
        await self.ask(address.unit(self.settings), read)
        function = pdu.write_request(address, address.offset, None, self.settings.write_multiple)[0]
        if function == pdu.MASK_WRITE and not self.settings.mask_write:
            function = pdu.WRITE_REGISTERS if self.settings.write_multiple else pdu.WRITE_REGISTER
        return f"exists; only a write would show whether it takes function {function}"

    def interrupted(self, by_surprise: bool) -> None:
        self._writer.after_hang_up(by_surprise and self.connected)
        self._trouble.set()

    def begin_anew(self) -> None:
        """A new session without an outage, for a device that has lost what was written."""
        if self.connected:
            self._up()

    def announce(self, unit: int, request: bytes) -> None:
        """Before waiting for a turn: fail early, and see that the unit can be probed."""
        if unit == 0 and self.settings.rtu:
            raise LinkError("on RTU, unit 0 is a broadcast to every device")
        self._admit(unit, None)
        if not (probes := self._units[unit].probes):
            probes.append(pdu.harmless(request))

    def _admit(self, unit: int, session: int | None) -> None:
        if not self.connected or session not in (None, self.session):
            raise LinkError(self.problem or "the link was lost")
        if problem := self._unreachable or self._units[unit].problem:
            raise LinkError(problem)

    async def ask_in_turn(self, number: int, request: bytes, session: int | None) -> bytes:
        """A request with a `session` is sent only while that stands."""
        unit, admit = self._units[number], partial(self._admit, number, session)
        admit()
        if problem := unit.resting(request):
            raise pdu.UnansweredError(problem)
        brief = self._briefly and unit.is_likely_to_ignore(request)
        after_brief, self._was_brief = self._was_brief, brief
        try:
            reply = await self.line.ask(self.settings, number, request, brief, admit)
        except pdu.UnreachableError as error:
            self._unreachable = str(error)
            self._trouble.set()
            raise
        except pdu.RefusedError as error:
            if error.absent:
                self._set_aside(number, request, error)
            else:
                unit.answered(request)
            raise
        except pdu.UnansweredError as error:
            if brief:
                unit.ignored(request, str(error))
                unit.unsure = True
                self._trouble.set()
            else:
                # A gateway that was still waiting for a silent unit may have dropped this request.
                self._briefly &= not after_brief
                self._set_aside(number, request, error)
            raise
        unit.answered(request)
        return reply

    def _set_aside(self, number: int, request: bytes, error: LinkError) -> None:
        unit = self._units[number]
        unit.problem = str(error)
        unit.misses = 0
        unit.probe_at = time.monotonic() + self.settings.timeout
        unanswered, alone = isinstance(error, pdu.UnansweredError), not self._others_wait(number)
        if alone or (unanswered and self._briefly):
            unit.suspect = request
            unit.probe_at = 0.0
        if alone and unanswered and self.settings.host:
            # The socket may be dead, and would deliver an old write if it came back to life.
            self.line.drop()
        self._trouble.set()

    def _others_wait(self, number: int) -> bool:
        """Whether time spent on this unit is taken from others that answer."""
        if any(user.connected for user in self.line.users if user is not self):
            return True
        others = (unit for other, unit in self._probed().items() if other != number)
        return self.connected and any(not unit.problem for unit in others)

    async def _probe(self, number: int) -> None:
        """Send a read whose values are thrown away, and readmit the unit if it answers."""
        unit = self._units[number]
        probe, suspect, was_silent = unit.next_probe(), unit.suspect, unit.problem
        unit.unsure = False
        # A device that is off for weeks must not cost the others a time-out's polls every few seconds. In
        # case it comes back slower than they are, it still gets the whole time-out, ever more seldom.
        brief = self._briefly and self._others_wait(number) and bool(suspect or unit.misses not in PATIENT)
        try:
            async with self.line.turn:
                self._was_brief = brief
                await self.line.send(self.settings, number, probe, brief)
        except (pdu.RefusedError, pdu.UnansweredError) as error:
            if isinstance(error, pdu.UnansweredError) or error.absent:
                self._missed(number, probe, error)
                return
        self._was_brief = False
        unit.last_read = probe
        if was_silent or not self.connected:
            await self._await_late_replies(number, probe)
            if suspect and suspect != probe:
                unit.ignored(suspect, was_silent)
            unit.problem = ""
            unit.suspect = b""
            unit.misses = 0
            self._writer.after_silence(number)

    def _missed(self, number: int, probe: bytes, error: LinkError) -> None:
        unit = self._units[number]
        if self.connected and not unit.problem:
            self._set_aside(number, probe, error)
            return
        if not unit.suspect:
            unit.probes.rotate(-1)
            unit.misses += 1
        rest = REST if isinstance(error, pdu.UnansweredError) and not unit.suspect else 1
        unit.probe_at = time.monotonic() + rest * self.settings.timeout
        unit.problem = str(error)
        unit.suspect = b""

    async def _await_late_replies(self, number: int, probe: bytes) -> None:
        """What answered the probe may have been an old RTU reply, with more to come."""
        line, backlog = self.line, self.line.medium.backlog
        if backlog.of(number):
            with suppress(pdu.UnansweredError):
                async with line.turn:
                    await line.catch_up(self.settings, number, probe, self._others_wait(number))
        while backlog.confuses(number, probe):
            owed = backlog.of(number)
            await asyncio.sleep(max(user.settings.timeout for user in line.users))
            async with line.turn:
                if backlog.of(number) == owed:
                    backlog.forget(number)

    async def _hold_session(self) -> None:
        line = self.line = await line_for(self.settings, self.line)
        self._unreachable = ""
        line.join(self)
        try:
            await self._greet()
            self._writer.after_outage()
            self._up()
            await self._watch()
        finally:
            line.leave(self)

    async def _greet(self) -> None:
        """An open socket proves nothing: a frozen device accepts one, as does a gateway that is taken."""
        async with self.line.turn:
            await self.line.connect(self.settings)
        units = self._probed()
        for unit in units.values():
            unit.suspect = b""
        numbers = sorted(units, key=lambda number: units[number].probe_at)
        if len(numbers) == 1 and not self._others_wait(numbers[0]):
            # Some devices lose what is sent just after they have accepted a connection.
            numbers.append(numbers[0])
        for number in numbers:
            await self._probe(number)
            if not units[number].problem and self.line.may_hang_up_now:
                await self._probe(number)
            if not units[number].problem:
                break
        self._check()

    def _probed(self) -> dict[int, Unit]:
        broadcast = 0 if self.settings.rtu else None
        return {number: unit for number, unit in self._units.items() if unit.probes and number != broadcast}

    def _check(self) -> None:
        if self._unreachable:
            raise LinkError(self._unreachable)
        units = list(self._probed().values())
        if units and all(unit.problem and not unit.suspect for unit in units):
            shared = any(user.connected for user in self.line.users if user is not self)
            wait = min(unit.probe_at for unit in units) - time.monotonic() if shared else 0.0
            raise LinkError(units[0].problem, wait)

    async def _watch(self) -> None:
        medium = self.line.medium
        while True:
            self._trouble.clear()
            self._check()
            units, now = self._probed(), time.monotonic()
            due = {number: unit.probe_at for number, unit in units.items() if unit.problem}
            due |= {number: 0.0 for number, unit in units.items() if unit.unsure and not unit.problem}
            probe_at = min(due.values(), default=math.inf)
            idle_at = (medium.heard if units else now) + IDLE
            read_back_at = self._writer.read_back_at
            if probe_at <= now or idle_at <= now:
                await self._probe(min(due, key=due.__getitem__) if due else next(iter(units)))
                if time.monotonic() - medium.heard > min(2 * self.settings.timeout, IDLE):
                    # Units that are seldom polled must not vouch for a link that has died since.
                    for number in [number for number, unit in units.items() if not unit.problem]:
                        await self._probe(number)
            elif read_back_at <= now:
                if self._writer.surprised:
                    # If the device has gone for good, that is known at once and not only at the next poll.
                    async with self.line.turn:
                        await self.line.connect(self.settings)
                await self._writer.read_back()
            else:
                with suppress(TimeoutError):
                    async with asyncio.timeout(min(probe_at, idle_at, read_back_at) - now):
                        await self._trouble.wait()
