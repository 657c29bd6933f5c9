"""A Modbus device on loopback with the bad habits of real ones. It shares no code with the agent."""

import asyncio
import socket
import struct
from collections import defaultdict
from contextlib import suppress


def with_crc(frame):
    crc = 0xFFFF
    for byte in frame:
        crc ^= byte
        for _ in range(8):
            crc = crc >> 1 ^ 0xA001 if crc & 1 else crc >> 1
    return frame + crc.to_bytes(2, "little")


class OddDevice:
    def __init__(self, rtu=False):
        self.rtu = rtu
        self.registers = defaultdict(int)
        """By unit and address."""
        self.requests, self.writes, self.accepted = [], [], 0
        self.quota, self.manner, self.idle = None, "close", None
        """It hangs up after `quota` replies in this `manner`, or after `idle` seconds of silence."""
        self.ignores = lambda unit, request: False
        self.refuses = lambda unit, request: 0
        self.delay = lambda unit, request: 0
        self.chunks = lambda frame, reply: [reply]
        self.port, self._clients, self._tasks, self._busy = 0, set(), set(), False

    async def __aenter__(self):
        await self._listen()
        return self

    async def __aexit__(self, *error):
        self._server.close()
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)

    def settings(self, **more):
        framing = "rtu" if self.rtu else "tcp"
        where = {"protocol": "modbus", "host": "127.0.0.1", "port": self.port, "framing": framing}
        return {**where, "timeout": "30 s", **more}

    def restart(self):
        """So quickly that no connection is ever refused."""
        self.registers.clear()
        for client in self._clients:
            client.transport.abort()

    async def _listen(self):
        self._server = await asyncio.start_server(self._serve, "127.0.0.1", self.port)
        self.port = self._server.sockets[0].getsockname()[1]

    async def _serve(self, stream, client):
        self.accepted += 1
        self._clients.add(client)
        self._tasks.add(asyncio.current_task())
        try:
            with suppress(OSError, asyncio.CancelledError):
                if not self._busy:
                    await self._converse(stream, client)
        finally:
            self._clients.discard(client)
            client.close()

    async def _converse(self, stream, client):
        replies = 0
        while replies != self.quota:
            if not (frame := await asyncio.wait_for(stream.read(300), self.idle)):
                return
            unit, request = (frame[0], frame[1:-2]) if self.rtu else (frame[6], frame[7:])
            self.requests.append(request)
            if self.ignores(unit, request):
                continue
            body = bytes([unit]) + self._answer(unit, request)
            await asyncio.sleep(self.delay(unit, request))
            replies += 1
            if replies == self.quota and self.manner == "stop listening":
                self._server.close()
            reply = with_crc(body) if self.rtu else frame[:4] + len(body).to_bytes(2) + body
            for k, chunk in enumerate(self.chunks(frame, reply)):
                if k:
                    await asyncio.sleep(0.002)
                client.write(chunk)
        await self._hang_up(stream, client)

    async def _hang_up(self, stream, client):
        if self.manner == "reset":
            linger = struct.pack("ii", 1, 0)
            client.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, linger)
        elif self.manner == "at the next request":
            await stream.read(300)
        elif self.manner == "a little later":
            await asyncio.sleep(0.01)
        elif self.manner == "half":
            client.write_eof()
            await stream.read()
        elif self.manner == "stop listening":
            client.close()
            await asyncio.sleep(0.01)
            await self._listen()
        elif self.manner == "turn away":
            self._busy = True
            client.close()
            await asyncio.sleep(0.01)
            self._busy = False

    def _answer(self, unit, request):
        function, start, count = struct.unpack_from(">BHH", request)
        if code := self.refuses(unit, request):
            return bytes([function | 0x80, code])
        if function == 3:
            words = [self.registers[unit, start + k] for k in range(count)]
            return struct.pack(f">BB{count}H", 3, 2 * count, *words)
        self.writes.append(request)
        if function == 6:
            self.registers[unit, start] = count
        elif function == 22:
            kept, added = struct.unpack_from(">HH", request, 3)
            self.registers[unit, start] = self.registers[unit, start] & kept | added & ~kept
        else:
            for k, word in enumerate(struct.unpack_from(f">{count}H", request, 6)):
                self.registers[unit, start + k] = word
            return request[:5]
        return request
