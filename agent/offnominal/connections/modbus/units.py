"""What a link knows of each device on it: whether it answers, and which requests it ignores."""

import time
from collections import deque
from dataclasses import dataclass, field

from offnominal.connections.modbus import pdu

PATIENT = frozenset([0, *(8**k for k in range(1, 8))])
"""After these many misses in a row, the next try gets the whole time-out. The others are brief."""
_FIRST_REST, _LONGEST_REST = 0.5, 10.0


@dataclass
class Ignored:
    """A request that gets no answer from a unit that answers others."""

    misses: int = 0
    problem: str = ""
    next_try: float = 0.0


def _subject(request: bytes) -> bytes:
    """A request without the value that it writes."""
    return request if pdu.is_read(request) else request[:3]


@dataclass
class Unit:
    probes: deque[bytes] = field(default_factory=deque)
    """Reads that show whether it answers. They take turns, since some devices ignore a bad address."""
    problem: str = ""
    """Why it is silent. Until a probe is answered, its requests fail without using the link."""
    probe_at: float = 0.0
    misses: int = 0
    """Probes in a row that brought no sign of life."""
    suspect: bytes = b""
    """The request at which it fell silent, until a probe has shown whether only that one is ignored."""
    unsure: bool = False
    """It counts as answering, and is to be probed all the same."""
    last_read: bytes = b""
    """The last read that it answered."""
    _functions: set[int] = field(default_factory=set)
    _ignored: dict[bytes, Ignored] = field(default_factory=dict)

    def next_probe(self) -> bytes:
        if self.problem and not self.suspect:
            return self.probes[0]
        others = (probe for probe in (self.last_read, *self.probes) if probe and probe != self.suspect)
        return next(others, self.suspect)

    def answered(self, request: bytes) -> None:
        self._functions.add(request[0])
        if pdu.is_read(request):
            self.last_read = request
        if self._ignored:
            self._ignored.pop(_subject(request), None)

    def ignored(self, request: bytes, problem: str) -> None:
        entry = self._ignored.setdefault(_subject(request), Ignored())
        entry.problem = problem
        if entry.misses:
            entry.next_try = time.monotonic() + min(_FIRST_REST * 2 ** min(entry.misses, 8), _LONGEST_REST)
        entry.misses += 1

    def resting(self, request: bytes) -> str:
        """Why the request is not to be sent for the moment."""
        entry = self._ignored.get(_subject(request)) if self._ignored else None
        return entry.problem if entry and time.monotonic() < entry.next_try else ""

    def is_likely_to_ignore(self, request: bytes) -> bool:
        if not self._ignored:
            return False
        if entry := self._ignored.get(_subject(request)):
            return entry.misses not in PATIENT
        function = request[0]
        return function not in self._functions and any(subject[0] == function for subject in self._ignored)
