"""The thread that holds the session with the broker. Nothing on the scan loop ever waits for it."""

import math
import random
import socket
import threading
import time
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from offnominal.connections.base import LinkError, explain
from offnominal.connections.mqtt.session import Message, Session
from offnominal.connections.mqtt.settings import MqttSettings
from offnominal.service.remember.history.journal import Entry
from offnominal.service.remember.history.reporter import Reporter
from offnominal.service.show.mqtt.board import Board
from offnominal.service.show.mqtt.form import Form
from offnominal.service.show.mqtt.host import PrimaryHost
from offnominal.service.show.mqtt.outbox import BATCH, Outbox, Progress
from offnominal.service.show.mqtt.plain import PlainJson
from offnominal.service.show.mqtt.sparkplug import Sparkplug

CONDITION = "link to the MQTT broker"
FIRST_RETRY, LONGEST_RETRY = 0.2, 4.0
STEADY = 10.0
"""Seconds that a session has to last, not to count as flapping."""
LATE = 30.0
"""An event that a failing disk has kept out of the journal for this long is historical."""
HUNG = 30.0
"""Seconds beyond the interval without a word from the scan loop, after which the agent counts as dead."""
BETWEEN_BIRTHS = 1.0
BETWEEN_ROUND_TRIPS = 1.0


class Publisher:
    def __init__(
        self, settings: MqttSettings, node: str, folder: Path, reporter: Reporter, board: Board, began: float
    ) -> None:
        """`began` is when the agent was first asked to publish, on the wall clock."""
        self.settings = settings
        self._folder = folder
        self._reporter = reporter
        self._board = board
        self._began = began
        self._client_id = f"offnominal/{settings.group}/{node}"
        self._form: Form = Sparkplug(settings.group, node)
        if settings.format == "json":
            self._form = PlainJson(settings.topic or f"{settings.group}/{node}")
            self._client_id = f"offnominal/json/{settings.topic or f'{settings.group}/{node}'}"
        self.online = False
        self.sessions = 0
        self.problem = "not connected yet"
        self._reported_at = -math.inf
        self._short_sessions = 0
        self._journal_grew = False
        self._stopping = threading.Event()
        self._bell, self._button = socket.socketpair()
        self._bell.setblocking(False)
        self._button.setblocking(False)
        self.thread = threading.Thread(target=self._work, name="mqtt", daemon=True)

    def start(self, after: "Publisher | None") -> None:
        self._predecessor = after
        self.thread.start()

    def summary(self) -> dict[str, object]:
        return {
            "peer": self.settings.describe(),
            "up": self.online,
            "problem": self.problem,
            "sessions": self.sessions,
        }

    def wake(self) -> None:
        """From any thread."""
        with suppress(OSError):
            self._button.send(b"!")

    def journal_grew(self) -> None:
        self._journal_grew = True
        self.wake()

    def stop(self) -> None:
        self._stopping.set()
        self.wake()

    def _work(self) -> None:
        if self._predecessor:
            self._predecessor.thread.join()
            self._predecessor = None
        self._progress = Progress(self._folder, self._began)
        retry = FIRST_RETRY
        while not self._stopping.is_set():
            self._born_at = math.inf
            try:
                self._hold_session()
            except Exception as error:
                # Whatever a broker makes the library raise, the link has to come back.
                self._report(explain(error))
            if time.monotonic() - self._born_at > STEADY:
                retry = FIRST_RETRY
            # At random, so that a site's agents don't all return at once.
            self._stopping.wait(retry * random.uniform(0.5, 1.0))
            retry = min(2 * retry, LONGEST_RETRY)
        self._bell.close()
        self._button.close()

    def _hold_session(self) -> None:
        self._require_scans()
        self._number = self._progress.session
        self._session = session = Session(self.settings, self._client_id, self._form.death(self._number))
        try:
            session.connect()
            self._progress.session = (self._number + 1) % 256
            self._progress.save()
            session.await_welcome()
            self._subscribe()
            if self._await_host():
                self._publish_until_the_end()
            self._say_goodbye()
        finally:
            self.online = False
            session.close()

    def _subscribe(self) -> None:
        self._host = PrimaryHost(self.settings.primary_host)
        self._birth_asked = False
        topics = [topic for topic in (self._form.commands, self._host.topic) if topic]
        if topics:
            self._session.subscribe(topics)

    def _await_host(self) -> bool:
        """False if the stop comes first."""
        complain_at = time.monotonic() + 2.0
        while not self._host.online and not self._stopping.is_set():
            self._listen(0.5)
            if not self._host.online and time.monotonic() > complain_at:
                self._report(self._host.absence)
        return not self._stopping.is_set()

    def _publish_until_the_end(self) -> None:
        self.sessions += 1
        self._short_sessions += 1
        self._born_at = self._round_trip_at = time.monotonic()
        # A subscriber that lost the broker too needs time to return. A primary host says when it has.
        patience = 0.0 if self.settings.primary_host else self.settings.grace
        self._backlog_due = self._born_at + patience
        self._give_birth()
        self._session.begin_round_trip()
        while not self._stopping.is_set():
            self._listen(self._time_to_spare())
            self._require_scans()
            if not self._host.online:
                self._session.publish(self._form.death(self._number))
                self._session.leave()
                raise LinkError(self._host.absence)
            if not self._session.congested:
                self._send_present()
                self._send_events()
            self._confirm()
            self._note_recovery()

    def _say_goodbye(self) -> None:
        if self._born_at < math.inf:
            self._send_present()
            self._send_events()
        self._session.publish(self._form.death(self._number))
        self._session.flush()
        self._session.leave()
        if self._born_at < math.inf and self._outbox:
            self._outbox.confirm(time.monotonic())

    def _time_to_spare(self) -> float:
        busy = self._outbox is not None and (self._outbox.has_backlog or self._outbox.oldest_unconfirmed)
        return 0.1 if busy or self._birth_asked else 1.0

    def _listen(self, seconds: float) -> None:
        self._session.wait(seconds, self._bell)
        with suppress(BlockingIOError):
            self._bell.recv(65536)
        for message in self._session.received:
            if message.topic == self._host.topic:
                self._host.hear(message.payload)
            elif self._form.asks_for_birth(message):
                self._birth_asked = True
        self._session.received.clear()

    def _give_birth(self) -> None:
        """Whoever needs a birth may have missed events too, so those not yet confirmed are sent again."""
        self._birth_asked = False
        self._last_birth = time.monotonic()
        self._outbox: Outbox | None = None
        self._open_outbox()
        self._backlog_sent_at = -math.inf
        messages = self._form.birth(self._number, self._board.everything())
        retained = {message.topic for message in messages if message.retain}
        removed = [topic for topic in self._progress.retained if topic not in retained]
        self._send(Message(topic, b"", qos=1, retain=True) for topic in removed)
        self._send(messages)
        self._progress.retain(retained)

    def _open_outbox(self) -> None:
        # A journal that can't be read is tried again. The present state is published meanwhile.
        with suppress(OSError):
            self._outbox = Outbox(self._folder, self._progress, self._report_loss)

    def _send_present(self) -> None:
        if self._birth_asked and time.monotonic() - self._last_birth > BETWEEN_BIRTHS:
            self._give_birth()
        elif news := self._board.changes():
            self._send(self._form.changes(news))
        else:
            self._give_birth()

    def _send_events(self) -> None:
        if self._outbox is None:
            self._open_outbox()
            return
        try:
            if self._journal_grew:
                self._send_fresh(self._outbox)
            # One batch at a time, so that a slow line stays free for what happens now.
            line_is_free = self._session.read_up_to >= self._backlog_sent_at
            if self._outbox.has_backlog and line_is_free and time.monotonic() >= self._backlog_due:
                self._send(self._form.events(self._outbox.take_backlog(), historical=True))
                self._outbox.note_sent()
                self._backlog_sent_at = time.monotonic()
        except OSError:
            self._outbox = None

    def _send_fresh(self, outbox: Outbox) -> None:
        self._journal_grew = False
        events = outbox.take_fresh()
        if not events:
            return
        limit = time.time() - LATE
        self._send(self._form.events([e for e in events if e.entry.time < limit], historical=True))
        self._send(self._form.events([e for e in events if e.entry.time >= limit], historical=False))
        outbox.note_sent()
        if len(events) == BATCH:
            self.journal_grew()

    def _confirm(self) -> None:
        """An event has arrived once the broker has read it, and then lived for `grace` to pass it on."""
        if self._outbox is None:
            return
        session, grace = self._session, self.settings.grace
        now = time.monotonic()
        self._outbox.confirm(session.read_up_to - grace)
        oldest = self._outbox.oldest_unconfirmed
        ripe = oldest is not None and now >= max(oldest + grace, self._round_trip_at + BETWEEN_ROUND_TRIPS)
        if ripe or session.read_up_to < self._backlog_sent_at:
            self._round_trip_at = now
            session.begin_round_trip()

    def _send(self, messages: Iterable[Message]) -> None:
        for message in messages:
            self._session.publish(message)

    def _require_scans(self) -> None:
        """Or this thread would keep a hung agent looking healthy."""
        if time.monotonic() - self._board.posted_at > self.settings.interval + HUNG:
            raise LinkError("the scan loop has hung")

    def _report(self, problem: str) -> None:
        if self._short_sessions > 2 and problem == "the connection was closed":
            problem += ", again and again. Does another agent have the same group and node?"
        self.problem = problem
        # A broker that comes and goes gives a new reason at every attempt.
        reported = CONDITION in self._reporter.problems
        if not self._stopping.is_set() and (not reported or time.monotonic() - self._reported_at > 60):
            self._reported_at = time.monotonic()
            self._reporter.condition(CONDITION, f"{self.settings.describe()}: {problem}")

    def _note_recovery(self) -> None:
        if self._session.read_up_to < self._born_at:
            return
        self.online = True
        if time.monotonic() - self._born_at > STEADY:
            self._short_sessions = 0
        if self._short_sessions <= 2:
            self.problem = ""
            self._reporter.condition(CONDITION, "")

    def _report_loss(self, count: int) -> None:
        detail = f"{count:,} events left the journal before MQTT could send them. Raise state.journal_size."
        self._reporter.tell(Entry("config", "", "warning", detail=detail))
