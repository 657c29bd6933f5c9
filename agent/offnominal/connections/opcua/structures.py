"""Learns from a server what its data types are, and opens its structures."""

import asyncio
import dataclasses
from xml.etree.ElementTree import ParseError

from asyncua import ua
from asyncua.common.utils import Buffer

from offnominal.connections.opcua.layout import Dictionary, Field, Layout, Value
from offnominal.connections.opcua.session import Session
from offnominal.connections.opcua.tree import DOWN, UP, browse_one, target
from offnominal.connections.opcua.wire import READ, ServiceError, good, read_item
from offnominal.connections.opcua.witness import Witness

_IDS, _ATTRIBUTES, _STYLES = ua.ObjectIds, ua.AttributeIds, ua.StructureType
_LAST_STANDARD_BASE = _IDS.Enumeration
_ANY_NUMBER = (_IDS.Number, _IDS.Integer, _IDS.UInteger)
_UNDESCRIBED = "the server does not describe this structure"


class Unlearned(Exception):
    def __init__(self, encoding: ua.NodeId) -> None:
        self.encoding = encoding


class Undecodable(Exception):
    """Why a tag can't be taken from a value, in words for the user."""


async def base_type(session: Session, data_type: object) -> int | None:
    """The number of the built-in or abstract type that a data type is derived from."""
    for _ in range(16):
        if not isinstance(data_type, ua.NodeId):
            break
        number = data_type.Identifier
        if data_type.NamespaceIndex == 0 and isinstance(number, int) and 0 < number <= _LAST_STANDARD_BASE:
            return number
        parents = await browse_one(session, data_type, _IDS.HasSubtype, UP)
        data_type = target(parents[0]) if parents else None
    return None


class Structures:
    def __init__(self, session: Session) -> None:
        self._session = session
        self._learning = asyncio.Lock()
        self.forget()

    def forget(self) -> None:
        self.witnesses: list[Witness] = []
        """A download may change a definition, after which the same bytes hold other members."""
        self._encodings: dict[ua.NodeId, Layout | None] = {}
        self._layouts: dict[ua.NodeId, Layout] = {}
        self._dictionaries: dict[ua.NodeId, Dictionary] = {}

    def opened(self, structure: object) -> dict[str, Value]:
        """The members of what an ExtensionObject was decoded to."""
        if not isinstance(structure, ua.ExtensionObject):
            return _standard(structure)
        if structure.TypeId.is_null():
            raise Undecodable("the node has no value")
        if structure.TypeId not in self._encodings:
            raise Unlearned(structure.TypeId)
        if (layout := self._encodings[structure.TypeId]) is None:
            raise Undecodable(_UNDESCRIBED)
        body = Buffer(structure.Body or b"")
        try:
            members = layout.decode(body)
            if not body:
                return members
        except Exception:
            pass
        raise Undecodable("the structure does not match the server's description of it")

    async def learn(self, encoding: ua.NodeId, variable: ua.NodeId) -> None:
        async with self._learning:
            encodings = self._encodings
            if encoding not in encodings:
                try:
                    encodings[encoding] = await self._defined(encoding, variable) or await self._listed(
                        encoding
                    )
                except Undecodable:
                    # Those that are half made may be part of others.
                    self._layouts = {}
                    encodings[encoding] = await self._listed(encoding)
                except ServiceError:
                    self._layouts = {}
                    raise

    async def _attribute(self, node: ua.NodeId, attribute: int) -> object:
        return good((await self._session.read([read_item(node, attribute)]))[0])

    async def _defined(self, encoding: ua.NodeId, variable: ua.NodeId) -> Layout | None:
        if owners := await browse_one(self._session, encoding, _IDS.HasEncoding, UP):
            return await self._layout(target(owners[0]))
        # Not every server has nodes for its encodings.
        declared = await self._attribute(variable, _ATTRIBUTES.DataType)
        if isinstance(declared, ua.NodeId):
            definition = await self._attribute(declared, _ATTRIBUTES.DataTypeDefinition)
            if encoding in (declared, getattr(definition, "DefaultEncodingId", None)):
                return await self._layout(declared)
        return None

    async def _layout(self, data_type: ua.NodeId) -> Layout:
        if data_type in self._layouts:
            return self._layouts[data_type]
        definition = await self._attribute(data_type, _ATTRIBUTES.DataTypeDefinition)
        if not isinstance(definition, ua.StructureDefinition):
            raise Undecodable(_UNDESCRIBED)
        self.witnesses.append(Witness(READ, read_item(data_type, _ATTRIBUTES.DataTypeDefinition), definition))
        style = definition.StructureType
        layout = Layout(is_union=style in (_STYLES.Union, _STYLES.UnionWithSubtypedValues))
        self._layouts[data_type] = layout
        for member in definition.Fields or ():
            # In these two styles, IsOptional says that the member may be of a subtype.
            subtyped = style in (_STYLES.StructureWithSubtypedValues, _STYLES.UnionWithSubtypedValues)
            kind = await self._member_type(member.DataType, member.IsOptional and subtyped)
            optional = member.IsOptional and style == _STYLES.StructureWithOptionalFields
            layout.fields.append(Field(member.Name, kind, max(member.ValueRank, 0), optional))
        return layout

    async def _member_type(self, data_type: ua.NodeId, subtyped: bool) -> ua.VariantType | Layout:
        base = await base_type(self._session, data_type)
        if base is None:
            definition = await self._attribute(data_type, _ATTRIBUTES.DataTypeDefinition)
            base = _IDS.Enumeration if isinstance(definition, ua.EnumDefinition) else _IDS.Structure
        if base == _IDS.Enumeration:
            return ua.VariantType.Int32
        if base in _ANY_NUMBER:
            return ua.VariantType.Variant
        if base != _IDS.Structure:
            return ua.VariantType(base)
        if (
            subtyped
            or data_type == ua.NodeId(base)
            or await self._attribute(data_type, _ATTRIBUTES.IsAbstract)
        ):
            return ua.VariantType.ExtensionObject
        return await self._layout(data_type)

    async def _listed(self, encoding: ua.NodeId) -> Layout | None:
        descriptions = await browse_one(self._session, encoding, _IDS.HasDescription, DOWN)
        if not descriptions:
            return None
        description = target(descriptions[0])
        name = await self._attribute(description, _ATTRIBUTES.Value)
        try:
            (holder, *_) = map(target, await browse_one(self._session, description, _IDS.HasComponent, UP))
            if holder not in self._dictionaries:
                xml = await self._attribute(holder, _ATTRIBUTES.Value)
                self._dictionaries[holder] = Dictionary(xml if isinstance(xml, bytes) else b"")
            return self._dictionaries[holder].layout(str(name))
        except (ValueError, KeyError, ParseError):
            self._dictionaries = {}
            return None


def _standard(structure: object) -> dict[str, Value]:
    """One of the specification's own structures, which the library has decoded already."""
    if not dataclasses.is_dataclass(structure):
        raise Undecodable("the node has no value")
    members: dict[str, Value] = {}
    for field in dataclasses.fields(structure):
        value = getattr(structure, field.name)
        try:
            members[field.name] = ua.Variant(value)
        except ua.UaError:
            members[field.name] = ua.Variant()
    return members
