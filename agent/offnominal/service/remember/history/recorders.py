"""Files that grow while the agent runs. A thread writes them, so that a slow disk delays no scan."""

import json
import threading
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Self

import numpy as np

from offnominal.config import Config
from offnominal.engine import Engine, Event
from offnominal.errors import UserError
from offnominal.recordings.live import RowWriter, format_utc
from offnominal.service.log import log
from offnominal_kernels import Floats

FLUSH_INTERVAL = 0.25
MAX_WAITING = 200_000


class _Appender:
    def __init__(self, path: Path) -> None:
        if path.is_file() and path.stat().st_size:
            raise UserError(f"{path} exists already. Move it, or choose another name.")
        path.parent.mkdir(parents=True, exist_ok=True)
        self.path, self.problem = path, ""
        self._jobs: deque[Callable[[], object]] = deque()
        self._flushes: list[Callable[[], None]] = []
        self._closes: list[Callable[[], None]] = []
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._work, daemon=True)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *error: object) -> None:
        self._closing.set()
        self._thread.join()

    def _later(self, job: Callable[[], object]) -> None:
        if len(self._jobs) > MAX_WAITING:
            self.end("the disk does not keep up")
        if not self.problem:
            self._jobs.append(job)

    def end(self, problem: str) -> None:
        if not self.problem:
            self.problem = f"{self.path} ends early: {problem}."
            log.error(self.problem)

    def _work(self) -> None:
        try:
            last = False
            while not last:
                last = self._closing.wait(FLUSH_INTERVAL)
                for _ in range(len(self._jobs)):
                    self._jobs.popleft()()
                for flush in self._flushes:
                    flush()
        except OSError as error:
            self.end(error.strerror or str(error))
        for close in self._closes:
            with suppress(OSError):
                close()


class PollRows:
    """Makes one table of all scans: a row for each poll of the fastest, with the others' last polls."""

    def __init__(self, config: Config) -> None:
        self.scan = min(config.scans, key=lambda name: config.scans[name].poll)
        self.poll = config.scans[self.scan].poll
        place: dict[str, int] = {}
        self._places = {}
        for scan, tags in config.tags_of.items():
            polled = [
                i for i, tag in enumerate(tags) if tag in config.sources or config.column(tag) not in place
            ]
            self._places[scan] = (
                np.array(polled, dtype=np.intp),
                np.array(
                    [place.setdefault(config.column(tags[i]), len(place)) for i in polled], dtype=np.intp
                ),
            )
        self.columns = list(place)
        self._row = np.full((1, len(place)), np.nan)

    def rows(self, scan: str, polls: Floats) -> Floats | None:
        """New rows, if it is the fastest scan."""
        own, places = self._places[scan]
        if scan != self.scan:
            self._row[0, places] = polls[-1, own]
            return None
        rows = self._row.repeat(len(polls), axis=0)
        rows[:, places] = polls[:, own]
        return rows


class Recorder(_Appender):
    """What is polled, in the form that `replay` reads."""

    def __init__(self, config: Config, path: Path) -> None:
        super().__init__(path)
        self._table, self.count = PollRows(config), 0
        self._writer = RowWriter(path, self._table.columns, self._table.poll)
        self._flushes, self._closes = [self._writer.flush], [self._writer.close]

    def take(self, scan: str, times: Floats, polls: Floats) -> None:
        if not self.problem and (rows := self._table.rows(scan, polls)) is not None:
            self.count += len(rows)
            self._later(partial(self._writer.write, times.copy(), rows))


class Results(_Appender):
    """`signals.csv` and `events.jsonl`, as `replay` writes them."""

    def __init__(self, engine: Engine, folder: Path) -> None:
        super().__init__(folder / "signals.csv")
        self._scan, self._width = next(iter(engine.config.scans)), len(engine.signals)
        self._signals = RowWriter(self.path, engine.signals, integers=engine.config.alarms)
        self._events = (folder / "events.jsonl").open("w", encoding="utf-8")
        self._flushes = [self._signals.flush, self._events.flush]
        self._closes = [self._signals.close, self._events.close]

    def take(self, scan: str, times: Floats, table: Floats) -> None:
        if scan == self._scan and not self.problem:
            self._later(partial(self._signals.write, times.copy(), table[:, : self._width].copy()))

    def hear(self, event: Event) -> None:
        line = json.dumps(event.as_json(format_utc(event.time)), ensure_ascii=False)
        self._later(partial(self._events.write, f"{line}\n"))
