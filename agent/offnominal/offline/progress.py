"""Progress of long work: a bar on a terminal, gone when the work is, or else a line now and then."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

from offnominal.offline.report.cells import printable

FIRST_LINE, LONGEST_SILENCE = 4.0, 10.0
"""Seconds."""


@dataclass
class _Task:
    label: str
    share: float | None = None

    def advance(self, share: float) -> None:
        self.share = share


_under_way: list[_Task] = []


@contextmanager
def lines_when_piped() -> Iterator[None]:
    """Within this, work that takes long says so on stderr even where no bar can be drawn."""
    if sys.stderr.isatty():
        yield
        return
    began, finished = time.monotonic(), threading.Event()

    def report() -> None:
        wait = FIRST_LINE
        while not finished.wait(wait):
            wait = min(1.5 * wait, LONGEST_SILENCE)
            task = [_Task("Working"), *_under_way][-1]
            done = "" if task.share is None else f", {100 * task.share:.0f} % done"
            with suppress(OSError):
                print(f"{printable(task.label)}{done} ({time.monotonic() - began:.0f} s)", file=sys.stderr)

    reporter = threading.Thread(target=report, name="progress", daemon=True)
    reporter.start()
    try:
        yield
    finally:
        finished.set()
        reporter.join()


@contextmanager
def progress(label: str) -> Iterator[Callable[[float], None]]:
    """Gives a function to call with the share that is done. Until its first call the bar only pulses."""
    if not sys.stderr.isatty():
        _under_way.append(_Task(label))
        try:
            yield _under_way[-1].advance
        finally:
            _under_way.pop()
        return
    columns = TextColumn("{task.description}", markup=False), BarColumn(), TaskProgressColumn()
    with Progress(
        *columns,
        TimeElapsedColumn(),
        console=Console(stderr=True),
        transient=True,
        refresh_per_second=4,
        redirect_stdout=sys.stdout.isatty(),
    ) as bar:
        task = bar.add_task(printable(label), total=None)
        yield lambda share: bar.update(task, total=1.0, completed=share)
