"""The variables of a simulator's server, each shaped to hold all the tags that name it."""

import math
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field

from asyncua import ua
from asyncua.ua.ua_binary import pack_uatype, pack_uatype_array

from offnominal.connections.opcua.address import OpcuaAddress

_TYPES = ua.VariantType


@dataclass(eq=False)
class Shape:
    """A variable or a member of one. It is a structure if it has members, and an array if it has a length."""

    type: ua.VariantType | None = None
    length: int | None = None
    members: dict[str, "Shape"] = field(default_factory=dict)
    encoding: ua.NodeId | None = None
    held: dict[tuple[int | None, ...], float | str] = field(default_factory=dict)
    """By the index that was taken at each level on the way here."""

    def structures(self) -> Iterator["Shape"]:
        """Inner ones first."""
        for member in self.members.values():
            yield from member.structures()
        if self.members:
            yield self

    def variant(self) -> ua.Variant:
        if self.members:
            values = [ua.ExtensionObject(self.encoding, Body=self._body(at)) for at in self._places(())]
        else:
            values = self._values(())
        kind = _TYPES.ExtensionObject if self.members else self.type
        return ua.Variant(values[0] if self.length is None else values, kind)

    def _places(self, above: tuple[int | None, ...]) -> list[tuple[int | None, ...]]:
        return [(*above, None)] if self.length is None else [(*above, k) for k in range(self.length)]

    def _values(self, above: tuple[int | None, ...]) -> list[object]:
        convert = {_TYPES.Boolean: bool, _TYPES.UInt64: int, _TYPES.Double: float, _TYPES.String: str}[
            self.type
        ]
        return [convert(self.held.get(at, convert())) for at in self._places(above)]

    def _body(self, at: tuple[int | None, ...]) -> bytes:
        return b"".join(member._encoded(at) for member in self.members.values())

    def _encoded(self, above: tuple[int | None, ...]) -> bytes:
        if self.members:
            count = b"" if self.length is None else self.length.to_bytes(4, "little")
            return count + b"".join(map(self._body, self._places(above)))
        values = self._values(above)
        return bytes(
            pack_uatype(self.type, values[0]) if self.length is None else pack_uatype_array(self.type, values)
        )


class Part:
    """The place of one tag or output within its variable."""

    def __init__(
        self, variable: Shape, address: OpcuaAddress, booleans: Collection[object], texts: Collection[object]
    ) -> None:
        self.address = address
        shapes, indexes = [variable], [address.index]
        for member in address.members():
            shapes.append(shapes[-1].members.setdefault(member.name, Shape()))
            indexes.append(member.element)
        for shape, index in zip(shapes, indexes, strict=True):
            if index is not None:
                shape.length = max(shape.length or 0, index + 1)
        self._shape, self._at = shapes[-1], tuple(indexes)
        key = address.name, address.index
        if address.map is not None or key in texts:
            self._shape.type = _TYPES.String
        elif address.bit is not None:
            self._shape.type = _TYPES.UInt64
        elif self._shape.type in (None, _TYPES.Boolean):
            self._shape.type = _TYPES.Boolean if key in booleans else _TYPES.Double

    def put(self, value: float) -> bool:
        """False if it is unknown, and only the status of the whole variable can say so."""
        held, address = self._shape.held, self.address
        if self._shape.type == _TYPES.String:
            # A text that no map holds is unknown.
            held[self._at] = next(
                (text for text, number in (address.map or {}).items() if number == value), "?"
            )
        elif self._shape.type == _TYPES.Double:
            held[self._at] = value
            return not math.isnan(value) or self._at != (None,)
        elif not math.isfinite(value):
            return False
        elif address.bit is not None:
            word = int(held.get(self._at, 0)) & ~(1 << address.bit)
            held[self._at] = word | int(value != 0) << address.bit
        else:
            held[self._at] = value if self._shape.type == _TYPES.Boolean else round(value) % 2**64
        return True


def definition(shape: Shape, types: dict[Shape, ua.NodeId]) -> ua.StructureDefinition:
    fields = [
        ua.StructureField(
            Name=name,
            DataType=types[member] if member.members else ua.NodeId(member.type.value if member.type else 0),
            ValueRank=-1 if member.length is None else 1,
            IsOptional=False,
        )
        for name, member in shape.members.items()
    ]
    return ua.StructureDefinition(shape.encoding, ua.NodeId(ua.ObjectIds.Structure), Fields=fields)
