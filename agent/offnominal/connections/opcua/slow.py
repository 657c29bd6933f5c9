"""Keeps the variables of a slow device out of the requests for the others.

A server answers a read when its slowest device has. Nothing says which device a variable belongs to, so the
slow ones are found by trial. They are unknown, and asked for in the background until they answer in time.
"""

import asyncio
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import groupby

import numpy as np

from offnominal.connections.opcua.channel import Request, Unanswered
from offnominal.connections.opcua.decoder import Decoder, Garbled
from offnominal.connections.opcua.session import Session
from offnominal.connections.opcua.structures import Structures
from offnominal.connections.opcua.turns import SearchInTurns
from offnominal.connections.opcua.wire import READ, ServiceError, array, read_head, status_name

TOO_SLOW = "answers too slowly for this scan, and is asked apart from the other tags"
_PARTS = 8
_MOST_WAITING = 48
"""Requests that one search may leave waiting on the server."""
_FIRST_REST, _LONGEST_REST = 4.0, 60.0
_MOST_DOUBLINGS = 4
_BLOCKED_SHARE = 0.05
"""Of the time, for which a server that does one thing at a time may be held up by its slow devices."""


@dataclass
class Slowness:
    """What is known about a reader's slow variables. It outlives the session."""

    slots: set[int] = field(default_factory=set)
    ask_at: float = 0.0
    search: SearchInTurns | None = None
    searched: list[int] = field(default_factory=list)
    search_at: float = 0.0
    fruitless: int = 0
    """Searches in turns that have helped nothing, one after another."""
    unanswered: int = 0
    """Questions for the slow variables that have ended the session, one after another."""


class SlowLane:
    def __init__(
        self, session: Session, decoder: Decoder, known: Slowness, max_age: float, allowed: float | None
    ) -> None:
        """`allowed` is the time that a read may take."""
        self._session, self._decoder, self.allowed = session, decoder, allowed
        self._known, self.slots = known, known.slots
        self.head = read_head(max_age)
        self.items: dict[int, bytes] = {}
        """What to ask for each variable of the reader, slow or not."""
        self.labels: dict[int, str] = {}
        self.edition = 0
        self._clock = asyncio.get_running_loop().time
        self._task: asyncio.Task[None] | None = None
        self._rest, self._search_at = _FIRST_REST, 0.0

    def admit(self, slots: set[int], took: float) -> None:
        self.slots |= slots
        self.edition += 1
        self._known.ask_at = self._clock() + min(took, _FIRST_REST)

    def _release(self, slots: Collection[int]) -> None:
        if slots:
            self.slots.difference_update(slots)
            self.edition += 1
            self._rest = _FIRST_REST

    def tend(self) -> None:
        """Called with each new plan, which leaves the slow variables out."""
        for slot in self.slots & self.items.keys():
            status = self._decoder.status(slot)
            self._decoder.fail([slot], status_name(status) if status else TOO_SLOW)
        if self.slots and (self._task is None or self._task.done()):
            self._task = self._session.spawn(self._keep_asking())

    def close(self) -> None:
        if self._task is not None:
            self._task.cancel()

    def rest_after_failure(self) -> float:
        rest, self._rest = self._rest, min(2 * self._rest, _LONGEST_REST)
        return rest

    async def is_passed(self, request: Request) -> bool:
        """Whether the server answers something else while this waits. If not, all of it is slow."""
        if not request.reply.done():
            with suppress(ServiceError):
                await self._session.about_server("ServerStatus_State")
        return not request.reply.done()

    def _send(self, slots: list[int]) -> Request:
        channel = self._session.channel
        return channel.send(
            READ, self.head + array([self.items[slot] for slot in slots]), 2 * channel.timeout
        )

    def _portions(self, slots: list[int]) -> list[list[int]]:
        return [slots[part] for part in self._session.portions(READ, [self.items[slot] for slot in slots])]

    async def slow_among(self, slots: list[int]) -> set[int]:
        """Ask for ever smaller groups. Those that are left when the server has enough to do count as slow."""
        slow: set[int] = set()
        groups = [part for group in self._split(slots) for part in self._portions(group)]
        budget = _MOST_WAITING
        while groups and budget:
            trying, groups = groups[:budget], groups[budget:]
            requests = [self._send(group) for group in trying]
            await asyncio.wait([request.reply for request in requests], timeout=self.allowed)
            await self.is_passed(next((each for each in requests if not each.reply.done()), requests[0]))
            for group, request in zip(trying, requests, strict=True):
                if not request.reply.done() or isinstance(request.reply.exception(), Unanswered):
                    budget -= 1
                    if len(group) == 1:
                        slow.update(group)
                    else:
                        groups += self._split(group)
        return slow.union(*groups)

    def suspect(self, slots: list[int]) -> None:
        """These were slow together, and the server answered nothing else meanwhile."""
        known = self._known
        if known.search is None and len(slots) > 1 and self._clock() >= known.search_at:
            known.search, known.searched = SearchInTurns(slots, self._split), slots

    def has_suspects(self) -> bool:
        return self._known.search is not None

    async def try_suspects(self) -> None:
        known = self._known
        assert known.search is not None
        began, slow = self._clock(), set[int]()
        # If this is late as well, it is the server or the way there that is slow, and no device.
        await self._session.about_server("ServerStatus_State")
        if self._clock() - began <= (self.allowed or 0) and self.items.keys() >= set(known.searched):
            slow = await known.search.run(self._is_prompt, self._split)
        known.search = None
        if slow and len(slow | self.slots) < len(self.items):
            known.fruitless = 0
            self.admit(slow, self._clock() - began)
        else:
            known.fruitless = min(known.fruitless + 1, _MOST_DOUBLINGS)
            took = self._clock() - began
            known.search_at = self._clock() + max(took / _BLOCKED_SHARE, _FIRST_REST) * 2**known.fruitless

    async def _is_prompt(self, slots: list[int]) -> bool:
        began = self._clock()
        for part in self._portions(slots):
            with suppress(ServiceError):
                await self._send(part).reply
        return self._clock() - began <= (self.allowed or 0)

    def _split(self, slots: list[int]) -> list[list[int]]:
        """Where their names first differ, since the variables of one device have names that begin alike."""
        slots = sorted(slots, key=self.labels.__getitem__)
        first, last = self.labels[slots[0]], self.labels[slots[-1]]
        shared = next((k for k, letter in enumerate(first) if letter != last[k]), len(first))
        kin = [list(group) for _, group in groupby(slots, lambda slot: self.labels[slot][: shared + 1])]
        if len(kin) == 1 or len(slots) <= _PARTS:
            kin = [[slot] for slot in slots]
        each = -(-len(kin) // _PARTS)
        return [[slot for group in kin[k : k + each] for slot in group] for k in range(0, len(kin), each)]

    async def _keep_asking(self) -> None:
        assert self.allowed is not None
        twin = self._decoder.twin()
        while slots := sorted(self.slots & self.items.keys()):
            await asyncio.sleep(self._known.ask_at - self._clock())
            self._known.ask_at = self._clock() + self.allowed
            for part in self._portions(slots):
                with suppress(ServiceError):
                    await self._ask(part, twin, self.allowed)

    async def _ask(self, slots: list[int], twin: Decoder, allowed: float) -> None:
        began = self._clock()
        request = self._send(slots)
        await asyncio.wait([request.reply], timeout=allowed)
        prompt = request.reply.done()
        if not prompt:
            # In case it blocks the server until the session ends.
            self._known.unanswered = min(self._known.unanswered + 1, _MOST_DOUBLINGS)
            rest = _FIRST_REST * 2**self._known.unanswered
            self._known.ask_at = self._clock() + self._session.channel.timeout + rest
        passed = await self.is_passed(request)
        self._known.unanswered, self._known.ask_at = 0, began + allowed
        try:
            reply = await request.reply
            twin.decode(reply.data, reply.at, np.array(slots, np.int64), Structures(self._session))
        except Unanswered:
            twin.fail(slots, TOO_SLOW)
        except Garbled:
            raise self._session.channel.end("a garbled reply") from None
        working = [slot for slot in slots if not twin.status(slot)]
        for slot in self.slots.intersection(slots):
            self._decoder.fail([slot], status_name(twin.status(slot)) if twin.status(slot) else TOO_SLOW)
        if prompt:
            # One that is promptly bad stays, since a gateway tries a dead device again now and then.
            self._release(working)
        elif not passed:
            self._known.ask_at = self._clock() + min((self._clock() - began) / _BLOCKED_SHARE, _LONGEST_REST)
            if len(working) < len(slots):
                self._release(working)
        elif working and self._clock() >= self._search_at:
            self._release(set(working) - await self.slow_among(working))
            self._search_at = self._clock() + self.rest_after_failure()
