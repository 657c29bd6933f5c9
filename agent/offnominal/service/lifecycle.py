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
from offnominal.service.files import Recorder, Results
from offnominal.service.history.journal import Entry
from offnominal.service.notify import notify, watchdog_interval
from offnominal.service.poller import alongside
from offnominal.service.prepare import Prepared, prepare
from offnominal.service.state.directory import claimed
from offnominal.service.station import Station
from offnominal.service.status.control import answering
from offnominal.service.status.port import Port
from offnominal.service.stopping import in_thread, stop_on_signals, unless, until

STOP_WITHIN = 2.7
"""Seconds, after which the files are left as a kill would leave them."""
FIRST_POLL_WITHIN = 20.0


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
        self._prepare = partial(prepare, path, options.out is not None)
        self.reload_asked = asyncio.Event()
        self.ready = asyncio.Event()
        self._files: list[Recorder | Results] = []

    async def run(self, stop: asyncio.Event) -> None:
        if (prepared := await unless(stop, in_thread(self._prepare))) is None:
            return
        with claimed(self._options.state):
            await self._run(prepared, stop)

    async def _run(self, prepared: Prepared, stop: asyncio.Event) -> None:
        self.station = station = Station(self._options.state, prepared, self._options.speed)
        self._stop_by, last_words = float("inf"), None
        try:
            await unless(stop, in_thread(station.resume))
            if not stop.is_set():
                with ExitStack() as files:
                    self._open_files(files)
                    last_words = await self._serve(stop)
        finally:
            await station.close(min(self._stop_by - time.monotonic(), STOP_WITHIN), last_words)

    async def _serve(self, stop: asyncio.Event) -> Entry:
        station, agent, options = self.station, self.station.agent, self._options
        self._port, self._scanning_since = Port(station), time.monotonic()
        # What exists now stays for good, and a full collection of it would stall a fast scan.
        gc.freeze()
        try:
            async with agent.running(), answering(station):
                await self._port.adjust()
                async with alongside([station.tend(), self._port.keep(), self._reloads(), self._pings()]):
                    detail = f"{self._path}, {_mode(agent.config)}; revision {station.revision}"
                    detail += f", offnominal {__version__}, state in {options.state}"
                    station.reporter.tell(Entry("service", "", "started", detail=detail))
                    notify("READY=1", f"STATUS={station.headline()}")
                    self.ready.set()
                    await until(stop, options.duration / options.speed)
                    self._stop_by = time.monotonic() + STOP_WITHIN
                    notify("STOPPING=1")
                # Now, since lowering the flags on a dead link may use up the time that is left.
                station.keeper.save()
        except Exception as error:
            station.reporter.tell(Entry("service", "", "crashed", detail=repr(error)))
            raise
        timings = [scan.timing for scan in agent.poller.scans.values()]
        detail = (
            f"{sum(t.ticks for t in timings)} ticks, of which {sum(t.missed for t in timings)} were missed"
        )
        station.keeper.save()
        return Entry("service", "", "stopped", detail=detail)

    def _open_files(self, files: ExitStack) -> None:
        agent = self.station.agent
        if self._options.record:
            self._files.append(recorder := files.enter_context(Recorder(agent.config, self._options.record)))
            agent.on_polls.append(recorder.take)
        if self._options.out:
            self._files.append(results := files.enter_context(Results(agent.engine, self._options.out)))
            agent.on_samples.append(results.take)
            agent.on_event.append(results.hear)

    async def _pings(self) -> None:
        """A scan that hangs stops them. One whose PLC is dead still completes its cycles."""
        interval, headline = watchdog_interval(), ""
        while True:
            now, scans = time.monotonic(), self.station.agent.poller.scans.values()
            starting = now < self._scanning_since + FIRST_POLL_WITHIN
            if interval and all(s.on_time(now) if s.started.is_set() else starting for s in scans):
                notify("WATCHDOG=1")
            if headline != (headline := self.station.headline()):
                notify(f"STATUS={headline}")
            await asyncio.sleep(min(interval or 5.0, 5.0))

    async def _reloads(self) -> None:
        while True:
            await self.reload_asked.wait()
            self.reload_asked.clear()
            notify("RELOADING=1", f"MONOTONIC_USEC={time.monotonic_ns() // 1000}")
            try:
                prepared = await in_thread(self._prepare)
            except Exception as error:
                self._refuse(str(error) if isinstance(error, UserError) else repr(error))
            else:
                await self.station.agent.reload(prepared.layout.engine, partial(self._adopt, prepared))
                await self._port.adjust()
            notify("READY=1")

    def _refuse(self, problem: str) -> None:
        self.station.refusal = problem
        self.station.reporter.tell(Entry("config", str(self._path), "refused", detail=problem))

    def _adopt(self, prepared: Prepared) -> None:
        old, new = self.station.keeper.layout.engine, prepared.layout.engine
        detail = f"{_mode(new.config)}; revision {prepared.revision}"
        self.station.reporter.tell(Entry("config", str(self._path), "reloaded", detail=detail))
        self.station.adopt(prepared)
        self._scanning_since = time.monotonic()
        for file in self._files if _columns(old) != _columns(new) else ():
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
