"""Where outputs are, in a form that stays true when the configuration changes."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from offnominal.config import Config, Output
from offnominal.connections.base import Address, Connection


class Source(NamedTuple):
    """What the configuration said of a place, as YAML."""

    file: Path
    connection_name: str
    connection: str
    address: str


@dataclass(frozen=True)
class Place:
    """Two places are equal if they cover the same memory of the same server, however they are spelt."""

    cells: frozenset[object]
    connection: Connection = field(compare=False)
    address: Address = field(compare=False)
    source: Source = field(compare=False)

    def describe(self) -> str:
        return f"{self.connection.describe()} {self.address.describe()}"


@dataclass(frozen=True)
class Flag:
    """A validity flag. With another name, or beside another value, it makes another claim."""

    label: str
    place: Place
    value: Place | None


class Duty(NamedTuple):
    """A flag that may be up."""

    flag: Flag
    server: str
    """Which of several redundant servers it was raised on. Empty where there is only one."""


def place_of(output: Output, config: Config) -> Place:
    name, address = output.target.connection, output.target.address
    connection = config.connections[name]
    source = Source(config.path, name, config.connections_as_written[name], output.target.as_written)
    return Place(address.cells(connection), connection, address, source)


class AddressMap:
    """The places that a configuration uses."""

    def __init__(self, config: Config) -> None:
        self.config = config
        self.places = {output.label: place_of(output, config) for output in config.outputs}
        self.flags = {
            output.label: Flag(
                output.label, self.places[output.label], self.places.get(value_label(output.label))
            )
            for output in config.outputs
            if output.is_flag
        }

    def other_use(self, place: Place) -> str:
        """What uses any of this memory other than as a validity flag, if anything."""
        for label, used in self.places.items():
            if used.cells & place.cells and not (label in self.flags and used == place):
                return label
        peer = place.connection.peer()
        near = {name: c for name, c in self.config.connections.items() if c.peer() == peer}
        for tag, source in self.config.sources.items():
            if source.connection in near and source.address.cells(near[source.connection]) & place.cells:
                return f"the tag {tag}"
        return ""

    def route(self, place: Place) -> tuple[str, Connection]:
        """The link that reaches a place. Many devices take one client, so one that is open comes first."""
        config, old = self.config, place.connection
        in_use = {source.connection for source in config.sources.values()}
        in_use |= {output.target.connection for output in config.outputs}
        names = [
            name for name, c in config.connections.items() if type(c) is type(old) and c.peer() == old.peer()
        ]
        if not names:
            return f"{place.source.connection_name} at {old.peer()}", old
        name = max(names, key=lambda name: (name in in_use, name == place.source.connection_name))
        return name, config.connections[name]


def value_label(flag_label: str) -> str:
    return flag_label.removesuffix("_valid")
