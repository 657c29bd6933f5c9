"""Where a configuration's state lives, and the lock that keeps it to one agent."""

import fcntl
import hashlib
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from offnominal.errors import UserError, listing

INSTALLED_CONFIGS, INSTALLED_STATES = Path("/etc/offnominal"), Path("/var/lib/offnominal")
"""As the systemd unit has them."""

SNAPSHOT, HINTS, JOURNAL, FLIGHTS, SOCKET = "state.bin", "hints.json", "journal.db", "flights", "control.sock"
FLAGS = "flags-a.json", "flags-b.json"
MQTT = "mqtt.json"


def _from_systemd() -> Path | None:
    first = os.environ.get("STATE_DIRECTORY", "").partition(":")[0]
    return Path(first) if first else None


def _candidates(config: Path) -> list[Path]:
    config = config.parent.resolve() / config.name
    if config.parent == INSTALLED_CONFIGS.resolve():
        return [INSTALLED_STATES / config.stem]
    home = Path(os.environ.get("XDG_STATE_HOME") or os.path.expanduser("~/.local/state"))  # noqa: PTH111
    unique = hashlib.sha256(os.fsencode(config)).hexdigest()[:8]
    return [config.with_name(f"{config.stem}.state"), home / "offnominal" / f"{config.stem}-{unique}"]


def choose(config: Path, given: Path | None) -> Path:
    """For `run`: beside the configuration, or in the user's home where that folder is read-only."""
    if chosen := given or _from_systemd():
        return chosen
    candidates = _candidates(config)
    usable = [path for path in candidates if os.access(path, os.W_OK)]
    usable += [path for path in candidates if not os.path.lexists(path) and os.access(path.parent, os.W_OK)]
    return (usable or candidates[-1:])[0]


def find(config: Path | None, given: Path | None) -> Path:
    """For the commands that ask an agent. Told nothing, it takes the only one there is."""
    if chosen := given or _from_systemd():
        candidates = [chosen]
    elif config is None:
        return _only_one()
    elif config.is_dir():
        candidates = [config]
    else:
        candidates = list(dict.fromkeys([choose(config, None), *_candidates(config)]))
    for path in candidates:
        if path.is_dir():
            return path
    advice = "" if chosen else " If the agent was started with --state-dir, give that here too."
    raise UserError(f"No agent has run there: {candidates[0]} is not a directory.{advice}")


def _only_one() -> Path:
    found = [path for path in (*Path().glob("*.state"), *INSTALLED_STATES.glob("*")) if path.is_dir()]
    if len(found) != 1:
        seen = f" There are {listing(sorted(found), 'and')}." if found else ""
        raise UserError(f"Say which agent: give its CONFIG, or --state-dir.{seen}")
    return found[0]


@contextmanager
def claimed(folder: Path) -> Iterator[None]:
    """The lock is on the directory itself, so it needs no disk space, and it ends with the process."""
    try:
        folder.mkdir(mode=0o750, parents=True, exist_ok=True)
        descriptor = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
    except OSError as error:
        reason = "Not a directory" if isinstance(error, FileExistsError) else error.strerror
        raise UserError(f"{folder} cannot hold the state: {reason}. Name another with --state-dir.") from None
    try:
        # An agent that was killed a moment ago may not have let go yet.
        for _ in range(20):
            with suppress(BlockingIOError):
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
                break
            time.sleep(0.05)
        else:
            raise UserError(
                f"{folder} is in use by another agent. Stop that one, or give a different --state-dir."
            )
        yield
    finally:
        os.close(descriptor)


def replace(path: Path, *pieces: bytes) -> None:
    """A kill or a power cut leaves either the old file or the new one."""
    draft = path.with_name(f"{path.name}.new")
    try:
        with draft.open("wb") as file:
            file.writelines(pieces)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    except OSError:
        with suppress(OSError):
            draft.unlink()
        raise
    folder = os.open(path.parent, os.O_RDONLY)
    try:
        os.fsync(folder)
    finally:
        os.close(folder)


def set_aside(path: Path) -> Path:
    """Only the last such file is kept, so that a failing disk is not also filled."""
    return path.replace(path.with_name(f"{path.name}.damaged"))
