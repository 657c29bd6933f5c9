"""Servers that are not built on the agent's libraries, for tests and benchmarks. All bind loopback."""

import json
import os
import shutil
import socket
import subprocess
import time
from contextlib import contextmanager
from pathlib import Path

import pytest

HERE = Path(__file__).parent
PASSWORD = "sésame ouvre-toi"


def require(present, what):
    """Skip where a peer is absent, except in CI, which has installed them all."""
    if present:
        return
    reason = f"{what} is not installed; .ci/peers installs it"
    if "PYTEST_CURRENT_TEST" not in os.environ:
        print(f"skipped: {reason}")
        raise SystemExit
    (pytest.fail if os.environ.get("OFFNOMINAL_REQUIRE_PEERS") else pytest.skip)(reason)


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


class Peer:
    """A server process, which answers a line on its standard input with a line, and ends when that closes."""

    def start(self):
        self.process = subprocess.Popen(
            self.command(), stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
        )
        self.port = int(self.process.stdout.readline())
        return self

    def kill(self):
        self.process.kill()
        self.process.communicate()

    def tell(self, *words):
        print(*words, file=self.process.stdin, flush=True)
        return self.process.stdout.readline()

    __enter__ = start

    def __exit__(self, *error):
        self.kill()


class Libmodbus(Peer):
    def __init__(self, folder, device=None, unit=1, framing="tcp"):
        found = shutil.which("pkg-config") and shutil.which("cc")
        flags = (
            found
            and subprocess.run(["pkg-config", "--cflags", "--libs", "libmodbus"], capture_output=True).stdout
        )
        require(flags, "libmodbus-dev")
        self.program, self.device, self.unit, self.port = Path(folder) / "modbus_server", device, unit, 0
        self.framing = framing
        if not self.program.exists():
            subprocess.run(["cc", HERE / "modbus_server.c", "-o", self.program, *flags.split()], check=True)

    def command(self):
        return [
            self.program,
            *map(str, ("serial", self.device, self.unit) if self.device else (self.framing, self.port)),
        ]

    def set(self, table, start, values):
        for address, value in enumerate(values, start):
            self.tell("set", table[0], address, value)

    def get(self, table, start, count=1):
        return [int(word) for word in self.tell("get", table[0], start, count).split()]

    def counts(self):
        """The clock, reads of the recording, all reads, all writes."""
        return [float(word) for word in self.tell("counts").split()]


class NodeOpcua(Peer):
    def __init__(self, folder, **options):
        require(shutil.which("node") and (HERE / "node_modules" / "node-opcua").exists(), "node-opcua")
        self.options, self.port = {"pki": str(folder), **options}, free_port()

    def command(self):
        return ["node", HERE / "opcua_server.js", json.dumps({**self.options, "port": self.port})]

    def ask(self, *words):
        return json.loads(self.tell(*words))


@contextmanager
def serial_line(folder):
    """The two ends of a pty pair."""
    require(shutil.which("socat"), "socat")
    ends = [Path(folder) / name for name in ("master", "device")]
    with subprocess.Popen(["socat", *(f"pty,raw,echo=0,link={end}" for end in ends)]) as socat:
        try:
            while socat.poll() is None and not all(end.exists() for end in ends):
                time.sleep(0.01)
            yield ends
        finally:
            socat.terminate()
