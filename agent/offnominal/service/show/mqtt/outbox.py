"""Which of the journal's entries have yet to reach the broker. The journal itself is the only store."""

import json
import time
from collections import deque
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from offnominal.service.directory import JOURNAL, MQTT, replace
from offnominal.service.remember.history import journal
from offnominal.service.remember.history.journal import Numbered

FORMAT = 1
BATCH = 100


class Place(NamedTuple):
    """An entry of the journal. Its time tells it from the one with that number in a journal begun anew."""

    id: int
    time: float

    @classmethod
    def of(cls, event: Numbered | None) -> "Place":
        return cls(event.id, event.entry.time) if event else BEGINNING


BEGINNING = Place(0, 0.0)


class Progress:
    """What outlasts a restart. If it can't be saved, some events are sent twice."""

    def __init__(self, folder: Path, began: float) -> None:
        """An agent that has never published leaves out the entries from before `began`."""
        self._path = folder / MQTT
        self.delivered = BEGINNING
        self.session = 0
        """The number that the next session will have."""
        self.retained: list[str] = []
        """The topics under which the broker keeps something of ours."""
        try:
            self._load()
        except FileNotFoundError:
            with suppress(OSError):
                self.delivered = Place.of(journal.newest(folder / JOURNAL, before=began))
            self.save()
        except (OSError, ValueError, KeyError, TypeError, OverflowError, RecursionError):
            # The whole journal is sent, since nothing says which part of it is owed.
            self.delivered = BEGINNING

    def _load(self) -> None:
        stored = json.loads(self._path.read_bytes())
        if stored["format"] != FORMAT:
            raise ValueError
        self.delivered = Place(int(stored["id"]), float(stored["time"]))
        self.session = int(stored["session"]) % 256
        self.retained = [str(topic) for topic in stored["retained"]]

    def save(self) -> None:
        stored = {
            "format": FORMAT,
            "id": self.delivered.id,
            "time": self.delivered.time,
            "session": self.session,
            "retained": self.retained,
        }
        with suppress(OSError):
            replace(self._path, json.dumps(stored).encode())

    def retain(self, topics: Iterable[str]) -> None:
        wanted = sorted(topics)
        if wanted != self.retained:
            self.retained = wanted
            self.save()


class _Sent(NamedTuple):
    at: float
    """On the monotonic clock."""
    up_to: Place


class Outbox:
    """For one birth. What the journal held by then is the backlog, and later entries need not wait for it.

    Methods that read the journal raise OSError.
    """

    def __init__(self, folder: Path, progress: Progress, on_loss: Callable[[int], None]) -> None:
        self._journal = folder / JOURNAL
        self._progress = progress
        self._on_loss = on_loss
        self._begin()

    def _begin(self) -> None:
        progress = self._progress
        if not self._holds(progress.delivered):
            oldest = journal.following(self._journal, 0, 1)
            if oldest and oldest[0].id > progress.delivered.id + 1:
                self._on_loss(oldest[0].id - progress.delivered.id - 1)
            progress.delivered = BEGINNING
        self._backlog_sent = progress.delivered
        self._backlog_end = Place.of(journal.newest(self._journal))
        self._fresh_sent = self._backlog_end
        self._unconfirmed: deque[_Sent] = deque()

    def _holds(self, place: Place) -> bool:
        if place == BEGINNING:
            return True
        return [Place.of(event) for event in journal.following(self._journal, place.id - 1, 1)] == [place]

    @property
    def has_backlog(self) -> bool:
        return self._backlog_sent.id < self._backlog_end.id

    @property
    def oldest_unconfirmed(self) -> float | None:
        """When it was sent."""
        return self._unconfirmed[0].at if self._unconfirmed else None

    def take_fresh(self) -> list[Numbered]:
        if not self._holds(self._fresh_sent):
            self._begin()
        events = journal.following(self._journal, self._fresh_sent.id, BATCH)
        if events:
            self._fresh_sent = Place.of(events[-1])
        return events

    def take_backlog(self) -> list[Numbered]:
        events = journal.following(self._journal, self._backlog_sent.id, BATCH)
        events = [event for event in events if event.id <= self._backlog_end.id]
        self._backlog_sent = Place.of(events[-1]) if events else self._backlog_end
        return events

    def note_sent(self) -> None:
        """All that was taken has been published."""
        up_to = self._backlog_sent if self.has_backlog else self._fresh_sent
        self._unconfirmed.append(_Sent(time.monotonic(), up_to))

    def confirm(self, sent_before: float) -> None:
        """What was sent before this time has arrived."""
        delivered = self._progress.delivered
        while self._unconfirmed and self._unconfirmed[0].at <= sent_before:
            delivered = self._unconfirmed.popleft().up_to
        if delivered != self._progress.delivered:
            self._progress.delivered = delivered
            self._progress.save()
