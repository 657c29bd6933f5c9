"""Tells systemd that the service is ready, alive, reloading or stopping (sd_notify)."""

import os
import socket
from contextlib import suppress


def notify(*lines: str) -> None:
    """Does nothing outside systemd, and never waits."""
    if address := os.environ.get("NOTIFY_SOCKET"):
        with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel:
            channel.setblocking(False)
            target = "\0" + address[1:] if address.startswith("@") else address
            channel.sendto("\n".join(lines).encode(errors="replace"), target)


def watchdog_interval() -> float | None:
    """Seconds between pings, of which systemd wants one in every four."""
    microseconds, pid = os.environ.get("WATCHDOG_USEC", ""), os.environ.get("WATCHDOG_PID", str(os.getpid()))
    if microseconds.isdecimal() and int(microseconds) and pid == str(os.getpid()):
        return int(microseconds) / 4e6
    return None
