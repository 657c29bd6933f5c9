"""Writes to the variables that are meant, and calls a write done only when the value has been stored."""

import asyncio
from collections.abc import Collection, Sequence
from dataclasses import dataclass

from asyncua import ua

from offnominal.connections.base import Gone, LinkError
from offnominal.connections.numbers import Limits
from offnominal.connections.opcua.address import OpcuaAddress
from offnominal.connections.opcua.channel import Unanswered
from offnominal.connections.opcua.directory import Binding
from offnominal.connections.opcua.identities import Identities
from offnominal.connections.opcua.login import Warn
from offnominal.connections.opcua.names import Name
from offnominal.connections.opcua.reader import MOVED, Access, OpcuaReader
from offnominal.connections.opcua.session import MOST_NODES
from offnominal.connections.opcua.target import Target, examine
from offnominal.connections.opcua.tree import Absent
from offnominal.connections.opcua.wire import UNKNOWN_NODE, WRITE, ServiceError, array, read_item, status_name
from offnominal.connections.opcua.witness import Inquiry
from offnominal.settings.units import format_duration

CONFIRMING = 1.0
"""Seconds for which a value that the server has only promised to store is looked for."""
BRIEF = 1.5
"""Seconds that an output of a slow device may hold up the others."""
_LONGEST = 6
"""Time-outs for which a write is left with a server that answers everything else."""
_UNSENT = "no answer in time"

Key = tuple[Name, int | None]


@dataclass(eq=False)
class _Errand:
    address: OpcuaAddress
    value: float | str
    limits: Limits
    problem: str | None = _UNSENT
    wanted: bool = True
    """False once the caller has stopped waiting, after which it is not sent."""

    @property
    def key(self) -> Key:
        return self.address.name, self.address.index


@dataclass(eq=False)
class _Ready:
    errand: _Errand
    binding: Binding
    target: Target
    item: bytes
    held: object


class Writer:
    def __init__(
        self, access: Access, identities: Identities, readers: Collection[OpcuaReader], warn: Warn
    ) -> None:
        self._session, self._directory = access.session, access.directory
        self._identities, self._readers, self._warn = identities, readers, warn
        self._clock = asyncio.get_running_loop().time
        self._targets: dict[Key, tuple[Binding, Target]] = {}
        self._busy: set[Key] = set()
        """Outputs with a write under way, which a later one must not overtake."""
        self._slow: set[Key] = set()
        self._unsettled: set[Key] = set()
        """Outputs with a write that the server may yet carry out."""

    def forget(self) -> None:
        self._targets = {}

    async def target(self, address: OpcuaAddress) -> Target:
        finding = (await self._directory.find([address.name]))[address.name]
        if isinstance(finding, ServiceError):
            raise finding
        return await self._target(address, finding)

    async def _target(self, address: OpcuaAddress, binding: Binding) -> Target:
        key = address.name, address.index
        known, target = self._targets.get(key, (None, None))
        if target is None or known is not binding:
            await self._check_spellings(address, binding.node)
            target = await examine(self._session, binding.node, address.index)
            self._targets[key] = binding, target
        return target

    async def _check_spellings(self, address: OpcuaAddress, node: ua.NodeId) -> None:
        """Only the server knows whether two ids or paths are one node, so the loader could not tell."""
        readers = [reader for reader in self._readers if not reader.closed]
        for reader in readers:
            await self._directory.find_once(reader.names)
        used = self._identities.used
        retired = used is not None and address.name not in used
        if retired:
            await self._directory.find_once(used or ())
        for other in self._directory.spellings(node) - {address.name}:
            in_use = used is None or other in used
            if any((other, address.index) in reader.polled for reader in readers):
                problem = f"the same node as the polled tag {other}"
            elif in_use and ((other, address.index) in self._targets or (retired and address.index is None)):
                problem = f"the same node as the output {other}"
            else:
                continue
            raise Absent(problem) if retired else ServiceError(problem)

    async def write(
        self, values: Sequence[tuple[OpcuaAddress, float | str]], limits: Sequence[Limits]
    ) -> list[str | None]:
        errands = [
            _Errand(address, value, limits[k] if limits else None)
            for k, (address, value) in enumerate(values)
        ]
        usual, slow = [], []
        for errand in errands:
            if errand.key in self._busy:
                errand.problem = "the server has not answered the last write yet"
            elif errand.key in self._slow:
                slow.append(errand)
            else:
                usual.append(errand)
        channel, began = self._session.channel, self._clock()
        self._busy.update(errand.key for errand in (*usual, *slow))
        apart = [self._session.spawn(self._carry_out([errand])) for errand in slow]
        try:
            if usual:
                await asyncio.wait(
                    [self._session.spawn(self._carry_out(usual))], timeout=channel.timeout + CONFIRMING
                )
            if apart:
                await asyncio.wait(apart, timeout=max(0.0, began + BRIEF - self._clock()))
        finally:
            for errand in errands:
                errand.wanted = False
        unanswered = channel.ended.result() if channel.ended.done() else _UNSENT
        return [unanswered if errand.problem is _UNSENT else errand.problem for errand in errands]

    async def _carry_out(self, errands: list[_Errand]) -> None:
        began = self._clock()
        try:
            await self._verified(await self._prepare(errands))
        except LinkError as error:
            for errand in errands:
                if errand.problem is _UNSENT:
                    errand.problem = str(error)
        finally:
            for errand in errands:
                self._busy.discard(errand.key)
                if errand.problem is None:
                    self._slow.discard(errand.key)
                    continue
                # A download to the PLC may have changed the node's type.
                self._targets.pop(errand.key, None)
                if self._clock() - began >= CONFIRMING:
                    self._slow.add(errand.key)

    async def _prepare(self, errands: list[_Errand]) -> list[_Ready]:
        findings = await self._directory.find([errand.address.name for errand in errands])
        ready = []
        for errand in errands:
            finding = findings[errand.address.name]
            try:
                if isinstance(finding, ServiceError):
                    raise finding.with_traceback(None)
                target = await self._target(errand.address, finding)
                ready.append(_Ready(errand, finding, target, *target.encode(errand.value, errand.limits)))
            except Absent as error:
                errand.problem = Gone(error)
            except ServiceError as error:
                errand.problem = str(error)
        return ready

    async def _verified(self, ready: list[_Ready]) -> None:
        """No write can be made to depend on a name, so that is checked just before it, and again after."""
        edition = self._directory.edition
        witnessed = [each for each in ready if each.binding.witness is not None]
        inquiry = Inquiry(
            self._session, [each.binding.witness for each in witnessed if each.binding.witness], MOST_NODES
        )
        if await inquiry.dissenters():
            self._directory.contradicted(edition)
            raise ServiceError(MOVED)
        stored = await self._send([each for each in ready if each.errand.wanted])
        if dissenters := await inquiry.dissenters():
            names = ", ".join(witnessed[position].errand.address.describe() for position in dissenters[:5])
            self._warn(
                f"the server's nodes changed during a write, which may have reached another variable: {names}"
            )
            self._directory.contradicted(edition)
            raise ServiceError(MOVED)
        for each in stored:
            each.errand.problem = None

    async def _send(self, ready: list[_Ready]) -> list[_Ready]:
        """Gives those that were stored."""
        session, channel = self._session, self._session.channel
        stored, promised = [], {}
        while ready:
            part = ready[next(session.portions(WRITE, [each.item for each in ready]))]
            try:
                request = channel.send(WRITE, array([each.item for each in part]), _LONGEST * channel.timeout)
                reply = await request.reply
            except Unanswered:
                # It may yet be carried out, and only the end of the session withdraws it.
                raise channel.end(
                    f"no answer to a write within {format_duration(_LONGEST * channel.timeout)}"
                ) from None
            except LinkError as error:
                if session.shrink(WRITE, len(part), error):
                    continue
                raise
            ready = [each for each in ready[len(part) :] if each.errand.wanted]
            for each, result in zip(part, channel.unpack(ua.StatusCode, reply, len(part)), strict=True):
                code = (result.value or reply.status) & 0xFFFF0000
                if code == ua.StatusCodes.Good:
                    stored.append(each)
                elif code in UNKNOWN_NODE:
                    each.errand.problem = Gone(status_name(code))
                elif result.is_bad():
                    each.errand.problem = status_name(code)
                else:
                    promised[each] = status_name(code)
        self._unsettled.difference_update(each.errand.key for each in stored)
        return stored + await self._confirm(promised)

    async def _confirm(self, promised: dict[_Ready, str]) -> list[_Ready]:
        """Short of plain Good, a value may be stored later, changed or never. Only reading it back tells."""
        end, pause = self._clock() + CONFIRMING, 0.02
        waiting, confirmed = list(promised), []
        while waiting:
            last = self._clock() >= end
            values = await self._session.read(
                [read_item(each.target.node, index=each.target.element) for each in waiting]
            )
            for each, value in list(zip(waiting, values, strict=True)):
                # What is there may be about to give way to an earlier write, so it has to stay for a while.
                if each.target.holds(value, each.held) and (last or each.errand.key not in self._unsettled):
                    self._unsettled.discard(each.errand.key)
                    waiting.remove(each)
                    confirmed.append(each)
                elif last:
                    self._unsettled.add(each.errand.key)
                    waiting.remove(each)
                    each.errand.problem = f"{promised[each]}, and the variable does not hold the value"
            if waiting:
                await asyncio.sleep(min(pause, end - self._clock()))
                pause *= 2
        return confirmed
