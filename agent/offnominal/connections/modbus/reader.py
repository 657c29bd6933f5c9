"""Plans the reads for a list of addresses, and narrows them down where a device refuses one."""

import math
import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from offnominal.connections.base import LinkError, Reader
from offnominal.connections.modbus import pdu
from offnominal.connections.modbus.address import BIT_TABLES, ModbusAddress
from offnominal.connections.modbus.decoder import Decoder
from offnominal.connections.modbus.settings import ModbusConnection
from offnominal_kernels import Floats

NARROWED = (pdu.ILLEGAL_ADDRESS, pdu.ILLEGAL_VALUE, pdu.DEVICE_FAILURE)
"""Exceptions that one register can cause: a hole in the map, too long a read, a failed sensor."""
LONGEST_REST = 5.0
"""Seconds between two tries of a read that keeps being refused."""
REPLAN = 600.0
"""Seconds after which reads that could not be joined are tried together again."""
MOST_REFUSALS, REFUSALS_PER_SECOND, REFUSALS_PER_FIND = 16, 1.0, 4
"""The allowance for narrowing down: at once, as time goes by, and for each piece that turns out good."""


class Asker(Protocol):
    settings: ModbusConnection
    problem: str

    async def ask(self, unit: int, read: bytes) -> bytes: ...


def merge(addresses: Sequence[ModbusAddress], settings: ModbusConnection) -> Iterator[list[int]]:
    """The positions of the addresses that each read fetches, in the order of the device's map."""
    group: list[int] = []
    place = (-1, "")
    start = end = 0
    for unit, table, first, stop, position in sorted(
        (a.unit(settings), a.table, a.extent.start, a.extent.stop, position)
        for position, a in enumerate(addresses)
    ):
        most = settings.max_bits if table in BIT_TABLES else settings.max_registers
        too_long = stop > end and stop - start > most
        if (unit, table) != place or first > end + settings.max_gap or too_long:
            if group:
                yield group
            group = []
            place = unit, table
            start = end = first
        group.append(position)
        end = max(end, stop)
    if group:
        yield group


@dataclass(eq=False)
class Piece:
    """One read: all of a group, or a part."""

    positions: list[int]
    span: range
    request: bytes
    problem: str
    payload: bytes = b""
    part: slice | None = None
    """Its place in the decoder's image."""
    refused: bool = False
    divisible: bool = False
    """It has been refused, and its halves have yet to be tried."""
    failing_since: float = 0.0
    next_try: float = 0.0
    apart_until: float = 0.0
    """Until then it is not joined to the piece before it."""


@dataclass(eq=False)
class Group:
    """The addresses that one read fetches when all is well."""

    unit: int
    whole: Piece
    pieces: list[Piece]
    whole_at: float = math.inf
    """While it is in pieces, when it is next tried whole."""


class Allowance:
    """The refusals that narrowing down may cost a unit, so that one which refuses all is left in peace."""

    def __init__(self) -> None:
        self.left = float(MOST_REFUSALS)
        self._at = time.monotonic()

    def add(self, amount: float) -> None:
        self.left = min(self.left + amount, MOST_REFUSALS)

    def refill(self, now: float) -> None:
        self.add((now - self._at) * REFUSALS_PER_SECOND)
        self._at = now


class ModbusReader(Reader):
    def __init__(self, link: Asker, addresses: Sequence[ModbusAddress]) -> None:
        self._link, self._addresses = link, addresses
        self._decoder = Decoder(addresses)
        self._groups = []
        for positions in merge(addresses, link.settings):
            whole = self._piece(positions, link.problem or "not read yet")
            self._groups.append(Group(addresses[positions[0]].unit(link.settings), whole, [whole]))
        self._allowances = {group.unit: Allowance() for group in self._groups}
        self._pieces: list[Piece] = []
        """As they are laid out in the decoder."""
        self._thorough = False
        self._lay_out([group.whole for group in self._groups])

    def requests(self) -> list[tuple[int, bytes]]:
        """Each read as planned, with its unit."""
        return [(group.unit, group.whole.request) for group in self._groups]

    def _piece(self, positions: list[int], problem: str) -> Piece:
        extents = [self._addresses[position].extent for position in positions]
        span = range(extents[0].start, max(extent.stop for extent in extents))
        table = self._addresses[positions[0]].table
        return Piece(positions, span, pdu.read_request(table, span.start, len(span)), problem)

    def _lay_out(self, pieces: list[Piece]) -> None:
        self._pieces = pieces
        self._decoder.clear()
        for piece in pieces:
            piece.part = self._decoder.place(piece.positions, piece.span.start, len(piece.span))

    async def read_thoroughly(self) -> Floats:
        self._thorough = True
        try:
            return await self.read()
        finally:
            self._thorough = False

    async def read(self) -> Floats:
        now = time.monotonic()
        for group in self._groups:
            if len(group.pieces) == 1 and not group.whole.divisible:
                if now >= group.whole.next_try:
                    await self._fetch(group, group.whole, now)
                if group.whole.divisible:
                    await self._narrow(group, now)
            else:
                await self._read_in_pieces(group, now)
        pieces = [piece for group in self._groups for piece in group.pieces]
        if pieces != self._pieces:
            self._lay_out(pieces)
        failed = []
        for piece in pieces:
            if piece.problem:
                failed += piece.positions
            elif piece.part:
                self._decoder.image.data[piece.part] = piece.payload
        values = self._decoder.decode()
        if failed:
            values[failed] = np.nan
            # A read that silences its unit goes last, where it costs no other read its answer.
            self._groups.sort(key=lambda group: group.whole.failing_since > 0 and not group.whole.refused)
        return values

    async def _fetch(self, group: Group, piece: Piece, now: float) -> bool:
        try:
            piece.payload = (await self._link.ask(group.unit, piece.request))[2:]
        except LinkError as error:
            self._note_failure(group, piece, error, now)
            return False
        piece.problem = ""
        piece.refused = piece.divisible = False
        piece.failing_since = piece.next_try = 0.0
        return True

    def _note_failure(self, group: Group, piece: Piece, error: LinkError, now: float) -> None:
        piece.problem = str(error)
        code = error.code if isinstance(error, pdu.RefusedError) else None
        if code in NARROWED:
            piece.refused = True
            piece.divisible = bool(self._cuts(piece))
            if piece is not group.whole and (code == pdu.DEVICE_FAILURE or not self._thorough):
                self._allowances[group.unit].add(-1)
        if code in NARROWED or isinstance(error, pdu.UnansweredError):
            piece.failing_since = piece.failing_since or now
            piece.next_try = now + min((now - piece.failing_since) / 2, LONGEST_REST)

    def _cuts(self, piece: Piece) -> list[int]:
        extents = [self._addresses[position].extent for position in piece.positions]
        return [k for k in range(1, len(extents)) if extents[k] != extents[k - 1]]

    async def _read_in_pieces(self, group: Group, now: float) -> None:
        if now >= group.whole_at:
            group.whole_at = now + REPLAN
            if await self._fetch(group, group.whole, now):
                group.pieces = [group.whole]
                return
        allowance = self._allowances[group.unit]
        allowance.refill(now)
        refused = [piece for piece in group.pieces if piece.refused and not piece.divisible]
        for run in self._runs(group, now):
            await self._read_run(group, run, now)
        await self._narrow(group, now)
        for piece in sorted(refused, key=lambda piece: piece.next_try):
            if now >= piece.next_try and allowance.left >= 1 and await self._fetch(group, piece, now):
                allowance.add(REFUSALS_PER_FIND)
                group.whole_at = now

    def _runs(self, group: Group, now: float) -> list[list[Piece]]:
        """The pieces that are not refused, with good neighbours together."""
        runs: list[list[Piece]] = []
        after_good = False
        for piece in group.pieces:
            if after_good and not piece.problem and now >= piece.apart_until:
                runs[-1].append(piece)
            elif not piece.refused:
                runs.append([piece])
            after_good = not piece.problem
        return runs

    async def _read_run(self, group: Group, run: list[Piece], now: float) -> None:
        if len(run) > 1 and self._allowances[group.unit].left >= 1:
            joined = self._piece([position for piece in run for position in piece.positions], "")
            if len(run) == len(group.pieces):
                joined = group.whole
            joined.apart_until = run[0].apart_until
            if await self._fetch(group, joined, now):
                first = group.pieces.index(run[0])
                group.pieces[first : first + len(run)] = [joined]
                return
            if joined.refused:
                run[len(run) // 2].apart_until = now + REPLAN
        for piece in run:
            if now >= piece.next_try:
                await self._fetch(group, piece, now)

    async def _narrow(self, group: Group, now: float) -> None:
        """Replace refused pieces by their halves, for as long as the allowance lasts."""
        allowance = self._allowances[group.unit]
        allowance.refill(now)
        while allowance.left >= 2:
            divisible = [piece for piece in group.pieces if piece.divisible]
            if not divisible:
                break
            # The smallest is the nearest to showing a good tag.
            piece = min(divisible, key=lambda piece: len(piece.positions))
            cuts = self._cuts(piece)
            cut = cuts[len(cuts) // 2]
            halves = [
                self._piece(part, piece.problem) for part in (piece.positions[:cut], piece.positions[cut:])
            ]
            halves[0].apart_until = piece.apart_until
            place = group.pieces.index(piece)
            group.pieces[place : place + 1] = halves
            for half in halves:
                if await self._fetch(group, half, now):
                    allowance.add(REFUSALS_PER_FIND)
        if all(piece.problem for piece in group.pieces):
            # The fault may be the whole device's, and then one request shows that it is over.
            group.whole_at = min(group.whole_at, group.whole.next_try, now + 1)
        else:
            group.whole_at = min(group.whole_at, now + REPLAN)

    def problems(self) -> Mapping[int, str]:
        found = self._decoder.problems()
        for piece in self._pieces:
            if piece.problem:
                found.update(dict.fromkeys(piece.positions, piece.problem))
        return found
