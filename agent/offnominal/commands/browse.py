"""`offnominal browse`."""

import re
from collections.abc import AsyncIterator
from typing import Annotated, Literal

import typer

from offnominal.commands.options import ConfigPath, ConnectionName, connection_named
from offnominal.errors import UserError, listing

_DEPTH = 8


def _positions(table: str, text: str) -> range:
    match = re.fullmatch(r"([0-9]{1,5})(?:-([0-9]{1,5}))?", text)
    if not match or not int(match[1]) <= int(match[2] or match[1]) <= 65535:
        raise UserError(
            f'--{table}: expected zero-based addresses up to 65535, such as 100-120, found "{text}".'
        )
    return range(int(match[1]), int(match[2] or match[1]) + 1)


async def _print(lines: AsyncIterator[str]) -> None:
    async for line in lines:
        print(line)


def browse(
    path: ConfigPath,
    name: ConnectionName,
    node: Annotated[
        str | None, typer.Option("--node", metavar="NODE", help="OPC UA: where to start. Default: Objects.")
    ] = None,
    folder: Annotated[
        str | None, typer.Option("--path", metavar="PATH", help="OPC UA: where to start, by its browse path.")
    ] = None,
    depth: Annotated[
        int | None, typer.Option(min=1, metavar="LEVELS", help=f"OPC UA: how deep to go. Default: {_DEPTH}.")
    ] = None,
    holding: Annotated[
        str | None,
        typer.Option(metavar="FROM-TO", help="Modbus: zero-based holding registers. Default: 0-99."),
    ] = None,
    inputs: Annotated[
        str | None, typer.Option("--input", metavar="FROM-TO", help="Modbus: input registers.")
    ] = None,
    coil: Annotated[str | None, typer.Option(metavar="FROM-TO", help="Modbus: coils.")] = None,
    discrete: Annotated[str | None, typer.Option(metavar="FROM-TO", help="Modbus: discrete inputs.")] = None,
    kind: Annotated[
        Literal["int32", "uint32", "float32", "int64", "uint64", "float64"] | None,
        typer.Option("--type", help="Modbus: the type to show in all four orders. Default: float32."),
    ] = None,
    unit: Annotated[
        int | None,
        typer.Option("--unit-id", min=0, max=255, metavar="N", help="Modbus: another unit on the link."),
    ] = None,
) -> None:
    """Find tags on a connection, and print them as YAML to paste. Nothing is written.

    CONFIG needs no more than `connections`.
    """
    import asyncio

    from offnominal.commissioning.finder import modbus_tags, opcua_tags
    from offnominal.connections.modbus.settings import ModbusConnection
    from offnominal.connections.opcua.names import BrowsePath, NodeName
    from offnominal.connections.opcua.settings import OpcuaConnection

    connection = connection_named(path, name)
    tables = {"holding": holding, "input": inputs, "coil": coil, "discrete": discrete}
    is_modbus = isinstance(connection, ModbusConnection)
    foreign = (
        {"node": node, "path": folder, "depth": depth}
        if is_modbus
        else {**tables, "type": kind, "unit-id": unit}
    )
    if given := [f"--{flag}" for flag, value in foreign.items() if value is not None]:
        protocol = "a Modbus" if is_modbus else "an OPC UA"
        raise UserError(f"{name} is {protocol} connection. Leave out {listing(given, 'and')}.")
    if isinstance(connection, ModbusConnection):
        ranges = {table: _positions(table, text) for table, text in tables.items() if text is not None}
        lines = modbus_tags(name, connection, ranges or {"holding": range(100)}, kind or "float32", unit)
    else:
        assert isinstance(connection, OpcuaConnection)
        if node is not None and folder is not None:
            raise UserError("Give either --node or --path.")
        start: NodeName | BrowsePath | None = None
        try:
            if node is not None:
                start = NodeName.parse(node)
            elif folder is not None:
                start = BrowsePath.parse(folder)
        except ValueError as error:
            raise UserError(f"{'--path' if node is None else '--node'}: {error}") from None
        lines = opcua_tags(name, connection, start, depth or _DEPTH)
    asyncio.run(_print(lines))
