"""Which variable each node id first stood for. `run` keeps this in its state directory."""

import asyncio
import glob
import json
import os
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import quote

from offnominal.connections.base import explain
from offnominal.connections.opcua.login import Warn
from offnominal.connections.opcua.names import BrowsePath, Name, NodeName
from offnominal.connections.opcua.pki import store

FOLDER = "nodes"
FORMAT = 1
_DISK_PATIENCE = 2.0
_DAMAGE = (OSError, ValueError, LookupError, TypeError, AttributeError)


class Meaning(NamedTuple):
    namespace: int | str
    path: BrowsePath | None = None
    name: str | None = None
    """The browse name of a variable that has no path. An id that spells its own name needs neither."""

    def __str__(self) -> str:
        if self.path is not None:
            return str(self.path.plain())
        return self.name or f"a variable of {self.namespace}"

    def stored(self) -> dict[str, object]:
        fields = {"namespace": self.namespace, "path": self.path and str(self.path), "name": self.name}
        return {key: value for key, value in fields.items() if value is not None}

    @classmethod
    def load(cls, fields: Mapping[str, Any]) -> "Meaning":
        if not isinstance(fields["namespace"], int | str):
            raise TypeError("not a namespace")
        path = BrowsePath.parse(fields["path"]) if "path" in fields else None
        return cls(fields["namespace"], path, fields.get("name"))


class Identities:
    def __init__(self, connection: str, peer: str, warn: Warn) -> None:
        self._connection, self._peer, self._warn = connection, peer, warn
        self.meanings: dict[NodeName, Meaning] = {}
        self.doubts: dict[NodeName, list[Meaning]] = {}
        """Known ids that an edit has given to another tag or output. The old variable may be meant, or the
        one that has the id today, so such an id is not followed. It has to stand for one of these."""
        self.used: set[Name] | None = None
        """What the configuration names, where that is known."""
        self.damage = ""
        self.file: Path | None = None
        self._users: dict[str, NodeName] = {}
        self._writable = self._unsaved = self._recalled = False
        self._saving: asyncio.Task[None] | None = None

    def recall(self, folder: Path, uses: Mapping[str, Name], writable: bool) -> bool:
        """Read the file anew, and see what the configuration has changed. True if any meaning has."""
        before = dict(self.meanings), dict(self.doubts), self.damage
        self.file = folder / FOLDER / f"{quote(self._connection, safe='')}.jsonl"
        self._writable = writable
        if not self._unsaved and (self._saving is None or self._saving.done()):
            self._load(self.file)
        self.used, self._recalled = set(uses.values()), True
        users = {label: name for label, name in uses.items() if isinstance(name, NodeName)}
        if uses and users != self._users:
            self._doubt_edits(users)
            self._users = users
            self._unsaved = self._unsaved or bool(self.meanings)
        return before != (self.meanings, self.doubts, self.damage)

    def _doubt_edits(self, users: dict[str, NodeName]) -> None:
        unedited = {name for label, name in users.items() if self._users.get(label) == name}
        for label, name in users.items():
            former = self._users.get(label)
            if former != name and name in self.meanings:
                acceptable = self.doubts.setdefault(name, [self.meanings[name]])
                # An id that was corrected by hand leads to the variable that the tag has always meant.
                if former in self.meanings and name not in unedited:
                    acceptable.append(self.meanings[former])

    def learn(self, name: NodeName, meaning: Meaning) -> None:
        self.meanings[name] = meaning
        self.doubts = {other: acceptable for other, acceptable in self.doubts.items() if other != name}
        self._unsaved = True

    def how_to_forget(self) -> str:
        if self.file is None:
            return "restart the agent"
        return f"delete its line in {self.file} and reload"

    def _load(self, file: Path) -> None:
        self.meanings, self.doubts, self._users, self.damage = {}, {}, {}, ""
        try:
            lines = self._lines(file)
            for line in lines[1:]:
                name = NodeName.parse(line["id"])
                self.meanings[name] = Meaning.load(line)
                self._users.update(dict.fromkeys(line["used_by"], name))
                if "doubt" in line:
                    self.doubts[name] = [Meaning.load(each) for each in line["doubt"]]
        except _DAMAGE as error:
            self.meanings, self.doubts, self._users = {}, {}, {}
            self.damage = (
                f"{file} cannot be read ({explain(error)}), so it is not known which variables the numbered "
                "ids stand for. Make sure that they are right, then delete that file and reload"
            )
            self._warn(self.damage)

    def _lines(self, file: Path) -> list[Any]:
        # Someone who runs `check` may not be allowed into the service's directory.
        if not (file.exists() if self._writable else os.access(file, os.R_OK)):
            return self._inherit(file)
        lines = _read(file)
        if lines[0]["format"] != FORMAT:
            raise ValueError("a newer release wrote it")
        return lines

    def _inherit(self, file: Path) -> list[Any]:
        """A connection that has been renamed finds its file by its server."""
        if self._recalled:
            # The user has deleted it.
            return []
        for other in sorted(glob.glob("*.jsonl", root_dir=file.parent)):  # noqa: PTH207
            with suppress(*_DAMAGE):
                if (lines := _read(file.parent / other))[0] == {"format": FORMAT, "server": self._peer}:
                    self._unsaved = True
                    return lines
        return []

    async def save(self) -> None:
        """A disk that is slow or full is reported, and holds nothing up for long."""
        if not self._unsaved or not self._writable or self.file is None or self.damage:
            return
        if self._saving is None or self._saving.done():
            self._saving = asyncio.create_task(self._write(self.file))
            await asyncio.wait([self._saving], timeout=_DISK_PATIENCE)

    async def _write(self, file: Path) -> None:
        while self._unsaved:
            self._unsaved = False
            try:
                await asyncio.to_thread(_store, file, self._snapshot())
            except OSError as error:
                self._unsaved = True
                self._warn(f"what the node ids stand for cannot be saved: {explain(error)}")
                return

    def _snapshot(self) -> list[dict[str, object]]:
        labels: dict[NodeName, list[str]] = {}
        for label, name in self._users.items():
            labels.setdefault(name, []).append(label)
        lines: list[dict[str, object]] = [{"format": FORMAT, "server": self._peer}]
        for name, meaning in self.meanings.items():
            line = {"id": str(name), "used_by": labels.get(name, []), **meaning.stored()}
            if name in self.doubts:
                line["doubt"] = [each.stored() for each in self.doubts[name]]
            lines.append(line)
        return lines


def _read(file: Path) -> list[Any]:
    return [json.loads(line) for line in file.read_text("utf-8").split("\n") if line.strip()]


def _store(file: Path, lines: list[dict[str, object]]) -> None:
    file.parent.mkdir(exist_ok=True)
    store(file, "".join(json.dumps(line, ensure_ascii=False) + "\n" for line in lines).encode(), 0o640)
