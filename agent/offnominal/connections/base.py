"""What the service expects of a protocol: settings, addresses, a link, and a server for simulators."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import ClassVar

from offnominal.settings import Mistake, Settings
from offnominal_kernels import Floats


class Address(Settings, ABC):
    """Where a value lives on a server. Its keys stand among those of a tag or of a `write`."""

    @abstractmethod
    def describe(self) -> str:
        """The address as it goes on the wire."""

    @abstractmethod
    def cells(self, connection: "Connection") -> frozenset[object]:
        """The smallest pieces of memory that it covers. Two addresses overlap if they share one."""

    def is_state(self) -> bool:
        """Whether the address alone shows that the value is a boolean, which is never filtered."""
        return False

    def write_mistakes(self, limits: Sequence[float] | None) -> Iterator[Mistake]:
        """Why it can't be an output that takes every value within `limits` (None where none are known)."""
        return iter(())


class Reader(ABC):
    """A fixed list of addresses, with the requests that fetch them planned once."""

    @abstractmethod
    async def read(self) -> Floats:
        """A value for each address, NaN unless it is good and came in answer to this very call.

        It never raises, returns at once while the link is down, and otherwise ends within the link's own
        deadlines. Callers have one call under way at a time, and cancel it only to stop. The array may be
        reused by the next call.
        """

    @abstractmethod
    def problems(self) -> Mapping[int, str]:
        """Why each value of the last read that was NaN was so, by its position."""


class Link(ABC):
    """One connection to a server, and the only owner of its reconnection."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.connected = False
        self.problem = "not connected yet"
        self.session = 0
        """Counts successful connects. What was written in an earlier session may have been forgotten."""
        self.listeners: list[Callable[[Link], None]] = []
        """Called when the link comes up, goes down, or fails its first attempt."""

    @abstractmethod
    async def maintain(self) -> None:
        """Connect, and reconnect for ever. Cancelling it closes the session within a second."""

    @abstractmethod
    def reader(self, addresses: Sequence[Address]) -> Reader: ...

    @abstractmethod
    async def write(self, values: Sequence[tuple[Address, float]]) -> list[str | None]:
        """Send each value once, in order, and give None or the reason for failure for each.

        It never raises, retries or keeps a value for a later session. Only the guard calls it.
        """


class Server(ABC):
    """Serves addresses on loopback, for simulators. Used as an asynchronous context manager."""

    port: int
    """The port that it listens on, once entered."""

    @abstractmethod
    async def __aenter__(self) -> "Server": ...

    @abstractmethod
    async def __aexit__(self, *error: object) -> None: ...

    @abstractmethod
    async def serve(self, values: Sequence[float]) -> None:
        """Set the tags, in their order. NaN is served as bad quality, as far as the protocol can."""

    @abstractmethod
    async def written(self) -> list[float]:
        """What the outputs hold now, in their order."""

    @abstractmethod
    def settings(self) -> dict[str, object]:
        """The YAML mapping of a connection that reaches this server."""


class Connection(Settings, ABC):
    """An entry of `connections`."""

    address: ClassVar[type[Address]]

    @abstractmethod
    def describe(self) -> str:
        """The peer, without secrets."""

    def peer(self) -> str:
        """Equal for two connections that reach the same server or line."""
        return self.describe()

    @abstractmethod
    def link(self, name: str) -> Link:
        """A link that is not yet connected. The protocol library is imported here and no earlier."""

    @abstractmethod
    def server(
        self,
        tags: Sequence[Address],
        outputs: Sequence[Address],
        port: int | None = None,
        booleans: Sequence[Address] = (),
    ) -> Server:
        """A stand-in for the peer. Port None is the configured one, and 0 is any free one.

        `booleans` are those tags and outputs that hold true or false, where the address doesn't say so.
        """


def same_host(host: str) -> str:
    """One spelling for a host, as far as that can be had without asking a name server."""
    return "127.0.0.1" if host.lower() == "localhost" else host.lower()
