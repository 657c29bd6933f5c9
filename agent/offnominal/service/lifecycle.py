"""The life of `run`: start, reloads, and a clean stop."""

import asyncio
import gc
import signal
import sys
import time
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from offnominal import __version__
from offnominal.config import Config
from offnominal.engine import Engine
from offnominal.errors import UserError
from offnominal.service.directory import claimed
from offnominal.service.remember.history.journal import Entry
from offnominal.service.remember.history.recorders import Recorder, Results
from offnominal.service.scan.poller import alongside
from offnominal.service.show.control import answering
from offnominal.service.show.port import Port
from offnominal.service.show.publishing import Publishing
from offnominal.service.show.systemd import notify, watchdog_interval
from offnominal.service.start import Loaded, load_engine
from offnominal.service.stop import in_thread, stop_on_signals, unless, until
from offnominal.service.supervisor import Supervisor

STOP_WITHIN = 2.7
"""Seconds, after which the files are left as a kill would leave them."""
FIRST_POLL_WITHIN = 20.0
_COLLECT_AFTER = 700
"""New objects, as is usual in Python. Collections that come often are short enough for a fast scan."""


@dataclass(frozen=True)
class Options:
    state: Path
    duration: float = float("inf")
    speed: float = 1.0
    record: Path | None = None
    out: Path | None = None


class Service:
    def __init__(self, path: Path, options: Options) -> None:
        self._path, self._options = path, options
        self._load = partial(load_engine, path, options.out is not None)
        self.reload_asked = asyncio.Event()
        self.ready = asyncio.Event()
        self._recorders: list[Recorder | Results] = []

    async def run(self, stop: asyncio.Event) -> None:
        if (loaded := await unless(stop, in_thread(self._load))) is None:
            return
        with claimed(self._options.state):
            await self._run(loaded, stop)

    async def _run(self, loaded: Loaded, stop: asyncio.Event) -> None:
        self.supervisor = supervisor = Supervisor(self._options.state, loaded, self._options.speed)
        self._stop_by, last_words = float("inf"), None
        try:
            await unless(stop, in_thread(supervisor.resume))
            if not stop.is_set():
                with ExitStack() as files:
                    self._open_recorders(files)
                    last_words = await self._serve(stop)
        finally:
            await supervisor.close(min(self._stop_by - time.monotonic(), STOP_WITHIN), last_words)

    async def _serve(self, stop: asyncio.Event) -> Entry:
        supervisor, agent, options = self.supervisor, self.supervisor.agent, self._options
        self._port = Port(supervisor)
        self._publishing = Publishing(supervisor)
        self._scanning_since = time.monotonic()
        first_scans = list(agent.poller.scans.values())
        # What exists now stays for good, and a full collection of it would stall a fast scan.
        gc.freeze()
        gc.set_threshold(_COLLECT_AFTER)
        try:
            async with self._publishing, agent.running(), answering(supervisor):
                await self._port.adjust()
                async with alongside([supervisor.tend(), self._port.keep(), self._reloads(), self._pings()]):
                    detail = f"{self._path}, {_mode(agent.config)}; revision {supervisor.revision}"
                    detail += f", offnominal {__version__}, state in {options.state}"
                    supervisor.reporter.tell(Entry("service", "", "started", detail=detail))
                    notify("READY=1", f"STATUS={supervisor.headline()}")
                    self.ready.set()
                    await until(stop, options.duration / options.speed)
                    self._stop_by = time.monotonic() + STOP_WITHIN
                    notify("STOPPING=1")
                # Now, since lowering the flags on a dead link may use up the time that is left.
                supervisor.saver.save()
        except Exception as error:
            supervisor.reporter.tell(Entry("service", "", "crashed", detail=repr(error)))
            raise
        timings = [scan.timing for scan in agent.poller.scans.values()]
        detail = (
            f"{sum(t.ticks for t in timings)} ticks, of which {sum(t.missed for t in timings)} were missed"
        )
        if list(agent.poller.scans.values()) != first_scans:
            detail += " since the last reload"
        supervisor.saver.save()
        return Entry("service", "", "stopped", detail=detail)

    def _open_recorders(self, files: ExitStack) -> None:
        agent = self.supervisor.agent
        if self._options.record:
            self._recorders.append(
                recorder := files.enter_context(Recorder(agent.config, self._options.record))
            )
            agent.on_polls.append(recorder.take)
        if self._options.out:
            self._recorders.append(results := files.enter_context(Results(agent.engine, self._options.out)))
            agent.on_samples.append(results.take)
            agent.on_event.append(results.hear)

    async def _pings(self) -> None:
        """A scan that hangs stops them. One whose PLC is dead still completes its cycles."""
        interval, headline = watchdog_interval(), ""
        while True:
            now, scans = time.monotonic(), self.supervisor.agent.poller.scans.values()
            starting = now < self._scanning_since + FIRST_POLL_WITHIN
            if interval and all(s.on_time(now) if s.started.is_set() else starting for s in scans):
                notify("WATCHDOG=1")
            if self.supervisor.headline() != headline:
                headline = self.supervisor.headline()
                notify(f"STATUS={headline}")
            await asyncio.sleep(min(interval or 5.0, 5.0))

    async def _reloads(self) -> None:
        while True:
            await self.reload_asked.wait()
            self.reload_asked.clear()
            notify("RELOADING=1", f"MONOTONIC_USEC={time.monotonic_ns() // 1000}")
            try:
                loaded = await in_thread(self._load)
            except Exception as error:
                self._refuse(str(error) if isinstance(error, UserError) else repr(error))
            else:
                await self.supervisor.agent.reload(loaded.layout.engine, partial(self._adopt, loaded))
                self._publishing.reloaded()
                await self._port.adjust()
            notify("READY=1")

    def _refuse(self, problem: str) -> None:
        self.supervisor.refusal = problem
        self.supervisor.reporter.tell(Entry("config", str(self._path), "refused", detail=problem))

    def _adopt(self, loaded: Loaded) -> None:
        old, new = self.supervisor.saver.layout.engine, loaded.layout.engine
        detail = f"{_mode(new.config)}; revision {loaded.revision}"
        self.supervisor.reporter.tell(Entry("config", str(self._path), "reloaded", detail=detail))
        self.supervisor.adopt(loaded)
        self._scanning_since = time.monotonic()
        if _columns(old) != _columns(new):
            for file in self._recorders:
                file.end("the reload has changed its columns")


def _columns(engine: Engine) -> list[object]:
    config = engine.config
    return [
        engine.signals,
        config.scans,
        [(config.column(tag), tag in config.sources) for tag in config.tags],
    ]


def _mode(config: Config) -> str:
    return "live" if config.live else "shadow mode, which writes nothing"


async def serve(path: Path, options: Options) -> None:
    # While a thread compiles or writes, the scan loop waits this long for the interpreter after each call.
    sys.setswitchinterval(1e-4)
    service, stop = Service(path, options), stop_on_signals()
    asyncio.get_running_loop().add_signal_handler(signal.SIGHUP, service.reload_asked.set)
    await service.run(stop)
