"""Accepts a new normal, or undoes that, in the saved state of an agent that is not running."""

import getpass
import os
from contextlib import closing, suppress
from dataclasses import replace
from pathlib import Path

from offnominal.config import Config
from offnominal.config.models import load_models
from offnominal.engine import Engine
from offnominal.errors import UserError
from offnominal.service.directory import JOURNAL, SNAPSHOT, claimed
from offnominal.service.remember.history.journal import Journal
from offnominal.service.remember.state import snapshot
from offnominal.service.remember.state.acceptance import Acceptance


def accept_while_stopped(config: Config, folder: Path, block: str, undo: bool, reason: str) -> str:
    acceptance = Acceptance(Engine(config, load_models(config)), folder, block)
    part = acceptance.part
    with claimed(folder):
        saved = _saved(folder / SNAPSHOT)
        fingerprint, state = saved.parts.get(acceptance.key, ("", {}))
        # After a new fit the agent would start from the model too.
        if fingerprint == part.fingerprint:
            part.restore(state)
        used = None
        try:
            if undo:
                used, before = acceptance.last_kept()
                entry, answer = acceptance.undo(before, _user(), reason)
            else:
                acceptance.keep(acceptance.present())
                entry, answer = acceptance.accept(_user(), reason)
            parts = {**saved.parts, acceptance.key: (part.fingerprint, part.state)}
            snapshot.write(folder / SNAPSHOT, replace(saved, parts=parts))
            if used:
                used.unlink()
            with closing(Journal(folder / JOURNAL, config.top.state.journal_size)) as journal:
                journal.append([entry])
        finally:
            _hand_back(folder)
    return f"{answer} The agent is not running, and goes on from there when it starts."


def _saved(path: Path) -> snapshot.Snapshot:
    try:
        return snapshot.read(path)
    except FileNotFoundError:
        raise UserError(f"The agent has saved nothing yet: {path} is missing.") from None
    except snapshot.UnreadableError as error:
        raise UserError(f"{path} {error}.") from None


def _user() -> str:
    try:
        account = getpass.getuser()
    except (KeyError, OSError):
        account = f"user {os.getuid()}"
    behind = os.environ.get("SUDO_USER")
    return f"{behind} (as {account}, through sudo)" if behind and behind != account else account


def _hand_back(folder: Path) -> None:
    """What root has written must belong to the agent's account, or the agent could not go on from it."""
    owner = folder.stat()
    if os.geteuid() != 0 or owner.st_uid == 0:
        return
    for pattern in (SNAPSHOT, f"{JOURNAL}*", "before-accept.*"):
        for path in folder.glob(pattern):
            with suppress(FileNotFoundError):
                os.chown(path, owner.st_uid, owner.st_gid, follow_symlinks=False)
