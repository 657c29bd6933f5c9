"""The duties on disk, from which a restart learns of flags that the configuration may no longer name.

There are two files, which are overwritten in turn and in place. So a kill or a power cut leaves one of them
whole, and a full disk does not stop a flag from being recorded: both are padded to hold all configured flags.
"""

import json
import os
import zlib
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import Any

from offnominal.config import yaml
from offnominal.connections import PROTOCOLS
from offnominal.connections.base import Connection
from offnominal.service.directory import FLAGS, SNAPSHOT, set_aside
from offnominal.service.write.places import Duty, Flag, Place, Source

FORMAT = 1
_BLOCK = 4096
_UNREADABLE = (OSError, ValueError, KeyError, TypeError, AttributeError, RecursionError, yaml.YamlError)


@dataclass
class Inheritance:
    duties: list[Duty] = field(default_factory=list)
    complete: bool = True
    """False if an earlier run may have raised flags that are not among them."""
    damage: list[str] = field(default_factory=list)


class Ledger:
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._paths = [folder / name for name in FLAGS]
        self._serial = 0

    def read(self) -> Inheritance:
        found, copies = Inheritance(), []
        for path in self._paths:
            try:
                if text := path.read_bytes().strip():
                    copies.append(_parse(text))
            except FileNotFoundError:
                continue
            except _UNREADABLE:
                problem = f"{path} cannot be read"
                with suppress(OSError):
                    problem += f", and is set aside as {set_aside(path).name}"
                found.damage.append(f"{problem}. A flag that has left the configuration may still be up")
        if copies:
            self._serial, found.duties = max(copies, key=lambda copy: copy[0])
        # Saved state without a ledger is that of a release that kept none.
        unrecorded_run = not copies and (self._folder / SNAPSHOT).exists()
        found.complete = not found.damage and not unrecorded_run
        return found

    def write(self, duties: Sequence[Duty], configured: Sequence[Flag]) -> None:
        """Returns once they are on the disk itself."""
        serial = self._serial + 1
        text = _text(serial, duties)
        room = len(text) + len(_text(serial, [Duty(flag, "") for flag in configured]))
        for path in self._paths:
            with suppress(OSError):
                _pad(path, (room // _BLOCK + 1) * _BLOCK)
        with self._paths[serial % 2].open("r+b") as file:
            file.write(text.ljust(os.fstat(file.fileno()).st_size))
            file.flush()
            os.fsync(file.fileno())
        folder = os.open(self._folder, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)
        self._serial = serial


def _pad(path: Path, size: int) -> None:
    with path.open("ab") as file:
        file.write(b" " * (size - file.tell()))


def _checksum(content: dict[str, Any]) -> int:
    return zlib.crc32(json.dumps(content).encode())


def _text(serial: int, duties: Sequence[Duty]) -> bytes:
    flags = [
        {
            "label": duty.flag.label,
            "server": duty.server,
            "flag": _stored(duty.flag.place),
            "value": _stored(duty.flag.value) if duty.flag.value else None,
        }
        for duty in duties
    ]
    content = {"format": FORMAT, "serial": serial, "flags": flags}
    return json.dumps({**content, "checksum": _checksum(content)}).encode()


def _stored(place: Place) -> dict[str, str]:
    return {**place.source._asdict(), "file": str(place.source.file.absolute())}


def _parse(text: bytes) -> tuple[int, list[Duty]]:
    content = json.loads(text)
    checksum = content.pop("checksum")
    if content["format"] != FORMAT or checksum != _checksum(content):
        raise ValueError
    duties = []
    for entry in content["flags"]:
        value = _place(entry["value"]) if entry["value"] else None
        duties.append(Duty(Flag(entry["label"], _place(entry["flag"]), value), entry["server"]))
    return int(content["serial"]), duties


def _place(stored: dict[str, str]) -> Place:
    source = Source(Path(stored["file"]), stored["connection_name"], stored["connection"], stored["address"])
    connection = _connection(source.connection, source.file)
    address = connection.address.model_validate(yaml.read(source.address)[0])
    return Place(address.cells(connection), connection, address, source)


@lru_cache(maxsize=16)
def _connection(text: str, file: Path) -> Connection:
    keys = yaml.read(text)[0]
    return PROTOCOLS[keys["protocol"]].model_validate(keys, context={"path": file, "folder": file.parent})
