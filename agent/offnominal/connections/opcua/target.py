"""An output as the server describes it. The value goes alone: many servers refuse a timestamp or a status."""

import struct
from typing import NamedTuple

from asyncua import ua

from offnominal.connections.numbers import Limits, packed
from offnominal.connections.opcua.decoder import TEXTS
from offnominal.connections.opcua.session import Session
from offnominal.connections.opcua.structures import base_type
from offnominal.connections.opcua.tree import DOWN, Absent, browse_one, target
from offnominal.connections.opcua.wire import (
    UNKNOWN_NODE,
    ServiceError,
    good,
    node_attribute,
    read_item,
    status_name,
    status_of,
    string,
)

FORMATS = dict(enumerate("?bBhHiIqQfd", start=1))
"""By built-in type, from Boolean to Double."""
CURRENT_WRITE = 2
"""The bit of an access level."""
_ABSTRACT = {
    ua.ObjectIds.BaseDataType: ua.VariantType.Double,
    ua.ObjectIds.Number: ua.VariantType.Double,
    ua.ObjectIds.Integer: ua.VariantType.Int32,
    ua.ObjectIds.UInteger: ua.VariantType.UInt32,
    ua.ObjectIds.Enumeration: ua.VariantType.Int32,
}
_VALUE_ALONE, _TEXT_ALONE, _IS_ARRAY = b"\x01", b"\x02", 0x80


class Target(NamedTuple):
    node: ua.NodeId
    element: int | None
    type: ua.VariantType
    writable: bool
    longest: int | None = None
    """The bytes that a text may have."""

    def encode(self, value: float | str, limits: Limits) -> tuple[bytes, object]:
        """The WriteValue, and what the variable then holds."""
        held: object
        if isinstance(value, str) != (self.type in TEXTS):
            raise ServiceError(
                f"{self.type.name}, which takes no {'text' if isinstance(value, str) else 'number'}"
            )
        if isinstance(value, str):
            held = value.encode(errors="replace")[: self.longest].decode(errors="ignore")
            data = string(str(held).encode())
            if self.type == ua.VariantType.LocalizedText:
                data = _TEXT_ALONE + data
        else:
            code = f"<{FORMATS[self.type.value]}"
            try:
                data = packed(value, code, limits)
            except OverflowError:
                raise ServiceError(f"{value:g} does not fit {self.type.name}") from None
            (held,) = struct.unpack(code, data)
        variant = (
            bytes([self.type.value])
            if self.element is None
            else struct.pack("<Bi", self.type.value | _IS_ARRAY, 1)
        )
        return node_attribute(
            self.node, ua.AttributeIds.Value, self.element
        ) + _VALUE_ALONE + variant + data, held

    def holds(self, value: ua.DataValue, expected: object) -> bool:
        held = good(value) if status_of(value) >> 30 == 0 else None
        if self.element is not None and isinstance(held, list) and len(held) == 1:
            held = held[0]
        if isinstance(held, ua.LocalizedText):
            held = held.Text or ""
        return bool(held == expected)


async def builtin_type(session: Session, data_type: object, value: ua.DataValue) -> ua.VariantType:
    """The type that a variable is declared with, or failing that the one that it holds."""
    held = value.Value.VariantType if value.Value is not None else ua.VariantType.Null
    standard = (
        isinstance(data_type, ua.NodeId)
        and data_type.NamespaceIndex == 0
        and data_type.Identifier in range(1, 26)
    )
    if held != ua.VariantType.Null and not standard:
        return held
    base = await base_type(session, data_type)
    if base is not None and base not in _ABSTRACT:
        return ua.VariantType(base)
    return _ABSTRACT[base] if held == ua.VariantType.Null and base is not None else held


async def examine(session: Session, node: ua.NodeId, index: int | None) -> Target:
    ids = ua.AttributeIds
    value, data_type, rank, access = await session.read(
        [read_item(node, each) for each in (ids.Value, ids.DataType, ids.ValueRank, ids.UserAccessLevel)]
    )
    if good(data_type) is None and (status := status_of(data_type)):
        raise (Absent if status in UNKNOWN_NODE else ServiceError)(status_name(status))
    builtin = await builtin_type(session, good(data_type), value)
    if builtin.value not in FORMATS and builtin not in TEXTS:
        raise ServiceError("neither a number, a Boolean nor a text")
    if index is not None:
        await _check_element(session, node, index, good(value))
    elif isinstance(good(value), list) or (isinstance(good(rank), int) and good(rank) >= 0):
        raise ServiceError("an array; choose an element with index")
    writable = not isinstance(good(access), int) or bool(good(access) & CURRENT_WRITE)
    return Target(node, index, builtin, writable, await _longest(session, node) if builtin in TEXTS else None)


async def _longest(session: Session, node: ua.NodeId) -> int | None:
    for each in await browse_one(session, node, ua.ObjectIds.HasProperty, DOWN):
        if each.BrowseName.Name == "MaxStringLength":
            (length,) = map(good, await session.read([read_item(target(each))]))
            return length if isinstance(length, int) and length > 0 else None
    return None


async def _check_element(session: Session, node: ua.NodeId, index: int, whole: object) -> None:
    if not isinstance(whole, list) or any(isinstance(row, list) for row in whole[:1]):
        raise ServiceError("not an array of one dimension")
    if index >= len(whole):
        raise ServiceError("index is beyond the end of the array")
    (part,) = await session.read([read_item(node, index=index)])
    if not isinstance(good(part), list) or len(good(part)) != 1:
        raise ServiceError("the server ignores index ranges, so a write would replace the whole array")
