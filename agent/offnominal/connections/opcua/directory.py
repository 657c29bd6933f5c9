"""Which node each address stands for, in one session.

A download to a PLC may hand a node id to another variable. So an id is tied to the path that it was first
found at, a path is looked up in each session, and a witness proves of each node that it still is the same.
"""

import asyncio
from collections.abc import Callable, Collection, Iterable
from typing import NamedTuple

from asyncua import ua

from offnominal.connections.opcua import tree
from offnominal.connections.opcua.identities import Identities, Meaning
from offnominal.connections.opcua.login import Warn
from offnominal.connections.opcua.names import BrowsePath, Name, NodeName, Step, spells
from offnominal.connections.opcua.session import Session
from offnominal.connections.opcua.tree import Absent
from offnominal.connections.opcua.wire import (
    READ,
    TRANSLATE,
    UNKNOWN_NODE,
    ServiceError,
    good,
    printable,
    read_item,
    status_name,
    status_of,
)
from offnominal.connections.opcua.witness import Witness, name_witness

_NAME = ua.AttributeIds.BrowseName
_NOWHERE = (ua.StatusCodes.BadNoMatch, *UNKNOWN_NODE)
_MOVES_TOLD = 3


class Binding(NamedTuple):
    node: ua.NodeId
    witness: Witness | None = None
    path: BrowsePath | None = None


Finding = Binding | ServiceError


def _is_opaque(node: ua.NodeId, name: object) -> bool:
    """Whether the id says nothing about which variable it is. Those of namespace 0 are fixed for ever."""
    if not isinstance(name, ua.QualifiedName) or not name.Name or node.NamespaceIndex == 0:
        return False
    return not spells(node.Identifier, name.Name)


class Directory:
    def __init__(
        self, session: Session, identities: Identities, warn: Warn, moved: Callable[[], None]
    ) -> None:
        self.session, self._identities, self._warn, self._moved = session, identities, warn, moved
        self.edition = 0
        """Goes up whenever all that was found has to be found again."""
        self._bindings: dict[Name, Binding] = {}
        self._spellings: dict[ua.NodeId, set[Name]] = {}
        self._sought: set[Name] = set()
        self._searching = asyncio.Lock()

    def forget(self) -> None:
        self.edition += 1
        self._bindings, self._spellings, self._sought = {}, {}, set()

    def contradicted(self, edition: int) -> None:
        """A witness of that edition has given another answer."""
        if edition == self.edition:
            self.forget()
            self._warn("the server's nodes have changed, and are looked up again by their names")
            self._moved()

    def spellings(self, node: ua.NodeId) -> set[Name]:
        """Those of the names found so far that stand for this node."""
        return self._spellings.get(node, set())

    async def find_once(self, names: Collection[Name]) -> None:
        """Look for those that have not been looked for yet."""
        if not self._sought.issuperset(names):
            await self.find([name for name in names if name not in self._sought])

    async def find(self, names: Collection[Name]) -> dict[Name, Finding]:
        """Only what was found is kept, so a variable that is missing is looked for in each call."""
        if all(name in self._bindings for name in names):
            return {name: self._bindings[name] for name in names}
        async with self._searching:
            # If all is forgotten meanwhile, what is found goes with it.
            bindings, spellings, sought = self._bindings, self._spellings, self._sought
            wanted = [name for name in dict.fromkeys(names) if name not in bindings]
            found: dict[Name, Finding]
            try:
                found = await self._search(wanted)
            except ServiceError as error:
                found = dict.fromkeys(wanted, error)
            await self._identities.save()
            sought.update(wanted)
            for name, finding in found.items():
                if isinstance(finding, Binding):
                    bindings[name] = finding
                    spellings.setdefault(finding.node, set()).add(name)
            return {name: bindings.get(name) or found[name] for name in names}

    async def _search(self, names: list[Name]) -> dict[Name, Finding]:
        memory = self._identities
        ids = [name for name in names if isinstance(name, NodeName)]
        settled = memory.meanings.keys() - memory.doubts.keys()
        known = {name: memory.meanings[name] for name in ids if name in settled}
        found: dict[Name, Finding] = {}
        found.update((await self._follow(known)).items())
        found.update((await self._walk([name for name in names if isinstance(name, BrowsePath)])).items())
        for name, present in (await self._look_at(name for name in ids if name not in known)).items():
            found[name] = present if isinstance(present, ServiceError) else self._adopt(name, *present)
        return found

    async def _walk(self, paths: list[BrowsePath]) -> dict[BrowsePath, Finding]:
        ends = await tree.descend(self.session, paths)
        reached = dict(end for end in ends.values() if not isinstance(end, ServiceError))
        proofs = await self._proofs(reached)
        found: dict[BrowsePath, Finding] = {}
        for path, end in ends.items():
            if isinstance(end, ServiceError):
                found[path] = end
            else:
                node, route = end
                # Where the server cannot translate paths, its name is all that a node can show.
                found[path] = Binding(
                    node, proofs.get(node) or name_witness(self.session, node, route.steps[-1]), route
                )
        return found

    async def _proofs(self, routes: dict[ua.NodeId, BrowsePath]) -> dict[ua.NodeId, Witness]:
        """For those nodes that the server agrees their paths lead to."""
        items = [tree.translation(self.session, route) for route in routes.values()]
        try:
            results = await self.session.batch(TRANSLATE, b"", items, ua.BrowsePathResult)
        except ServiceError as error:
            if str(error) not in ("BadServiceUnsupported", "BadNotSupported", "BadNotImplemented"):
                raise
            return {}
        return {
            node: Witness(TRANSLATE, item, node)
            for node, item, result in zip(routes, items, results, strict=True)
            if node in tree.targets(result)
        }

    async def _look_at(
        self, ids: Iterable[NodeName]
    ) -> dict[NodeName, tuple[Binding, Meaning] | ServiceError]:
        """What has each of these ids at present."""
        session = self.session
        found: dict[NodeName, tuple[Binding, Meaning] | ServiceError] = {}
        nodes: dict[NodeName, ua.NodeId] = {}
        for name in ids:
            try:
                nodes[name] = session.resolve(name)
            except ServiceError as error:
                found[name] = Absent(str(error))
        labels = await session.read([read_item(node, _NAME) for node in nodes.values()])
        opaque: dict[ua.NodeId, Step] = {}
        for (name, node), label in zip(nodes.items(), labels, strict=True):
            if status_of(label) in UNKNOWN_NODE:
                found[name] = Absent(status_name(status_of(label)))
            elif _is_opaque(node, good(label)):
                opaque[node] = tree.step_of(session, good(label))
        routes = await tree.climb(session, opaque)
        proofs = await self._proofs(routes)
        for name, node in nodes.items():
            namespace = session.lasting(node.NamespaceIndex)
            if node in proofs:
                found[name] = Binding(node, proofs[node], routes[node]), Meaning(namespace, routes[node])
            elif node in opaque:
                found[name] = (
                    Binding(node, name_witness(self.session, node, opaque[node])),
                    Meaning(namespace, None, opaque[node].name),
                )
            elif name not in found:
                found[name] = Binding(node), Meaning(namespace)
        return found

    def _adopt(self, name: NodeName, binding: Binding, present: Meaning) -> Finding:
        memory = self._identities
        if name in memory.doubts and present not in memory.doubts[name]:
            return ServiceError(
                f"{name} has stood for {printable(memory.meanings[name])} and belongs to "
                f"{printable(present)} today, so either may be meant. {self._advice(present)}"
            )
        if binding.witness is not None and name not in memory.meanings:
            if memory.damage:
                return ServiceError(memory.damage)
            if memory.used is not None and name not in memory.used:
                return Absent(f"it is not known which variable {name} stood for")
        if binding.witness is None and not isinstance(name.identifier, str):
            if binding.node.NamespaceIndex:
                self._warn(
                    "the server does not give the names of some nodes, so their renumbering would go unseen"
                )
        elif present != Meaning(name.namespace) or name in memory.meanings:
            memory.learn(name, present)
        return binding

    def _advice(self, present: Meaning) -> str:
        forget = self._identities.how_to_forget()
        if present.path is None:
            return f"To use {printable(present)}, {forget}"
        return f"To use {printable(present)}, give that as path: instead of node:, or {forget}"

    async def _follow(self, known: dict[NodeName, Meaning]) -> dict[NodeName, Finding]:
        """Find the variables that these ids have stood for, whatever their ids are today."""
        session = self.session
        found: dict[NodeName, Finding] = {}
        routes: dict[NodeName, bytes] = {}
        named: dict[NodeName, ua.NodeId] = {}
        for name, meaning in known.items():
            try:
                if meaning.path is not None:
                    routes[name] = tree.translation(session, meaning.path)
                elif meaning.name is not None:
                    named[name] = session.resolve(NodeName(meaning.namespace, name.identifier))
                else:
                    found[name] = Binding(session.resolve(NodeName(meaning.namespace, name.identifier)))
            except ServiceError:
                continue
        labels = await session.read([read_item(node, _NAME) for node in named.values()])
        for (name, node), label in zip(named.items(), labels, strict=True):
            if getattr(good(label), "Name", None) == known[name].name:
                found[name] = Binding(node, Witness(READ, read_item(node, _NAME), good(label)))
            elif good(label) is None and status_of(label) not in UNKNOWN_NODE:
                found[name] = ServiceError(status_name(status_of(label)))
        results = await session.batch(TRANSLATE, b"", list(routes.values()), ua.BrowsePathResult)
        for (name, item), result in zip(routes.items(), results, strict=True):
            if (finding := self._arrival(name, known[name], item, result)) is not None:
                found[name] = finding
        self._tell_moves(found)
        for name, present in (await self._look_at(known.keys() - found.keys())).items():
            problem = f"{name} stood for {printable(known[name])}, which the server does not have any more"
            if not isinstance(present, ServiceError):
                _, newcomer = present
                problem += f". The id belongs to {printable(newcomer)} today. {self._advice(newcomer)}"
            found[name] = Absent(problem)
        return found

    def _arrival(
        self, name: NodeName, meaning: Meaning, item: bytes, result: ua.BrowsePathResult
    ) -> Finding | None:
        """None if the path leads nowhere."""
        nodes = tree.targets(result)
        if len(nodes) > 1:
            nodes = [
                node for node in nodes if self.session.name_of(node) == (meaning.namespace, name.identifier)
            ]
            if not nodes:
                return ServiceError(
                    f"{name} stood for {printable(meaning)}, and several variables have that path"
                )
        if nodes:
            return Binding(nodes[0], Witness(TRANSLATE, item, nodes[0]), meaning.path)
        if result.StatusCode.is_bad() and result.StatusCode.value not in _NOWHERE:
            return ServiceError(
                f"{printable(meaning)} cannot be looked up: {status_name(result.StatusCode.value)}"
            )
        return None

    def _tell_moves(self, found: dict[NodeName, Finding]) -> None:
        moves = [
            f"{name} stood for {printable(each.path.plain())}, which is {self.session.name_of(each.node)}"
            for name, each in found.items()
            if isinstance(each, Binding) and each.path and each.node.Identifier != name.identifier
        ]
        if len(moves) > _MOVES_TOLD:
            moves[_MOVES_TOLD:] = [f"{len(moves) - _MOVES_TOLD:,} more have moved"]
        if moves:
            self._warn(
                f"nodes have been renumbered: {'; '.join(moves)}. The agent follows their names. To bring "
                "the file up to date, take the paths that `offnominal browse` prints"
            )
