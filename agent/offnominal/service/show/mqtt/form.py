"""What the two forms of message have in common."""

import json
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime

from offnominal.connections.mqtt.session import Message
from offnominal.service.remember.history.journal import Numbered
from offnominal.service.show.mqtt.board import News

TIMES = frozenset(["since", "shelved_until", "started"])
"""The fields of readings that hold seconds since 1970."""


class Form(ABC):
    """Turns news into messages. `session` counts the sessions with the broker, from 0 to 255."""

    commands: str | None = None
    """The topic on which a subscriber may ask for a new birth."""

    @abstractmethod
    def death(self, session: int) -> Message:
        """Says that the agent is gone. It is the will, and is also sent at a clean stop."""

    @abstractmethod
    def birth(self, session: int, everything: News) -> list[Message]: ...

    @abstractmethod
    def changes(self, news: News) -> list[Message]: ...

    @abstractmethod
    def events(self, events: Sequence[Numbered], historical: bool) -> list[Message]: ...

    def asks_for_birth(self, message: Message) -> bool:
        return False


def utc(seconds: float) -> str:
    return datetime.fromtimestamp(seconds, UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")


def as_json(content: Mapping[str, object]) -> str:
    return json.dumps(content, ensure_ascii=False, allow_nan=False, separators=(",", ":"))


def event_json(event: Numbered, historical: bool) -> str:
    entry = event.entry
    return as_json(
        {
            "id": event.id,
            "time": utc(entry.time),
            "kind": entry.kind,
            "name": entry.name,
            "state": entry.state,
            "priority": entry.priority,
            "message": entry.message,
            "detail": entry.detail,
            "historical": historical,
        }
    )
