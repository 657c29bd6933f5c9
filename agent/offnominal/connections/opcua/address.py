"""Where a value lives on an OPC UA server."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Annotated

from pydantic import Field

from offnominal.connections.base import Address, Connection
from offnominal.connections.opcua.names import BrowsePath, Member, Name, NodeName, parse_members
from offnominal.settings import Mistake, Number, Text


class OpcuaAddress(Address):
    """A variable on an OPC UA server, by `node` or `path`. A DateTime is read as seconds since 1970."""

    node: Text | None = None
    """The node id, such as `nsu=urn:plant;s=Torque`. Where ids are numbers, prefer `path`."""
    path: Text | None = None
    """The browse names from the Objects folder, such as `Plant/Tank 1/Level`. It survives renumbering."""
    index: Annotated[int, Field(strict=True, ge=0, lt=2**31)] | None = None
    """One element of an array, counted from 0."""
    member: Text | None = None
    """A member of a structure, such as `Speed` or `Axes[2].Speed`. For tags only."""
    bit: Annotated[int, Field(strict=True, ge=0, le=63)] | None = None
    """One bit of an integer, where 0 is the lowest. For tags only."""
    map: Annotated[dict[Text, Number], Field(min_length=1)] | None = None
    """The number for each text, such as `{Stopped: 0, Running: 1}`. Others are unknown. For tags only."""
    accept_uncertain: Annotated[bool, Field(strict=True)] | None = None
    """Overrides the connection's `accept_uncertain` for this tag."""

    @cached_property
    def name(self) -> Name:
        return BrowsePath.parse(self.path or "") if self.node is None else NodeName.parse(self.node)

    def members(self) -> tuple[Member, ...]:
        return () if self.member is None else parse_members(self.member)

    def mistakes(self) -> Iterator[Mistake]:
        if self.node is None and self.path is None:
            yield Mistake("node", "required, unless path is given.")
        elif self.node is not None and self.path is not None:
            yield Mistake("path", "give either node or path.")
        else:
            try:
                _ = self.name
            except ValueError as error:
                yield Mistake("path" if self.node is None else "node", str(error))
        try:
            self.members()
        except ValueError as error:
            yield Mistake("member", str(error))
        if self.bit is not None and self.map is not None:
            yield Mistake("bit", "a text has no bits. Give either bit or map.")

    def write_mistakes(self, limits: Sequence[float] | None) -> Iterator[Mistake]:
        for key in ("member", "bit"):
            if getattr(self, key) is not None:
                yield Mistake(
                    key,
                    "OPC UA can only write the whole variable, which could undo the PLC's own changes to the "
                    "rest of it. Write to a variable of its own.",
                )
        if self.map is not None:
            yield Mistake("map", "is for reading. An output takes a number.")

    def is_state(self) -> bool:
        return self.bit is not None or self.map is not None

    def holds_text(self) -> bool:
        return True

    def describe(self) -> str:
        words = [self.node or self.path or ""]
        if self.index is not None:
            words.append(f"[{self.index}]")
        if self.member is not None:
            words.append(f"member {self.member}")
        if self.bit is not None:
            words.append(f"bit {self.bit}")
        return " ".join(words)

    def cells(self, connection: Connection) -> frozenset[object]:
        return frozenset([(connection.peer(), self.name, self.index)])
