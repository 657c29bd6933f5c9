"""Takes entries on the scan loop, and leaves the journal and the log to a thread.

A line reaches the log only after its entry is in the journal, and that only after any save of the state
that the entry prompted. So whatever the log shows has survived a kill.
"""

import asyncio
import threading
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from typing import NamedTuple

from offnominal.service.log import log
from offnominal.service.remember.history.journal import Entry, Journal
from offnominal.service.remember.history.throttle import Throttle
from offnominal.service.remember.history.wording import lines

MOST_WAITING = 20_000
RETRY = 5.0
_FOR_EVER = 1e6
_LIMITED_IN_JOURNAL = ("tag", "scan", "write")
_NEVER_LIMITED = ("shelf", "config", "state", "service")


class _Told(NamedTuple):
    entry: Entry
    logged: bool
    journalled: bool


class Reporter:
    def __init__(self, journal: Journal) -> None:
        self.journal = journal
        self.problems: dict[str, str] = {}
        """What is failing beside the monitoring, such as the journal, and why."""
        self.recent: deque[Entry] = deque(maxlen=30)
        self.before_flush: Callable[[], None] = lambda: None
        self.on_journalled: list[Callable[[], None]] = []
        """Called from the thread, when entries have reached the disk."""
        self._loop = asyncio.get_running_loop()
        self._flush_due = False
        self._told: deque[_Told] = deque(maxlen=MOST_WAITING)
        self._flushed: deque[_Told] = deque(maxlen=MOST_WAITING)
        self._unwritten: deque[Entry] = deque(maxlen=MOST_WAITING)
        self._jobs: dict[str, Callable[[], None]] = {}
        self._waiting: deque[Future[None]] = deque()
        self._throttle = Throttle()
        self._retry_at = 0.0
        self._wake = threading.Event()
        self._closing = False
        self._thread = threading.Thread(target=self._work, name="journal", daemon=True)
        self._thread.start()

    def tell(self, entry: Entry, logged: bool = True, journalled: bool = True) -> None:
        """From any thread."""
        self._told.append(_Told(entry, logged, journalled))
        if not self._flush_due:
            self._flush_due = True
            with suppress(RuntimeError):
                self._loop.call_soon_threadsafe(self._flush)

    def condition(self, what: str, problem: str) -> None:
        """Reports only a change. From any thread."""
        if problem == self.problems.get(what, ""):
            return
        # Replaced whole, since another thread may be reading it.
        self.problems = {key: text for key, text in {**self.problems, what: problem}.items() if text}
        self.tell(Entry("service", what, "failing" if problem else "normal", detail=problem))

    def first(self, name: str, job: Callable[[], None]) -> None:
        """Disk work to do ahead of the next entries. It displaces a job of that name that has not begun."""
        self._jobs[name] = job
        self._wake.set()

    async def settled(self, patience: float) -> bool:
        """Whether everything so far was dealt with in that time."""
        self._flush()
        done: Future[None] = Future()
        done.set_running_or_notify_cancel()
        self._waiting.append(done)
        self._wake.set()
        finished, _ = await asyncio.wait([asyncio.wrap_future(done)], timeout=patience)
        return bool(finished)

    async def close(self, patience: float) -> None:
        self._flush()
        self._retry_at = 0.0
        self._closing = True
        self._wake.set()
        end = time.monotonic() + patience
        while self._thread.is_alive() and time.monotonic() < end:
            await asyncio.sleep(0.005)

    def _flush(self) -> None:
        self._flush_due = False
        self.before_flush()
        self._flushed.extend([self._told.popleft() for _ in range(len(self._told))])
        self._wake.set()

    def _work(self) -> None:
        last = False
        while not last:
            self._wake.wait(1.0)
            self._wake.clear()
            last = self._closing
            waiting = [self._waiting.popleft() for _ in range(len(self._waiting))]
            told = [self._flushed.popleft() for _ in range(len(self._flushed))]
            for name in list(self._jobs):
                self._attempt(name, self._jobs.pop(name))
            self._record(told, last)
            for done in waiting:
                done.set_result(None)
        self.journal.close()

    def _attempt(self, name: str, job: Callable[[], None]) -> bool:
        try:
            job()
        except Exception as error:
            # Whatever it was, this thread also carries the log, and has to go on.
            self.condition(name, getattr(error, "strerror", None) or str(error) or repr(error))
            return False
        self.condition(name, "")
        return True

    def _record(self, told: list[_Told], last: bool) -> None:
        now = time.monotonic()
        shown = self._throttle.released(now + _FOR_EVER if last else now)
        self._unwritten.extend(entry for entry in shown if entry.kind in _LIMITED_IN_JOURNAL)
        for entry, logged, journalled in told:
            admitted = logged and (entry.kind in _NEVER_LIMITED or self._throttle.admits(entry, now))
            if admitted:
                shown.append(entry)
            held_back = logged and not admitted and entry.kind in _LIMITED_IN_JOURNAL
            if journalled and not held_back:
                self._unwritten.append(entry)

        def write() -> None:
            news_of_the_journal = self.journal.append(self._unwritten)
            shown[:0] = news_of_the_journal
            self._unwritten.clear()
            for listener in list(self.on_journalled):
                listener()

        if self._unwritten and now >= self._retry_at and not self._attempt("journal", write):
            self._retry_at = now + RETRY
        self.recent.extend(shown)
        for level, line in lines(shown):
            log.log(level, "%s", line)
