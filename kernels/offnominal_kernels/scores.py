"""A score is a statistic over its limit. A fault begins where it reaches 1, and ends under CLEAR."""

from offnominal_kernels import step

CLEAR = 0.5
CAP = 1.5
"""A CUSUM stops at this many limits, so that it clears about as fast as it detects."""


@step
def clipped(value: float, size: float) -> float:
    return min(max(value, -size), size)


@step
def side_of(up: float, down: float, before: float) -> float:
    """+1, −1 or 0: where the fault is, given the upper and the lower score and where it was."""
    if max(up, down) >= 1:
        return 1.0 if up >= down else -1.0
    score = up if before > 0 else down
    return before if score >= CLEAR else 0.0


@step
def summed(before: float, z: float, slack: float, cap: float) -> float:
    """One step of Page's CUSUM, S⁺ = max(S + z − slack, 0), which stops at `cap`."""
    return min(max(before + z - slack, 0.0), cap)


@step
def larger(a: float, b: float) -> float:
    """Of two signed scores."""
    return a if abs(a) >= abs(b) else b
