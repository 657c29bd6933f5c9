"""The log: a line for each change of state, and never one for a cycle."""

import logging
import os
import sys

from offnominal.config import Config
from offnominal.connections.base import Link
from offnominal.engine import Event
from offnominal.service.guard import Slot

log = logging.getLogger("offnominal")


def start_logging() -> None:
    handler = logging.StreamHandler(sys.stderr)
    # journald stamps each line itself.
    stamp = "" if "JOURNAL_STREAM" in os.environ else "%(asctime)s "
    handler.setFormatter(logging.Formatter(f"{stamp}%(message)s", "%Y-%m-%d %H:%M:%S"))
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    log.propagate = False


def log_link(config: Config, link: Link) -> None:
    peer = config.connections[link.name].describe()
    if link.connected:
        log.info("Connection %s is up: %s", link.name, peer)
    else:
        log.warning("Connection %s is down: %s: %s", link.name, peer, link.problem)


def log_event(event: Event) -> None:
    state = "valid" if (event.kind, event.state) == ("hint", "normal") else event.state
    words = [
        f"{event.kind.capitalize()} {event.name} is {state}",
        event.message * (state == "active"),
        event.detail,
    ]
    log.log(
        logging.WARNING if state in ("active", "unknown") else logging.INFO, ": ".join(filter(None, words))
    )


def log_write(slot: Slot) -> None:
    if slot.problem:
        log.error("Writing %s failed: %s", slot.output.label, slot.problem)
    else:
        log.info("Writing %s works again", slot.output.label)
