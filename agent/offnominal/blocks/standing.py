"""How much of the time a score is in alarm. A count alone hides the alarm that comes once and stays."""

from dataclasses import dataclass

import numpy as np

from offnominal.settings import format_duration
from offnominal_kernels import Floats
from offnominal_kernels.scores import CLEAR

STANDING_SHARE = 0.05
"""Of healthy time. Operators learn to ignore an alarm that is active for more."""


@dataclass(frozen=True)
class AlarmTime:
    """Over the time in which the score was known."""

    seconds: float
    activations: int
    share: float
    longest: float
    """Seconds."""

    @property
    def is_standing(self) -> bool:
        return self.share > STANDING_SHARE

    @property
    def count(self) -> str:
        return {0: "no false alarm", 1: "1 false alarm"}.get(
            self.activations, f"{self.activations:,} false alarms"
        )

    def __str__(self) -> str:
        if not self.activations:
            return "in alarm 0 % of the time"
        return f"in alarm {percent(self.share)} of the time, for up to {format_duration(self.longest)} on end"


def percent(share: float) -> str:
    return "100 %" if share >= 0.995 else f"{100 * share:.2g} %"


def alarm_time(score: Floats, period: float) -> AlarmTime:
    """An alarm lasts from a score of 1 until one under a half, and an unknown spell doesn't end it."""
    size = np.abs(score[np.isfinite(score)])
    decided = (size >= 1) | (size < CLEAR)
    last_decided = np.maximum.accumulate(np.where(decided, np.arange(len(size)), 0))
    active = size[last_decided] >= 1
    edges = np.flatnonzero(np.diff(active, prepend=False, append=False))
    lengths = edges[1::2] - edges[::2]
    samples = max(len(size), 1)
    longest = int(lengths.max(initial=0))
    return AlarmTime(samples * period, len(lengths), int(lengths.sum()) / samples, longest * period)
