"""For each block type, a module with `CASES`: examples on which the contract is checked."""

from collections.abc import Callable
from dataclasses import dataclass


@dataclass(frozen=True)
class Case:
    blocks: str
    """The YAML of `blocks:`, in which the one under test is called `subject`."""
    data: Callable
    """From a random generator and a number of rows to healthy columns, by tag."""
    poll: str = "1 s"
    rows: int = 600
    """Enough for every output to become known in the last third."""
    training_rows: int = 3000
