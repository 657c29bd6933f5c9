"""The ways in which the configuration names a variable, and a member within one."""

import base64
import re
from dataclasses import dataclass
from typing import NamedTuple
from urllib.parse import unquote
from uuid import UUID

from offnominal.settings.base import show

_NODE = re.compile(r"(?:ns=([0-9]{1,5});|nsu=(.+?);)?([isgb])=(.+)", re.DOTALL)
# As in the specification's own text form of a path, & takes away the next character's special meaning.
_STEP = r"(?:\{((?:&.|[^&}])+)\})?((?:&.|[^&/{])(?:&.|[^&/])*)"
_MEMBER = r"((?:&.|[^&.\[])+)(?:\[([0-9]{1,9})\])?"


def _escaped(text: str, special: str) -> str:
    return re.sub(special, r"&\g<0>", text)


def _unescaped(text: str) -> str:
    return re.sub("&(.)", r"\1", text, flags=re.DOTALL)


class NodeName(NamedTuple):
    """A node id whose namespace is an index, or a URI that each session has to look up."""

    namespace: int | str
    identifier: int | str | UUID | bytes

    @classmethod
    def parse(cls, text: str) -> "NodeName":
        try:
            if not (match := _NODE.fullmatch(text)) or int(match[1] or 0) > 0xFFFF:
                raise ValueError
            namespace, kind, name = match[2] or int(match[1] or 0), match[3], match[4]
            if isinstance(namespace, str):
                namespace = re.sub("%(3[Bb]|25)", lambda escape: unquote(escape[0]), namespace)
            if kind == "i":
                if not name.isdigit() or int(name) > 0xFFFFFFFF:
                    raise ValueError
                return cls(namespace, int(name))
            if kind == "s":
                return cls(namespace, name.encode().decode())  # Refuses what UTF-8 cannot carry.
            return cls(namespace, UUID(name) if kind == "g" else base64.b64decode(name, validate=True))
        except ValueError:
            raise ValueError(
                f'{show(text)} is not a node id. Write it like "nsu=urn:plant;s=Torque" or "ns=2;i=1001"; '
                "`offnominal browse` prints them."
            ) from None

    def __str__(self) -> str:
        namespace, name = self
        if isinstance(namespace, str):
            head = f"nsu={namespace.replace('%', '%25').replace(';', '%3B')};"
        else:
            head = f"ns={namespace};" if namespace else ""
        if isinstance(name, bytes):
            return f"{head}b={base64.b64encode(name).decode()}"
        return f"{head}{'i' if isinstance(name, int) else 's' if isinstance(name, str) else 'g'}={name}"


class Step(NamedTuple):
    """A browse name. Its namespace is a URI, one of the fixed indexes 0 and 1, or None for any."""

    namespace: int | str | None
    name: str

    def __str__(self) -> str:
        name = _escaped(self.name, r"[&/]|^\{")
        if self.namespace is None:
            return name
        return "{" + _escaped(str(self.namespace), "[&}]") + "}" + name


@dataclass(frozen=True)
class BrowsePath:
    """The names that lead from the Objects folder to a node."""

    steps: tuple[Step, ...]

    @classmethod
    def parse(cls, text: str) -> "BrowsePath":
        if not re.fullmatch(f"/?{_STEP}(?:/{_STEP})*", text, re.DOTALL) or re.search("[\ud800-\udfff]", text):
            raise ValueError(
                f'{show(text)} is not a browse path. Write it like "Plant/Tank 1/Level", with & before a / '
                "or & that is part of a name; `offnominal browse` prints them."
            )
        steps = []
        for space, name in re.findall(_STEP, text, re.DOTALL):
            namespace = int(space) if space in ("0", "1") else _unescaped(space) or None
            steps.append(Step(namespace, _unescaped(name)))
        return cls(tuple(steps))

    def plain(self) -> "BrowsePath":
        """Without namespaces, as people read it."""
        return BrowsePath(tuple(Step(None, step.name) for step in self.steps))

    def __str__(self) -> str:
        return "/".join(map(str, self.steps))


Name = NodeName | BrowsePath


class Member(NamedTuple):
    """A field of a structure, or one element of a field."""

    name: str
    element: int | None = None

    def __str__(self) -> str:
        name = _escaped(self.name, r"[&.\[]")
        return name if self.element is None else f"{name}[{self.element}]"


def parse_members(text: str) -> tuple[Member, ...]:
    if not re.fullmatch(rf"{_MEMBER}(?:\.{_MEMBER})*", text, re.DOTALL):
        raise ValueError(f'{show(text)} is not a member. Write it like "Speed" or "Axes[2].Speed".')
    found = re.findall(_MEMBER, text, re.DOTALL)
    return tuple(Member(_unescaped(name), int(index) if index else None) for name, index in found)


def spells(identifier: object, name: str) -> bool:
    """Whether a node id ends in the variable's own name, and so cannot be handed to another by a download."""
    if not isinstance(identifier, str) or not re.search(r"[^\W\d]", identifier):
        return False
    ending = name.strip("\"'[]")
    return bool(ending) and identifier.rstrip("\"']").endswith(ending)
