"""The simulated plants. Each has an example configuration of the same name."""

from importlib import import_module
from pathlib import Path

import offnominal
from offnominal.errors import UserError, suggestion
from offnominal.simulation.plant import Plant

PLANTS = {
    "bleach": "bleach:Bleach",
    "column": "column:Column",
    "decanter": "decanter:Decanter",
    "dryer": "dryer:Dryer",
    "mixer": "mixer:Mixer",
    "mixer-three-tank": "mixer_three_tank:ThreeTanks",
    "screen": "screen:Screen",
}
"""Each plant's class, as `module:class` within this package."""


def plant_named(name: str) -> type[Plant]:
    if name not in PLANTS:
        raise UserError(f'"{name}" is not a simulated plant. {suggestion(name, PLANTS)}')
    module, attribute = PLANTS[name].split(":")
    found: type[Plant] = getattr(import_module(f"{__name__}.{module}"), attribute)
    return found


def example(name: str) -> Path:
    """A wheel holds the examples within the package, and a checkout in `config/`."""
    package = Path(offnominal.__file__).parent
    folder = package / "examples" if (package / "examples").is_dir() else package.parent.parent / "config"
    return folder / f"{name}.yaml"
