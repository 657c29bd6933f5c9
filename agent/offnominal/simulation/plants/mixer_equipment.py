"""The mixers' feeders and instruments: as exact as Deng (2002) takes them to be, or as a plant has them."""

import math
from collections import defaultdict
from collections.abc import Mapping

import numpy as np

PERIOD = 36.0
DEAD_TIME, LAG = 6.0, 10.0
"""Of a flow loop, in seconds."""
ON_BELTS = ("powder_feed", "cake")
"""These arrive a whole sample later still."""
FEEDER_DRIFT = 0.005
DRIFT_MEMORY = 8 * 3600.0
# By instrument: the noise that the thesis's instruments lack, the drift, and the decimals.
INSTRUMENTS = {
    "density": (0.0, 0.001, 3),
    "weight": (0.0, 0.03, 2),
    "flow": (0.0, 0.1, 1),
    "solids": (0.003, 0.002, 3),
}


class ExactEquipment:
    """Flows are at their setpoints at once, and instruments have only white noise."""

    def __init__(self, rng: np.random.Generator) -> None:
        self._rng = rng

    def delivered(self, setpoints: Mapping[str, float]) -> dict[str, float]:
        """The mean flows over the coming sample."""
        return dict(setpoints)

    def shown(self, instrument: str, value: float, place: str = "") -> float:
        return value


class RealEquipment(ExactEquipment):
    """Feeders are late, lag and drift. Instruments drift and round, and the solids analyser is noisy."""

    def __init__(self, rng: np.random.Generator) -> None:
        super().__init__(rng)
        self._flows: dict[str, float] = {}
        self._on_belt: dict[str, float] = {}
        self._drifts: dict[str, float] = defaultdict(rng.standard_normal)

    def _drift(self, name: str) -> float:
        keep = math.exp(-PERIOD / DRIFT_MEMORY)
        self._drifts[name] = keep * self._drifts[name] + math.sqrt(1 - keep**2) * self._rng.standard_normal()
        return self._drifts[name]

    def delivered(self, setpoints: Mapping[str, float]) -> dict[str, float]:
        still_to_come = math.exp(-(PERIOD - DEAD_TIME) / LAG)
        mean_share = (PERIOD - DEAD_TIME - LAG * (1 - still_to_come)) / PERIOD
        means = {}
        for name, setpoint in setpoints.items():
            before = self._flows.get(name, setpoint)
            self._flows[name] = setpoint + still_to_come * (before - setpoint)
            mean = before + mean_share * (setpoint - before)
            if name in ON_BELTS:
                arriving = self._on_belt.get(name, mean)
                self._on_belt[name] = mean
                mean = arriving
            means[name] = mean * (1 + FEEDER_DRIFT * self._drift(f"feeder of {name}"))
        return means

    def shown(self, instrument: str, value: float, place: str = "") -> float:
        noise, drift, decimals = INSTRUMENTS[instrument]
        error = noise * self._rng.standard_normal() + drift * self._drift(f"{instrument} {place}")
        return round(value + error, decimals)
