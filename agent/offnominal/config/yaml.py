"""YAML to plain values that remember their lines. Scalars follow YAML 1.2, so `1e6` and `off` are no trap."""

import codecs
import json
import re
from collections.abc import Iterator
from typing import Any

import yaml

from offnominal.settings.base import Key, show

MAX_BYTES = 5_000_000
MAX_DEPTH = 40
_TOO_LARGE = (
    "a configuration may have 5 MB, with its aliases expanded. Split it, with one agent for each part."
)

_WORDS = {
    **dict.fromkeys(["", "~", "null", "Null", "NULL"]),
    **dict.fromkeys(["true", "True", "TRUE"], True),
    **dict.fromkeys(["false", "False", "FALSE"], False),
}
_NUMBER = re.compile(
    r"(?P<whole>[-+]?[0-9]{1,300})|(?P<based>0x[0-9a-fA-F]{1,200}|0o[0-7]{1,200})"
    r"|(?P<real>[-+]?(?:\.[0-9]+|[0-9]+(?:\.[0-9]*)?)(?:[eE][-+]?[0-9]+)?)"
    r"|(?P<odd>[-+]?\.(?:inf|Inf|INF)|\.(?:nan|NaN|NAN))"
)


class YamlError(Exception):
    def __init__(self, line: int, message: str) -> None:
        self.line, self.message = line, message


class Map(dict[str, Any]):
    __slots__ = ("lines",)
    lines: dict[Any, int]


class List(list[Any]):
    __slots__ = ("lines",)
    lines: dict[Any, int]


class Integer(int):
    spelling: str


class Real(float):
    spelling: str


def line_of(root: Any, path: tuple[Key, ...]) -> int:
    """The line of the innermost key of `path` that is written."""
    line = 1
    for key in path:
        if key not in getattr(root, "lines", ()):
            break
        line, root = root.lines[key], root[key]
    return line


def decode(data: bytes) -> tuple[str, bool]:
    """The text, and whether its code page had to be assumed."""
    if len(data) > MAX_BYTES:
        raise YamlError(1, _TOO_LARGE)
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    else:
        encoding = "utf-8-sig"
    for attempt in (encoding, "cp1252"):
        try:
            text = data.decode(attempt)
        except UnicodeError:
            continue
        if "\0" not in text:
            return text, attempt != encoding
    raise YamlError(1, "is not a text file. Save the configuration as UTF-8.")


def read(text: str) -> tuple[Any, list[tuple[int, tuple[Key, ...], str]]]:
    """The document, and the line, path and message of each mistake that doesn't stop the reading."""
    builder = _Builder(yaml.parse(text, Loader=getattr(yaml, "CSafeLoader", yaml.SafeLoader)))
    try:
        return builder.document(), builder.mistakes
    except yaml.MarkedYAMLError as error:
        raise _syntax_error(text, error) from None
    except yaml.reader.ReaderError as error:
        line = text.encode()[: error.position].count(b"\n") + 1
        raise YamlError(line, "holds a control character. Remove it.") from None


def spelt(value: Any) -> str:
    """A part of a document as one line that `read` takes back. A number such as 040001 keeps its spelling."""
    if isinstance(value, dict):
        return "{" + ", ".join(f"{spelt(key)}: {spelt(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(spelt(item) for item in value) + "]"
    if isinstance(value, Integer | Real):
        return value.spelling
    if isinstance(value, str):
        return yaml.safe_dump(value, default_style='"', width=MAX_BYTES).strip()
    return json.dumps(value)


def _syntax_error(text: str, error: yaml.MarkedYAMLError) -> YamlError:
    lines = text.splitlines() or [""]
    line = min(error.problem_mark.line + 1 if error.problem_mark else 1, len(lines))
    message = f"not valid YAML: {error.problem}"
    if error.context_mark and error.context_mark.line + 1 < line:
        message += f", {error.context} that starts on line {error.context_mark.line + 1}"
    if re.match(r" *\t", lines[line - 1]):
        message += ". Indent with spaces, not tabs"
    elif any("\xa0" in near for near in lines[max(line - 2, 0) : line]):
        message += ". There is a no-break space here, as in text from a web page. Retype the spaces"
    elif "mapping values" in message:
        message += '. Check the indentation, and put quotes around text that holds ": "'
    return YamlError(line, f"{message}.")


def _scalar(text: str) -> Any:
    if text in _WORDS:
        return _WORDS[text]
    if not (match := _NUMBER.fullmatch(text)):
        return text
    number: Integer | Real
    if match["whole"] or match["based"]:
        number = Integer(text, 10 if match["whole"] else 0)
        if str(number) == text:
            return int(number)
    else:
        number = Real(text if match["real"] else text.replace(".", ""))
    number.spelling = text
    return number


class _Builder:
    def __init__(self, events: Iterator[Any]) -> None:
        self.events = events
        self.anchors: dict[str, tuple[Any, int]] = {}
        self.size = 0
        self.mistakes: list[tuple[int, tuple[Key, ...], str]] = []

    def document(self) -> Any:
        root = None
        for event in self.events:
            if isinstance(event, yaml.DocumentStartEvent):
                found = self.node(next(self.events), ())
                if root is not None and found is not None:
                    raise YamlError(_line(event), "a second document starts here. Remove the ---.")
                root = root if found is None else found
        return root

    def node(self, event: Any, path: tuple[Key, ...]) -> Any:
        before = self.size
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self.anchors:
                raise YamlError(_line(event), f"*{event.anchor} has no finished &{event.anchor} before it.")
            value, size = self.anchors[event.anchor]
            self.grow(event, size)
            return value
        if event.tag not in (None, "!", "tag:yaml.org,2002:str"):
            raise YamlError(
                _line(event), f"{show(event.tag)} is a YAML tag. Put quotes around text with a !."
            )
        if len(path) > MAX_DEPTH:
            raise YamlError(_line(event), f"nested more than {MAX_DEPTH} levels deep.")
        if isinstance(event, yaml.ScalarEvent):
            self.grow(event, len(event.value) + 1)
            value = event.value if event.style or event.tag else _scalar(event.value)
        else:
            self.grow(event, 1)
            value = self.mapping(path) if isinstance(event, yaml.MappingStartEvent) else self.sequence(path)
        if event.anchor:
            self.anchors[event.anchor] = value, self.size - before
        return value

    def grow(self, event: Any, size: int) -> None:
        self.size += size
        if self.size > MAX_BYTES:
            raise YamlError(_line(event), _TOO_LARGE)

    def sequence(self, path: tuple[Key, ...]) -> List:
        items = List()
        items.lines = {}
        while not isinstance(event := next(self.events), yaml.SequenceEndEvent):
            items.lines[len(items)] = _line(event)
            items.append(self.node(event, (*path, len(items))))
        return items

    def mapping(self, path: tuple[Key, ...]) -> Map:
        entries, merged = Map(), []
        entries.lines = {}
        while not isinstance(event := next(self.events), yaml.MappingEndEvent):
            if not isinstance(event, yaml.ScalarEvent):
                raise YamlError(_line(event), "expected a plain key.")
            key, line = event.value, _line(event)
            self.grow(event, len(key) + 1)
            value = self.node(next(self.events), (*path, key))
            if key == "<<" and not event.style:
                merged += value if isinstance(value, list) else [value]
                if not all(isinstance(other, Map) for other in merged):
                    raise YamlError(line, "<< takes a mapping, or a list of them.")
            elif key in entries:
                self.mistakes.append(
                    (line, (*path, key), f"given twice: first on line {entries.lines[key]}.")
                )
            else:
                entries[key], entries.lines[key] = value, line
        for other in merged:
            for key, value in other.items():
                if key not in entries:
                    entries[key], entries.lines[key] = value, other.lines[key]
        return entries


def _line(event: Any) -> int:
    return int(event.start_mark.line) + 1
