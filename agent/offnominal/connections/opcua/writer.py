"""Writes the value alone, in the node's own type: many servers refuse a timestamp or a status."""

import struct
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from asyncua import ua

from offnominal.connections.base import LinkError
from offnominal.connections.numbers import Limits, packed
from offnominal.connections.opcua.address import NodeName, OpcuaAddress
from offnominal.connections.opcua.channel import status_name
from offnominal.connections.opcua.reader import OpcuaReader
from offnominal.connections.opcua.session import WRITE, ServiceError, Session, good, node_attribute, read_item

FORMATS = dict(enumerate("?bBhHiIqQfd", start=1))
"""By built-in type, from Boolean to Double."""
_ABSTRACT = {
    ua.ObjectIds.BaseDataType: ua.VariantType.Double,
    ua.ObjectIds.Number: ua.VariantType.Double,
    ua.ObjectIds.Integer: ua.VariantType.Int32,
    ua.ObjectIds.UInteger: ua.VariantType.UInt32,
    ua.ObjectIds.Enumeration: ua.VariantType.Int32,
}


class Target(NamedTuple):
    """An output as the server describes it."""

    type: ua.VariantType
    head: bytes
    """The encoded WriteValue, up to the number."""
    writable: bool

    def encode(self, value: float, limits: Limits) -> bytes:
        try:
            return self.head + packed(value, f"<{FORMATS[self.type.value]}", limits)
        except OverflowError:
            raise ServiceError(f"{value:g} does not fit {self.type.name}") from None


async def builtin_type(session: Session, data_type: object, value: ua.DataValue) -> ua.VariantType | None:
    """The numeric type or Boolean that a variable takes, if any."""
    held = value.Value.VariantType if value.Value is not None else ua.VariantType.Null
    for _ in range(16):
        if not isinstance(data_type, ua.NodeId):
            break
        number = data_type.Identifier if data_type.NamespaceIndex == 0 else None
        if isinstance(number, int) and 1 <= number <= 25 and number not in _ABSTRACT:
            return ua.VariantType(number) if number in FORMATS else None
        if held != ua.VariantType.Null:
            break
        if isinstance(number, int) and number in _ABSTRACT:
            return _ABSTRACT[number]
        parents = await session.browse(data_type, ua.ObjectIds.HasSubtype, ua.BrowseDirection.Inverse)
        data_type = parents[0].NodeId if parents else None
    return held if held.value in FORMATS else None


class Writer:
    def __init__(self, session: Session, readers: Iterable[OpcuaReader]) -> None:
        self.session, self._readers = session, readers
        self._targets: dict[tuple[NodeName, int | None], Target] = {}

    async def target(self, address: OpcuaAddress) -> Target:
        if (known := self._targets.get((address.name, address.index))) is not None:
            return known
        node, index, ids = self.session.resolve(address.name), address.index, ua.AttributeIds
        self._check_spellings(address, node.NamespaceIndex)
        value, data_type, rank, access = await self.session.read(
            [read_item(node, a) for a in (ids.Value, ids.DataType, ids.ValueRank, ids.UserAccessLevel)]
        )
        if data_type.StatusCode is not None and data_type.StatusCode.is_bad():
            raise ServiceError(status_name(data_type.StatusCode.value))
        if (builtin := await builtin_type(self.session, good(data_type), value)) is None:
            raise ServiceError("neither a number nor a Boolean")
        if index is None:
            if isinstance(good(value), list) or (isinstance(good(rank), int) and good(rank) >= 0):
                raise ServiceError("an array; choose an element with index")
            variant = bytes([builtin.value])
        else:
            await self._check_element(node, index, good(value))
            variant = struct.pack("<Bi", builtin.value | 0x80, 1)
        head = node_attribute(node, ids.Value, index) + b"\x01" + variant
        writable = not isinstance(good(access), int) or bool(good(access) & 2)
        target = self._targets[address.name, index] = Target(builtin, head, writable)
        return target

    def _check_spellings(self, address: OpcuaAddress, number: int) -> None:
        """Only the server knows whether an `ns=` and an `nsu=` are one node, so the loader could not tell."""
        spellings: list[int | str] = [number, *self.session.namespaces[number : number + 1]]
        for namespace in spellings:
            other = NodeName(namespace, address.name.identifier)
            polled = any(reader.polls(other, address.index) for reader in self._readers)
            if other != address.name and (polled or (other, address.index) in self._targets):
                raise ServiceError(f"the same node as the {'polled tag' if polled else 'output'} {other}")

    async def _check_element(self, node: ua.NodeId, index: int, whole: object) -> None:
        if not isinstance(whole, list) or any(isinstance(row, list) for row in whole[:1]):
            raise ServiceError("not an array of one dimension")
        if index >= len(whole):
            raise ServiceError("index is beyond the end of the array")
        (part,) = await self.session.read([read_item(node, index=index)])
        if not isinstance(good(part), list) or len(good(part)) != 1:
            raise ServiceError("the server ignores index ranges, so a write would replace the whole array")

    async def write(
        self, values: Sequence[tuple[OpcuaAddress, float]], limits: Sequence[Limits]
    ) -> list[str | None]:
        results: list[str | None] = [None] * len(values)
        items: dict[int, bytes] = {}
        for position, (address, value) in enumerate(values):
            try:
                items[position] = (await self.target(address)).encode(
                    value, limits[position] if limits else None
                )
            except LinkError as error:
                results[position] = str(error)
        waiting = list(items)
        while part := waiting[: self.session.limits[WRITE]]:
            del waiting[: len(part)]
            try:
                codes = await self.session.batch(WRITE, b"", [items[p] for p in part], ua.StatusCode)
                for position, code in zip(part, codes, strict=True):
                    results[position] = None if code.is_good() else status_name(code.value)
            except LinkError as error:
                for position in part:
                    results[position] = str(error)
        for (address, _), result in zip(values, results, strict=True):
            if result is not None:
                # A download to the PLC may have changed the node's type.
                self._targets.pop((address.name, address.index), None)
        return results
