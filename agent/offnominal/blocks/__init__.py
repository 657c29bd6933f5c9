"""The block types. Each is one folder, imported only when a configuration uses it."""

from importlib import import_module

from offnominal.blocks.base import BlockSettings

BLOCKS = (
    "balance",
    "chart",
    "expected",
    "formula",
    "ekf",
    "advisor",
    "kalman",
    "learned",
    "modes",
    "pencil",
    "recycle",
    "responses",
)
"""The type `kalman` is the class `Kalman` in `kalman/kind.py`, and so on."""


def settings_of(kind: str) -> type[BlockSettings]:
    found: type[BlockSettings] = getattr(import_module(f"{__name__}.{kind}.kind"), kind.capitalize())
    return found
