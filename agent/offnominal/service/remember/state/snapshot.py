"""A copy of all the engine's state, and its file.

The file has two lines of JSON, the arrays' bytes, and a CRC-32 of all that. The second line lists the
arrays; it changes only with the configuration, so it is made once.
"""

import json
import math
import zlib
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from functools import cached_property
from pathlib import Path

import numpy as np

from offnominal.blocks.base import State
from offnominal.config.fingerprint import digest
from offnominal.config.plant import names_in
from offnominal.engine import Engine
from offnominal.service.directory import replace
from offnominal.service.remember.state.shelves import Shelf

FORMAT = 1


class UnreadableError(Exception):
    """Why a stored file cannot be used, as the words that follow its name."""


@dataclass
class Snapshot:
    time: float
    """On the wall clock, as are the others."""
    polled: Mapping[str, float]
    """When each scan last polled."""
    parts: Mapping[str, tuple[str, State]]
    """Fingerprints and arrays."""
    shelves: Mapping[str, Shelf] = field(default_factory=dict)
    carrying: Mapping[str, float] = field(default_factory=dict)
    """Hints that still wait to go on from their last value, and until when they may."""
    setpoints: Mapping[str, float] = field(default_factory=dict)
    """The `start_from` that each hint last saw. A file may lack them."""


class Layout:
    """An engine's parts, as they are stored."""

    def __init__(self, engine: Engine) -> None:
        self.engine, config = engine, engine.config
        self.behind: dict[str, tuple[set[str], set[str]]] = {}
        """The tags and blocks that each block, alarm and hint depends on."""
        for name, block in config.blocks.items():
            self.behind[f"block:{name}"] = config.upstream(block.signals(name)[:1])
        for kind, section in (("alarm", config.alarms), ("hint", config.hints)):
            for name, entry in section.items():
                self.behind[f"{kind}:{name}"] = config.upstream(names_in(entry.conditions()))
        for name, past in engine.look_backs.items():
            self.behind[f"past:{name}"] = config.upstream(past.call.argument.names)
        # A tag that is moved or rescaled keeps its fitted models, but what was estimated from it is void.
        used = {tag for tags, _ in self.behind.values() for tag in tags if tag in config.sources}
        addresses = {tag: digest(config.sources[tag].address) for tag in used}
        self.fingerprints = {key: part.fingerprint for key, part in engine.parts.items()}
        for key, (tags, _) in self.behind.items():
            self.fingerprints[key] = digest(self.fingerprints[key], [addresses.get(t) for t in sorted(tags)])
        self._arrays = [array for part in engine.parts.values() for array in part.state.values()]

    @cached_property
    def _contents(self) -> bytes:
        return _contents_of(self.view())

    def view(self) -> dict[str, tuple[str, State]]:
        """The engine's own arrays, for a successor in the same process."""
        return {key: (self.fingerprints[key], part.state) for key, part in self.engine.parts.items()}

    def copy(self) -> bytes:
        """The only step of a save that runs on the scan loop."""
        return b"".join([array.tobytes() for array in self._arrays])

    def write(self, path: Path, data: bytes, about: Snapshot) -> None:
        """`data` stands for the parts of `about`."""
        _write(path, about, self._contents, data)


def _contents_of(parts: Mapping[str, tuple[str, State]]) -> bytes:
    listed = {
        key: [fingerprint, {name: [array.dtype.str, array.shape] for name, array in state.items()}]
        for key, (fingerprint, state) in parts.items()
    }
    return json.dumps(listed, separators=(",", ":")).encode() + b"\n"


def _write(path: Path, about: Snapshot, contents: bytes, data: bytes) -> None:
    shelves = {name: asdict(shelf) for name, shelf in about.shelves.items()}
    head = {"format": FORMAT, "time": about.time, "polled": about.polled}
    head |= {"shelves": shelves, "carrying": about.carrying, "setpoints": about.setpoints}
    text = json.dumps(head).encode() + b"\n" + contents
    replace(path, text, data, zlib.crc32(data, zlib.crc32(text)).to_bytes(4))


def write(path: Path, saved: Snapshot) -> None:
    data = b"".join(array.tobytes() for _, state in saved.parts.values() for array in state.values())
    _write(path, saved, _contents_of(saved.parts), data)


def read(path: Path) -> Snapshot:
    content = path.read_bytes()
    try:
        first, _, rest = content[:-4].partition(b"\n")
        head = json.loads(first)
        if head["format"] > FORMAT:
            raise UnreadableError(f"has format {head['format']}, from a later release")
        if zlib.crc32(content[:-4]).to_bytes(4) != content[-4:]:
            raise UnreadableError("is damaged")
        second, _, data = rest.partition(b"\n")
        parts, offset = {}, 0
        for key, (fingerprint, arrays) in json.loads(second).items():
            state: State = {}
            for name, (dtype, shape) in arrays.items():
                state[name] = np.frombuffer(data, dtype, math.prod(shape), offset).reshape(shape)
                offset += state[name].nbytes
            parts[key] = fingerprint, state
        shelves = {name: Shelf(shelf["until"], shelf["reason"]) for name, shelf in head["shelves"].items()}
        return Snapshot(
            head["time"], head["polled"], parts, shelves, head.get("carrying", {}), head.get("setpoints", {})
        )
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
        raise UnreadableError("is damaged") from None
