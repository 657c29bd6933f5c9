"""Passwords, and the paths of keys. They are read at each use, so that they can change without a restart."""

import os
import re
from collections.abc import Iterator
from pathlib import Path

from offnominal.settings.base import Mistake

_VARIABLE = re.compile(r"\$(\w+)|\$\{(\w+)\}", re.ASCII)


class SecretError(Exception):
    """Why a secret can't be had, in words that don't give it away."""


def expanded(path: Path) -> Path:
    """Part by part, so that a variable that holds an absolute path displaces the configuration's folder."""
    found = Path(*map(os.path.expandvars, path.parts))
    unset = _VARIABLE.search(str(found))
    # A folder may really have a $ in its name.
    if unset is None or os.path.lexists(found):
        return found
    name = unset[1] or unset[2]
    problem = f"${name} is not set, so {str(found)[unset.start() :]} cannot be found"
    if name == "CREDENTIALS_DIRECTORY":
        problem += ". systemd sets it only for a unit with LoadCredential=, or under systemd-run -p"
    raise SecretError(problem)


def read_password(file: Path | None, variable: str | None) -> str:
    """Raises SecretError, or OSError for a file that can't be read."""
    if file is not None:
        try:
            return expanded(file).read_text("utf-8-sig").rstrip("\r\n")
        except UnicodeError:
            raise SecretError("password_file is not UTF-8 text") from None
    password = os.environ.get(variable or "")
    if password is None:
        # The name is not repeated: it may be the password itself, put there by mistake.
        raise SecretError("the environment variable that password_env names is not set")
    return password


def login_mistakes(user: str | None, file: Path | None, variable: str | None) -> Iterator[Mistake]:
    if user is not None and (file is None) == (variable is None):
        yield Mistake("user", "needs one of password_file and password_env.")
    elif user is None and file is not None:
        yield Mistake("password_file", "needs user.")
    elif user is None and variable is not None:
        yield Mistake("password_env", "needs user.")
