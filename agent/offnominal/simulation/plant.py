"""What a simulated plant is."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from offnominal_kernels import Floats


@dataclass(frozen=True)
class Story:
    """What `demo` shows. Times are seconds on the plant's clock."""

    opening: str
    """A sentence or two on the plant and what to watch for."""
    fault: str
    at: float
    duration: float
    speed: float
    """Keep `duration / speed` under 30 s, and `poll / speed` at 3 ms or more."""
    alarms: Sequence[str]
    """The alarms that the fault must raise. The demo fails if one isn't read back as active."""
    shown: Sequence[str]
    """The columns, hints and published values that the demo's table follows."""
    training: float = 0.0
    """How much healthy data is simulated for `fit` first."""
    training_fault: str | None = None
    """What goes on during that time, if it must be more than plain running."""


class Plant(ABC):
    """A process and its sensors. Its configuration is the example of the same name."""

    period: ClassVar[float]
    """Seconds between rows."""
    columns: ClassVar[Sequence[str]]
    """The example's tags, and any true values that no sensor gives."""
    faults: ClassVar[Mapping[str, str]]
    """What can be made to happen, each with a sentence that tells it."""
    story: ClassVar[Story]

    def __init__(self, seed: int = 0, fault: str | None = None, at: float = 0.0) -> None:
        self.rng = np.random.default_rng(seed)
        self.fault, self.at = fault, at

    @abstractmethod
    def advance(self, rows: int, hints: Mapping[str, float]) -> Floats:
        """The next rows × columns. `hints` holds those that the agent has written and flagged valid."""
