"""Arguments that several commands take."""

import math
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from offnominal.errors import UserError, suggestion

if TYPE_CHECKING:
    from offnominal.config import Config
    from offnominal.connections.base import Connection

# The parser would take a file that can't be read for a slip in the command, and give the wrong exit code.
ConfigPath = Annotated[
    Path, typer.Argument(metavar="CONFIG", help="The configuration, a YAML file.", readable=False)
]
ConnectionName = Annotated[
    str, typer.Argument(metavar="CONNECTION", help="The name of one of its connections.")
]
For = Annotated[
    str | None,
    typer.Option(
        "--for", metavar="DURATION", help="Stop after this long on the plant's clock, such as 30s or 8h."
    ),
]
Speed = Annotated[
    float,
    typer.Option(metavar="FACTOR", help="Run the plant's clock this much faster. Only for simulated plants."),
]


def configuration(path: Path) -> "Config":
    from offnominal.config import load

    config = load(path)
    for warning in config.warnings:
        print(f"Warning: {warning}", file=sys.stderr)
    return config


def connection_named(path: Path, name: str) -> "Connection":
    from offnominal.config.load import load_connections

    connections = load_connections(path)
    if name not in connections:
        raise UserError(f'"{name}" is not a connection of {path}. {suggestion(name, connections)}')
    return connections[name]


def duration(flag: str, text: str | None, default: float = math.inf) -> float:
    from offnominal.settings import parse_duration

    try:
        return default if text is None else parse_duration(text)
    except ValueError as error:
        raise UserError(f"{flag}: {error}") from None


def checked_speed(speed: float) -> float:
    if not 0 < speed <= 1e6:
        raise UserError(f"--speed: expected a factor above 0 and up to a million, found {speed:g}.")
    return speed
