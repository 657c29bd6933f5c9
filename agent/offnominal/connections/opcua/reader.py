"""One scan's tags on one connection: found, fetched, decoded, and shown to be the variables meant."""

import asyncio
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from offnominal.connections.base import LinkError, Reader
from offnominal.connections.opcua.address import OpcuaAddress
from offnominal.connections.opcua.decoder import Decoder
from offnominal.connections.opcua.directory import Binding, Directory
from offnominal.connections.opcua.login import Warn
from offnominal.connections.opcua.polling import Polling
from offnominal.connections.opcua.session import MOST_NODES, Session
from offnominal.connections.opcua.settings import OpcuaConnection
from offnominal.connections.opcua.slow import SlowLane, Slowness
from offnominal.connections.opcua.structures import Structures
from offnominal.connections.opcua.subscription import Publisher, Subscription
from offnominal.connections.opcua.wire import ServiceError
from offnominal.connections.opcua.witness import Inquiry, Witness, name_witness
from offnominal_kernels import Floats
from offnominal_kernels import data_values as k

SHARED_PIECE = 100
"""Nodes in a request where scans share a server, which answers nobody else while it works on one."""
PATHS_IN_A_POLL = 100
"""Following a path can cost a server thirty times as much as reading a value or a name."""
MOVED = "the server's nodes have changed"
_USUAL_PERIOD = 0.2
_LEAST_ALLOWED = 0.1
_SEARCH_SHARE = 0.05
"""Of the time, at most, that goes into looking for variables that are missing."""


class Access(NamedTuple):
    """What the readers and the writer of a link share for the length of a session."""

    session: Session
    directory: Directory
    structures: Structures
    publisher: Publisher


class OpcuaReader(Reader):
    def __init__(
        self,
        addresses: Sequence[OpcuaAddress],
        settings: OpcuaConnection,
        access: Callable[[], Access],
        fellows: Collection["OpcuaReader"],
        warn: Warn,
    ) -> None:
        self._settings, self._access, self._fellows, self._warn = settings, access, fellows, warn
        self._decoder = Decoder(addresses, settings.accept_uncertain)
        self.names = self._decoder.names
        self.polled = {(address.name, address.index) for address in addresses}
        self.closed = False
        self._values = np.full(len(addresses), np.nan)
        self._reasons = np.zeros(len(addresses), np.int64)
        self._problem = "not read yet"
        self._unproved: dict[int, str] = {}
        self._types = b""
        self._period: float | None = None
        self._allowed: float | None = None
        self._slow = Slowness()
        self._structured = [
            slot for slot, own in enumerate(self._decoder.places) if any(addresses[p].member for p in own)
        ]
        self._source: Polling | Subscription | None = None
        self._bound_to: tuple[Directory, int] | None = None
        self._bindings: dict[int, Binding] = {}
        self._search_at = self._verify_at = 0.0
        self._inquiries: list[Inquiry] = []
        self._turn = 0
        self._witnessed: list[int] = []
        """The slots that the inquiries speak for."""
        self._inquiry_for: object = None

    def pace(self, period: float, patience: float) -> None:
        self._period = period
        self._allowed = min(max(min(period, patience), _LEAST_ALLOWED), 0.8 * self._settings.timeout)

    def close(self) -> None:
        self.closed = True
        self._unbind()

    def _unbind(self) -> None:
        if self._source is not None:
            self._source.close()
        self._source = self._bound_to = self._inquiry_for = None

    def _most(self) -> int:
        return SHARED_PIECE if sum(not each.closed for each in self._fellows) > 1 else MOST_NODES

    async def read(self) -> Floats:
        try:
            if self.closed:
                raise LinkError("closed")
            self._problem = await self._read(self._access())
        except LinkError as error:
            self._problem = str(error)
        if self._problem:
            self._values.fill(np.nan)
        return self._values

    async def _read(self, access: Access) -> str:
        decoder, edition = self._decoder, access.directory.edition
        if self._source is None or self._bound_to != (access.directory, edition):
            self._unbind()
            self._source, self._bound_to = self._new_source(access), (access.directory, edition)
            self._bindings, self._search_at, self._verify_at = {}, 0.0, 0.0
        source = self._source
        if len(self._bindings) < len(self.names):
            await self._search(access.directory, source)
        if problem := await source.fetch():
            return problem
        if self._structured:
            await decoder.finish(
                access.structures,
                {slot: self._bindings[slot].node for slot in self._structured if slot in self._bindings},
            )
        # A subscription goes on changing the decoder's arrays, and only what came before the proof is proved.
        np.copyto(self._values, decoder.values)
        np.copyto(self._reasons, decoder.reasons)
        self._unproved = {}
        self._note_types()
        await self._verify(access, edition)
        return access.session.channel.ended.result() if access.session.channel.ended.done() else ""

    def _new_source(self, access: Access) -> Polling | Subscription:
        session, decoder = access.session, self._decoder
        if self._settings.subscribe:
            period = self._period or _USUAL_PERIOD
            return Subscription(session, access.publisher, access.structures, decoder, period, self._warn)
        lane = SlowLane(session, decoder, self._slow, self._settings.max_age, self._allowed)
        return Polling(session, access.structures, decoder, lane, self._most)

    async def _search(self, directory: Directory, source: Polling | Subscription) -> None:
        clock = asyncio.get_running_loop().time
        if (began := clock()) < self._search_at:
            return
        missing = {name: slot for slot, name in enumerate(self.names) if slot not in self._bindings}
        again = self._search_at > 0
        found = {}
        for name, finding in (await directory.find(missing)).items():
            if isinstance(finding, Binding):
                found[missing[name]] = finding
            else:
                self._decoder.fail([missing[name]], str(finding))
        if self._period is not None:
            self._search_at = clock() + max(1.0, (clock() - began) / _SEARCH_SHARE if again else 0.0)
        if found:
            await source.add(found)
            self._bindings.update(found)

    async def _verify(self, access: Access, edition: int) -> None:
        """After the values have come, so that one from a newcomer is never handed on."""
        definitions = access.structures.witnesses if self._structured else []
        conditions = len(self._bindings), len(definitions)
        if self._inquiry_for != conditions:
            self._plan_inquiries(access.session, definitions)
            self._inquiry_for = conditions
        if not self._inquiries or (now := asyncio.get_running_loop().time()) < self._verify_at:
            return
        try:
            if await self._inquiries[0].dissenters() or await self._next_paths_dissent():
                # Where one has moved, others may have whose turn it was not.
                self._disown(self._witnessed, MOVED)
                access.directory.contradicted(edition)
            elif access.directory.edition != edition:
                self._disown(self._witnessed, MOVED)
            self._verify_at = now + self._settings.verify_every
        except ServiceError as error:
            self._disown(self._witnessed, f"the server does not confirm which variable this is ({error})")

    def _plan_inquiries(self, session: Session, definitions: list[Witness]) -> None:
        """The first is made in every poll. Any others are shares of the paths, which take turns."""
        self._witnessed = [slot for slot, each in self._bindings.items() if each.witness is not None]
        if definitions:
            self._witnessed += self._structured
        always, paths, names = list(definitions), [], []
        for binding in self._bindings.values():
            if binding.witness is not None and binding.path is not None:
                paths.append(binding.witness)
                names.append(name_witness(session, binding.node, binding.path.steps[-1]))
            elif binding.witness is not None:
                always.append(binding.witness)
        turns = math.ceil(len(paths) / PATHS_IN_A_POLL)
        if turns > 1:
            groups = [always + names, *(paths[turn::turns] for turn in range(turns))]
        else:
            groups = [always + paths]
        self._inquiries = [Inquiry(session, group, self._most()) for group in groups if group]

    async def _next_paths_dissent(self) -> bool:
        if not (shares := self._inquiries[1:]):
            return False
        self._turn += 1
        return bool(await shares[self._turn % len(shares)].dissenters())

    def _disown(self, slots: list[int], words: str) -> None:
        places = [place for slot in slots for place in self._decoder.places[slot]]
        self._values[places] = np.nan
        self._unproved = dict.fromkeys(places, words)

    def problems(self) -> Mapping[int, str]:
        if self._problem:
            return dict.fromkeys(range(len(self._values)), self._problem)
        places = np.flatnonzero(self._reasons).tolist()
        return {
            place: self._decoder.explain(place, int(self._reasons[place])) for place in places
        } | self._unproved

    def _note_types(self) -> None:
        types = self._decoder.remarks[:, k.TYPE]
        if (seen := types.tobytes()) != self._types:
            self._types = seen
            booleans = dict.fromkeys(np.flatnonzero(types == k.BOOLEAN).tolist(), "Boolean")
            self.states = booleans | dict.fromkeys(np.flatnonzero(types == k.DATE_TIME).tolist(), "DateTime")
