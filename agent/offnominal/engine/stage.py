"""What the engine's stages have in common."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal, Protocol

from offnominal.blocks.base import ADDED, State
from offnominal_kernels import Floats

Call = Callable[[], object]


@dataclass(frozen=True)
class Event:
    time: float
    kind: Literal["alarm", "hint", "block"]
    name: str
    state: str
    """active, normal, unknown or suppressed. A valid hint is normal."""
    priority: str = ""
    message: str = ""
    detail: str = ""
    """What the blocks behind it say."""

    def as_json(self, time: str | float) -> dict[str, object]:
        fields = {"time": time, "name": self.name, "state": self.state, "kind": self.kind}
        extra = {"priority": self.priority, "message": self.message, "detail": self.detail}
        return {**fields, **{key: text for key, text in extra.items() if text}}


@dataclass(frozen=True)
class Part:
    """The state of one scan, block, alarm or hint. It may be restored where the fingerprint is the same."""

    fingerprint: str
    period: float
    state: State

    def save(self) -> State:
        return {key: array.copy() for key, array in self.state.items()}

    def restore(self, saved: State) -> bool:
        """Changes nothing, and returns False, unless every array fits."""
        wanted = {key: a for key, a in self.state.items() if key in saved or not key.startswith(ADDED)}
        if {key: a.shape for key, a in saved.items()} != {key: a.shape for key, a in wanted.items()}:
            return False
        for key, array in wanted.items():
            array[...] = saved[key]
        return True


class Stage(Protocol):
    def bind(self, times: Floats, table: Floats, events: list[Event]) -> Sequence[Call]:
        """Allocate for this many rows, and give the calls that then fill the stage's columns of the table."""
