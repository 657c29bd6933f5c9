"""How a stream's rows are spaced, and so how long its values hold unless the user says."""

import math
from dataclasses import dataclass

import numpy as np

from offnominal.recordings.live import Floats
from offnominal.recordings.streams.spool import Stream

_SAMPLE = 50_000
_MISSING_ROWS = 3
"""How many rows an evenly spaced column may miss and still be known."""
_LONG_WAITS = 5
"""An unevenly spaced column holds for this many times the wait that one in ten of its waits exceeds."""
_FEW_ROWS = 20


@dataclass(frozen=True)
class Rhythm:
    spacing: float | None = None
    even: bool = False
    jitter: float = 0.0
    """By how much the step between two neighbouring rows commonly differs from the spacing."""
    hold: float = math.inf
    """Infinite for a tag that is stored so seldom that only the rest of the file shows it to be alive."""


def sample_steps(stream: Stream) -> Floats:
    stride = stream.rows // _SAMPLE + 1
    return np.concatenate([np.empty(0), *(steps[::stride].copy() for _, steps in stream.steps())])


def long_wait(steps: Floats, share: float = 0.1) -> float:
    """Several times the step that this share exceeds. The longest never counts: it may be a gap."""
    rank = max(2, math.ceil(share * len(steps)))
    return _LONG_WAITS * float(np.sort(steps)[-min(rank, len(steps))]) if len(steps) else math.inf


def rhythm_of(stream: Stream, alone: bool) -> Rhythm:
    """`alone`: the file has no other times than this stream's."""
    steps = sample_steps(stream)
    if not len(steps):
        return Rhythm()
    middle = float(np.quantile(steps, 0.5, method="lower"))
    usual = steps[np.abs(steps - middle) < 0.49 * middle]
    if len(usual) >= 0.7 * len(steps) and (alone or len(usual) > 3):
        # The mean is right for 3, 3, 4 ms, and the median where a restart has shifted the rows.
        close = usual[np.abs(usual - middle) < middle / 100]
        spacing = float((close if len(close) >= 0.8 * len(usual) else usual).mean())
        errors = np.abs(usual - spacing)
        jitter = max(float(np.quantile(errors, 0.9)), min(float(errors.max()), spacing / 40))
        return Rhythm(spacing, True, jitter, _MISSING_ROWS * spacing)
    return Rhythm(middle, hold=long_wait(steps) if alone or len(steps) >= _FEW_ROWS else math.inf)
