"""A configuration while it is being checked: the document, and the mistakes found so far."""

import re
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, TypeVar

from pydantic import ValidationError

from offnominal.config.yaml import line_of
from offnominal.errors import ConfigError, suggestion
from offnominal.formula import Formula
from offnominal.settings.base import Key, Mistake, Settings, mistakes_in, show
from offnominal.settings.values import check_name

S = TypeVar("S", bound=Settings)
Where = tuple[Key, ...]

MAX_SHOWN = 200


class Draft:
    def __init__(self, path: Path, root: Mapping[str, Any]) -> None:
        self.path, self.root = path, root
        self.context: dict[str, Any] = {"path": path, "folder": path.parent, "protocols": {}}
        self.formulas: dict[Where, list[Formula]] = {}
        """The formulas of each entry, whether or not the rest of it is valid."""
        self.mistakes: list[tuple[int, Where, str]] = []

    @property
    def full(self) -> bool:
        """Whether more mistakes would go unread. Finding the nearest spelling for thousands takes long."""
        return len(self.mistakes) > MAX_SHOWN

    def report(self, where: Where, message: str) -> None:
        self.mistakes.append((line_of(self.root, where), where, message))

    def report_all(self, where: Where, mistakes: Iterable[Mistake]) -> None:
        for mistake in mistakes:
            self.report((*where, *mistake.path), mistake.message)

    def validate(self, settings: type[S], data: Any, where: Where) -> S | None:
        self.context["formulas"] = self.formulas.setdefault(where, [])
        try:
            return settings.model_validate(data, context=self.context)
        except ValidationError as error:
            self.report_all(where, mistakes_in(error))
            return None

    def names(self, section: str) -> list[str]:
        entries = self.root.get(section)
        return list(entries) if isinstance(entries, dict) else []

    def entries(self, section: str) -> Iterator[tuple[str, dict[str, Any]]]:
        """The named mappings of a section."""
        entries = self.root.get(section)
        if entries is not None and not isinstance(entries, dict):
            self.report((section,), f"expected entries by name, as `name: {{...}}`, found {show(entries)}.")
        for name in self.names(section):
            if self.full:
                self.finish()
            data = self.root[section][name]
            try:
                if section not in ("connections", "scans"):
                    check_name(name)
            except ValueError as error:
                self.report((section, name), str(error))
            if data is None or isinstance(data, dict):
                yield name, data or {}
            else:
                self.report((section, name), f"expected a mapping of keys to values, found {show(data)}.")

    def section(self, section: str, settings: type[S]) -> dict[str, S]:
        """The valid entries of a section."""
        found = {name: self.validate(settings, data, (section, name)) for name, data in self.entries(section)}
        return {name: entry for name, entry in found.items() if entry is not None}

    def choice(self, data: Mapping[str, Any], where: Where, key: str, allowed: Iterable[str]) -> str | None:
        """The value of the key that decides which other keys an entry has."""
        found = data.get(key)
        if isinstance(found, str) and found in allowed:
            return found
        problem = "required, and missing." if found is None else f"{show(found)} is not a {key}."
        self.report((*where, key), f"{problem} {suggestion(found or '', allowed)}")
        return None

    def find(self, where: Where, formula: Formula, name: str) -> Where:
        """The key within an entry under which a formula, or else one of its names, is written."""
        texts = list(_texts(self.root[str(where[0])][where[1]], where))
        word = re.compile(rf"(?<![\w.]){re.escape(name)}(?![\w.])")
        exact = (path for path, text in texts if " ".join(text.split()) == formula.text)
        return next(exact, None) or next((path for path, text in texts if word.search(text)), where)

    def finish(self) -> None:
        """Raise every mistake at once, if there is any."""
        found = sorted(dict.fromkeys(self.mistakes), key=lambda mistake: mistake[0])
        lines = [f"{self.path}:{line}: {_dotted(where)}{message}" for line, where, message in found]
        if self.full:
            lines[MAX_SHOWN:] = [f"{self.path}: stopped after {MAX_SHOWN} mistakes."]
        if lines:
            raise ConfigError("\n".join(lines))


def _texts(data: Any, where: Where) -> Iterator[tuple[Where, str]]:
    if isinstance(data, str):
        yield where, data
    elif isinstance(data, dict | list):
        for key, value in data.items() if isinstance(data, dict) else enumerate(data):
            if key not in ("message", "description", "type"):
                yield from _texts(value, (*where, key))
                yield (*where, key), str(key)


def _dotted(where: Where) -> str:
    text = "".join(f"[{key}]" if isinstance(key, int) else f".{key}" for key in where).removeprefix(".")
    return f"{text[:200]}: " if text else ""
