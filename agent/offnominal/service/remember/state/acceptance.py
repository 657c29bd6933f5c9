"""`accept` and its undoing: what a block had learned is first put into a file of its own."""

import time
from datetime import datetime
from pathlib import Path

from offnominal.engine import Engine
from offnominal.engine.learners import require_learner
from offnominal.errors import UserError
from offnominal.service.remember.history.journal import Entry
from offnominal.service.remember.state import snapshot
from offnominal.service.remember.state.snapshot import Snapshot, UnreadableError

KEPT = 5
"""So many acceptances of a block can be undone, one after another."""


class Acceptance:
    """Of one block. Its steps are apart so that a running agent can leave those on the disk to a thread."""

    def __init__(self, engine: Engine, folder: Path, block: str) -> None:
        require_learner(engine, block)
        self._engine, self._folder, self._block = engine, folder, block
        self.key = f"learning:{block}"
        self.part = engine.parts[self.key]

    def _files(self) -> dict[int, Path]:
        """By number, oldest first."""
        found = {}
        for path in self._folder.glob(f"before-accept.{self._block}.*.bin"):
            number = path.name.split(".")[2]
            if number.isdecimal():
                found[int(number)] = path
        return dict(sorted(found.items()))

    def present(self) -> Snapshot:
        return Snapshot(time.time(), {}, {self.key: (self.part.fingerprint, self.part.save())})

    def keep(self, before: Snapshot) -> None:
        files = self._files()
        path = self._folder / f"before-accept.{self._block}.{max(files, default=0) + 1}.bin"
        try:
            snapshot.write(path, before)
        except OSError as error:
            raise UserError(
                f"Nothing is accepted, since it could not be undone: {path}: {error.strerror}."
            ) from None
        for old in list(files.values())[: 1 - KEPT]:
            old.unlink(missing_ok=True)

    def accept(self, user: str, reason: str) -> tuple[Entry, str]:
        """The entry for the journal, and the answer for the user."""
        follows = self._engine.blocks[self._block].accept()
        entry = Entry("block", self._block, "accepted", detail=_by(user, reason))
        return entry, f"{self._block} takes the present behaviour as normal. {follows}"

    def last_kept(self) -> tuple[Path, Snapshot]:
        files = list(self._files().values())
        if not files:
            raise UserError(f"{self._block} has no acceptance to undo.")
        try:
            return files[-1], snapshot.read(files[-1])
        except UnreadableError as error:
            raise UserError(f"Nothing is undone: {files[-1]} {error}.") from None
        except OSError as error:
            raise UserError(f"Nothing is undone: {files[-1]}: {error.strerror}.") from None

    def undo(self, before: Snapshot, user: str, reason: str) -> tuple[Entry, str]:
        fingerprint, state = before.parts.get(self.key, ("", {}))
        if fingerprint != self.part.fingerprint or not self.part.restore(state):
            raise UserError(f"Nothing is undone: {self._block} has been fitted again since it last accepted.")
        when = datetime.fromtimestamp(before.time).astimezone().isoformat(" ", "seconds")
        entry = Entry("block", self._block, "reverted", detail=f"to before {when}, {_by(user, reason)}")
        return entry, f"{self._block} is back at what it had learned before the acceptance of {when}."


def _by(user: str, reason: str) -> str:
    return f"by {user}: {reason[:200]}" if reason else f"by {user}"
