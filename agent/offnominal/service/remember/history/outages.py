"""Keeps a lost link to one line of the log, however much goes unknown or fails with it.

A cable that is cut gives no error: the link looks up until its time-out. What fails meanwhile is journalled
at once, but its line waits until it is known whether the link is to blame.
"""

from collections.abc import Collection
from dataclasses import dataclass

from offnominal.service.agent import Agent
from offnominal.service.remember.history.journal import Entry
from offnominal.service.remember.history.reporter import Reporter


@dataclass
class _Waiting:
    entry: Entry
    connections: Collection[str]


class Outages:
    def __init__(self, agent: Agent, reporter: Reporter) -> None:
        self._agent, self._tell = agent, reporter.tell
        self._waiting: dict[tuple[str, str], _Waiting] = {}
        self._explained: set[tuple[str, str]] = set()

    def silent(self) -> set[str]:
        """The connections that have stopped giving values, and may be about to go down."""
        return {name for scan in self._agent.poller.scans.values() for name in scan.silent()}

    def down(self) -> set[str]:
        return {name for name, link in self._agent.poller.links.items() if not link.connected}

    def failure(self, entry: Entry, connections: Collection[str]) -> None:
        """Tell of something that has stopped working, and that depends on these connections."""
        subject = entry.kind, entry.name
        self._waiting.pop(subject, None)
        self._explained.discard(subject)
        if not self.down().isdisjoint(connections):
            self._explained.add(subject)
        elif not self.silent().isdisjoint(connections):
            self._waiting[subject] = _Waiting(entry, connections)
        self._tell(entry, logged=subject not in self._explained and subject not in self._waiting)

    def recovery(self, entry: Entry, is_news: bool) -> None:
        """Tell of any other state. After an outage it gets a line only if it differs from the one before."""
        subject = entry.kind, entry.name
        if waiting := self._waiting.pop(subject, None):
            self._tell(waiting.entry, journalled=False)
        self._tell(entry, logged=is_news or subject not in self._explained)
        self._explained.discard(subject)

    def lost(self, connection: str) -> None:
        for subject, waiting in list(self._waiting.items()):
            if connection in waiting.connections:
                del self._waiting[subject]
                self._explained.add(subject)

    def check(self) -> None:
        silent = self.silent()
        for subject, waiting in list(self._waiting.items()):
            if silent.isdisjoint(waiting.connections):
                del self._waiting[subject]
                self._tell(waiting.entry, journalled=False)
