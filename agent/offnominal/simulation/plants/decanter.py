"""A decanter centrifuge, after Larsen and Alstrøm: scroll torque against differential speed and feed."""

import math
from collections.abc import Mapping
from typing import ClassVar

import numpy as np

from offnominal.simulation.plant import Plant, Story
from offnominal_kernels import Floats

# τ = τ₀ + (a s + c)/(s + b) · Δω, in Nm and rad/s.
A, B, C = 12000 / (2 * math.pi), 2 * math.pi * 0.01, -660.0
FEED, HEAVY_FEED = 19.0, 23.0
OFFSET, HEAVY_OFFSET, FEED_LAG = 8000.0, 9000.0, 300.0
"""The first is the paper's Table 1. It prints one value for both of its modes, so the second is ours."""
HEAVY_SPELL = 15_670.0
"""How long the feed stayed at 23 m³/h on the paper's day."""
POLYMER_DROP, POLYMER_LAG, POLYMER_SPELL = 1800.0, 60.0, 900.0
"""Without polymer the solids leave with the liquid, and the torque falls. The paper gives no size."""
NOISE = 50.0
WANDER, WANDER_KEPT = 40.0, 0.7**0.1
"""The slow part of the noise, whose correlation over 10 s is 0.7."""


class Decanter(Plant):
    period = 1.0
    columns = ("torque", "speed", "feed_flow")
    faults: ClassVar = {
        "heavy_feed": "The feed becomes heavier.",
        "feed_day": "The feed rises from 19 to 23 m³/h, and returns 4 h 21 min later.",
        "polymer_stop": "The polymer pump stops for 15 min.",
    }
    story = Story(
        "A decanter centrifuge. A Kalman filter separates what the feed does to the torque "
        "from what the speed does, and two models say which feed it is.",
        "heavy_feed",
        at=600,
        duration=1800,
        speed=100,
        alarms=["heavy_feed"],
        shown=["torque", "speed", "offset_out", "feed_mode", "speed_hint"],
    )

    def __init__(self, seed: int = 0, fault: str | None = None, at: float = 0.0) -> None:
        super().__init__(seed, fault, at)
        self._time, self._speed, self._offset = 0.0, 0.25, OFFSET
        self._solids, self._drop, self._wander = self._speed / B, 0.0, 0.0

    def advance(self, rows: int, hints: Mapping[str, float]) -> Floats:
        values = np.empty((rows, 3))
        spell = {"heavy_feed": math.inf, "feed_day": HEAVY_SPELL}.get(self.fault or "", 0)
        for row, (fast, slow) in zip(values, self.rng.standard_normal((rows, 2)).tolist(), strict=True):
            heavy = 0 <= self._time - self.at < spell
            stopped = self.fault == "polymer_stop" and 0 <= self._time - self.at < POLYMER_SPELL
            torque = self._offset - self._drop + (C - A * B) * self._solids + A * self._speed
            row[:] = torque + self._wander + NOISE * fast, self._speed, HEAVY_FEED if heavy else FEED
            self._offset += ((HEAVY_OFFSET if heavy else OFFSET) - self._offset) * self.period / FEED_LAG
            self._drop += (POLYMER_DROP * stopped - self._drop) * self.period / POLYMER_LAG
            self._wander = WANDER_KEPT * self._wander + WANDER * math.sqrt(1 - WANDER_KEPT**2) * slow
            self._solids += (self._speed / B - self._solids) * -math.expm1(-B * self.period)
            self._speed = hints.get("speed_hint", self._speed)
            self._time += self.period
        return values
