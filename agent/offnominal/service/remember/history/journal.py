"""The journal: every change of state, in SQLite, within a bounded size."""

import math
import sqlite3
import time
from collections.abc import Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from offnominal.errors import UserError
from offnominal.service.directory import set_aside

FORMAT = 1
KINDS = (
    "alarm", "hint", "block", "shelf", "connection", "tag", "scan", "write",
    "config", "state", "flight", "service",
)  # fmt: skip
LONGEST_TEXT = 2000
_FIELDS = "kind, name, state, priority, message, detail, time"
_SCHEMA = f"""
    BEGIN;
    CREATE TABLE events (
        id INTEGER PRIMARY KEY, time REAL NOT NULL, kind TEXT NOT NULL, name TEXT NOT NULL,
        state TEXT NOT NULL, priority TEXT NOT NULL, message TEXT NOT NULL, detail TEXT NOT NULL
    );
    PRAGMA user_version = {FORMAT};
    COMMIT;
"""
_PAGE = 4096
_NO_LIMIT = -1


@dataclass(frozen=True, slots=True)
class Entry:
    kind: str
    name: str
    state: str
    priority: str = ""
    message: str = ""
    detail: str = ""
    time: float = field(default_factory=time.time)


def _is_damage(error: sqlite3.Error) -> bool:
    """As against a full or failing disk, which may recover. SQLITE_ERROR is a missing table or column."""
    code = getattr(error, "sqlite_errorcode", 0) & 0xFF
    return code in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_ERROR)


def _storable(text: str) -> str:
    """A path need not be valid Unicode, and SQLite takes nothing else."""
    return text[:LONGEST_TEXT].encode(errors="replace").decode()


class Journal:
    """Used by one thread."""

    def __init__(self, path: Path, size: int) -> None:
        self.path, self.size = path, size
        self._connection: sqlite3.Connection | None = None
        self._inode = 0

    def append(self, entries: Sequence[Entry]) -> list[Entry]:
        """Returns once they are on the disk, with news of the journal itself. Raises OSError if not."""
        news = []
        try:
            try:
                problem = self._append(entries)
            except sqlite3.Error as error:
                if not _is_damage(error):
                    raise
                problem = "is damaged"
            if problem:
                self.close()
                aside = set_aside(self.path)
                for suffix in ("-wal", "-shm"):
                    with suppress(FileNotFoundError):
                        Path(f"{self.path}{suffix}").replace(f"{aside}{suffix}")
                detail = f"{self.path} {problem}, and is set aside as {aside.name}. A new journal begins"
                news.append(Entry("state", "", "damaged", detail=detail))
                self._append([*news, *entries])
        except sqlite3.Error as error:
            self.close()
            raise OSError(str(error)) from None
        return news

    def close(self) -> None:
        if self._connection:
            with suppress(sqlite3.Error):
                self._connection.close()
            self._connection = None

    def _append(self, entries: Sequence[Entry]) -> str:
        if not self.path.exists() or self.path.stat().st_ino != self._inode:
            # Somebody has removed it, perhaps to make room.
            self.close()
        if self._connection is None:
            self._connection = sqlite3.connect(self.path, timeout=0.5)
            (version,) = self._connection.execute("PRAGMA user_version").fetchone()
            if version > FORMAT:
                return f"has format {version}, from a later release"
            self._load(self._connection, version)
            self._inode = self.path.stat().st_ino
        rows = [
            (
                e.kind,
                _storable(e.name),
                e.state,
                e.priority,
                _storable(e.message),
                _storable(e.detail),
                e.time,
            )
            for e in entries
        ]
        with self._connection as connection:
            connection.executemany(f"INSERT INTO events ({_FIELDS}) VALUES (?, ?, ?, ?, ?, ?, ?)", rows)
            self._trim(connection)
        return ""

    def _load(self, connection: sqlite3.Connection, version: int) -> None:
        log = min(self.size // 8, 1_000_000)
        connection.executescript(
            f"""PRAGMA page_size = {_PAGE}; PRAGMA auto_vacuum = FULL; PRAGMA journal_mode = WAL;
            PRAGMA synchronous = FULL; PRAGMA cache_size = -256;
            PRAGMA wal_autocheckpoint = {log // _PAGE}; PRAGMA journal_size_limit = {log};"""
        )
        if not version:
            connection.executescript(_SCHEMA)

    def _trim(self, connection: sqlite3.Connection) -> None:
        """Part of the size is left for SQLite's own two files."""
        allowed = self.size - min(self.size // 2, 4_000_000)
        pages = "SELECT page_count - freelist_count FROM pragma_page_count, pragma_freelist_count"
        oldest = """DELETE FROM events WHERE id <=
            (SELECT min(id) FROM events) * 0.98 + (SELECT max(id) FROM events) * 0.02"""
        while connection.execute(pages).fetchone()[0] * _PAGE > allowed:
            if not connection.execute(oldest).rowcount:
                return


@dataclass(frozen=True)
class Query:
    since: float = 0.0
    kinds: Sequence[str] = ()
    name: str | None = None
    """May hold * and ?."""
    last: int = 0
    """Only this many of the newest. 0 is all."""


def read(path: Path, query: Query) -> Iterator[Entry]:
    """Oldest first. It changes nothing, and works beside a running agent."""
    if not path.exists():
        raise UserError(f"{path.parent} holds no journal.")
    conditions = ["time >= ?"]
    values: list[object] = [query.since]
    if query.kinds:
        conditions.append(f"kind IN ({', '.join('?' * len(query.kinds))})")
        values += query.kinds
    if query.name is not None:
        conditions.append("name GLOB ?")
        values.append(_storable(query.name))
    select = f"SELECT {_FIELDS} FROM events WHERE {' AND '.join(conditions)} ORDER BY id DESC LIMIT ?"
    # Without a log beside it the file is complete, and reading it then needs no right to write.
    mode = "mode=ro" if Path(f"{path}-wal").exists() else "immutable=1"
    try:
        with closing(sqlite3.connect(f"{path.absolute().as_uri()}?{mode}", uri=True)) as connection:
            (version,) = connection.execute("PRAGMA user_version").fetchone()
            if version > FORMAT:
                raise UserError(f"{path} has format {version}, from a later release.")
            # All at once: a reader that waits on a pager would keep the agent's log from being folded in.
            limit = min(query.last, 2**62) if query.last else _NO_LIMIT
            rows = connection.execute(select, [*values, limit]).fetchall() if version else []
    except sqlite3.Error as error:
        raise UserError(f"{path} cannot be read: {error}.") from None
    return (Entry(*row) for row in reversed(rows))


class Numbered(NamedTuple):
    id: int
    """Counts up by one for as long as the file lasts."""
    entry: Entry


def following(path: Path, after: int, most: int) -> list[Numbered]:
    """The entries next after a number. Like `newest`, it is for the agent itself, and raises OSError."""
    return _numbered(path, "id > ? ORDER BY id LIMIT ?", [after, most])


def newest(path: Path, before: float = math.inf) -> Numbered | None:
    found = _numbered(path, "time < ? ORDER BY id DESC LIMIT 1", [before])
    return found[0] if found else None


def unfinished_run(path: Path) -> Entry | None:
    """The last start, if neither a stop nor a crash was noted after it. Raises OSError."""
    marks = "kind = 'service' AND state IN ('started', 'stopped', 'crashed') ORDER BY id DESC LIMIT 1"
    found = _numbered(path, marks, [])
    return found[0].entry if found and found[0].entry.state == "started" else None


def _numbered(path: Path, selection: str, values: Sequence[float]) -> list[Numbered]:
    if not path.exists():
        return []
    try:
        with closing(
            sqlite3.connect(f"{path.absolute().as_uri()}?mode=ro", uri=True, timeout=0.5)
        ) as connection:
            if not connection.execute("PRAGMA user_version").fetchone()[0]:
                return []
            rows = connection.execute(
                f"SELECT id, {_FIELDS} FROM events WHERE {selection}", values
            ).fetchall()
    except sqlite3.Error as error:
        raise OSError(str(error)) from None
    return [Numbered(number, Entry(*fields)) for number, *fields in rows]
