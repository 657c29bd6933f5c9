"""Fetches a reader's variables with requests that are encoded once in each session."""

import asyncio
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
from asyncua import ua

from offnominal.connections.base import LinkError
from offnominal.connections.opcua.channel import Reply, Request, Unanswered
from offnominal.connections.opcua.decoder import Decoder, Garbled
from offnominal.connections.opcua.directory import Binding
from offnominal.connections.opcua.session import Session
from offnominal.connections.opcua.slow import TOO_SLOW, SlowLane
from offnominal.connections.opcua.structures import Structures
from offnominal.connections.opcua.wire import READ, UNKNOWN_NODE, ServiceError, array, read_item
from offnominal_kernels import Ints

_ENOUGH = 2.0
"""Seconds of late answers on end after which polls are paused to find the cause."""


@dataclass
class _Piece:
    slots: Ints
    parameters: bytes
    prompt: bool = False
    """Its last answer came in time."""
    passed: bool = False
    """The server has been seen to answer something else while this waited."""
    lateness: float = 0.0
    """The seconds that its late answers have taken, since the last that was in time."""


class Polling:
    def __init__(
        self,
        session: Session,
        structures: Structures,
        decoder: Decoder,
        lane: SlowLane,
        most: Callable[[], int],
    ) -> None:
        self._session, self._structures, self._decoder, self._lane = session, structures, decoder, lane
        self._most = most
        self._loop = asyncio.get_running_loop()
        self._registered: dict[int, ua.NodeId] = {}
        """The own ids of the nodes that are read by a handle."""
        self._pieces: list[_Piece] = []
        self._planned_for: object = None
        self._diagnosis: asyncio.Task[None] | None = None

    async def add(self, bindings: Mapping[int, Binding]) -> None:
        # A witness speaks for a node's own id, not for a handle.
        plain = {slot: each.node for slot, each in bindings.items() if each.witness is None}
        handles = dict(zip(plain, await self._session.register(list(plain.values())), strict=True))
        for slot, binding in bindings.items():
            self._lane.items[slot] = read_item(handles.get(slot, binding.node))
            self._lane.labels[slot] = str(binding.path or binding.node.Identifier)
        self._registered.update(plain)
        self._planned_for = None

    def close(self) -> None:
        self._lane.close()
        if self._diagnosis is not None:
            self._diagnosis.cancel()

    def _conditions(self) -> tuple[int, int, int]:
        return self._session.limits[READ], self._most(), self._lane.edition

    def _plan(self) -> None:
        lane = self._lane
        slots = sorted(lane.items.keys() - lane.slots)
        items = [lane.items[slot] for slot in slots]
        self._pieces = [
            _Piece(np.array(slots[part], np.int64), lane.head + array(items[part]))
            for part in self._session.portions(READ, items, self._most())
        ]
        self._planned_for = self._conditions()
        lane.tend()

    async def fetch(self) -> str:
        """Gives the reason why no value at all can be believed, of which there is none here."""
        if self._lane.has_suspects():
            await self._lane.try_suspects()
        while not await self._read_pieces():
            pass
        if self._registered and self._decoder.reasons.any():
            self._drop_dead_handles()
        return ""

    async def _read_pieces(self) -> bool:
        """False if a request proved too large, and the plan has to be made again."""
        if self._planned_for != self._conditions():
            self._plan()
        for piece in self._pieces:
            try:
                await self._read(piece)
            except LinkError as error:
                if self._session.shrink(READ, len(piece.slots), error):
                    return False
                if not isinstance(error, ServiceError):
                    raise
                self._decoder.fail(piece.slots.tolist(), str(error))
        return True

    async def _read(self, piece: _Piece) -> None:
        channel, lane = self._session.channel, self._lane
        request = channel.send(READ, piece.parameters, channel.timeout)
        if lane.allowed is None or len(lane.items) == 1:
            self._decode(await request.reply, piece)
            return
        began = self._loop.time()
        timer = self._loop.call_later(lane.allowed, self._overdue, piece, request)
        try:
            reply = await request.reply
        finally:
            timer.cancel()
            took = self._loop.time() - began
            piece.prompt = took <= lane.allowed
            if channel.ended.done() and not piece.prompt:
                lane.suspect(piece.slots.tolist())
        self._decode(reply, piece)
        piece.lateness = 0.0 if piece.prompt else piece.lateness + took
        if piece.prompt:
            return
        # A gateway waits for a device that is off, and then marks its values as bad.
        failing = {slot for slot in piece.slots.tolist() if self._decoder.status(slot)}
        if not self._set_apart(piece, failing, took) and not piece.passed and piece.lateness > _ENOUGH:
            lane.suspect(piece.slots.tolist())

    def _decode(self, reply: Reply, piece: _Piece) -> None:
        try:
            end = self._decoder.decode(reply.data, reply.at, piece.slots, self._structures)
        except Garbled:
            end = len(reply.data)
        # Only the list of diagnostics follows, and none were asked for. Some servers send empty ones.
        rest = reply.data[end:]
        if len(rest) != 4 and len(rest) != 4 + int.from_bytes(rest[:4], "little"):
            raise self._session.channel.end("a garbled reply")

    def _overdue(self, piece: _Piece, request: Request) -> None:
        if self._diagnosis is None or self._diagnosis.done():
            self._diagnosis = self._session.spawn(self._diagnose(piece, request))

    async def _diagnose(self, piece: _Piece, request: Request) -> None:
        if not await self._lane.is_passed(request):
            return
        piece.passed = True
        if self._set_apart(piece, await self._lane.slow_among(piece.slots.tolist()), 0.0):
            request.fail(Unanswered(TOO_SLOW))
        else:
            # All are slow, or none is by itself. Asking again soon would only add to the server's load.
            await asyncio.sleep(self._lane.rest_after_failure())

    def _set_apart(self, piece: _Piece, slow: set[int], took: float) -> bool:
        """Unless that would help no other variable."""
        others = len(slow) < len(piece.slots) or any(
            each.prompt for each in self._pieces if each is not piece
        )
        if slow and others:
            self._lane.admit(slow, took)
        return bool(slow) and others

    def _drop_dead_handles(self) -> None:
        """A node that comes back after a download to the PLC is found by its own id."""
        reasons = self._decoder.reasons
        if any((reasons == code).any() for code in UNKNOWN_NODE):
            for slot in [slot for slot in self._registered if self._decoder.status(slot) in UNKNOWN_NODE]:
                self._lane.items[slot] = read_item(self._registered.pop(slot))
                self._planned_for = None
