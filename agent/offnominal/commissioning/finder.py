"""Finds tags on a server, as lines of YAML."""

import json
import re
import struct
import unicodedata
from collections.abc import AsyncIterator, Mapping, Sequence

from offnominal.commissioning.visit import visiting
from offnominal.connections.base import Link, LinkError
from offnominal.connections.modbus.address import BIT_TABLES, PREFIXES, ModbusAddress
from offnominal.connections.modbus.settings import ModbusConnection
from offnominal.connections.opcua.address import NodeName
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


async def opcua_tags(
    name: str, settings: OpcuaConnection, start: NodeName | None, depth: int
) -> AsyncIterator[str]:
    from offnominal.connections.opcua.browse import OBJECTS, variables
    from offnominal.connections.opcua.link import OpcuaLink

    link, taken = OpcuaLink(name, settings), set[str]()
    async with visiting([link]):
        _require(link, settings.describe())
        yield "tags:"
        try:
            async for found in variables(link.current(), start or OBJECTS, depth):
                if isinstance(found, str):
                    yield f"  # {' '.join(filter(str.isprintable, found.split()))}"
                    continue
                keys, kind, value = f"from: {name}, node: {_quoted(found.node)}", found.type, found.value
                if isinstance(value, list):
                    keys, kind, value = f"{keys}, index: 0", f"{kind}[{len(value)}]", next(iter(value), None)
                keys += f", unit: {_quoted(found.unit)}" if found.unit else ""
                shown = f"{value:.7g}" if isinstance(value, float) else "no value" if value is None else value
                remark = f"{kind}{', writable' * found.writable}: {shown}"
                yield f"  {_tag_name(found.path, taken)}: {{{keys}}}  # {remark}"
        except LinkError as error:
            raise UserError(f"{name}: {error}.") from None
        if not taken:
            yield "  # No numeric or Boolean variable was found."


async def modbus_tags(
    name: str, settings: ModbusConnection, ranges: Mapping[str, range], kind: str, unit: int | None
) -> AsyncIterator[str]:
    from offnominal.connections.modbus.reader import Decoder

    addresses = [
        ModbusAddress.model_validate({table: position, "unit_id": unit})
        for table, positions in ranges.items()
        for position in positions
    ]
    link = settings.link(name)
    reader = link.reader(addresses)
    async with visiting([link]):
        _require(link, settings.describe())
        values, problems = await reader.read(), reader.problems()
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
                yield f"  # {a.table} {start}{f'-{a.start}' * (start != a.start)}: {problems[k]}"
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
