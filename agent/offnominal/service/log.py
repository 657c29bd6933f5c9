"""The log, on standard error."""

import logging
import os
import re
import sys
from contextlib import suppress
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from offnominal.config import Config
    from offnominal.connections.base import Link

log = logging.getLogger("offnominal")

_PRIORITIES = {logging.ERROR: 3, logging.WARNING: 4}


def one_line(text: str) -> str:
    """A server's words can't forge a line, or move a terminal's cursor."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f]+", " ", text)


def _goes_to_journald() -> bool:
    with suppress(OSError, ValueError, AttributeError):
        stream = os.fstat(sys.stderr.fileno())
        return os.environ.get("JOURNAL_STREAM") == f"{stream.st_dev}:{stream.st_ino}"
    return False


class _Format(logging.Formatter):
    journald = False

    def format(self, record: logging.LogRecord) -> str:
        # journald stamps each line itself, and takes its priority from a prefix.
        if self.journald:
            return f"<{_PRIORITIES.get(record.levelno, 6)}>{one_line(record.getMessage())}"
        return f"{self.formatTime(record, '%Y-%m-%d %H:%M:%S')} {one_line(record.getMessage())}"


def log_fatal(text: str) -> None:
    """Why a command ends, on as many lines as it takes."""
    prefix = f"<{_PRIORITIES[logging.ERROR]}>" if _goes_to_journald() else ""
    for line in text.split("\n"):
        print(f"{prefix}{line}", file=sys.stderr)


def start_logging() -> None:
    handler, formatter = logging.StreamHandler(sys.stderr), _Format()
    formatter.journald = _goes_to_journald()
    handler.setFormatter(formatter)
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    log.propagate = False


def log_link(config: "Config", link: "Link") -> None:
    peer = config.connections[link.name].describe()
    if link.connected:
        log.info("Connection %s is up: %s", link.name, peer)
    else:
        log.warning("Connection %s is down: %s: %s", link.name, peer, link.problem)
