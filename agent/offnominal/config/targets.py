"""A connection and an address on it, as a tag's `from` and a write's `to` give them."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Annotated, Any

from pydantic import Field, PlainValidator, ValidationError, ValidationInfo, WithJsonSchema

from offnominal.config.yaml import spelt
from offnominal.connections import PROTOCOLS
from offnominal.connections.base import Address, Connection
from offnominal.errors import suggestion
from offnominal.settings import Duration, NonNegative, Settings
from offnominal.settings.base import Mistake, keys_of, mistakes_in, refusal, show
from offnominal.settings.units import parse_duration


def _refresh(value: Any) -> float:
    if value == "never":
        return math.inf
    try:
        seconds = parse_duration(value)
    except ValueError:
        seconds = 0.0
    if seconds < 0.1:
        raise ValueError(f"expected a duration of at least 100 ms, or never, found {show(value)}.")
    return seconds


Refresh = Annotated[
    float, PlainValidator(_refresh), WithJsonSchema({"type": "string", "format": "duration or `never`"})
]


class WriteOptions(Settings):
    """When an output is written. These keys stand beside `to` and the address."""

    refresh: Refresh = Field(default=10.0, json_schema_extra={"default": "10 s"})
    """How often what has not changed is written again, since a restarted PLC may have forgotten it. Use
    `never` where the device stores each write in EEPROM. A new session always writes it once."""
    deadband: NonNegative = 0.0
    """For a number: a change from what was last written is written only if it is larger than this."""
    min_interval: Duration | None = None
    """The least time between two writes. It never delays the lowering of a flag. Default: 100 ms for a
    number, 1 s for a text that changes while it holds, and otherwise none."""
    max_length: Annotated[int, Field(strict=True, ge=8, le=4000)] = 80
    """For `write_text`: a longer text is cut to this many bytes of UTF-8, and ends in three dots."""


@dataclass(frozen=True)
class Target:
    connection: str
    address: Address


@dataclass(frozen=True)
class Destination(Target):
    options: WriteOptions
    as_written: str = field(compare=False)
    """The keys of its address, as YAML."""


def locate(
    data: Mapping[str, Any], key: str, own: Collection[str], protocols: Mapping[str, type[Connection] | None]
) -> tuple[Target | None, list[Mistake]]:
    """Read the connection under `key`, and as its address every key that is not among the entry's `own`."""
    name = data.get(key)
    protocol = protocols.get(name) if isinstance(name, str) else None
    rest = {k: value for k, value in data.items() if k not in own}
    allowed = [k for p in ([protocol] if protocol else PROTOCOLS.values()) for k in keys_of(p.address)]
    mistakes = [
        Mistake(k, f"unknown key. {suggestion(k, [*own, *allowed])}") for k in rest if k not in allowed
    ]
    rest = {k: value for k, value in rest.items() if k in allowed}
    if name is None:
        if rest or key == "to":
            mistakes.append(Mistake((), f"an address needs `{key}:`, the name of its connection."))
    elif not isinstance(name, str) or name not in protocols:
        mistakes.append(Mistake(key, f"{show(name)} is not a connection. {suggestion(name, protocols)}"))
    elif protocol:
        try:
            return Target(name, protocol.address.model_validate(rest)), mistakes
        except ValidationError as error:
            mistakes += mistakes_in(error)
    return None, mistakes


def _destination(value: Any, info: ValidationInfo) -> Destination | None:
    if not isinstance(value, dict):
        raise ValueError(f"expected a mapping such as {{to: plc, coil: 0}}, found {show(value)}.")
    own = ["to", *keys_of(WriteOptions)]
    target, mistakes = locate(value, "to", own, (info.context or {})["protocols"])
    try:
        options = WriteOptions.model_validate({k: v for k, v in value.items() if k in keys_of(WriteOptions)})
    except ValidationError as error:
        mistakes += mistakes_in(error)
    if mistakes:
        raise refusal(mistakes)
    if target is None:
        # The connection's own mistake has been reported.
        return None
    address = {k: v for k, v in value.items() if k not in own}
    return Destination(target.connection, target.address, options, spelt(address))


Write = Annotated[
    Destination, PlainValidator(_destination), WithJsonSchema({"type": "object", "format": "write"})
]
