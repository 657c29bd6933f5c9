"""Questions whose answers show that nodes still are what they were."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from asyncua import ua

from offnominal.connections.base import LinkError
from offnominal.connections.opcua.names import Step
from offnominal.connections.opcua.session import Session
from offnominal.connections.opcua.tree import targets
from offnominal.connections.opcua.wire import READ, TRANSLATE, array, good, read_head, read_item

_HEADS = {READ: read_head(), TRANSLATE: b""}


class Witness(NamedTuple):
    """Either a path and the node that it must lead to, or an attribute and the value that it must have."""

    service: int
    item: bytes
    expected: object


def name_witness(session: Session, node: ua.NodeId, step: Step) -> Witness:
    name = ua.QualifiedName(step.name, session.index_of(step.namespace or 0))
    return Witness(READ, read_item(node, ua.AttributeIds.BrowseName), name)


@dataclass
class _Question:
    service: int
    positions: list[int]
    parameters: bytes
    approved: bytes = b""
    """The last answer that was found right. One with the same bytes need not be decoded."""


class Inquiry:
    def __init__(self, session: Session, witnesses: Sequence[Witness], most: int) -> None:
        self._session, self._witnesses, self._most = session, witnesses, most
        self._plan()

    def _plan(self) -> None:
        self._questions = []
        for service, head in _HEADS.items():
            positions = [k for k, witness in enumerate(self._witnesses) if witness.service == service]
            items = [self._witnesses[k].item for k in positions]
            for part in self._session.portions(service, items, self._most):
                self._questions.append(_Question(service, positions[part], head + array(items[part])))

    async def dissenters(self) -> list[int]:
        """The positions of the witnesses whose answers have changed."""
        found: list[int] = []
        for question in self._questions:
            try:
                found += await self._ask(question)
            except LinkError as error:
                if not self._session.shrink(question.service, len(question.positions), error):
                    raise
                self._plan()
                return await self.dissenters()
        return found

    async def _ask(self, question: _Question) -> list[int]:
        channel = self._session.channel
        reply = await channel.call(question.service, question.parameters)
        answer = reply.data[reply.at :]
        if answer == question.approved:
            return []
        expected = [self._witnesses[k].expected for k in question.positions]
        if question.service == TRANSLATE:
            paths = channel.unpack(ua.BrowsePathResult, reply, len(expected))
            agree = [node in targets(path) for node, path in zip(expected, paths, strict=True)]
        else:
            values = channel.unpack(ua.DataValue, reply, len(expected))
            agree = [good(value) == before for before, value in zip(expected, values, strict=True)]
        if all(agree):
            question.approved = answer
        return [k for k, agrees in zip(question.positions, agree, strict=True) if not agrees]
