"""Speed and long statistical runs. Each module prints its figures beside a baseline from the same run."""

import os
import time
from collections.abc import Callable
from pathlib import Path

ROOT = Path(__file__).parent.parent


def public_data(name: str) -> Path | None:
    path = Path(os.environ.get("OFFNOMINAL_DATA", ROOT.parent / "shared" / "data")) / name
    if path.exists():
        return path
    print(f"skipped: {name} is absent; set OFFNOMINAL_DATA to the folder of public recordings")
    return None


def best_time(work: Callable[[], object], repeats: int = 5) -> float:
    """The least CPU time of several runs, which is the one least disturbed by other processes."""
    times = []
    for _ in range(repeats):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return min(times)
