"""The read-only HTTP port: the status page, `/metrics` and `/healthz`."""

import asyncio
import ipaddress
import logging
from collections.abc import Awaitable, Callable
from functools import partial

from aiohttp import web

from offnominal.config.service import HttpSettings
from offnominal.service.show import metrics, page
from offnominal.service.show.trends import Trends
from offnominal.service.show.view import blindness, view
from offnominal.service.stop import in_thread
from offnominal.service.supervisor import Supervisor

_HEADERS = {"Cache-Control": "no-store", "X-Content-Type-Options": "nosniff", "Server": "offnominal"}
# A malformed request is the client's affair, and not worth a traceback in the log.
_QUIET = logging.Logger("offnominal.http", logging.CRITICAL)


def _is_local(host: str) -> bool:
    try:
        return host == "localhost" or ipaddress.ip_address(host).is_loopback
    except ValueError:
        return False


class Site:
    def __init__(self, supervisor: Supervisor, trends: Trends, settings: HttpSettings) -> None:
        self._supervisor = supervisor
        self._trends = trends
        self._settings = settings
        # One at a time, and in a thread, so that no number of browsers takes the loop from the scans.
        self._rendering = asyncio.Lock()

    async def open(self) -> str:
        """Returns the page's address."""
        app = web.Application(middlewares=[self._guarded], client_max_size=1024)
        app.add_routes(
            [web.get("/", self._page), web.get("/metrics", self._metrics), web.get("/healthz", self._health)]
        )
        self._runner = web.AppRunner(
            app, access_log=None, logger=_QUIET, shutdown_timeout=0.05, keepalive_timeout=30
        )
        await self._runner.setup()
        try:
            await web.TCPSite(self._runner, self._settings.host, self._settings.port).start()
        except OSError:
            await self.close()
            raise
        host, port = self._runner.addresses[0][:2]
        return f"http://[{host}]:{port}/" if ":" in host else f"http://{host}:{port}/"

    async def close(self) -> None:
        await self._runner.cleanup()

    @web.middleware
    async def _guarded(
        self, request: web.Request, handler: Callable[[web.Request], Awaitable[web.StreamResponse]]
    ) -> web.StreamResponse:
        # Or a web site could point its own name at loopback, and read this through a local browser.
        if _is_local(self._settings.host) and not _is_local(request.url.host or ""):
            raise web.HTTPForbidden(text="On loopback, this answers only to localhost and its addresses.\n")
        response = await handler(request)
        response.headers.update(_HEADERS)
        return response

    async def _page(self, request: web.Request) -> web.Response:
        async with self._rendering:
            facts = (
                view(self._supervisor),
                self._trends.recent(),
                list(self._supervisor.reporter.recent.copy()),
            )
            text = await in_thread(partial(page.render, *facts))
        return web.Response(
            body=text.encode(errors="replace"),
            headers={"Content-Type": "text/html; charset=utf-8", "Content-Security-Policy": page.POLICY},
        )

    async def _metrics(self, request: web.Request) -> web.Response:
        async with self._rendering:
            engine, healthy = self._supervisor.agent.engine, not any(blindness(self._supervisor))
            latest = engine.latest.tolist()
            signals = {name: latest[engine.columns[name]] for name in engine.signals}
            body = await in_thread(partial(metrics.exposition, view(self._supervisor), signals, healthy))
        return web.Response(body=body, headers={"Content-Type": "text/plain; version=0.0.4; charset=utf-8"})

    async def _health(self, request: web.Request) -> web.Response:
        reasons = list(blindness(self._supervisor))
        return web.Response(text="\n".join(reasons or ["ok"]) + "\n", status=503 if reasons else 200)
