"""A two-tower bleach plant with the models of Gopaluni et al. (2006, section 4).

The paper gives the polynomials, the delays and the recycle. It masks the operating point and says nothing of
the noise, so those, the drift and the habits of the operators and the lab are this simulator's own. So is
what the block's model lacks: noisy and rounded inputs, dosing that lags, and delays and gains that wander.
"""

import math
from collections import deque
from collections.abc import Mapping
from typing import ClassVar

import numpy as np

from offnominal.simulation.plant import Plant, Story
from offnominal_kernels import Floats

HOUR = 6
"""In samples, like the delays and waits below."""
FIRST_TOWER, SECOND_TOWER, LOOP, RETURNED = 32, 22, 32, 0.17
MIXING = 0.3
"""The pole of the towers' outlets, where a change comes through within a couple of samples."""

# Peroxide to the two towers and then caustic, in % on pulp. Operators move them by about DOSE_MOVES.
DOSES, DOSE_MOVES = np.array([2.0, 2.0, 0.8, 0.8]), np.array([0.4, 0.25, 0.15, 0.15])
# Aspen in % and freeness in ml, and what no sensor sees of brightness and tensile.
WOOD, WANDER = np.array([60.0, 350.0, 0.0, 0.0]), np.array([5.0, 25.0, 0.4, 25.0])
PERSISTENCE = np.exp(-1 / (HOUR * np.array([12, 8, 48, 48])))
# Brightness in % ISO and tensile strength as breaking length in m.
QUALITY, LAB_NOISE, LAB_STEP = np.array([78.0, 3500.0]), np.array([0.2, 20.0]), np.array([0.1, 1.0])
LAB_WAIT, LAB_DELAY, LAB_BLUNDERS = (2 * HOUR, 4 * HOUR), HOUR, 0.01
TARGET_STEP, DARKENING = 3.0, 3.0
DOSING_LAG = 0.2
"""The pole of the dosing pumps."""
METER_NOISE, WOOD_NOISE = 0.005, np.array([0.5, 4.0])
"""Of a dose, as a share of it, and of aspen and freeness in their units."""
# The towers' levels stretch the delays, and the chemicals' strength varies, both by these shares.
SLOW_WANDER, SLOW_PERSISTENCE = np.array([0.02, 0.03]), np.exp(-1 / (HOUR * np.array([24, 240])))


def _bleaching(first: Floats, second: Floats, freeness: float) -> Floats:
    """What goes round the loop, from the doses as they were one tower's and the other's delay ago."""
    u1, u2, u3, u4 = first[0], second[1], first[2], second[3]
    brightness = u1 + 5.6 * u2 + (6.4 - 0.2 * u1 - 1.2 * u2) * (u3 + u4)
    tensile = -130 * u1 + 30 * u2 + 480 * u3 + 430 * u4 + (u1 - 0.4 * u2) * freeness
    tensile += u1 * u3 * (76 * u3 - 190) + u2 * u4 * (110 * u4 - 300)
    return np.array([brightness, tensile])


class Bleach(Plant):
    period = 3600 / HOUR
    dose_wait: float = 12 * HOUR
    """How many samples an operator leaves a dose alone, on average."""
    columns = (
        *("peroxide_1", "peroxide_2", "caustic_1", "caustic_2", "aspen", "freeness"),
        *("brightness", "tensile", "brightness_target", "true_brightness", "true_tensile"),
    )
    faults: ClassVar = {
        "dark_wood": "Darker wood arrives, which no sensor sees.",
        "new_target": "The brightness target rises by three points.",
    }
    story = Story(
        "A bleach plant. Chemicals act after hours, a sixth of their effect comes round again, and the lab "
        "reports brightness every few hours, an hour late. A soft sensor fills the gaps, and its hint "
        "sets the peroxide.",
        "dark_wood",
        at=36 * 3600,
        duration=90 * 3600,
        speed=20_000,
        alarms=["poor_bleaching"],
        shown=["brightness", "true_brightness", "predicted", "peroxide_hint"],
        training=60 * 86400,
    )

    def __init__(self, seed: int = 0, fault: str | None = None, at: float = 0.0) -> None:
        super().__init__(seed, fault, at)
        self._row, self._doses, self._wander = 0, DOSES.copy(), np.zeros(4)
        self._dosed, self._slow = DOSES.copy(), np.zeros(2)
        self._towers = deque([DOSES] * 2 * FIRST_TOWER, 2 * FIRST_TOWER)
        self._usual = _bleaching(DOSES, DOSES, WOOD[1])
        self._mixed, self._loop = np.zeros(2), deque([np.zeros(2)] * LOOP, LOOP)
        self._shown, self._result, self._sampling, self._due = QUALITY, QUALITY, LAB_WAIT[0], -1

    def advance(self, rows: int, hints: Mapping[str, float]) -> Floats:
        values = np.empty((rows, len(self.columns)))
        for row in values:
            since = self._row * self.period - self.at
            resets = self.rng.random(4) < 1 / self.dose_wait
            settings = DOSES + DOSE_MOVES * math.sqrt(3) * self.rng.uniform(-1, 1, 4)
            self._doses = np.where(resets, settings, self._doses)
            self._doses[1] = hints.get("peroxide_hint", self._doses[1])
            shocks = WANDER * np.sqrt(1 - PERSISTENCE**2) * self.rng.standard_normal(4)
            self._wander = PERSISTENCE * self._wander + shocks
            shocks = SLOW_WANDER * np.sqrt(1 - SLOW_PERSISTENCE**2) * self.rng.standard_normal(2)
            self._slow = SLOW_PERSISTENCE * self._slow + shocks
            quality = self._quality()
            if self.fault == "dark_wood" and since >= 0:
                quality[0] += DARKENING * math.expm1(-since / 3600)
            self._test(quality)
            target = QUALITY[0]
            if self.fault == "new_target" and since >= 0:
                target += TARGET_STEP
            doses = np.round(self._doses * (1 + METER_NOISE * self.rng.standard_normal(4)), 2)
            wood = np.round((WOOD + self._wander)[:2] + WOOD_NOISE * self.rng.standard_normal(2))
            row[:] = *doses, *wood, *self._shown, target, *quality
            self._row += 1
        return values

    def _dosed_before(self, samples: float) -> Floats:
        whole, part = int(samples), samples % 1
        return np.asarray((1 - part) * self._towers[whole] + part * self._towers[whole + 1])

    def _quality(self) -> Floats:
        aspen, freeness = self._wander[:2]
        stretch, strength = 1 + self._slow
        self._dosed = DOSING_LAG * self._dosed + (1 - DOSING_LAG) * self._doses
        self._towers.appendleft(self._dosed)
        first, second = self._dosed_before(stretch * FIRST_TOWER), self._dosed_before(stretch * SECOND_TOWER)
        fresh = strength * (_bleaching(first, second, WOOD[1] + freeness) - self._usual)
        self._mixed = MIXING * self._mixed + (1 - MIXING) * fresh
        self._loop.append(self._mixed + RETURNED * self._loop[0])
        direct = 0.2 * aspen + 0.01 * freeness, -18 * aspen - 4 * freeness
        return np.asarray(QUALITY + self._loop[-1] + direct + self._wander[2:])

    def _test(self, quality: Floats) -> None:
        """The lab's tags hold each result until the next."""
        if self._row == self._sampling:
            blunders = np.where(self.rng.random(2) < LAB_BLUNDERS, self.rng.choice([-20, 20], 2), 0)
            measured = quality + LAB_NOISE * (self.rng.standard_normal(2) + blunders)
            self._result, self._due = (
                np.round(np.round(measured / LAB_STEP) * LAB_STEP, 1),
                self._row + LAB_DELAY,
            )
            self._sampling += int(self.rng.integers(LAB_WAIT[0], LAB_WAIT[1] + 1))
        if self._row == self._due:
            self._shown = self._result
