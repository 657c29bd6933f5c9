"""The control socket. The permissions of the state directory decide who may use it."""

import asyncio
import json
import os
import pwd
import socket
import struct
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from functools import partial
from typing import Any

from offnominal.errors import UserError
from offnominal.service.directory import SOCKET
from offnominal.service.show.accepting import accept
from offnominal.service.show.client import PATIENCE, address_in
from offnominal.service.show.view import view
from offnominal.service.stop import in_thread
from offnominal.service.supervisor import Supervisor

SAVING = 5.0


@asynccontextmanager
async def answering(supervisor: Supervisor) -> AsyncIterator[None]:
    path, server = supervisor.folder / SOCKET, None
    try:
        with address_in(supervisor.folder) as address:
            # The directory's lock is ours, so whatever is there was left by a kill.
            path.unlink(missing_ok=True)
            server = await asyncio.start_unix_server(partial(_converse, supervisor), address)
            path.chmod(0o660)
    except OSError as error:
        supervisor.reporter.condition("control socket", error.strerror or str(error))
    try:
        yield
    finally:
        if server:
            server.close()
            with suppress(OSError):
                path.unlink()


async def _converse(
    supervisor: Supervisor, reader: asyncio.StreamReader, writer: asyncio.StreamWriter
) -> None:
    try:
        async with asyncio.timeout(PATIENCE):
            try:
                reply = {"result": await _answer(supervisor, json.loads(await reader.readline()), writer)}
            except UserError as error:
                reply = {"error": str(error)}
            except (ValueError, KeyError, TypeError, OverflowError, RecursionError):
                reply = {"error": "The agent does not understand this request. Is it of another release?"}
            writer.write(json.dumps(reply).encode() + b"\n")
            writer.close()
            await writer.wait_closed()
    except OSError:
        writer.transport.abort()


async def _answer(supervisor: Supervisor, request: Any, writer: asyncio.StreamWriter) -> object:
    if request["command"] == "status":
        return view(supervisor)
    # Looking up a name may go out to a directory server.
    user = await in_thread(partial(_user_name, writer.get_extra_info("socket"), request.get("sudo_user")))
    if request["command"] == "forget":
        writer_of_flags = supervisor.agent.writer
        places = writer_of_flags.forget(str(request["flag"]), user)
        return {"places": places, "saved": await writer_of_flags.saved(SAVING)}
    if request["command"] == "accept":
        block, reason = str(request["block"]), str(request["reason"])
        return await accept(supervisor, block, bool(request["undo"]), user, reason, SAVING)
    shelves, alarm = supervisor.saver.shelves, str(request["alarm"])
    if request["command"] == "shelve":
        shelves.shelve(alarm, float(request["seconds"]), str(request["reason"])[:200], user)
    elif request["command"] == "unshelve":
        shelves.unshelve(alarm, user)
    else:
        raise KeyError(request["command"])
    shelf = shelves.listed().get(alarm)
    supervisor.saver.save()
    saved = await supervisor.reporter.settled(SAVING) and not supervisor.saver.failing()
    return {"until": shelf and shelf.until, "saved": saved}


def _user_name(peer: socket.socket, sudo_user: object) -> str:
    """The kernel vouches for the account. Only one that could edit the journal may say who is behind it."""
    try:
        _, uid, _ = struct.unpack("iII", peer.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12))
    except (OSError, AttributeError):
        return "an unknown user"
    try:
        account = pwd.getpwuid(uid).pw_name
    except KeyError:
        account = f"user {uid}"
    if sudo_user and sudo_user != account and uid in (0, os.getuid()):
        return f"{str(sudo_user)[:64]} (as {account}, through sudo)"
    return account
