"""Walks a server's tree for the variables that could be tags."""

from collections.abc import AsyncIterator
from typing import NamedTuple

from asyncua import ua

from offnominal.connections.opcua.address import NodeName
from offnominal.connections.opcua.channel import status_name
from offnominal.connections.opcua.session import ServiceError, Session, good, read_item
from offnominal.connections.opcua.writer import builtin_type

OBJECTS = NodeName(0, ua.ObjectIds.ObjectsFolder)


class Variable(NamedTuple):
    path: tuple[str, ...]
    node: NodeName
    type: str
    value: object
    """A number, a list of them, or the name of a bad status."""
    writable: bool
    unit: str | None


async def variables(session: Session, start: NodeName, depth: int) -> AsyncIterator[Variable | str]:
    """Depth first and each node once. Text says why a part of the tree is left out."""
    root = session.resolve(start)
    (kind,) = await session.read([read_item(root, ua.AttributeIds.NodeClass)])
    if good(kind) is None:
        raise ServiceError(f"the server has no node {start}")
    # The Server object holds hundreds of diagnostics and no process value.
    seen = {root, ua.NodeId(ua.ObjectIds.Server)}
    own = (str(start.identifier),) if good(kind) == ua.NodeClass.Variable else ()
    stack: list[tuple[ua.NodeId, tuple[str, ...], bool]] = [(root, own, bool(own))]
    while stack:
        node, path, is_variable = stack.pop()
        try:
            children = await session.browse(
                node, ua.ObjectIds.HierarchicalReferences, ua.BrowseDirection.Forward
            )
        except ServiceError as error:
            yield f"{'/'.join(path) or start} cannot be browsed: {error}"
            children = []
        if is_variable and (found := await _describe(session, node, path, children)):
            yield found
        below = []
        for child in children:
            target = ua.NodeId(child.NodeId.Identifier, child.NodeId.NamespaceIndex)
            standard = child.BrowseName.NamespaceIndex == 0 and child.ReferenceTypeId == ua.NodeId(
                ua.ObjectIds.HasProperty
            )
            wanted = child.NodeClass in (ua.NodeClass.Object, ua.NodeClass.Variable)
            if wanted and not standard and target not in seen and not getattr(child.NodeId, "ServerIndex", 0):
                seen.add(target)
                below.append(
                    (target, (*path, child.BrowseName.Name or ""), child.NodeClass == ua.NodeClass.Variable)
                )
        if below and len(path) >= depth:
            yield f'{"/".join(path) or start} has {len(below)} more below it: --node "{_name(session, node)}"'
        else:
            stack += reversed(below)


def _name(session: Session, node: ua.NodeId) -> NodeName:
    index = node.NamespaceIndex
    return NodeName(
        session.namespaces[index] if 0 < index < len(session.namespaces) else index, node.Identifier
    )


async def _describe(
    session: Session, node: ua.NodeId, path: tuple[str, ...], children: list[ua.ReferenceDescription]
) -> Variable | None:
    ids = ua.AttributeIds
    items = [read_item(node, attribute) for attribute in (ids.Value, ids.DataType, ids.UserAccessLevel)]
    items += [
        read_item(ua.NodeId(child.NodeId.Identifier, child.NodeId.NamespaceIndex))
        for child in children
        if child.BrowseName.Name == "EngineeringUnits"
    ]
    value, data_type, access, *units = await session.read(items)
    if (builtin := await builtin_type(session, good(data_type), value)) is None:
        return None
    bad = value.StatusCode is not None and value.StatusCode.is_bad()
    unit = getattr(getattr(good(units[0]), "DisplayName", None), "Text", None) if units else None
    shown = status_name(value.StatusCode.value) if bad else good(value)
    return Variable(path, _name(session, node), builtin.name, shown, bool((good(access) or 0) & 2), unit)
