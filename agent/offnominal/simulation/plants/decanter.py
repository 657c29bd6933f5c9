"""A decanter centrifuge, after Larsen and Alstrøm: scroll torque against differential speed and feed."""

import math
from collections import deque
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
START_SPEED = 0.25

# The rest is ours too: what a real machine has and the paper's model lacks.
FEED_DEAD_TIME = 45.0
"""From the flow meter and the polymer pump to the bowl."""
DRIVE_DEAD_TIME, DRIVE_LAG = 3, 8.0
"""From the speed's setpoint to the scroll, in seconds."""
NOISE = np.array([50.0, 0.00125, 0.1])
"""Of each column: about 0.5 % of the speed and of the feed, and 1 % of the torque."""
RESOLUTION = np.array([12000, 1, 40]) / 4096
"""Twelve bits over each range."""
DRIFT, DRIFT_KEPT = 100.0, math.exp(-1 / 14_400)
"""Of the offset, as the sludge changes over some four hours."""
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
        self._time = 0.0
        self._setpoint = self._speed = START_SPEED
        self._on_the_way = deque([START_SPEED] * DRIVE_DEAD_TIME)
        self._solids = START_SPEED / B
        self._offset = OFFSET
        self._drop = self._wander = self._drift = 0.0

    def _within(self, spell: float, dead_time: float = 0.0) -> bool:
        return 0 <= self._time - self.at - dead_time < spell

    def _move(self, hints: Mapping[str, float], spell: float) -> None:
        offset = HEAVY_OFFSET if self._within(spell, FEED_DEAD_TIME) else OFFSET
        self._offset += (offset - self._offset) * self.period / FEED_LAG
        stopped = self.fault == "polymer_stop" and self._within(POLYMER_SPELL, FEED_DEAD_TIME)
        drop = POLYMER_DROP if stopped else 0.0
        self._drop += (drop - self._drop) * self.period / POLYMER_LAG
        self._solids += (self._speed / B - self._solids) * -math.expm1(-B * self.period)
        self._setpoint = hints.get("speed_hint", self._setpoint)
        self._on_the_way.append(self._setpoint)
        self._speed += (self._on_the_way.popleft() - self._speed) * -math.expm1(-self.period / DRIVE_LAG)
        self._time += self.period

    def advance(self, rows: int, hints: Mapping[str, float]) -> Floats:
        values = np.empty((rows, 3))
        spell = {"heavy_feed": math.inf, "feed_day": HEAVY_SPELL}.get(self.fault or "", 0)
        for row, (wander, drift, *noise) in zip(values, self.rng.standard_normal((rows, 5)), strict=True):
            torque = self._offset - self._drop + (C - A * B) * self._solids + A * self._speed
            feed = HEAVY_FEED if self._within(spell) else FEED
            row[:] = torque + self._wander + self._drift, self._speed, feed
            row += NOISE * noise
            self._wander = WANDER_KEPT * self._wander + WANDER * math.sqrt(1 - WANDER_KEPT**2) * wander
            self._drift = DRIFT_KEPT * self._drift + DRIFT * math.sqrt(1 - DRIFT_KEPT**2) * drift
            self._move(hints, spell)
        return np.asarray(np.round(values / RESOLUTION) * RESOLUTION)
