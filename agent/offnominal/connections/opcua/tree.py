"""Finds the way through a server's tree: down from names to nodes, and up from nodes to names."""

from collections.abc import Collection, Sequence

from asyncua import ua
from asyncua.ua.ua_binary import nodeid_to_binary, struct_to_binary

from offnominal.connections.opcua.names import BrowsePath, Step
from offnominal.connections.opcua.session import Session
from offnominal.connections.opcua.wire import (
    BROWSE,
    BROWSE_NEXT,
    ServiceError,
    array,
    status_name,
    string,
)

OBJECTS = ua.NodeId(ua.ObjectIds.ObjectsFolder)
HIERARCHY = ua.ObjectIds.HierarchicalReferences
DOWN, UP = ua.BrowseDirection.Forward, ua.BrowseDirection.Inverse
_WHOLE_VIEW = bytes(18)  # No view, and no limit on the number of references.
_DEEPEST = 40
_OWNERS = (ua.NodeId(ua.ObjectIds.HasComponent), ua.NodeId(ua.ObjectIds.HasProperty))
_FORWARD_WITH_SUBTYPES = b"\x00\x01"

References = list[ua.ReferenceDescription]


class Absent(ServiceError):
    """The server says that there is no such variable."""


def target(reference: ua.ReferenceDescription) -> ua.NodeId:
    return ua.NodeId(reference.NodeId.Identifier, reference.NodeId.NamespaceIndex)


def step_of(session: Session, name: ua.QualifiedName) -> Step:
    return Step(session.lasting(name.NamespaceIndex), name.Name or "")


async def browse(
    session: Session, nodes: Sequence[ua.NodeId], reference: int, direction: ua.BrowseDirection
) -> list[References | ServiceError]:
    """For each node, its references to nodes on this same server."""
    wishes = [
        struct_to_binary(
            ua.BrowseDescription(node, direction, ua.NodeId(reference), True, 0, ua.BrowseResultMask.All)
        )
        for node in nodes
    ]
    found: list[References | ServiceError] = []
    for part in session.portions(BROWSE, wishes):
        try:
            results = await session.batch(BROWSE, _WHOLE_VIEW, wishes[part], ua.BrowseResult)
        except ServiceError as error:
            found += [error for _ in wishes[part]]
            continue
        answers = [await _continued(session, result) for result in results]
        for k, wish in enumerate(wishes[part]):
            # Servers have very few continuation points. They are free again by this time.
            if isinstance(answers[k], ServiceError) and "ContinuationPoint" in str(answers[k]):
                (result,) = await session.batch(BROWSE, _WHOLE_VIEW, [wish], ua.BrowseResult)
                answers[k] = await _continued(session, result)
        found += answers
    return found


async def browse_one(
    session: Session, node: ua.NodeId, reference: int, direction: ua.BrowseDirection
) -> References:
    """No references, where the server will not say."""
    (found,) = await browse(session, [node], reference, direction)
    return [] if isinstance(found, ServiceError) else found


async def _continued(session: Session, result: ua.BrowseResult) -> References | ServiceError:
    references: References = []
    while not result.StatusCode.is_bad():
        references += result.References or ()
        if not result.ContinuationPoint:
            return [each for each in references if not getattr(each.NodeId, "ServerIndex", 0)]
        keep_going = b"\0"
        reply = await session.channel.call(
            BROWSE_NEXT, keep_going + array([string(result.ContinuationPoint)])
        )
        (result,) = session.channel.unpack(ua.BrowseResult, reply, 1)
    return ServiceError(status_name(result.StatusCode.value))


def translation(session: Session, route: BrowsePath) -> bytes:
    """The encoded question where a path leads. Each of its steps has its namespace."""
    hierarchy = nodeid_to_binary(ua.NodeId(HIERARCHY)) + _FORWARD_WITH_SUBTYPES
    steps = [
        hierarchy + session.index_of(step.namespace or 0).to_bytes(2, "little") + string(step.name.encode())
        for step in route.steps
    ]
    return bytes(nodeid_to_binary(OBJECTS)) + array(steps)


def targets(result: ua.BrowsePathResult) -> list[ua.NodeId]:
    if result.StatusCode.is_bad():
        return []
    ids = [each.TargetId for each in result.Targets or () if not getattr(each.TargetId, "ServerIndex", 0)]
    return list(dict.fromkeys(ua.NodeId(each.Identifier, each.NamespaceIndex) for each in ids))


async def descend(
    session: Session, paths: Collection[BrowsePath]
) -> dict[BrowsePath, tuple[ua.NodeId, BrowsePath] | ServiceError]:
    """The node at the end of each path, and the path with the namespace of each of its steps."""
    found: dict[BrowsePath, tuple[ua.NodeId, BrowsePath] | ServiceError] = {}
    walking: dict[BrowsePath, tuple[ua.NodeId, tuple[Step, ...]]] = dict.fromkeys(paths, (OBJECTS, ()))
    while walking:
        folders = list(dict.fromkeys(node for node, _ in walking.values()))
        listings = dict(
            zip(folders, map(_by_name, await browse(session, folders, HIERARCHY, DOWN)), strict=True)
        )
        for path, (folder, behind) in list(walking.items()):
            del walking[path]
            try:
                node, step = _child(session, listings[folder], behind, path.steps[len(behind)])
            except ServiceError as error:
                found[path] = error
                continue
            if len(behind) + 1 == len(path.steps):
                found[path] = node, BrowsePath((*behind, step))
            else:
                walking[path] = node, (*behind, step)
    return found


def _by_name(children: References | ServiceError) -> dict[str, References] | ServiceError:
    if isinstance(children, ServiceError):
        return children
    named: dict[str, References] = {}
    for child in children:
        named.setdefault(child.BrowseName.Name, []).append(child)
    return named


def _child(
    session: Session, listing: dict[str, References] | ServiceError, behind: tuple[Step, ...], wanted: Step
) -> tuple[ua.NodeId, Step]:
    folder = BrowsePath(behind).plain() if behind else "the Objects folder"
    if isinstance(listing, ServiceError):
        raise ServiceError(f"{folder} cannot be browsed: {listing}")
    matches = {target(child): step_of(session, child.BrowseName) for child in listing.get(wanted.name, ())}
    if wanted.namespace is not None:
        index = session.index_of(wanted.namespace)
        matches = {node: step for node, step in matches.items() if step.namespace == session.lasting(index)}
    if not matches:
        raise Absent(f"{folder} holds nothing named {wanted}")
    if len(matches) > 1:
        raise ServiceError(
            f"{folder} holds {len(matches)} nodes named {wanted}. `offnominal browse` prints a tag for each"
        )
    return matches.popitem()


async def climb(session: Session, names: dict[ua.NodeId, Step]) -> dict[ua.NodeId, BrowsePath]:
    """A path to each of these nodes that can be reached from the Objects folder."""
    steps = dict(names)
    parents: dict[ua.NodeId, list[ua.NodeId]] = {OBJECTS: []}
    level = list(names)
    for _ in range(_DEEPEST):
        for node, above in zip(level, await browse(session, level, HIERARCHY, UP), strict=True):
            references = [] if isinstance(above, ServiceError) else above
            # What a variable is part of says more about it than a folder that lists it.
            references.sort(key=lambda each: each.ReferenceTypeId not in _OWNERS)
            parents[node] = [target(each) for each in references]
            steps.update({target(each): step_of(session, each.BrowseName) for each in references})
        level = [node for node in steps if node not in parents]

    def way_up(node: ua.NodeId, seen: set[ua.NodeId]) -> tuple[Step, ...] | None:
        if node == OBJECTS:
            return ()
        seen.add(node)
        for parent in parents.get(node, ()):
            if parent not in seen and (above := way_up(parent, seen)) is not None:
                return (*above, steps[node])
        return None

    ways = {node: way_up(node, set()) for node in names}
    return {node: BrowsePath(way) for node, way in ways.items() if way and all(step.name for step in way)}
