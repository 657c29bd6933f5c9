"""An OPC UA link. It keeps a session with each of its servers, and uses the one that is fittest."""

import asyncio
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import cast
from weakref import WeakSet

from asyncua import ua

from offnominal.connections.base import Address, Link, LinkError, Reader
from offnominal.connections.numbers import Limits
from offnominal.connections.opcua.address import OpcuaAddress
from offnominal.connections.opcua.decoder import TEXTS
from offnominal.connections.opcua.directory import Directory
from offnominal.connections.opcua.endpoint import BEST, HEALTHY, Endpoint
from offnominal.connections.opcua.identities import Identities
from offnominal.connections.opcua.names import NodeName
from offnominal.connections.opcua.reader import Access, OpcuaReader
from offnominal.connections.opcua.session import Session
from offnominal.connections.opcua.settings import OpcuaConnection
from offnominal.connections.opcua.structures import Structures
from offnominal.connections.opcua.subscription import Publisher
from offnominal.connections.opcua.target import Target
from offnominal.connections.opcua.writer import Writer

SILENCE = 2.0
"""Seconds without a word from the server in use, while another answers, after which the other takes over."""
FIRST_CHOICE = 3.0
"""Seconds that a start waits for all servers, so that it does not take whichever happens to be quickest."""
_MARGIN = 10
"""By which one degraded server must be better than another, since ServiceLevel may move with the load."""
_SIMULATOR = ":offnominal:simulator"
_SMALL = {ua.VariantType.Boolean: 1.0, ua.VariantType.SByte: 127.0, ua.VariantType.Byte: 255.0}


class OpcuaLink(Link):
    writes_at_once = 250

    def __init__(self, name: str, settings: OpcuaConnection) -> None:
        super().__init__(name)
        self.settings = settings
        self._readers: WeakSet[OpcuaReader] = WeakSet()
        self._identities = Identities(name, settings.peer(), self.notice)
        self._redundant = len(settings.urls) > 1
        self._endpoints = [
            Endpoint(name, server, self._redundant, self._choose, partial(self._warn_of, server))
            for server in settings.servers()
        ]
        self._active: Endpoint | None = None
        self._access: Access | None = None
        self._writer: Writer | None = None
        self._gathering = False

    def _warn_of(self, server: OpcuaConnection, warning: str) -> None:
        self.notice(f"{server.describe()}: {warning}" if self._redundant else warning)

    def recall(self, folder: Path, uses: Mapping[str, Address], writable: bool = True) -> None:
        names = {label: cast(OpcuaAddress, address).name for label, address in uses.items()}
        changed = self._identities.recall(folder, names, writable and bool(uses))
        if self._access is not None and self._writer is not None:
            self._writer.forget()
            if changed:
                self._access.directory.forget()
                self._moved(self._access.session, self._access.structures)
            self._access.session.spawn(self._learn(self._access.directory))

    async def _learn(self, directory: Directory) -> None:
        """An output that is first written only after a download must be known from before it."""
        await directory.find_once(self._identities.used or ())
        await self._identities.save()

    def access(self) -> Access:
        if self._access is None or not self.connected:
            raise LinkError(self.problem)
        return self._access

    def current(self) -> Session:
        return self.access().session

    def reader(self, addresses: Sequence[Address]) -> Reader:
        own = cast(Sequence[OpcuaAddress], addresses)
        reader = OpcuaReader(own, self.settings, self.access, self._readers, self.notice)
        self._readers.add(reader)
        return reader

    async def write(
        self, values: Sequence[tuple[Address, float | str]], limits: Sequence[Limits] = ()
    ) -> list[str | None]:
        if self._writer is None or not self.connected:
            return [self.problem] * len(values)
        return await self._writer.write(cast(Sequence[tuple[OpcuaAddress, float | str]], values), limits)

    async def _target(self, address: Address) -> Target:
        if self._writer is None or not self.connected:
            raise LinkError(self.problem)
        target = await self._writer.target(cast(OpcuaAddress, address))
        if not target.writable:
            raise LinkError(f"{target.type.name}, but this log-in may not write it")
        return target

    def stands_for(self, address: Address) -> str:
        name = cast(OpcuaAddress, address).name
        meaning = self._identities.meanings.get(name) if isinstance(name, NodeName) else None
        return str(meaning) if meaning and (meaning.path or meaning.name) else ""

    async def counts_to(self, address: Address, highest: float) -> float:
        with suppress(LinkError):
            return min(highest, _SMALL.get((await self._target(address)).type, highest))
        return highest

    async def examine(self, address: Address, limits: Sequence[float] | None) -> str:
        target = await self._target(address)
        if target.type in TEXTS:
            raise LinkError(f"{target.type.name}, which takes no number")
        if target.type == ua.VariantType.Boolean and limits is not None and list(limits) != [0, 1]:
            raise LinkError(f"Boolean, but the value runs from {limits[0]:g} to {limits[-1]:g}")
        for limit in limits or ():
            target.encode(limit, limits)
        return f"{target.type.name}, writable"

    async def examine_text(self, address: Address) -> str:
        target = await self._target(address)
        target.encode("", None)
        size = f" of up to {target.longest} bytes" if target.longest else ""
        return f"{target.type.name}{size}, writable"

    async def _hold_session(self) -> None:
        """Each endpoint reconnects by itself, so this ends only when it is cancelled."""
        self._gathering = self._redundant
        try:
            async with asyncio.TaskGroup() as tasks:
                for endpoint in self._endpoints:
                    tasks.create_task(endpoint.maintain())
                await asyncio.sleep(FIRST_CHOICE)
                self._gathering = False
                self._choose()
        finally:
            self._active = self._access = self._writer = None

    def _choose(self) -> None:
        """Called whenever something has been learned about a server."""
        all_tried = all(each.tried for each in self._endpoints)
        first = self._endpoints[0]
        if all_tried or (first.session is not None and first.level == BEST):
            self._gathering = False
        if self._gathering:
            return
        fit = [each for each in self._endpoints if each.session and not each.session.channel.ended.done()]
        # The first of the list among those that are equally good.
        best = max(
            (each for each in fit if each is not self._active), key=lambda each: each.level, default=None
        )
        if self._active is None or self._access is None:
            if best is not None:
                self._take(best)
            elif all_tried:
                self._down(tell=not self.attempted.is_set())
        elif reason := self._reason_to_leave(self._active, self._access.session, best):
            if best is not None:
                old, new = self._active.settings.describe(), best.settings.describe()
                self.notice(f"changing from {old} to {new}: {reason}", once=False)
            self._leave(self._active, self._access.session, reason)
            if best is None:
                self._down(tell=True)
            else:
                self._take(best)

    def _reason_to_leave(self, active: Endpoint, session: Session, other: Endpoint | None) -> str:
        if active.session is not session and active.problem:
            return active.problem
        if session.channel.ended.done():
            return session.channel.ended.result()
        if other is None:
            return ""
        if other.proved_at - session.channel.heard > SILENCE:
            return f"it has not answered for {SILENCE:g} s"
        if active.level < HEALTHY and other.level >= min(HEALTHY, active.level + _MARGIN):
            return f"it is degraded, with a ServiceLevel of {active.level} against {other.level}"
        return ""

    def _leave(self, endpoint: Endpoint, session: Session, reason: str) -> None:
        self._active = self._access = self._writer = None
        endpoint.problem = reason
        # What is under way there must not be believed, nor a write arrive after those to its successor.
        session.channel.end(reason)

    def _take(self, endpoint: Endpoint) -> None:
        session = endpoint.session
        assert session is not None
        structures, identities = Structures(session), self._identities
        if any(uri.endswith(_SIMULATOR) for uri in session.namespaces[1:2]):
            # Its variables are made up from the file, and say nothing about those of the real server.
            identities = Identities(self.name, self.settings.peer(), self.notice)
        directory = Directory(session, identities, self.notice, partial(self._moved, session, structures))
        self._active, self._access = endpoint, Access(session, directory, structures, Publisher(session))
        self._writer = Writer(self._access, self._identities, self._readers, self.notice)
        session.spawn(self._learn(directory))
        self.server = endpoint.settings.describe() if self._redundant else ""
        self._up()

    def _moved(self, session: Session, structures: Structures) -> None:
        structures.forget()
        if self._access is not None and self._access.session is session:
            # A download may have reset the outputs, as a restart does.
            self._up()

    def _down(self, tell: bool) -> None:
        self.connected = False
        if self._redundant:
            self.problem = "; ".join(
                f"{each.settings.describe()}: {each.problem}" for each in self._endpoints
            )
        else:
            self.problem = self._endpoints[0].problem
        if tell:
            self._tell()
