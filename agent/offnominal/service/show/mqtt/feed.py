"""The scan loop's side: it looks at the agent, and leaves what it sees on the board."""

import asyncio
import math
import time
from collections.abc import Iterator

from offnominal import __version__
from offnominal.connections.mqtt.settings import MqttSettings
from offnominal.engine import Event
from offnominal.service.show.mqtt.board import Board, Reading, Samples, Signal, Value
from offnominal.service.show.mqtt.publisher import CONDITION, Publisher
from offnominal.service.show.signals import codes_of, units_of
from offnominal.service.show.view import blindness, problems
from offnominal.service.supervisor import Supervisor


class Feed:
    def __init__(self, supervisor: Supervisor, settings: MqttSettings, began: float) -> None:
        self._supervisor, self.settings = supervisor, settings
        self._started = time.time() - (time.monotonic() - supervisor.began)
        self._board = Board()
        node = settings.node_name(supervisor.agent.config.path)
        self.publisher = Publisher(settings, node, supervisor.folder, supervisor.reporter, self._board, began)

    def start(self, after: "Feed | None") -> None:
        self._follow_engine()
        self._supervisor.agent.on_event.append(self._hear)
        self._supervisor.reporter.on_journalled.append(self.publisher.journal_grew)
        self.publisher.start(after.publisher if after else None)
        self._look()

    def stop(self) -> None:
        self._timer.cancel()
        self._supervisor.agent.on_event.remove(self._hear)
        self._supervisor.reporter.on_journalled.remove(self.publisher.journal_grew)
        self.publisher.stop()

    def withdraw_problem(self) -> None:
        self._supervisor.reporter.condition(CONDITION, "")

    def _follow_engine(self) -> None:
        self._engine = engine = self._supervisor.agent.engine
        config = engine.config
        units, codes = units_of(engine) | self.settings.units, codes_of(engine)
        names = self.settings.chosen([*config.tags, *config.block_of])
        self._signals = [Signal(name, units.get(name, ""), codes.get(name)) for name in names]
        self._columns = [engine.columns[name] for name in names]
        self._board.reset(self._readings(), self._samples())

    def _look(self) -> None:
        self._timer = asyncio.get_running_loop().call_later(self.settings.interval, self._look)
        if self._supervisor.agent.engine is not self._engine:
            self._follow_engine()
        self._board.post(list(self._readings()), self._samples())
        self.publisher.wake()

    def _hear(self, event: Event) -> None:
        if self._supervisor.agent.engine is not self._engine:
            self._follow_engine()
        config = self._engine.config
        # The wall clock, as the journal has it.
        last = self._supervisor.changes.since.get(event.name)
        at = last.time if last else time.time()
        if event.kind == "alarm" and event.name in config.alarms:
            self._board.post([self._alarm(event.name, event.state, event.detail, at)])
        elif event.kind == "hint" and event.name in config.hints:
            self._board.post([self._hint(event.name, at)])
        self.publisher.wake()

    def _readings(self) -> Iterator[Reading]:
        engine, now = self._engine, time.time()
        yield self._health(now)
        for name in engine.config.alarms:
            state, last = engine.state_of(name), self._supervisor.changes.since.get(name)
            at_the_change = last.detail if last else ""
            explanation = engine.explanation(name) if state == "active" else at_the_change
            yield self._alarm(name, state, explanation, now)
        for name in engine.config.hints:
            yield self._hint(name, now)

    def _alarm(self, name: str, state: str, explanation: str, at: float) -> Reading:
        alarm, last = self._engine.config.alarms[name], self._supervisor.changes.since.get(name)
        shelf = self._supervisor.saver.shelves.listed().get(name)
        if shelf:
            state, explanation = "shelved", shelf.reason
        fields: dict[str, Value] = {
            "state": state,
            "active": None if state == "unknown" else state == "active",
            "priority": alarm.priority,
            "message": alarm.message,
            "explanation": explanation,
            "since": last.time if last else None,
            "shelved_until": round(shelf.until) if shelf else None,
        }
        return Reading("alarms", name, fields, at)

    def _hint(self, name: str, at: float) -> Reading:
        engine, last = self._engine, self._supervisor.changes.since.get(name)
        value = float(engine.latest[engine.columns[name]])
        if math.isfinite(value):
            state = "valid"
        else:
            state = "suppressed" if engine.state_of(name) == "suppressed" else "unknown"
        fields: dict[str, Value] = {
            "state": state,
            "value": value if state == "valid" else None,
            "unit": engine.config.hints[name].unit,
            "explanation": engine.explanation(name) if state == "valid" else "",
            "since": last.time if last else None,
        }
        return Reading("hints", name, fields, at)

    def _health(self, at: float) -> Reading:
        supervisor, engine = self._supervisor, self._engine
        shelved = supervisor.saver.shelves.listed()
        states = [engine.state_of(name) for name in engine.config.alarms if name not in shelved]
        fields: dict[str, Value] = {
            "healthy": not any(blindness(supervisor)),
            # Whoever reads this has no use for the news that it can't be sent.
            "problems": "; ".join(problem for problem in problems(supervisor) if CONDITION not in problem),
            "mode": engine.config.top.mode,
            "active_alarms": states.count("active"),
            "unknown_alarms": states.count("unknown"),
            "shelved_alarms": len(shelved),
            "bad_tags": len(supervisor.changes.bad_tags),
            "missed_ticks": sum(scan.timing.missed for scan in supervisor.agent.poller.scans.values()),
            "started": self._started,
            "version": __version__,
            "revision": supervisor.revision,
        }
        return Reading("agent", "", fields, at)

    def _samples(self) -> Samples:
        now, scans = time.monotonic(), self._supervisor.agent.poller.scans
        running = {name for name, scan in scans.items() if scan.on_time(now)}
        values = [
            value if math.isfinite(value) and self._engine.scan_of[signal.name] in running else None
            for signal, value in zip(self._signals, self._engine.latest[self._columns].tolist(), strict=True)
        ]
        return Samples(self._signals, values, time.time())
