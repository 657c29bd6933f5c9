"""Where a value lives on an OPC UA server."""

import base64
import re
from collections.abc import Iterator
from functools import cached_property
from typing import Annotated, NamedTuple
from urllib.parse import unquote
from uuid import UUID

from pydantic import Field

from offnominal.connections.base import Address, Connection
from offnominal.settings import Mistake, Text
from offnominal.settings.base import show

_NODE = re.compile(r"(?:ns=([0-9]{1,5});|nsu=(.+?);)?([isgb])=(.+)", re.DOTALL)


class NodeName(NamedTuple):
    """A node id whose namespace is an index, or a URI that each session has to look up."""

    namespace: int | str
    identifier: int | str | UUID | bytes

    @classmethod
    def parse(cls, text: str) -> "NodeName":
        try:
            if not (match := _NODE.fullmatch(text)) or int(match[1] or 0) > 0xFFFF:
                raise ValueError
            namespace, kind, name = match[2] or int(match[1] or 0), match[3], match[4]
            if isinstance(namespace, str):
                namespace = re.sub("%(3[Bb]|25)", lambda escape: unquote(escape[0]), namespace)
            if kind == "i":
                if not name.isdigit() or int(name) > 0xFFFFFFFF:
                    raise ValueError
                return cls(namespace, int(name))
            if kind == "s":
                return cls(namespace, name.encode().decode())  # Refuses what UTF-8 cannot carry.
            return cls(namespace, UUID(name) if kind == "g" else base64.b64decode(name, validate=True))
        except ValueError:
            raise ValueError(
                f'{show(text)} is not a node id. Write it like "nsu=urn:plant;s=Torque" or "ns=2;i=1001"; '
                "`offnominal browse` prints them."
            ) from None

    def __str__(self) -> str:
        namespace, name = self
        if isinstance(namespace, str):
            head = f"nsu={namespace.replace('%', '%25').replace(';', '%3B')};"
        else:
            head = f"ns={namespace};" if namespace else ""
        if isinstance(name, bytes):
            return f"{head}b={base64.b64encode(name).decode()}"
        return f"{head}{'i' if isinstance(name, int) else 's' if isinstance(name, str) else 'g'}={name}"


class OpcuaAddress(Address):
    """A variable on an OPC UA server, of any numeric type or Boolean."""

    node: Text
    """The node id. Prefer `nsu=urn:plant;s=Torque` to `ns=2;s=Torque`: an index can move at a restart."""
    index: Annotated[int, Field(strict=True, ge=0, lt=2**31)] | None = None
    """One element of an array, counted from 0."""
    accept_uncertain: Annotated[bool, Field(strict=True)] | None = None
    """Overrides the connection's `accept_uncertain` for this tag."""

    @cached_property
    def name(self) -> NodeName:
        return NodeName.parse(self.node)

    def mistakes(self) -> Iterator[Mistake]:
        try:
            _ = self.name
        except ValueError as error:
            yield Mistake("node", str(error))

    def describe(self) -> str:
        return self.node if self.index is None else f"{self.node} [{self.index}]"

    def cells(self, connection: Connection) -> frozenset[object]:
        return frozenset([(connection.peer(), self.name, self.index)])
