"""A decanter centrifuge, after Larsen and Alstrøm: scroll torque against differential speed and feed."""

import math
from collections.abc import Mapping
from typing import ClassVar

import numpy as np

from offnominal.simulation.plant import Plant, Story
from offnominal_kernels import Floats

# τ = τ₀ + (a s + c)/(s + b) · Δω, in Nm and rad/s.
A, B, C = 12000 / (2 * math.pi), 2 * math.pi * 0.01, -660.0
OFFSET, HEAVY_OFFSET, FEED_LAG = 8000.0, 9000.0, 300.0
NOISE = 50.0


class Decanter(Plant):
    period = 1.0
    columns = ("torque", "speed")
    faults: ClassVar = {"heavy_feed": "The feed becomes heavier."}
    story = Story(
        "A decanter centrifuge. A Kalman filter separates what the feed does to the torque "
        "from what the speed does.",
        "heavy_feed",
        at=600,
        duration=1800,
        speed=100,
        alarms=["heavy_feed"],
        shown=["torque", "speed", "offset_out", "speed_hint"],
    )

    def __init__(self, seed: int = 0, fault: str | None = None, at: float = 0.0) -> None:
        super().__init__(seed, fault, at)
        self._time, self._speed, self._offset = 0.0, 0.25, OFFSET
        self._solids = self._speed / B

    def advance(self, rows: int, hints: Mapping[str, float]) -> Floats:
        values = np.empty((rows, 2))
        for row in values:
            torque = self._offset + (C - A * B) * self._solids + A * self._speed
            row[:] = torque + NOISE * self.rng.standard_normal(), self._speed
            heavy = self.fault == "heavy_feed" and self._time >= self.at
            self._offset += ((HEAVY_OFFSET if heavy else OFFSET) - self._offset) * self.period / FEED_LAG
            self._solids += (self._speed / B - self._solids) * -math.expm1(-B * self.period)
            self._speed = hints.get("speed_hint", self._speed)
            self._time += self.period
        return values
