"""What the service expects of a protocol: settings, addresses, a link, and a server for simulators."""

import asyncio
import logging
import os
import socket
import struct
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import ClassVar

from offnominal.connections.numbers import Limits
from offnominal.settings import Mistake, Settings
from offnominal_kernels import Floats

FIRST_RETRY = 0.1
LONGEST_RETRY = 2.0
NOTICE_AGAIN = 3600.0
"""Seconds for which a notice is not repeated."""

Value = float | str
"""What is written. Text goes only to an address that `holds_text`."""


class LinkError(Exception):
    """Why a connect or a request failed, in words for the user."""

    def __init__(self, problem: str, wait: float = 0.0) -> None:
        super().__init__(problem)
        self.wait = wait
        """The least time before the next attempt to connect."""


class Gone(str):
    """Why a write failed, where the server has answered that there is no such address.

    After any other failure the address may still hold what was last written to it.
    """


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

    def doubt(self) -> str:
        """A warning, where it is valid and yet may well be meant otherwise."""
        return ""

    def holds_text(self) -> bool:
        """Whether it can be a string, so that `write_text` may name it."""
        return False


class Reader(ABC):
    """A fixed list of addresses, with the requests that fetch them planned once."""

    states: Mapping[int, str] = {}
    """The types of those values that only the server has shown not to be measurements, by their positions.
    It is replaced when more are found."""

    def pace(self, period: float, patience: float) -> None:  # noqa: B027
        """Before the first read: how often it will be read, and for how long an answer is of use."""

    def close(self) -> None:  # noqa: B027
        """It will not be read again, though its link may go on."""

    @abstractmethod
    async def read(self) -> Floats:
        """A value for each address, NaN unless it is good and came in answer to this very call.

        It never raises, returns at once while the link is down, and otherwise ends within the link's own
        deadlines. Callers have one call under way at a time, and cancel it only to stop. The array may be
        reused by the next call.
        """

    async def read_thoroughly(self) -> Floats:
        """For a look around: as `read`, with as many requests as it takes to tell good addresses from bad."""
        return await self.read()

    @abstractmethod
    def problems(self) -> Mapping[int, str]:
        """Why each value of the last read that was NaN was so, by its position."""


class Link(ABC):
    """One connection to a server, and the only owner of its reconnection."""

    writes_at_once = 1
    """How many values to give `write` in one call. Nothing more urgent can overtake a call."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.connected = False
        self.problem = "not connected yet"
        self.session = 0
        """Counts successful connects. What was written in an earlier session may have been forgotten."""
        self.server = ""
        """Which of several redundant servers the latest session is with. Empty if there is only one."""
        self.attempted = asyncio.Event()
        """Set once the first attempt to connect has ended, either way."""
        self.listeners: list[Callable[[Link], None]] = []
        """Called when the link comes up, goes down, or fails its first attempt."""
        self.notices: dict[str, float] = {}
        """What the user should know though the link works, and when each was said."""
        self.notice_listeners: list[Callable[[Link, str], None]] = []

    def notice(self, text: str, once: bool = True) -> None:
        now = time.monotonic()
        self.notices = {said: at for said, at in self.notices.items() if now - at < NOTICE_AGAIN}
        if text not in self.notices or not once:
            self.notices[text] = now
            for listener in self.notice_listeners:
                listener(self, text)

    def recall(self, folder: Path, uses: Mapping[str, Address], writable: bool = True) -> None:  # noqa: B027
        """Take up what earlier runs learned about the addresses, from the state directory `folder`.

        `uses` are the configuration's addresses on this link, by tag or output. It is called before the link
        connects, and again after each reload. With no `uses`, nothing is saved.
        """

    async def maintain(self) -> None:
        """Connect, and reconnect for ever. Cancelling it closes the session within a second."""
        clock = asyncio.get_running_loop().time
        retry, first = FIRST_RETRY, True
        while True:
            began, session, wait = clock(), self.session, 0.0
            try:
                await self._hold_session()
            except asyncio.CancelledError:
                self.connected, self.problem = False, "closed"
                raise
            except LinkError as error:
                self.problem, wait = str(error), error.wait
            except Exception as error:
                # Whatever a peer makes a protocol library raise, the link has to come back.
                logging.getLogger(__name__).debug("%s failed", self.name, exc_info=True)
                self.problem = explain(error)
            self.connected = False
            if first or self.session != session:
                self._tell()
            if self.session != session and clock() - began > LONGEST_RETRY:
                retry = FIRST_RETRY
            await asyncio.sleep(max(retry, wait))
            retry, first = min(2 * retry, LONGEST_RETRY), False

    @abstractmethod
    async def _hold_session(self) -> None:
        """Connect, call `_up`, and raise the reason when the session ends. Leave nothing open."""

    def _up(self) -> None:
        self.connected, self.problem = True, ""
        self.session += 1
        self._tell()

    def _tell(self) -> None:
        self.attempted.set()
        for listener in self.listeners:
            listener(self)

    @abstractmethod
    def reader(self, addresses: Sequence[Address]) -> Reader: ...

    @abstractmethod
    async def write(
        self, values: Sequence[tuple[Address, Value]], limits: Sequence[Limits] = ()
    ) -> list[str | None]:
        """Send each value once, in order, and give None or the reason for failure for each.

        None means that the server has stored the value. The reason is `Gone` if there is no such address.
        A write that has failed may still have been stored, but never after a later one to that address.
        Rounding to the output's type keeps each value within its `limits`, where those are given.
        It never raises, retries or keeps a value for a later session. Only the guard calls it. Values may
        share a request, within which a server chooses its own order: what must come later takes a later call.
        """

    def stands_for(self, address: Address) -> str:
        """The variable's name, if the address is a number that a download can give to another."""
        return ""

    async def counts_to(self, address: Address, highest: float) -> float:
        """How far a counter can go at an address, where only the server knows its type. Never raises."""
        return highest

    @abstractmethod
    async def examine(self, address: Address, limits: Sequence[float] | None) -> str:
        """What an output is, found out without writing. A LinkError says why it can't take `limits`."""

    async def examine_text(self, address: Address) -> str:
        """As `examine`, for an address that `holds_text`."""
        raise LinkError("this protocol has no strings")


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
    async def written(self) -> Sequence[Value]:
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

    def clashes(self, others: Mapping[str, "Connection"]) -> Iterator[Mistake]:
        """Why it can't be open at the same time as these."""
        return iter(())

    def qualified(self, address: Address) -> Address:
        """The address in a form that means the same on any connection to this peer."""
        return address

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
        texts: Sequence[Address] = (),
    ) -> Server:
        """A stand-in for the peer. Port None is the configured one, and 0 is any free one.

        `booleans` are those tags and outputs that hold true or false, where the address doesn't say so.
        `texts` are those outputs that hold a string.
        """


def same_host(host: str) -> str:
    """One spelling for a host, as far as that can be had without asking a name server."""
    return "127.0.0.1" if host.lower() == "localhost" else host.lower()


def explain(error: BaseException) -> str:
    if isinstance(error, TimeoutError):
        return "no answer in time"
    if isinstance(error, OSError) and error.errno:
        words = os.strerror(error.errno) if error.errno > 0 else str(error.strerror)
        return f"{error.filename}: {words.lower()}" if error.filename else words.lower()
    return str(error)[:200] or type(error).__name__


def drop(transport: asyncio.WriteTransport) -> None:
    """Close and discard what is unsent. After a plain close, the kernel would deliver an old write later."""
    if (connection := transport.get_extra_info("socket")) is not None:
        with suppress(OSError):
            connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
    transport.abort()
