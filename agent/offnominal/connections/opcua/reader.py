"""Reads a list of nodes with requests that are encoded once in each session."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from asyncua import ua
from asyncua.ua.ua_binary import struct_to_binary

from offnominal.connections.base import LinkError, Reader
from offnominal.connections.opcua.address import NodeName, OpcuaAddress
from offnominal.connections.opcua.channel import status_name
from offnominal.connections.opcua.session import (
    READ,
    ServiceError,
    Session,
    array,
    read_item,
    read_parameters,
)
from offnominal_kernels import Floats, Ints, replies

if TYPE_CHECKING:
    from offnominal.connections.opcua.link import OpcuaLink

SHARED_PIECE = 100
"""Nodes in a request where scans share a server, which answers nobody else while it works on one."""
_REASONS = {
    replies.NOT_FINITE: "not a finite number",
    replies.NO_VALUE: "the node has no value",
    replies.NOT_A_NUMBER: "neither a number nor a Boolean",
    replies.IS_ARRAY: "an array; choose an element with index",
    replies.NOT_AN_ARRAY: "not an array; leave out index",
    replies.BEYOND_ARRAY: "index is beyond the end of the array",
}
_UNKNOWN_NODE = (ua.StatusCodes.BadNodeIdUnknown, ua.StatusCodes.BadNodeIdInvalid)


@dataclass
class _Piece:
    nodes: list[ua.NodeId]
    handles: list[ua.NodeId]
    picks: Ints
    parameters: bytes = b""


class OpcuaReader(Reader):
    """Arrays are read whole, once for all their tags: some servers ignore an index range without a word."""

    def __init__(self, link: "OpcuaLink", addresses: Sequence[OpcuaAddress]) -> None:
        self._link = link
        self._picks: dict[NodeName, list[tuple[int, int, int]]] = {}
        for position, a in enumerate(addresses):
            lenient = link.settings.accept_uncertain if a.accept_uncertain is None else a.accept_uncertain
            self._picks.setdefault(a.name, []).append((-1 if a.index is None else a.index, lenient, position))
        self._values = np.full(len(addresses), np.nan)
        self._reasons = np.zeros(len(addresses), np.int64)
        self._problem = link.problem or "not read yet"
        self._refused: dict[int, str] = {}
        self._unresolved: dict[int, str] = {}
        self._pieces: list[_Piece] = []
        self._planned_for: object = None
        self._decode(b"", 0, np.zeros((1, 4), np.int64))  # Compiles now, and not in the first cycle.

    def polls(self, name: NodeName, index: int | None) -> bool:
        return any(pick[0] == (-1 if index is None else index) for pick in self._picks.get(name, ()))

    def _decode(self, data: bytes, at: int, picks: Ints) -> bool:
        return replies.decode_data_values(
            np.frombuffer(data, np.uint8), at, picks, self._values, self._reasons
        )

    def _conditions(self, session: Session) -> tuple[Session, int, int]:
        size = (
            min(session.limits[READ], SHARED_PIECE) if len(self._link.readers) > 1 else session.limits[READ]
        )
        return session, len(session.namespaces), size

    async def _plan(self, session: Session) -> None:
        conditions = self._conditions(session)
        self._planned_for, self._pieces, self._unresolved = None, [], {}
        names, size = list(self._picks), conditions[2]
        for start in range(0, len(names), size):
            nodes: list[ua.NodeId] = []
            picks: list[tuple[int, ...]] = []
            for name in names[start : start + size]:
                try:
                    nodes.append(session.resolve(name))
                    picks += [(len(nodes) - 1, *pick) for pick in self._picks[name]]
                except ServiceError as error:
                    self._unresolved.update({pick[2]: str(error) for pick in self._picks[name]})
            if nodes:
                piece = _Piece(nodes, await session.register(nodes), np.array(picks, np.int64))
                piece.parameters = read_parameters([read_item(handle) for handle in piece.handles])
                self._pieces.append(piece)
        self._planned_for = conditions

    async def read(self) -> Floats:
        try:
            session = self._link.current()
            while not await self._read_pieces(session):
                pass
            self._problem = ""
        except LinkError as error:
            self._problem = str(error)
            self._values.fill(np.nan)
        return self._values

    async def _read_pieces(self, session: Session) -> bool:
        """False if a request proved too large, and the plan has to be made again."""
        if self._planned_for != self._conditions(session):
            await self._plan(session)
        self._values.fill(np.nan)
        self._reasons.fill(0)
        self._refused = {}
        for piece in self._pieces:
            try:
                reply = await session.call(READ, piece.parameters)
            except ServiceError as error:
                if session.shrink(READ, len(piece.nodes), error):
                    return False
                self._refused.update(dict.fromkeys(piece.picks[:, 3].tolist(), str(error)))
                continue
            if not self._decode(*reply, piece.picks):
                results = session.unpack(ua.DataValue, reply, len(piece.nodes))
                if not self._decode(array([_plain(result) for result in results]) + bytes(4), 0, piece.picks):
                    raise session.end("a garbled reply")
        if self._reasons.any():
            self._drop_dead_handles()
        return True

    def _drop_dead_handles(self) -> None:
        """A node that comes later, or comes back after a download to the PLC, is found by its own id."""
        unknown = (self._reasons == _UNKNOWN_NODE[0]) | (self._reasons == _UNKNOWN_NODE[1])
        for piece in self._pieces if unknown.any() else ():
            results = piece.picks[unknown[piece.picks[:, 3]], 0].tolist()
            if dead := [k for k in results if piece.handles[k] is not piece.nodes[k]]:
                for k in dead:
                    piece.handles[k] = piece.nodes[k]
                piece.parameters = read_parameters([read_item(handle) for handle in piece.handles])

    def problems(self) -> Mapping[int, str]:
        if self._problem:
            return dict.fromkeys(range(len(self._values)), self._problem)
        reasons = {int(position): int(self._reasons[position]) for position in np.flatnonzero(self._reasons)}
        found = {position: _REASONS.get(code) or status_name(code) for position, code in reasons.items()}
        return found | self._unresolved | self._refused


def _plain(result: ua.DataValue) -> bytes:
    """A result in a form that the kernel knows, so that one piece of code judges every value."""
    value = result.Value
    if value is not None and value.VariantType.value > ua.VariantType.Double.value:
        value = ua.Variant("", ua.VariantType.String)
    return bytes(struct_to_binary(ua.DataValue(value, result.StatusCode)))
