"""Plans the reads for a list of addresses, and narrows them down where a device refuses one."""

import struct
import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from offnominal.connections.base import LinkError, Reader
from offnominal.connections.modbus.address import BIT_TABLES, ModbusAddress
from offnominal.connections.modbus.settings import ModbusConnection
from offnominal.connections.modbus.wire import RefusedError, UnansweredError
from offnominal_kernels import Floats, replies

if TYPE_CHECKING:
    from offnominal.connections.modbus.link import ModbusLink

FUNCTIONS = {"coil": 1, "discrete": 2, "holding": 3, "input": 4}
NARROWED = (2, 3, 4)
"""Exceptions that one register can cause: a hole in the map, too long a read, a failed sensor."""
LONGEST_REST = 5.0
"""Seconds between two tries of a read that keeps being refused."""
REPLAN = 600.0
"""Seconds after which reads that were narrowed down are tried whole again."""
_KINDS = {"u": replies.UNSIGNED, "i": replies.SIGNED, "f": replies.FLOAT, "b": replies.BOOL}
_REASONS = {replies.SENTINEL: "the device sent a sentinel", replies.NOT_FINITE: "not a finite number"}


def read_request(table: str, start: int, count: int) -> bytes:
    return struct.pack(">BHH", FUNCTIONS[table], start, count)


def merge(addresses: Sequence[ModbusAddress], settings: ModbusConnection) -> Iterator[list[int]]:
    """The positions of the addresses that each read fetches, in the order of the device's map."""
    group: list[int] = []
    place, start, end = (-1, ""), 0, 0
    for unit, table, first, width, position in sorted(
        (a.unit(settings), a.table, a.start, a.width, position) for position, a in enumerate(addresses)
    ):
        most = settings.max_bits if table in BIT_TABLES else settings.max_registers
        grows = first + width > end and first + width - start > most
        if (unit, table) != place or first > end + settings.max_gap or grows:
            if group:
                yield group
            group, place, start, end = [], (unit, table), first, first
        group.append(position)
        end = max(end, first + width)
    if group:
        yield group


class Decoder:
    """The values of a list of addresses, from the payloads that are copied into `image`."""

    def __init__(self, addresses: Sequence[ModbusAddress]) -> None:
        self._addresses = addresses
        rows: list[list[int]] = []
        sentinels: list[int] = []
        for a in addresses:
            first = len(sentinels)
            sentinels += [int.from_bytes(a.pattern(s).rjust(8, b"\0"), signed=True) for s in a.sentinels]
            places = [0] if a.table in BIT_TABLES else a.byte_order()
            head = [len(places), _KINDS[a.type[0]], -1 if a.bit is None else a.bit, first, len(sentinels)]
            rows.append(head + places + [0] * (8 - len(places)))
        self._layout = np.array(rows, np.int64).reshape(-1, 13)
        self._sentinels = np.array(sentinels, np.int64)
        self._scaling = np.array([(a.scale, a.offset) for a in addresses], float).reshape(-1, 2)
        self._starts = np.zeros(len(addresses), np.int64)
        self.values = np.full(len(addresses), np.nan)
        self.reasons = np.zeros(len(addresses), np.int64)
        self.clear()
        self.decode()  # Compiles now, and not in the first cycle.

    def clear(self) -> None:
        self._used = 0
        self.image = np.zeros(8, np.uint8)
        self._starts[:] = 0

    def place(self, positions: Sequence[int], start: int, count: int) -> slice:
        """Set aside the part of `image` for a read of `count` registers or bits from `start`."""
        bits = self._addresses[positions[0]].table in BIT_TABLES
        for position in positions:
            offset = self._addresses[position].start - start
            self._starts[position] = self._used + (offset // 8 if bits else 2 * offset)
            if bits:
                self._layout[position, 2] = offset % 8
        part = slice(self._used, self._used + ((count + 7) // 8 if bits else 2 * count))
        self._used = part.stop
        if self._used > len(self.image):
            self.image = np.concatenate([self.image, np.zeros(self._used, np.uint8)])
        return part

    def decode(self) -> Floats:
        replies.decode_registers(
            self.image, self._starts, self._layout, self._sentinels, self._scaling, self.values, self.reasons
        )
        return self.values


@dataclass
class Request:
    unit: int
    pdu: bytes
    positions: list[int]
    part: slice
    problem: str = ""
    failing_since: float = 0.0
    next_try: float = 0.0


class ModbusReader(Reader):
    def __init__(self, link: "ModbusLink", addresses: Sequence[ModbusAddress]) -> None:
        self._link, self._addresses = link, addresses
        self._groups = list(merge(addresses, link.settings))
        self._decoder = Decoder(addresses)
        self._plan()
        for request in self.requests:
            request.problem = link.problem or "not read yet"

    def _plan(self) -> None:
        self._decoder.clear()
        self.requests = [self._request(group) for group in self._groups]
        self._replan_at = float("inf")

    def _request(self, positions: list[int]) -> Request:
        first = self._addresses[positions[0]]
        count = max(self._addresses[p].start + self._addresses[p].width for p in positions) - first.start
        pdu = read_request(first.table, first.start, count)
        part = self._decoder.place(positions, first.start, count)
        return Request(first.unit(self._link.settings), pdu, positions, part)

    async def read(self) -> Floats:
        now, session = time.monotonic(), self._link.session
        if now >= self._replan_at:
            self._plan()
        done = 0
        while done < len(self.requests):
            request = self.requests[done]
            if now >= request.next_try:
                try:
                    reply = await self._link.ask(request.unit, request.pdu, session)
                except LinkError as error:
                    if self._narrow(done, error, now):
                        continue
                else:
                    self._decoder.image.data[request.part] = reply[2:]
                    if request.failing_since and len(self.requests) > len(self._groups):
                        self._replan_at = now
                    request.problem, request.failing_since = "", 0.0
            done += 1
        values = self._decoder.decode()
        if failed := [request for request in self.requests if request.problem]:
            for request in failed:
                values[request.positions] = np.nan
            # A read that silences its unit goes last, where it costs no other read its answer.
            self.requests.sort(key=lambda request: request.failing_since > 0)
        return values

    def _narrow(self, index: int, error: LinkError, now: float) -> bool:
        """Replace a refused read by its halves if it has any, and otherwise note the failure."""
        request = self.requests[index]
        request.problem = str(error)
        refused = isinstance(error, RefusedError) and error.code in NARROWED
        if refused:
            spans = [(self._addresses[p].start, self._addresses[p].width) for p in request.positions]
            if cuts := [k for k in range(1, len(spans)) if spans[k] != spans[k - 1]]:
                cut = cuts[len(cuts) // 2]
                halves = request.positions[:cut], request.positions[cut:]
                self.requests[index : index + 1] = map(self._request, halves)
                self._replan_at = min(self._replan_at, now + REPLAN)
                return True
        if refused or isinstance(error, UnansweredError):
            request.failing_since = request.failing_since or now
            request.next_try = now + min((now - request.failing_since) / 2, LONGEST_REST)
        return False

    def problems(self) -> Mapping[int, str]:
        reasons = self._decoder.reasons
        found = {int(position): _REASONS[reasons[position]] for position in np.flatnonzero(reasons)}
        for request in self.requests:
            if request.problem:
                found.update(dict.fromkeys(request.positions, request.problem))
        return found
