"""Starts, changes and ends publishing as the configuration asks. Without `mqtt:`, none of it is imported."""

import asyncio
import time
from types import TracebackType
from typing import TYPE_CHECKING, Self

from offnominal.service.supervisor import Supervisor

if TYPE_CHECKING:
    from offnominal.service.show.mqtt.feed import Feed

GOODBYE = 0.5
"""Seconds that a stop waits for the broker. After that, the will speaks for the agent."""


class Publishing:
    def __init__(self, supervisor: Supervisor) -> None:
        self._supervisor = supervisor
        self._feed: Feed | None = None
        self._ended: Feed | None = None

    async def __aenter__(self) -> Self:
        running_for = time.monotonic() - self._supervisor.began
        self._adjust(time.time() - running_for)
        return self

    async def __aexit__(
        self, kind: type[BaseException] | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        if self._feed:
            self._feed.stop()
            end = time.monotonic() + GOODBYE
            while self._feed.publisher.thread.is_alive() and time.monotonic() < end:
                await asyncio.sleep(0.005)

    def reloaded(self) -> None:
        self._adjust(time.time())

    def _adjust(self, began: float) -> None:
        supervisor = self._supervisor
        wanted = supervisor.agent.config.top.mqtt
        if self._feed and self._feed.settings != wanted:
            self._feed.stop()
            self._feed.withdraw_problem()
            self._ended = self._feed
            self._feed = supervisor.broker = None
        if wanted and not self._feed:
            from offnominal.service.show.mqtt.feed import Feed

            self._feed = Feed(supervisor, wanted, began)
            self._feed.start(after=self._ended)
            self._ended = None
            supervisor.broker = self._feed.publisher.summary
