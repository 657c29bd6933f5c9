"""How the members of a structure are laid out, and their decoding (OPC 10000-6, 5.2.6 to 5.2.8).

asyncua would run Python code made from the server's descriptions, and register it for all servers alike.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple, Union
from xml.etree import ElementTree

from asyncua import ua
from asyncua.common.utils import Buffer
from asyncua.ua.ua_binary import Primitives, unpack_uatype

Value = Union[ua.Variant, dict[str, "Value"], list["Value"]]  # noqa: UP007
"""A value of a built-in type or an array of such, a structure, or an array of structures."""

_SCHEMA = "{http://opcfoundation.org/BinarySchema/}"
_ALIASES = {"CharArray": "String", "Char": "Byte"}


class Field(NamedTuple):
    name: str
    type: "ua.VariantType | Layout"
    dimensions: int = 0
    optional: bool = False


@dataclass
class Layout:
    fields: list[Field] = field(default_factory=list)
    is_union: bool = False

    def decode(self, data: Buffer) -> dict[str, Value]:
        if self.is_union:
            choice = Primitives.UInt32.unpack(data)
            present = [self.fields[choice - 1]] if choice else []
        elif optional := [each for each in self.fields if each.optional]:
            mask = Primitives.UInt32.unpack(data)
            absent = {each.name for bit, each in enumerate(optional) if not mask >> bit & 1}
            present = [each for each in self.fields if each.name not in absent]
        else:
            present = self.fields
        return {each.name: _decode_field(each, data) for each in present}


def _count(data: Buffer) -> int:
    count: int = Primitives.Int32.unpack(data)
    if count > len(data):
        raise ValueError("more elements than bytes")
    return max(count, 0)


def _decode_field(member: Field, data: Buffer) -> Value:
    kind = member.type
    if member.dimensions == 0:
        if isinstance(kind, Layout):
            return kind.decode(data)
        value = unpack_uatype(kind, data)
        return value if kind == ua.VariantType.Variant else ua.Variant(value, kind)
    count = _count(data)
    if member.dimensions > 1 and count:
        count = math.prod(_count(data) for _ in range(count))
        if count > len(data):
            raise ValueError("more elements than bytes")
    if isinstance(kind, Layout):
        return [kind.decode(data) for _ in range(count)]
    values = [unpack_uatype(kind, data) for _ in range(count)]
    return values if kind == ua.VariantType.Variant else ua.Variant(values, kind, is_array=True)


class Dictionary:
    """The XML in which servers older than OPC UA 1.04 describe their structures (OPC 10000-5, annex E)."""

    def __init__(self, xml: bytes) -> None:
        self._types = {each.get("Name"): each for each in ElementTree.fromstring(xml.rstrip(b"\0"))}
        self._layouts: dict[str, Layout] = {}

    def layout(self, name: str) -> Layout:
        """Raises KeyError for a type that the dictionary does not describe."""
        if name not in self._layouts:
            entries = self._types[name].findall(f"{_SCHEMA}Field")
            layout = self._layouts[name] = Layout(is_union=any(each.get("SwitchValue") for each in entries))
            # Lengths, and the bits or the number that say which members are present, are fields here too.
            framing = {each.get(key) for each in entries for key in ("LengthField", "SwitchField")}
            for entry in entries:
                if entry.get("Name") not in framing and not entry.attrib["TypeName"].endswith(":Bit"):
                    dimensions = 1 if entry.get("LengthField") else 0
                    kind = self._type(entry.attrib["TypeName"])
                    layout.fields.append(
                        Field(entry.attrib["Name"], kind, dimensions, "SwitchField" in entry.attrib)
                    )
        return self._layouts[name]

    def _type(self, qualified: str) -> ua.VariantType | Layout:
        prefix, _, name = qualified.partition(":")
        if name not in self._types or prefix == "opc":
            return ua.VariantType[_ALIASES.get(name, name)]
        if self._types[name].tag == f"{_SCHEMA}EnumeratedType":
            bits = self._types[name].get("LengthInBits", "32")
            return ua.VariantType["Byte" if bits == "8" else f"Int{bits}"]
        return self.layout(name)
