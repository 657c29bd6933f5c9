"""Failures that a user can act on. The command line prints them without a traceback."""

from collections.abc import Iterable
from difflib import get_close_matches


class UserError(Exception):
    exit_code = 1


class ConfigError(UserError):
    """The configuration, or a model that belongs to it, cannot be used."""

    exit_code = 78


class DataError(UserError):
    """A recording cannot be read, or holds too little to learn from."""

    exit_code = 65


def listing(words: Iterable[object], last: str = "or") -> str:
    """`a, b or c`."""
    *head, tail = [str(word) for word in words] or ["nothing"]
    return f"{', '.join(head)} {last} {tail}" if head else tail


def suggestion(found: object, allowed: Iterable[str]) -> str:
    """The sentences that follow a wrong name: the nearest spelling, and the choices if they are few."""
    choices = list(allowed)
    wanted = str(found).lower()
    # Matching is slow, and a name with a slip in it nearly always keeps one of its ends.
    near = choices if len(choices) < 200 else [c for c in choices if c[:3].lower() == wanted[:3]][:300]
    by_lower = {choice.lower(): choice for choice in near}
    close = get_close_matches(wanted, by_lower, n=1)
    sentences = [f'Did you mean "{by_lower[close[0]]}"?'] if close else []
    if not choices:
        sentences.append("None is defined.")
    elif len(choices) <= 24:
        sentences.append(f"Use {listing(choices)}.")
    return " ".join(sentences)
