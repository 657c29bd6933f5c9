"""Looks after a running agent: joins it to the saved state, the journal and the flight recorder."""

import asyncio
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path

from offnominal.config.uses import addresses_on, state_advice
from offnominal.connections.base import Link
from offnominal.service.agent import Agent
from offnominal.service.directory import FLIGHTS, JOURNAL, SNAPSHOT
from offnominal.service.log import one_line
from offnominal.service.remember.history.changes import ChangeTracker
from offnominal.service.remember.history.flight import FlightRecorder
from offnominal.service.remember.history.journal import Entry, Journal, unfinished_run
from offnominal.service.remember.history.reporter import Reporter
from offnominal.service.remember.history.wording import some_of
from offnominal.service.remember.state.saver import StateSaver
from offnominal.service.scan.states import StateFinder
from offnominal.service.scan.ticker import Clock
from offnominal.service.start import Loaded

TENDING, TRACKING = 0.2, 1.0


class Supervisor:
    def __init__(self, folder: Path, loaded: Loaded, speed: float) -> None:
        self.folder = folder
        self.revision = loaded.revision
        self.began = time.monotonic()
        self.refusal = ""
        """Why the file on disk is not the configuration that runs."""
        self.page: str | None = None
        """The address of the status page, while it is served."""
        self.broker: Callable[[], dict[str, object]] | None = None
        """Describes the link to the MQTT broker, if there is one."""
        self.agent = agent = Agent(loaded.layout.engine, Clock(speed))
        self.reporter = Reporter(Journal(folder / JOURNAL, agent.config.top.state.journal_size))
        self.saver = StateSaver(folder, loaded.layout, self.reporter, speed)
        self._flights = FlightRecorder(folder / FLIGHTS, agent.config, self.reporter, speed)
        self.changes = ChangeTracker(agent, self.reporter, self.saver, self._flights)
        self.reporter.before_flush = self.saver.save_if_changed
        agent.on_first_poll.append(self.saver.first_poll)
        self._states = StateFinder(agent.engine, agent.poller.scans, self._unfiltered)
        agent.on_polls += [self.saver.take, self._flights.take, lambda scan, *_: self._states.look(scan)]
        agent.on_event += [self.saver.hear, self.changes.event]
        agent.on_link.append(self.changes.link)
        agent.writer.listeners.append(self.changes.write)
        agent.writer.on_ledger.append(partial(self.reporter.condition, "record of flags"))
        agent.writer.on_own_link.append(self._brief_old_link)
        self._brief_links()
        self._warn()

    def resume(self) -> None:
        self._note_crash()
        for damage in self.agent.writer.resume(self.folder):
            self.reporter.tell(Entry("state", "", "damaged", detail=damage))
        self.saver.start()
        self.changes.resumed()

    def adopt(self, loaded: Loaded) -> None:
        """The agent has just been given this engine."""
        self.revision, self.refusal = loaded.revision, ""
        self.reporter.journal.size = self.agent.config.top.state.journal_size
        self.saver.reload(loaded.layout)
        self._flights.configure(self.agent.config)
        self.changes.reloaded()
        self._states = StateFinder(self.agent.engine, self.agent.poller.scans, self._unfiltered)
        self._brief_links()
        self._warn()

    async def tend(self) -> None:
        track_at = 0.0
        while True:
            await asyncio.sleep(TENDING)
            now = time.monotonic()
            self.saver.tend(now)
            if now >= track_at:
                track_at = now + TRACKING
                self.changes.tend(now)

    async def close(self, patience: float, last_words: Entry | None) -> None:
        end = time.monotonic() + patience
        self._flights.close()
        while self._flights.thread.is_alive() and time.monotonic() < end - patience / 2:
            await asyncio.sleep(0.005)
        if last_words:
            self.reporter.tell(last_words)
        await self.reporter.close(max(end - time.monotonic(), 0.1))

    def headline(self) -> str:
        agent = self.agent
        active = [name for name in agent.config.alarms if agent.engine.state_of(name) == "active"]
        down = [
            name
            for name, link in agent.poller.links.items()
            if link.attempted.is_set() and not link.connected
        ]
        words = [
            agent.config.top.mode.capitalize(),
            f"active: {some_of(active, 3)}" if active else "no alarm is active",
        ]
        if down:
            words.append(f"down: {some_of(down, 3)}")
        if self.refusal:
            words.append("the last reload was refused")
        words += [f"the {what} is failing: {why}" for what, why in self.reporter.problems.items()]
        return one_line("; ".join(words))

    def _note_crash(self) -> None:
        """An agent that is killed can't say so itself."""
        with suppress(OSError):
            if start := unfinished_run(self.folder / JOURNAL):
                last_sign = start.time
                with suppress(OSError):
                    last_sign = max(last_sign, (self.folder / SNAPSHOT).stat().st_mtime)
                when = time.strftime("%Y-%m-%d %H:%M:%S %Z", time.localtime(last_sign))
                detail = (
                    "the run before this one ended with no record of a stop, as by a kill, the watchdog or "
                    f"a power cut. It was last known to run at {when}"
                )
                self.reporter.tell(Entry("service", "", "crashed", detail=detail))

    def _brief_links(self) -> None:
        for name, link in self.agent.poller.links.items():
            if self._link_notice not in link.notice_listeners:
                link.notice_listeners.append(self._link_notice)
            link.recall(self.folder, addresses_on(self.agent.config, name))

    def _brief_old_link(self, link: Link) -> None:
        link.notice_listeners.append(self._link_notice)
        link.recall(self.folder, {})

    def _link_notice(self, link: Link, text: str) -> None:
        self.reporter.tell(Entry("connection", link.name, "warning", detail=text))

    def _unfiltered(self, tags: list[str]) -> None:
        self.reporter.tell(Entry("config", "", "warning", detail=state_advice(some_of(tags))))

    def _warn(self) -> None:
        for warning in self.agent.config.warnings:
            self.reporter.tell(Entry("config", "", "warning", detail=warning))
