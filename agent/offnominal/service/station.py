"""An agent with what it needs to run unattended: saved state, the journal and the flight recorder."""

import asyncio
import time
from pathlib import Path

from offnominal.service.agent import Agent
from offnominal.service.history.flight import FlightRecorder
from offnominal.service.history.journal import Entry, Journal
from offnominal.service.history.reporter import Reporter
from offnominal.service.history.watch import Watch
from offnominal.service.history.wording import some_of
from offnominal.service.prepare import Prepared
from offnominal.service.state.directory import FLIGHTS, JOURNAL
from offnominal.service.state.keeper import Keeper
from offnominal.service.ticker import Clock

TENDING, WATCHING = 0.2, 1.0


class Station:
    def __init__(self, folder: Path, prepared: Prepared, speed: float) -> None:
        self.folder, self.revision, self.began = folder, prepared.revision, time.monotonic()
        self.refusal = ""
        """Why the file on disk is not the configuration that runs."""
        self.page: str | None = None
        """The address of the status page, while it is served."""
        self.agent = agent = Agent(prepared.layout.engine, Clock(speed))
        self.reporter = Reporter(Journal(folder / JOURNAL, agent.config.top.state.journal_size))
        self.keeper = Keeper(folder, prepared.layout, self.reporter, speed)
        self._flights = FlightRecorder(folder / FLIGHTS, agent.config, self.reporter, speed)
        self.watch = Watch(agent, self.reporter, self.keeper, self._flights)
        self.reporter.before_flush = self.keeper.save_if_changed
        agent.on_first_poll.append(self.keeper.first_poll)
        agent.on_polls += [self.keeper.take, self._flights.take]
        agent.on_event += [self.keeper.hear, self.watch.event]
        agent.on_link.append(self.watch.link)
        agent.guard.listeners.append(self.watch.write)
        self._warn()

    def resume(self) -> None:
        self.keeper.start()
        self.watch.resumed()

    def adopt(self, prepared: Prepared) -> None:
        """The agent has just been given this engine."""
        self.revision, self.refusal = prepared.revision, ""
        self.reporter.journal.size = self.agent.config.top.state.journal_size
        self.keeper.reload(prepared.layout)
        self._flights.configure(self.agent.config)
        self.watch.reloaded()
        self._warn()

    async def tend(self) -> None:
        watch_at = 0.0
        while True:
            await asyncio.sleep(TENDING)
            now = time.monotonic()
            self.keeper.tend(now)
            if now >= watch_at:
                watch_at = now + WATCHING
                self.watch.tend(now)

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
            f"down: {some_of(down, 3)}" * bool(down),
            "the last reload was refused" * bool(self.refusal),
        ]
        return "; ".join(filter(None, words))

    def _warn(self) -> None:
        for warning in self.agent.config.warnings:
            self.reporter.tell(Entry("config", "", "warning", detail=warning))
