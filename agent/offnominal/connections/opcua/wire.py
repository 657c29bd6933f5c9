"""The pieces of requests that are encoded by hand, so that a poll's are encoded only once."""

import struct
from collections.abc import Sequence
from typing import Any

from asyncua import ua
from asyncua.ua.ua_binary import nodeid_to_binary

from offnominal.connections.base import LinkError

READ = ua.ObjectIds.ReadRequest_Encoding_DefaultBinary
WRITE = ua.ObjectIds.WriteRequest_Encoding_DefaultBinary
REGISTER = ua.ObjectIds.RegisterNodesRequest_Encoding_DefaultBinary
BROWSE = ua.ObjectIds.BrowseRequest_Encoding_DefaultBinary
BROWSE_NEXT = ua.ObjectIds.BrowseNextRequest_Encoding_DefaultBinary
TRANSLATE = ua.ObjectIds.TranslateBrowsePathsToNodeIdsRequest_Encoding_DefaultBinary
MONITOR = ua.ObjectIds.CreateMonitoredItemsRequest_Encoding_DefaultBinary
UNMONITOR = ua.ObjectIds.DeleteMonitoredItemsRequest_Encoding_DefaultBinary

NULL = b"\xff" * 4
"""An absent string or array."""
UNKNOWN_NODE = (ua.StatusCodes.BadNodeIdUnknown, ua.StatusCodes.BadNodeIdInvalid)


class ServiceError(LinkError):
    """A request failed, and the session goes on."""


def status_name(code: int) -> str:
    name = ua.status_codes.code_to_name_doc.get(code & 0xFFFF0000)
    if name:
        return str(name[0])
    severity = ("Good", "Uncertain", "Bad", "Bad")[code >> 30]
    return f"{severity} (0x{code:08X})"


def status_of(value: ua.DataValue) -> int:
    return 0 if value.StatusCode is None else int(value.StatusCode.value)


def good(value: ua.DataValue) -> Any:
    """What a DataValue holds, or None if it is bad."""
    bad = value.StatusCode is not None and value.StatusCode.is_bad()
    return None if bad or value.Value is None else value.Value.Value


def string(data: bytes) -> bytes:
    return struct.pack("<i", len(data)) + data


def array(items: Sequence[bytes]) -> bytes:
    return struct.pack("<i", len(items)) + b"".join(items)


def node_attribute(node: ua.NodeId, attribute: int, index: int | None) -> bytes:
    part = NULL if index is None else string(str(index).encode())
    return bytes(nodeid_to_binary(node)) + struct.pack("<I", attribute) + part


def read_item(node: ua.NodeId, attribute: int = ua.AttributeIds.Value, index: int | None = None) -> bytes:
    """An encoded ReadValueId."""
    return node_attribute(node, attribute, index) + b"\0\0" + NULL


def read_head(max_age: float = 0.0) -> bytes:
    """What comes before the items of a read."""
    return struct.pack("<di", 1000 * max_age, ua.TimestampsToReturn.Neither)


def printable(text: object) -> str:
    """A server's words, fit for one line of a message."""
    return "".join(character if character.isprintable() else " " for character in str(text))[:300]
