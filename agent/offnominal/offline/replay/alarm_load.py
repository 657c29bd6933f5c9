"""What the alarms of a backtest would have asked of an operator, in the terms of ISA-18.2."""

from collections import Counter, deque
from collections.abc import Iterable
from dataclasses import dataclass, field

CHATTER, CHATTER_SPAN = 3, 60.0
"""So many activations of one alarm within so many seconds are chatter."""
FLOOD, FLOOD_SPAN = 10, 600.0
"""More activations than this, of any alarms, within so many seconds are a flood."""
MOST_LISTED = 200


@dataclass
class Period:
    alarm: str
    start: float
    detail: str
    end: float | None = None


@dataclass
class Flood:
    start: float
    end: float
    activations: int


@dataclass
class History:
    """Of one alarm."""

    since: float
    state: str = "unknown"
    seconds: dict[str, float] = field(default_factory=dict)
    """Spent in each state."""
    activations: int = 0
    first: float | None = None
    chatters: int = 0
    """How many times it began to chatter."""
    chattering: bool = False
    latest: deque[float] = field(default_factory=lambda: deque(maxlen=CHATTER))
    period: Period | None = None
    """The one that has not ended."""
    unbroken: float = 0.0
    """Seconds active since it was last normal. A stop of the plant does not cure a standing alarm."""
    longest: float = 0.0

    def pass_time(self, time: float) -> None:
        passed = max(0.0, time - self.since)
        self.seconds[self.state] = self.seconds.get(self.state, 0.0) + passed
        self.since = time
        if self.state == "active":
            self.unbroken += passed
            self.longest = max(self.longest, self.unbroken)
        elif self.state == "normal":
            self.unbroken = 0.0

    def activate(self, period: Period) -> None:
        self.period, self.activations = period, self.activations + 1
        self.first = period.start if self.first is None else self.first
        self.latest.append(period.start)
        chattering = len(self.latest) == CHATTER and period.start - self.latest[0] <= CHATTER_SPAN
        self.chatters += chattering and not self.chattering
        self.chattering = chattering


class AlarmLoad:
    """Takes changes of state in order of time, and keeps counts rather than the changes themselves."""

    def __init__(self, alarms: Iterable[str], start: float) -> None:
        self.start = start
        self.histories = {name: History(start) for name in alarms}
        self.periods: list[Period] = []
        """The first of them, and the first of each alarm."""
        self.floods: list[Flood] = []
        self.busiest = 0
        """The most activations within any `FLOOD_SPAN`."""
        self.by_span = Counter[int]()
        """Activations in each `FLOOD_SPAN` since the start."""
        self._recent = deque[float]()
        self.activations = self._before_flood = 0

    def note(self, time: float, alarm: str, state: str, detail: str = "") -> None:
        """An alarm that is active again after being unknown never went away, so it is not counted again."""
        history = self.histories[alarm]
        history.pass_time(time)
        history.state = state
        if state == "active" and history.period is None:
            history.activate(period := Period(alarm, time, detail))
            if len(self.periods) < MOST_LISTED or history.activations == 1:
                self.periods.append(period)
            self._count(time)
        elif state in ("normal", "suppressed") and history.period:
            history.period.end, history.period = time, None

    def finish(self, time: float) -> None:
        for history in self.histories.values():
            history.pass_time(time)

    def _count(self, time: float) -> None:
        self.by_span[int((time - self.start) // FLOOD_SPAN)] += 1
        self.activations += 1
        self._recent.append(time)
        while abs(time - self._recent[0]) >= FLOOD_SPAN:
            self._recent.popleft()
        self.busiest = max(self.busiest, len(self._recent))
        if len(self._recent) <= FLOOD:
            return
        if self.floods and self._recent[0] <= (flood := self.floods[-1]).end:
            flood.end, flood.activations = time, self.activations - self._before_flood
        else:
            self._before_flood = self.activations - len(self._recent)
            self.floods.append(Flood(self._recent[0], time, len(self._recent)))
