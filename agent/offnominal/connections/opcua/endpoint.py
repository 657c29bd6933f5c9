"""One server: a session with it, made again for ever, and whether it is fit to be believed."""

import asyncio
import logging
from collections import deque
from collections.abc import Callable
from contextlib import suppress

from asyncua import ua

from offnominal.connections.base import FIRST_RETRY, LONGEST_RETRY, LinkError, explain
from offnominal.connections.opcua import pki
from offnominal.connections.opcua.channel import Channel, Unanswered, opened
from offnominal.connections.opcua.login import Ticket, Warn, create_session, log_in, log_out, security
from offnominal.connections.opcua.session import Session
from offnominal.connections.opcua.settings import OpcuaConnection
from offnominal.connections.opcua.wire import ServiceError
from offnominal.settings.units import format_duration

KEEP_ALIVE = 1.0
"""Seconds between looks at the server's state. They are twice as frequent in a redundant set."""
# The ranges of ServiceLevel (OPC 10000-4, 6.6.2.4.2). Between NO_DATA and HEALTHY a server is degraded.
MAINTENANCE, NO_DATA, HEALTHY, BEST = 0, 1, 200, 255
_GOODBYE = 0.7
_CLOCK_ERROR = 120.0
_DISTRUST = ("BadSecurityChecksFailed", "BadCertificate", "the connection was closed", "connection reset")


class Endpoint:
    def __init__(
        self, name: str, settings: OpcuaConnection, redundant: bool, changed: Callable[[], None], warn: Warn
    ) -> None:
        self.name, self.settings = name, settings
        self.session: Session | None = None
        """Set while the server is fit to be read."""
        self.problem = "not connected yet"
        self.tried = False
        self.level = BEST
        self.proved_at = 0.0
        """When the last question about its state that it has answered was asked."""
        self._redundant, self._changed, self._warn = redundant, changed, warn
        self._keeps_level = redundant
        """Whether a ServiceLevel of 0 means maintenance. Some lone servers never set it at all."""
        self._started: object = None
        self._fatal_sizes: dict[int, int] = {}
        self._orphans: deque[tuple[Ticket, object]] = deque(maxlen=8)
        """Sessions that a broken link left on the server, and when that server was started."""

    async def maintain(self) -> None:
        clock = asyncio.get_running_loop().time
        retry = FIRST_RETRY
        while True:
            began, wait = clock(), 0.0
            try:
                await self._connect()
            except LinkError as error:
                self._unfit(str(error))
                wait = error.wait
            except Exception as error:
                # Whatever a peer makes the library raise, the link has to come back.
                logging.getLogger(__name__).debug("%s failed", self.name, exc_info=True)
                self._unfit(explain(error))
            if self.proved_at > began + LONGEST_RETRY:
                retry = FIRST_RETRY
            await asyncio.sleep(max(retry, wait))
            retry = min(2 * retry, LONGEST_RETRY)

    def _unfit(self, problem: str) -> None:
        self.session, self.problem, self.tried = None, problem, True
        self._changed()

    async def _connect(self) -> None:
        settings = self.settings
        policy, uri = await security(settings, self.name, self._warn)
        ticket = None
        try:
            async with opened(settings.endpoint, policy, settings.timeout) as channel:
                ticket = await create_session(channel, settings, uri)
                await self._use(channel, ticket)
        except LinkError as error:
            # Some servers just hang up on a certificate that they don't know.
            if ticket is None and settings.security != "none" and any(w in str(error) for w in _DISTRUST):
                raise LinkError(f"{error}. Does the server trust {pki.own_certificate(settings)}?") from None
            raise

    async def _use(self, channel: Channel, ticket: Ticket) -> None:
        session = Session(channel, self._fatal_sizes)
        try:
            await log_in(channel, ticket, self.settings, self._warn)
            await self._survey(session)
            session.spawn(self._close_orphans())
            await self._watch(session, ticket)
        except LinkError as error:
            # Nothing more is believed while the session is being closed.
            self._unfit(str(error))
            raise
        finally:
            self.session = None
            if channel.ended.done():
                self._orphans.append((ticket, self._started))
            else:
                with suppress(LinkError, TimeoutError):
                    async with asyncio.timeout(_GOODBYE):
                        await log_out(channel)

    async def _survey(self, session: Session) -> None:
        await session.learn_limits()
        self._started, redundancy = await session.about_server(
            "ServerStatus_StartTime", "ServerRedundancy_RedundancySupport"
        )
        if redundancy:
            self._keeps_level = True
        ahead = session.channel.clock_ahead
        if abs(ahead) > _CLOCK_ERROR:
            self._warn(
                f"the server's clock is {format_duration(60 * round(abs(ahead) / 60))} "
                f"{'ahead' if ahead > 0 else 'behind'}. Only tags that hold a time are affected"
            )

    async def _watch(self, session: Session, ticket: Ticket) -> None:
        channel, clock = session.channel, asyncio.get_running_loop().time
        while True:
            asked = clock()
            await self._check(session)
            self.proved_at = asked
            if self.level == NO_DATA:
                # The session stays, so that a standby is ready at once.
                self._unfit("the server has no data (its ServiceLevel is 1), as a standby has none")
            else:
                self.session, self.problem, self.tried = session, "", True
                self._changed()
            interval = KEEP_ALIVE / 2 if self._redundant else KEEP_ALIVE
            interval = min(interval, ticket.life / 3, channel.token_life / 8)
            await asyncio.wait([channel.ended], timeout=max(0.1, interval))
            if clock() >= channel.renew_at:
                await channel.renew()

    async def _check(self, session: Session) -> None:
        """Keep the session alive, and end it if the server has stopped running or moved its namespaces."""
        try:
            state, level, namespaces = await session.about_server(
                "ServerStatus_State", "ServiceLevel", "NamespaceArray"
            )
        except ServiceError as error:
            if isinstance(error, Unanswered):
                raise
            # It is busy, which it could not say if it were gone.
            return
        # With a CommunicationFault the server runs, and marks the items that it cannot reach (OPC 10000-5).
        if isinstance(state, int) and state not in (
            ua.ServerState.Running,
            ua.ServerState.CommunicationFault,
        ):
            words = {each.value: each.name for each in ua.ServerState}
            raise LinkError(f"the server's state is {words.get(state, state)}")
        self.level = self._judge_level(level)
        if state == ua.ServerState.CommunicationFault:
            self.level = min(self.level, HEALTHY - 1)
        if isinstance(namespaces, list) and namespaces != session.namespaces:
            if namespaces[: len(session.namespaces)] != session.namespaces:
                raise LinkError("the server's namespaces have moved")
            session.namespaces = namespaces

    def _judge_level(self, level: object) -> int:
        if not isinstance(level, int):
            return BEST
        if level != MAINTENANCE:
            self._keeps_level = True
            return level
        if self._keeps_level:
            raise LinkError("the server is in maintenance (its ServiceLevel is 0)", LONGEST_RETRY)
        self._warn(
            "the server's ServiceLevel is 0. It is taken as never set, since the server is not redundant"
        )
        return BEST

    async def _close_orphans(self) -> None:
        """A PLC has room for a few sessions, which a flapping link would use up before they expire."""
        settings = self.settings
        while self._orphans:
            ticket, started = self._orphans[0]
            # After a restart the old token may be another client's.
            if started is not None and started == self._started:
                with suppress(Exception):
                    policy, _ = await security(settings, self.name, self._warn)
                    async with opened(settings.endpoint, policy, settings.timeout) as channel:
                        await log_in(channel, ticket, settings, self._warn)
                        await log_out(channel)
            self._orphans.popleft()
