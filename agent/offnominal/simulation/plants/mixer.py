"""The repulper of Deng (2002): ore slurry, dry powder, water and filter cake, mixed to a density and a ratio.

Masses are in t and flows in t/h. As in the thesis, everything uncertain is drawn anew for each sample.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from offnominal.simulation.plant import Plant, Story
from offnominal.simulation.plants.mixer_equipment import ExactEquipment, RealEquipment
from offnominal_kernels import Floats

HOURS = 0.01
AREA, HEIGHT = math.pi * 2.5**2 / 4, 3.0
PUMP_CONSTANT = 0.02511
DENSITY_NOISE, WEIGHT_NOISE, FLOW_NOISE = 0.001, 0.02, 0.1
SETTLED = (13.413, 4.1446, 7.5247)
DISTURBED = (0.9, 1.2, 0.7)


@dataclass(frozen=True)
class Feedstock:
    """What arrives during one sample."""

    solids: float
    cake_solids: float
    cake_gain: float
    """The cake that really falls, per tonne asked for."""
    ore_gravity: float
    powder_gravity: float


def draw(rng: np.random.Generator, fault: str | None) -> Feedstock:
    low, high = np.array([[0.58, 0.75, 0.7, 4.0, 3.8], [0.68, 0.90, 1.3, 4.3, 4.0]])
    solids, cake_solids, gain, *gravities = (low + (high - low) * rng.random(5)).tolist()
    if fault == "thin_slurry":
        solids -= 0.22
    gain = {"heavy_cake": 1.3, "light_cake": 0.7}.get(fault or "", gain)
    return Feedstock(solids, cake_solids, gain, *gravities)


class Tank:
    """Well mixed, with masses of ore, powder and water."""

    def __init__(self, settled: Sequence[float], start: Sequence[float]) -> None:
        self.masses = [mass * factor for mass, factor in zip(settled, start, strict=True)]

    @property
    def mass(self) -> float:
        return sum(self.masses)

    @property
    def density(self) -> float:
        return 1 - self.masses[2] / self.mass

    def volume(self, stock: Feedstock) -> float:
        return self.masses[0] / stock.ore_gravity + self.masses[1] / stock.powder_gravity + self.masses[2]

    def sensed(self, rng: np.random.Generator, equipment: ExactEquipment, place: str = "") -> list[float]:
        density = equipment.shown("density", self.density + rng.normal(0, DENSITY_NOISE), place)
        return [density, equipment.shown("weight", self.mass + rng.normal(0, WEIGHT_NOISE), place)]

    def mix(self, inflows: Sequence[float], outflow: float, stock: Feedstock) -> list[float]:
        """Run for one sample, and return the flow of each component that left by the outlet.

        Half the inflow comes before the outflow and half after, which is exact to second order.
        """
        halfway = [mass + flow * HOURS / 2 for mass, flow in zip(self.masses, inflows, strict=True)]
        # A pump that has nearly emptied its tank draws air.
        share = min(outflow * HOURS / sum(halfway), 0.5, max(1 - 0.1 / sum(halfway), 0))
        self.masses = [
            mass * (1 - share) + flow * HOURS / 2 for mass, flow in zip(halfway, inflows, strict=True)
        ]
        kept = min(AREA * HEIGHT / self.volume(stock), 1)
        self.masses = [mass * kept for mass in self.masses]
        return [mass * share / HOURS for mass in halfway]


def take_up(setpoints: dict[str, float], hints: Mapping[str, float]) -> None:
    """As a DCS would: a valid hint becomes the setpoint, which stays when the hint goes."""
    for name in setpoints:
        setpoints[name] = max(hints.get(f"{name}_hint", setpoints[name]), 0)


class Mixer(Plant):
    period = HOURS * 3600
    equipment: ClassVar[type[ExactEquipment]] = RealEquipment
    columns = (
        *("density", "weight", "flow", "solids", "slurry", "powder_feed", "water_feed", "cake", "pump"),
        *("true_density", "true_mass", "true_ratio", "true_outflow", "true_pump_constant"),
    )
    faults: ClassVar = {
        "worn_pump": "The pump wears, and loses a quarter of its delivery within an hour.",
        "thin_slurry": "The slurry thins to about 41 % solids, more than cake can make up for.",
        "heavy_cake": "From now on 30 % more cake falls than is asked for.",
        "light_cake": "From now on 30 % less cake falls than is asked for.",
    }
    story = Story(
        "A tank mixes slurry, powder, water and filter cake. It starts far from its targets of 70 % solids "
        "and a ratio of 0.309, which no sensor measures. The DCS takes up the advisor's hints.",
        "worn_pump",
        at=2.5 * 3600,
        duration=4.5 * 3600,
        speed=900,
        alarms=["pump_worn", "out_of_reach"],
        shown=["true_density", "true_mass", "true_ratio", "cake_hint", "pump_hint", "pump_constant"],
    )

    def __init__(self, seed: int = 0, fault: str | None = None, at: float = 0.0) -> None:
        super().__init__(seed, fault, at)
        self._tank, self._rows = Tank(SETTLED, DISTURBED), 0
        self._set = {"slurry": 40.5, "powder_feed": 8.5, "water_feed": 0.0, "cake": 2.4, "pump": 962.0}
        self._equipment = self.equipment(self.rng.spawn(1)[0])
        self._stock = draw(self.rng, None)
        self._new_pump = PUMP_CONSTANT * self.rng.uniform(0.98, 1.02)

    def _pump_constant(self) -> float:
        """The thesis gives no figures. Here a point of density costs half a per cent of delivery."""
        hours = (self._rows * self.period - self.at) / 3600
        wear = 0.25 * min(max(hours, 0), 1) if self.fault == "worn_pump" else 0.0
        return self._new_pump * (1 - wear) * (1 - 0.5 * (self._tank.density - 0.7))

    def _outflow(self, speed: float) -> float:
        return self._pump_constant() * speed * self._tank.mass / self._tank.volume(self._stock)

    def advance(self, rows: int, hints: Mapping[str, float]) -> Floats:
        """A row shows the setpoints that led to it, and the slurry that is arriving."""
        values, tank = np.empty((rows, len(self.columns))), self._tank
        for row in values:
            if self._rows:
                self._run(hints)
            self._stock = draw(self.rng, self.fault if self._rows * self.period >= self.at else None)
            constant = self._pump_constant()
            flow = self._equipment.shown(
                "flow", constant * self._set["pump"] + self.rng.normal(0, FLOW_NOISE)
            )
            solids = self._equipment.shown("solids", self._stock.solids)
            outflow = self._outflow(self._set["pump"])
            truth = tank.density, tank.mass, tank.masses[1] / tank.masses[0], outflow, constant
            row[:] = *tank.sensed(self.rng, self._equipment), flow, solids, *self._set.values(), *truth
            self._rows += 1
        return values

    def _run(self, hints: Mapping[str, float]) -> None:
        take_up(self._set, hints)
        if "pump_hint" not in hints:
            # Left alone, the DCS only keeps the tank from running over or dry.
            self._set["pump"] = min(max(962 + 40 * (self._tank.mass - sum(SETTLED)), 0), 1200)
        stock, flows = self._stock, self._equipment.delivered(self._set)
        slurry = flows["slurry"]
        cake = flows["cake"] * stock.cake_gain
        ore = stock.solids * slurry + stock.cake_solids * cake
        inflows = ore, flows["powder_feed"], slurry + cake - ore + flows["water_feed"]
        self._tank.mix(inflows, self._outflow(flows["pump"]), stock)
