"""The asking end of the control socket: a line of JSON each way."""

import json
import os
import socket
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from offnominal.errors import UserError
from offnominal.service.directory import SOCKET

PATIENCE = 15.0
_LONGEST_ADDRESS = 100


class NotRunningError(UserError):
    """Nothing listens on the control socket."""


@contextmanager
def address_in(folder: Path) -> Iterator[str]:
    """A socket's path may have only about 100 bytes, so a deep folder is reached through a descriptor."""
    if len(os.fsencode(folder / SOCKET)) <= _LONGEST_ADDRESS:
        yield str(folder / SOCKET)
        return
    descriptor = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
    try:
        yield f"/proc/self/fd/{descriptor}/{SOCKET}"
    finally:
        os.close(descriptor)


def ask(folder: Path, command: str, **arguments: object) -> Any:
    request = {"command": command, "sudo_user": os.environ.get("SUDO_USER"), **arguments}
    try:
        with socket.socket(socket.AF_UNIX) as channel, address_in(folder) as address:
            channel.settimeout(PATIENCE)
            channel.connect(address)
            channel.sendall(json.dumps(request).encode() + b"\n")
            with channel.makefile("rb") as replies:
                reply = json.loads(replies.readline())
    except (FileNotFoundError, ConnectionRefusedError):
        raise NotRunningError(f"No agent is running in {folder}, or it is still starting.") from None
    except PermissionError:
        raise UserError(f"{folder}: permission denied. Use sudo, or join the agent's group.") from None
    except TimeoutError:
        raise UserError(f"The agent in {folder} does not answer.") from None
    except (ValueError, ConnectionError):
        raise UserError(f"The agent in {folder} ended before it answered.") from None
    if "error" in reply:
        raise UserError(reply["error"])
    return reply["result"]
