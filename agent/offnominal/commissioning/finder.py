"""Finds tags on a server, as lines of YAML."""

import json
import re
import shlex
import struct
import unicodedata
from collections.abc import AsyncIterator, Mapping, Sequence

from offnominal.commissioning.visit import visiting
from offnominal.connections.base import Link, LinkError
from offnominal.connections.modbus.address import BIT_TABLES, PREFIXES, ModbusAddress
from offnominal.connections.modbus.decoder import Decoder
from offnominal.connections.modbus.settings import ModbusConnection
from offnominal.connections.opcua.names import Name
from offnominal.connections.opcua.settings import OpcuaConnection
from offnominal.errors import UserError
from offnominal.settings.values import RESERVED

ORDERS = ("ABCD", "CDAB", "BADC", "DCBA")


def _quoted(text: object) -> str:
    """For YAML and for a terminal, neither of which should meet a server's control characters."""
    return json.dumps(str(text), ensure_ascii=not str(text).isprintable())


def _tag_name(path: Sequence[str], taken: set[str]) -> str:
    """The node's own name, with as many of its folders' as make it unique."""
    plain = [unicodedata.normalize("NFKD", part).encode("ascii", "ignore").decode() for part in path]
    words = ["_".join(re.findall("[A-Za-z0-9]+", part)) or "tag" for part in plain]
    for count in range(1, len(words) + len(taken) + 2):
        name = "_".join(words[-count:]) + (f"_{count - len(words) + 1}" if count > len(words) else "")
        if name[0].isdigit() or name.lower() in RESERVED or name in RESERVED or name.lower() == "null":
            name = f"tag_{name}"
        if name.lower() not in taken:
            break
    taken.add(name.lower())
    return name


def _require(link: Link, peer: str) -> None:
    if not link.connected:
        raise UserError(f"{link.name} ({peer}): {link.problem}")


def _flow(keys: Mapping[str, object]) -> str:
    """The inside of a YAML mapping on one line."""
    entries = []
    for key, value in keys.items():
        if isinstance(value, dict):
            value = "{" + ", ".join(f"{_quoted(text)}: {number}" for text, number in value.items()) + "}"
        elif isinstance(value, str) and key not in ("from", "kind"):
            value = _quoted(value)
        entries.append(f"{key}: {value}")
    return ", ".join(entries)


def _comment(text: str) -> str:
    return "# " + "".join(character if character.isprintable() else " " for character in text)


async def opcua_tags(
    name: str, settings: OpcuaConnection, start: Name | None, depth: int
) -> AsyncIterator[str]:
    from offnominal.connections.opcua.browse import Browser, Offer
    from offnominal.connections.opcua.link import OpcuaLink

    link, taken = OpcuaLink(name, settings), set[str]()
    async with visiting([link]):
        _require(link, settings.describe())
        for notice in link.notices:
            yield _comment(f"Warning: {notice}.")
        yield "tags:"
        browser = Browser(link.access(), len(settings.urls) > 1)
        try:
            async for found in browser.walk(start, depth):
                if isinstance(found, Offer):
                    keys = _flow({"from": name} | found.keys)
                    yield f"  {_tag_name(found.names, taken)}: {{{keys}}}  {_comment(found.remark)}"
                else:
                    more = f": --node {shlex.quote(str(found.start))}" if found.start else ""
                    yield f"  {_comment(f'{found.what} {found.why}{more}')}"
        except LinkError as error:
            raise UserError(f"{name}: {error}.") from None
        if not taken:
            yield "  # No variable was found that could be a tag."
        elif browser.has_words:
            yield "  # To take one bit of an integer, such as a status word, add bit: 0 or higher."


async def modbus_tags(
    name: str, settings: ModbusConnection, ranges: Mapping[str, range], kind: str, unit: int | None
) -> AsyncIterator[str]:
    addresses = [
        ModbusAddress.model_validate({table: position, "unit_id": unit})
        for table, positions in ranges.items()
        for position in positions
    ]
    link = settings.link(name)
    reader = link.reader(addresses)
    async with visiting([link]):
        _require(link, settings.describe())
        values, problems = await reader.read_thoroughly(), reader.problems()
        _require(link, settings.describe())

    held = {(a.table, a.start): int(values[k]) for k, a in enumerate(addresses) if k not in problems}
    readings = [ModbusAddress.model_validate({"holding": 0, "type": kind, "order": o}) for o in ORDERS]
    decoder, width = Decoder(readings), readings[0].width
    part = decoder.place(range(len(ORDERS)), 0, width)
    yield f"# Comments: the number in device manuals, the value, and the {kind} that starts there."
    yield "tags:"
    first = 0
    for k, a in enumerate(addresses):
        if k in problems:
            if problems.get(k + 1) != problems[k] or addresses[k + 1].table != a.table:
                start = addresses[first].start
                span = str(start) if start == a.start else f"{start}-{a.start}"
                yield f"  # {a.table} {span}: {problems[k]}"
                first = k + 1
            continue
        first, value = k + 1, held[a.table, a.start]
        remark = f"{PREFIXES[a.table]}{a.start + 1:0{4 if a.start < 9999 else 5}}  "
        if a.table in BIT_TABLES:
            remark += "true" if value else "false"
        else:
            remark += f"0x{value:04X}  uint16 {value:<5}  int16 {value - (value >> 15 << 16):<6}"
            words = [held.get((a.table, a.start + step)) for step in range(width)]
            if None not in words:
                decoder.image.data[part] = struct.pack(f">{width}H", *words)
                digits = 7 if kind.startswith("float") else 16
                remark += "".join(
                    f"  {o} {v:<13.{digits}g}" for o, v in zip(ORDERS, decoder.decode(), strict=True)
                )
        keys = f"from: {name}, {a.table}: {a.start}" + (f", unit_id: {unit}" if unit is not None else "")
        yield f"  {a.table}_{a.start}: {{{keys}}}  # {remark.rstrip()}"
