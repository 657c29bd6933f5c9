"""The journal's entries as lines of the log."""

import logging
from collections.abc import Iterable, Iterator, Sequence

from offnominal.service.remember.history.journal import Entry

_PHRASES = {
    ("shelf", "shelved"): "Alarm {} is shelved",
    ("shelf", "unshelved"): "Alarm {} is unshelved",
    ("hint", "normal"): "Hint {} is valid",
    ("scan", "late"): "Scan {} misses ticks",
    ("scan", "normal"): "Scan {} is on time again",
    ("write", "failed"): "Writing {} failed",
    ("write", "normal"): "Writing {} works again",
    ("write", "withheld"): "Withholding {}",
    ("write", "owed"): "The old flag {} may still be up",
    ("write", "lowered"): "The old flag {} is lowered",
    ("write", "gone"): "The old flag {} is gone",
    ("write", "reused"): "The old flag {} is left alone",
    ("write", "forgotten"): "The old flag {} is forgotten",
    ("config", "reloaded"): "Reloaded {}",
    ("config", "refused"): "Reload of {} refused, and nothing has changed",
    ("connection", "warning"): "Warning on connection {}",
    ("config", "warning"): "Warning",
    ("service", "crashed"): "Crashed",
    ("state", "cold"): "{} starts cold",
    ("state", "resumed"): "Resumed",
    ("state", "damaged"): "Damaged file",
    ("flight", "saved"): "Flight recording of {} saved",
    ("service", "started"): "Ready",
    ("service", "stopped"): "Stopped",
    ("service", "listening"): "Status page",
    ("service", "failing"): "The {} is failing, and monitoring goes on",
    ("service", "normal"): "The {} works again",
}
_LEVELS = {
    **dict.fromkeys(["active", "unknown", "down", "bad", "late", "warning"], logging.WARNING),
    **dict.fromkeys(["withheld", "owed", "reused", "forgotten"], logging.WARNING),
    **dict.fromkeys(["failed", "failing", "refused", "damaged", "stalled", "crashed"], logging.ERROR),
}
_PLURALS = {
    " is ": " are ",
    " starts ": " start ",
    " works ": " work ",
    "Alarm {}": "Alarms {}",
    "Hint {}": "Hints {}",
    "Block {}": "Blocks {}",
    "Tag {}": "Tags {}",
}


def some_of(names: Sequence[str], most: int = 8) -> str:
    listed = ", ".join(names[:most])
    return f"{listed} and {len(names) - most:,} more" if len(names) > most else listed


def level_of(entry: Entry) -> int:
    return _LEVELS.get(entry.state, logging.INFO)


def state_word(entry: Entry) -> str:
    """The journal has `normal` for any hint or block that gives values, whatever the block has found."""
    if entry.state == "normal" and entry.kind == "hint":
        return "valid"
    if entry.state == "normal" and entry.kind == "block" and entry.detail:
        return "reports"
    return entry.state


def sentence(entry: Entry, others: Sequence[str] = ()) -> str:
    """`others` are further names of which the same is true."""
    phrase = _PHRASES.get((entry.kind, entry.state), f"{entry.kind.capitalize()} {{}} is {entry.state}")
    if state_word(entry) == "reports":
        phrase = "Block {}"
    if others:
        for one, many in _PLURALS.items():
            phrase = phrase.replace(one, many)
    words = [phrase.format(some_of([entry.name or "Everything", *others])), _message(entry), entry.detail]
    return ": ".join(filter(None, words))


def _message(entry: Entry) -> str:
    return entry.message if entry.state in ("active", "shelved") else ""


def lines(entries: Iterable[Entry]) -> Iterator[tuple[int, str]]:
    """What happens to many at once takes one line. An alarm that is raised always has its own."""
    groups: dict[object, list[Entry]] = {}
    for i, entry in enumerate(entries):
        alone = entry.state == "active" or entry.kind in ("connection", "scan", "config", "service")
        key = i if alone else (entry.kind, entry.state, _message(entry), entry.detail)
        groups.setdefault(key, []).append(entry)
    for first, *rest in groups.values():
        yield level_of(first), sentence(first, [entry.name for entry in rest])
