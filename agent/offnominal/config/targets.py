"""A connection and an address on it, as a tag's `from` and a write's `to` give them."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Annotated, Any

from pydantic import PlainValidator, ValidationError, ValidationInfo, WithJsonSchema

from offnominal.connections import PROTOCOLS
from offnominal.connections.base import Address, Connection
from offnominal.errors import suggestion
from offnominal.settings.base import Mistake, keys_of, mistakes_in, refusal, show


@dataclass(frozen=True)
class Target:
    connection: str
    address: Address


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


def _destination(value: Any, info: ValidationInfo) -> Target | None:
    if not isinstance(value, dict):
        raise ValueError(f"expected a mapping such as {{to: plc, coil: 0}}, found {show(value)}.")
    target, mistakes = locate(value, "to", ["to"], (info.context or {})["protocols"])
    if mistakes:
        raise refusal(mistakes)
    # None only where the connection's own mistake has been reported.
    return target


Write = Annotated[Target, PlainValidator(_destination), WithJsonSchema({"type": "object", "format": "write"})]
