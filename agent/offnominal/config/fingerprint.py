"""Digests of settings, by which a model file or saved state knows what it belongs to.

Stored files carry them, so the digest of an existing configuration must never change. That is why defaults
are left out: a new key then changes nothing.
"""

import hashlib
import json
from collections.abc import Collection, Mapping
from functools import cache
from typing import Any

from offnominal.config.plant import Config, names_in
from offnominal.config.sections import Scan
from offnominal.formula import Formula
from offnominal.settings import Settings

_COSMETIC = frozenset(["description", "unit", "message", "priority", "write", "write_valid", "write_text"])


def digest(*parts: object) -> str:
    return hashlib.sha256(json.dumps(_plain(parts), default=str).encode()).hexdigest()[:16]


def essence(settings: Settings, ignored: Collection[str] = ()) -> dict[str, Any]:
    """The keys that differ from their defaults and bear on results."""
    found = {
        key: value
        for name, key, default in _fields(type(settings))
        if (value := getattr(settings, name)) != default
    }
    return {key: _plain(found[key]) for key in sorted(found) if key not in _COSMETIC and key not in ignored}


@cache
def _fields(kind: type[Settings]) -> list[tuple[str, str, Any]]:
    """Each field's name, key and default. pydantic is slow to work a default out."""
    return [
        (name, field.alias or name, field.get_default(call_default_factory=True))
        for name, field in kind.model_fields.items()
    ]


def _plain(value: Any) -> Any:
    if isinstance(value, Settings):
        return essence(value)
    if isinstance(value, Formula):
        return value.text.replace(" ", "")
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return float(f"{value:.12g}") if isinstance(value, float) else value


def _sampling(scan: Scan) -> list[object]:
    return (
        [scan.period] if scan.ratio == 1 or scan.filter == "none" else [scan.period, scan.filter, scan.poll]
    )


def lineages(config: Config, fitted: Mapping[str, str] | None = None) -> dict[str, str]:
    """For each tag and block output, a digest of everything that shapes it.

    Addresses are left out, so that a model fitted on an export still holds once the tags are connected.
    Saved state also depends on the models, whose digests `fitted` gives by block.
    """
    found = {name: digest(name, _sampling(config.scans[str(tag.scan)])) for name, tag in config.tags.items()}
    for name, block in config.blocks.items():
        inputs = [found[signal] for signal in names_in([*block.identifying_reads(), block.applies])]
        inputs += [fitted[name]] if fitted and name in fitted else []
        found |= dict.fromkeys(block.signals(name), digest(block, inputs))
    return found


def model_fingerprint(config: Config, name: str, lineage: Mapping[str, str]) -> str:
    block = config.blocks[name]
    inputs = [lineage[signal] for signal in names_in([*block.fit_reads(), block.applies])]
    return digest(essence(block, block.beside_the_model), config.context(name, {}).period, inputs)
