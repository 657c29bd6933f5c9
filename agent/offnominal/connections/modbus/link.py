"""A Modbus link, which its units share in turn."""

import asyncio
import math
import struct
from collections import defaultdict, deque
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import cast

from offnominal.connections.base import Address, Link, LinkError, Reader
from offnominal.connections.modbus.address import ModbusAddress
from offnominal.connections.modbus.reader import ModbusReader, read_request
from offnominal.connections.modbus.settings import ModbusConnection
from offnominal.connections.modbus.wire import RefusedError, UnansweredError, Wire
from offnominal.connections.numbers import Limits

GATEWAY_EXCEPTIONS = (10, 11)
REST = 4
"""Time-outs between two probes of a silent unit, which so takes at most a fifth of a shared link."""
_PATIENT = frozenset([0, *(8**k for k in range(1, 8))])
IDLE = 15.0
"""Seconds of silence after which the link is tried. Many devices hang up on a client that says nothing."""


@dataclass
class _Unit:
    probes: deque[bytes] = field(default_factory=deque)
    """Reads that show whether it answers. They take turns, since some devices ignore a bad address."""
    problem: str = ""
    """Why it is silent. Until a probe is answered, its requests fail without using the link."""
    owed: int = 0
    """RTU replies that may still come. They carry no number, so each could pass for a later answer."""
    probe_at: float = 0.0
    misses: int = 0
    """Probes in a row that brought no sign of life."""


def _harmless(request: bytes) -> bytes:
    """The request itself if it reads, and otherwise a read of the first address that it writes."""
    if request[0] <= 4:
        return request
    return read_request("coil" if request[0] in (5, 15) else "holding", int.from_bytes(request[1:3]), 1)


class ModbusLink(Link):
    def __init__(self, name: str, settings: ModbusConnection) -> None:
        super().__init__(name)
        self.settings = settings
        self._units: defaultdict[int, _Unit] = defaultdict(_Unit)
        self._wire: Wire | None = None
        self._turn = asyncio.Lock()
        self._trouble = asyncio.Event()
        self._briefly, self._was_brief = True, False

    def reader(self, addresses: Sequence[Address]) -> Reader:
        reader = ModbusReader(self, cast(Sequence[ModbusAddress], addresses))
        for request in reader.requests:
            probes = self._units[request.unit].probes
            if len(probes) < 8 and request.pdu not in probes:
                probes.append(request.pdu)
        return reader

    async def write(
        self, values: Sequence[tuple[Address, float]], limits: Sequence[Limits] = ()
    ) -> list[str | None]:
        session = self.session
        results: list[str | None] = []
        for k, (address, value) in enumerate(cast(Sequence[tuple[ModbusAddress, float]], values)):
            unit = address.unit(self.settings)
            try:
                await self.ask(
                    unit, self._write_request(address, value, limits[k] if limits else None), session
                )
                results.append(None)
            except (LinkError, ValueError) as error:
                results.append(str(error))
        return results

    async def examine(self, address: Address, limits: Sequence[float] | None) -> str:
        assert isinstance(address, ModbusAddress)
        request = read_request(address.table, address.start, address.width)
        await self.ask(address.unit(self.settings), request, self.session)
        function = self._write_request(address, address.offset)[0]
        return f"exists; only a write would show whether it takes function {function}"

    def _write_request(self, address: ModbusAddress, value: float, limits: Limits = None) -> bytes:
        if address.table not in ("holding", "coil"):
            raise ValueError(f"the {address.table} table is read-only")
        if address.is_state() and value not in (0, 1):
            raise ValueError(f"{value:g} is neither true nor false")
        multiple = self.settings.write_multiple
        if address.table == "coil":
            if multiple:
                return struct.pack(">BHHBB", 15, address.start, 1, 1, int(value))
            return struct.pack(">BHH", 5, address.start, 0xFF00 if value else 0)
        if address.bit is not None:
            register, bit = address.wire_bit()
            return struct.pack(">BHHH", 22, register, 0xFFFF ^ 1 << bit, int(value) << bit)
        data = address.encode(value, limits)
        if address.width == 1 and not multiple:
            return struct.pack(">BH", 6, address.start) + data
        return struct.pack(">BHHB", 16, address.start, address.width, len(data)) + data

    async def ask(self, unit: int, request: bytes, session: int) -> bytes:
        """The reply to a request, which is sent only if `session` still stands when its turn comes."""
        if unit == 0 and self.settings.rtu:
            raise LinkError("on RTU, unit 0 is a broadcast to every device")
        self._admit(unit, session)
        if not (probes := self._units[unit].probes):
            probes.append(_harmless(request))
        async with self._turn:
            return await self._exchange(self._admit(unit, session), unit, request)

    def _admit(self, unit: int, session: int) -> Wire:
        if self._wire is None or not self.connected or session != self.session:
            raise LinkError(self.problem or "the link was lost")
        if problem := self._units[unit].problem:
            raise LinkError(problem)
        return self._wire

    async def _exchange(self, wire: Wire, number: int, request: bytes, brief: bool = False) -> bytes:
        after_brief, self._was_brief = self._was_brief, brief
        try:
            return await wire.exchange(number, request, brief)
        except (LinkError, asyncio.CancelledError) as error:
            refused = isinstance(error, RefusedError)
            absent = isinstance(error, RefusedError) and error.code in GATEWAY_EXCEPTIONS
            abandoned = isinstance(error, asyncio.CancelledError) or (wire.ended.done() and not refused)
            unit = self._units[number]
            if absent or isinstance(error, UnansweredError) or (abandoned and self.settings.rtu):
                if after_brief and not unit.problem:
                    # A gateway that was still waiting for the silent unit may have dropped this request.
                    self._briefly = False
                unit.misses = unit.misses + 1 if unit.problem and not absent else 0
                unit.owed += self.settings.rtu and not absent
                rest = REST if unit.problem else 1
                unit.probe_at = asyncio.get_running_loop().time() + rest * self.settings.timeout
                unit.problem = str(error) or f"unit {number} has yet to answer"
                self._trouble.set()
            raise

    def _stray(self, number: int) -> None:
        if (unit := self._units.get(number)) is not None:
            unit.owed, unit.misses = max(0, unit.owed - 1), 0

    async def _probe(self, wire: Wire, number: int) -> None:
        """Send a read whose values are thrown away, and readmit the unit if it answers."""
        unit = self._units[number]
        # A device that is off for weeks must not cost the others a time-out's polls every few seconds. In
        # case it comes back slower than they are, it still gets the whole time-out, ever more seldom.
        brief = self.connected and self._briefly and unit.misses not in _PATIENT
        try:
            async with self._turn:
                await self._exchange(wire, number, unit.probes[0], brief)
        except LinkError as error:
            if not isinstance(error, RefusedError) or error.code in GATEWAY_EXCEPTIONS:
                unit.probes.rotate(-1)
                unit.problem = str(error)
                unit.probe_at = max(unit.probe_at, asyncio.get_running_loop().time() + self.settings.timeout)
                return
        # That may have been an old reply. Wait until the rest have come or a time-out passes in silence.
        while owed := unit.owed:
            await asyncio.wait([wire.ended], timeout=self.settings.timeout)
            if wire.ended.done():
                return
            if unit.owed == owed:
                unit.owed = 0
        unit.problem = ""

    async def _hold_session(self) -> None:
        self._wire = wire = Wire(self.settings, self._stray)
        wire.ended.add_done_callback(lambda _: self._trouble.set())
        try:
            await wire.open()
            # An open socket proves nothing: a frozen device accepts one, as does a gateway that is taken.
            for number in sorted(self._probed(), key=lambda n: self._units[n].probe_at):
                await self._probe(wire, number)
                if not self._units[number].problem or wire.ended.done():
                    break
            self._check(wire)
            self._up()
            await self._watch(wire)
        finally:
            wire.close("closed")

    def _probed(self) -> dict[int, _Unit]:
        broadcast = 0 if self.settings.rtu else None
        return {number: unit for number, unit in self._units.items() if unit.probes and number != broadcast}

    def _check(self, wire: Wire) -> None:
        if wire.ended.done():
            raise LinkError(wire.ended.result())
        problems = [unit.problem for unit in self._probed().values()]
        if problems and all(problems):
            raise LinkError(problems[0])

    async def _watch(self, wire: Wire) -> None:
        clock = asyncio.get_running_loop().time
        while True:
            self._trouble.clear()
            self._check(wire)
            units = self._probed()
            silent = [(unit.probe_at, number) for number, unit in units.items() if unit.problem]
            probe_at, probed = min(silent, default=(math.inf, 0))
            idle_at = (wire.heard if units else clock()) + IDLE
            if min(probe_at, idle_at) > clock():
                with suppress(TimeoutError):
                    async with asyncio.timeout_at(min(probe_at, idle_at)):
                        await self._trouble.wait()
                continue
            if probe_at <= clock():
                await self._probe(wire, probed)
            if clock() - wire.heard > min(2 * self.settings.timeout, IDLE):
                # Units that are seldom polled must not vouch for a link that has died since.
                for number in [number for number, unit in units.items() if not unit.problem]:
                    await self._probe(wire, number)
