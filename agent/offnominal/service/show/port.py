"""Opens, moves and closes the HTTP port as the configuration asks. Without one, aiohttp is never imported."""

import asyncio
from typing import TYPE_CHECKING

from offnominal.config.service import HttpSettings
from offnominal.connections.base import explain
from offnominal.service.remember.history.journal import Entry
from offnominal.service.show.trends import Trends
from offnominal.service.supervisor import Supervisor

if TYPE_CHECKING:
    from offnominal.service.show.web import Site


class Port:
    def __init__(self, supervisor: Supervisor) -> None:
        self._supervisor, self._trends = supervisor, Trends()
        self._site: Site | None = None
        self._open_as: HttpSettings | None = None
        self._adjusting = asyncio.Lock()

    async def keep(self) -> None:
        """A port that is taken does not stop the monitoring. It is tried again."""
        try:
            while True:
                await asyncio.sleep(self._trends.sample(self._supervisor.agent) if self._site else 2.0)
                await self.adjust()
        finally:
            await self._close()

    async def adjust(self) -> None:
        async with self._adjusting:
            supervisor, problem = self._supervisor, ""
            wanted = supervisor.agent.config.top.http
            if wanted != self._open_as:
                await self._close()
            if wanted and not self._site:
                from offnominal.service.show.web import Site

                site = Site(supervisor, self._trends, wanted)
                try:
                    supervisor.page = await site.open()
                except OSError as error:
                    problem = f"{wanted.host}:{wanted.port}: {explain(error)}"
                else:
                    self._site, self._open_as = site, wanted
                    supervisor.reporter.tell(Entry("service", "", "listening", detail=supervisor.page))
            supervisor.reporter.condition("HTTP port", problem)

    async def _close(self) -> None:
        site = self._site
        self._site = None
        self._open_as = None
        self._supervisor.page = None
        if site:
            await site.close()
