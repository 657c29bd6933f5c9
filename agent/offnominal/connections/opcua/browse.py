"""Walks a server's tree for what could be tags."""

import datetime
from collections import Counter
from collections.abc import AsyncIterator, Iterator
from typing import NamedTuple

from asyncua import ua

from offnominal.connections.opcua import tree
from offnominal.connections.opcua.decoder import TEXTS, elements, text_of
from offnominal.connections.opcua.layout import Value
from offnominal.connections.opcua.names import BrowsePath, Member, Name, NodeName, Step, spells
from offnominal.connections.opcua.reader import Access
from offnominal.connections.opcua.structures import Undecodable, Unlearned
from offnominal.connections.opcua.target import CURRENT_WRITE, FORMATS, builtin_type
from offnominal.connections.opcua.wire import ServiceError, good, read_item, status_name, status_of

_IDS = ua.AttributeIds
_TYPES = ua.VariantType
_WORDS = (_TYPES.Byte, _TYPES.UInt16, _TYPES.UInt32, _TYPES.UInt64)
_HAS_PROPERTY = ua.NodeId(ua.ObjectIds.HasProperty)


class Offer(NamedTuple):
    names: tuple[str, ...]
    """What to call it, the most particular last."""
    keys: dict[str, object]
    remark: str


class LeftOut(NamedTuple):
    what: str
    why: str
    start: NodeName | None = None
    """Where to browse for more."""


class _Place(NamedTuple):
    node: ua.NodeId
    path: BrowsePath | None
    """None if no path leads to this node alone."""
    names: tuple[str, ...]
    is_variable: bool
    depth: int


class Browser:
    def __init__(self, access: Access, redundant: bool) -> None:
        self._session, self._structures = access.session, access.structures
        self._redundant = redundant
        self.has_words = False
        """Whether an unsigned integer was found, which may be a word of bits."""

    async def walk(self, start: Name | None, depth: int) -> AsyncIterator[Offer | LeftOut]:
        """Depth first and each node once."""
        stack = [await self._root(start)]
        # The Server object holds hundreds of diagnostics and no process value.
        seen = {stack[0].node, ua.NodeId(ua.ObjectIds.Server)}
        while stack:
            place = stack.pop()
            title = "/".join(place.names) or str(start or "Objects")
            (children,) = await tree.browse(self._session, [place.node], tree.HIERARCHY, tree.DOWN)
            if isinstance(children, ServiceError):
                yield LeftOut(title, f"cannot be browsed: {children}")
                children = []
            if place.is_variable:
                try:
                    for found in await self._offers(place, children):
                        yield found
                except ServiceError as error:
                    yield LeftOut(title, f"is left out: {error}")
            below = list(self._below(place, children, seen))
            if below and place.depth >= depth:
                yield LeftOut(title, f"has {len(below)} more below it", self._id(place.node))
            else:
                stack += reversed(below)

    async def _root(self, start: Name | None) -> _Place:
        if start is None or start == NodeName(0, ua.ObjectIds.ObjectsFolder):
            return _Place(tree.OBJECTS, BrowsePath(()), (), False, 0)
        if isinstance(start, NodeName):
            node = self._session.resolve(start)
        elif isinstance(end := (await tree.descend(self._session, [start]))[start], ServiceError):
            raise end
        else:
            node, _ = end
        kind, name = map(
            good,
            await self._session.read([read_item(node, _IDS.NodeClass), read_item(node, _IDS.BrowseName)]),
        )
        if kind is None or name is None:
            raise ServiceError(f"the server has no node {start}")
        path = start if isinstance(start, BrowsePath) else await self._path_to(node, name)
        is_variable = kind == ua.NodeClass.Variable
        return _Place(node, path, (name.Name or "",) if is_variable else (), is_variable, int(is_variable))

    async def _path_to(self, node: ua.NodeId, name: ua.QualifiedName) -> BrowsePath | None:
        """The plainest that leads there alone."""
        route = (await tree.climb(self._session, {node: tree.step_of(self._session, name)})).get(node)
        if route is None:
            return None
        ends = await tree.descend(self._session, [route.plain(), route])
        return next((path for path in (route.plain(), route) if ends[path] == (node, route)), None)

    def _below(self, place: _Place, children: tree.References, seen: set[ua.NodeId]) -> Iterator[_Place]:
        steps = {tree.target(child): tree.step_of(self._session, child.BrowseName) for child in children}
        alike, same = Counter(step.name for step in steps.values()), Counter(steps.values())
        for child in children:
            node = tree.target(child)
            standard = child.BrowseName.NamespaceIndex == 0 and child.ReferenceTypeId == _HAS_PROPERTY
            if (
                standard
                or node in seen
                or child.NodeClass not in (ua.NodeClass.Object, ua.NodeClass.Variable)
            ):
                continue
            seen.add(node)
            step, path = steps[node], None
            if place.path is not None and step.name and same[step] == 1:
                path = BrowsePath(
                    (*place.path.steps, step if alike[step.name] > 1 else Step(None, step.name))
                )
            is_variable = child.NodeClass == ua.NodeClass.Variable
            yield _Place(node, path, (*place.names, step.name), is_variable, place.depth + 1)

    def _id(self, node: ua.NodeId) -> NodeName:
        # Each of several redundant servers has its own name for namespace 1.
        if node.NamespaceIndex == 1 and not self._redundant and len(self._session.namespaces) > 1:
            return NodeName(self._session.namespaces[1], node.Identifier)
        return self._session.name_of(node)

    async def _offers(self, place: _Place, children: tree.References) -> list[Offer | LeftOut]:
        properties = {child.BrowseName.Name: tree.target(child) for child in children}
        wanted = [name for name in ("EngineeringUnits", "OptionSetValues") if name in properties]
        items = [read_item(place.node, each) for each in (_IDS.Value, _IDS.DataType, _IDS.UserAccessLevel)]
        value, data_type, access, *more = await self._session.read(
            items + [read_item(properties[n]) for n in wanted]
        )
        extras = dict(zip(wanted, map(good, more), strict=True))
        keys: dict[str, object] = {"path": str(place.path)}
        if place.path is None or spells(place.node.Identifier, place.names[-1]):
            keys = {"node": str(self._id(place.node))}
        variant = value.Value
        if good(value) is None:
            variant = ua.Variant(None, _TYPES.Null)
        writable = ", writable" if (good(access) or 0) & CURRENT_WRITE else ""
        unit = getattr(getattr(extras.get("EngineeringUnits"), "DisplayName", None), "Text", None)
        if variant.VariantType == _TYPES.Null:
            builtin = await builtin_type(self._session, good(data_type), value)
            state = status_name(status_of(value)) if status_of(value) >> 31 else "no value"
            return [self._leaf(place.names, keys, builtin, f"{builtin.name}{writable}", None, state, unit)]
        bits = [getattr(each, "Text", None) for each in extras.get("OptionSetValues") or ()]
        while True:
            try:
                found = list(self._parts(place.names, keys, (), variant, writable, unit))
            except Unlearned as error:
                await self._structures.learn(error.encoding, place.node)
                continue
            if isinstance(variant.Value, int):
                for bit, name in enumerate(bits):
                    if name:
                        found.append(
                            Offer(
                                (*place.names, name), keys | {"bit": bit}, f"bit: {variant.Value >> bit & 1}"
                            )
                        )
            return found

    def _parts(
        self,
        names: tuple[str, ...],
        keys: dict[str, object],
        members: tuple[Member, ...],
        value: Value,
        writable: str,
        unit: str | None,
    ) -> Iterator[Offer | LeftOut]:
        """Of an array, only the first element."""
        size = ""
        if (array := elements(value)) is not None:
            if not array:
                yield LeftOut("/".join(names), "is left out: an empty array")
                return
            value, size = array[0], f"[{len(array)}]"
            if members:
                members = (*members[:-1], Member(members[-1].name, 0))
            else:
                keys = keys | {"index": 0}
        if isinstance(value, ua.Variant) and value.VariantType == _TYPES.ExtensionObject:
            try:
                value = self._structures.opened(value.Value)
            except Undecodable as error:
                yield LeftOut("/".join(names), f"is left out: {error}")
                return
        if isinstance(value, dict):
            if size:
                yield LeftOut(
                    "/".join(names),
                    f"is an array of {len(array or ())} structures, of which this is the first",
                )
            for name, inner in value.items():
                yield from self._parts((*names, name), keys, (*members, Member(name)), inner, "", None)
        elif isinstance(value, ua.Variant):
            if members:
                keys = keys | {"member": ".".join(map(str, members))}
            text = text_of(value) if value.VariantType in TEXTS else None
            kind = f"{value.VariantType.name}{size}{writable}"
            yield self._leaf(names, keys, value.VariantType, kind, text, _shown(value), unit)

    def _leaf(
        self,
        names: tuple[str, ...],
        keys: dict[str, object],
        builtin: ua.VariantType,
        kind: str,
        text: str | None,
        shown: str,
        unit: str | None,
    ) -> Offer | LeftOut:
        if builtin in TEXTS:
            return Offer(names, keys | {"map": {text or "": 1}}, f"{kind}: add its other texts to map")
        if builtin in (_TYPES.Boolean, _TYPES.DateTime):
            keys = keys | {"kind": "state"}
        elif builtin.value not in FORMATS:
            return LeftOut("/".join(names), f"is left out: {kind.partition(',')[0]} ({shown})")
        self.has_words = self.has_words or builtin in _WORDS
        return Offer(names, keys | {"unit": unit} if unit else keys, f"{kind}: {shown}")


def _shown(value: ua.Variant) -> str:
    if isinstance(value.Value, float):
        return f"{value.Value:.7g}"
    if isinstance(value.Value, datetime.datetime):
        return f"{value.Value:%F %T} UTC, read as seconds since 1970"
    return str(value.Value) if value.VariantType.value in FORMATS else "not a number, a time or a text"
