"""A TCP proxy on loopback that notes every request and can spoil replies."""

import asyncio
import time
from contextlib import suppress


class Proxy:
    """`spoil` is an asynchronous function from a reply to what is passed on. It may raise ConnectionError."""

    def __init__(self, target, port=0):
        self.target, self.port = target, port
        self.spoil = None
        self.requests = []
        self.times = []
        self.opened = []
        """For each request, when its connection was accepted."""
        self.accepted = 0
        self._clients = set()
        self._tasks = set()

    async def __aenter__(self):
        self._server = await asyncio.start_server(self._carry, "127.0.0.1", self.port)
        self.port = self._server.sockets[0].getsockname()[1]
        return self

    async def __aexit__(self, *error):
        self._server.close()
        self.cut()
        await asyncio.gather(*self._tasks)

    @property
    def open(self):
        return len(self._clients)

    def cut(self):
        for client in self._clients:
            client.transport.abort()

    def once(self, spoil):
        """Spoil the next reply. The future that is returned tells when that has been done."""
        done = asyncio.get_running_loop().create_future()

        async def first(reply):
            self.spoil = None
            try:
                return await spoil(reply)
            finally:
                if not done.done():
                    done.set_result(None)

        self.spoil = first
        return done

    def send(self, data):
        """Give the newest client something that it has not asked for."""
        if self._newest in self._clients:
            self._newest.write(data)

    async def _carry(self, from_client, client):
        self.accepted += 1
        opened = time.monotonic()
        self._newest = client
        self._clients.add(client)
        self._tasks.add(asyncio.current_task())
        with suppress(OSError):
            from_server, server = await asyncio.open_connection("127.0.0.1", self.target)
            replies = asyncio.create_task(self._replies(from_server, client))
            try:
                while request := await from_client.read(1 << 20):
                    self.requests.append(request)
                    self.times.append(time.monotonic())
                    self.opened.append(opened)
                    server.write(request)
            finally:
                replies.cancel()
                server.close()
        client.close()
        self._clients.discard(client)
        self._tasks.discard(asyncio.current_task())

    async def _replies(self, from_server, client):
        with suppress(OSError):
            while reply := await from_server.read(1 << 20):
                client.write(await self.spoil(reply) if self.spoil else reply)
        client.close()


async def swallow(reply):
    return b""


def changed(change):
    async def spoil(reply):
        return change(reply)

    return spoil
