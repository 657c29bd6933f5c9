"""The block types. Each is one module or folder, imported only when a configuration uses it."""

from importlib import import_module

from offnominal.blocks.base import BlockSettings

BLOCKS = {
    "balance": "balance.settings:BalanceSettings",
    "chart": "chart.settings:ChartSettings",
    "formula": "formula:FormulaSettings",
    "ekf": "ekf.settings:EkfSettings",
    "advisor": "advisor.settings:AdvisorSettings",
    "kalman": "kalman.settings:KalmanSettings",
    "learned": "learned.settings:LearnedSettings",
    "modes": "modes.settings:ModesSettings",
    "pencil": "pencil.settings:PencilSettings",
    "recycle": "recycle.settings:RecycleSettings",
}
"""Each type's settings, as `module:class` within this package."""


def settings_of(kind: str) -> type[BlockSettings]:
    module, name = BLOCKS[kind].split(":")
    found: type[BlockSettings] = getattr(import_module(f"{__name__}.{module}"), name)
    return found
