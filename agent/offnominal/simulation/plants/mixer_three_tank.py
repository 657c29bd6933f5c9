"""The alternative of Deng (2002, ch. 7): cake and slurry are each evened out in a tank of their own."""

from collections.abc import Mapping
from typing import ClassVar

import numpy as np

from offnominal.simulation.plant import Plant, Story
from offnominal.simulation.plants.mixer import DISTURBED, HOURS, SETTLED, Mixer, Tank, draw, take_up
from offnominal.simulation.plants.mixer_equipment import ExactEquipment, RealEquipment
from offnominal_kernels import Floats

TANKS = {
    "cake": ((20.818, 0, 6.9395), (0.8, 1, 1.3)),
    "slurry": ((14.745, 0, 8.2702), (0.7, 1, 1.3)),
    "mix": (SETTLED, DISTURBED),
}
"""Each tank's settled masses, and the thesis's disturbed start."""

# Every stream between tanks has a flow loop of its own, so all setpoints are in t/h.
SETPOINTS = {
    "cake": 3.45,
    "cake_water": 0.35,
    "slurry": 39.13,
    "thickening": 3.8,
    "slurry_water": 0.0,
    "transfer": 42.93,
    "trim": 0.0,
    "powder_feed": 8.5,
    "water_feed": 0.0,
    "outflow": 51.43,
}


class ThreeTanks(Plant):
    period = Mixer.period
    equipment: ClassVar[type[ExactEquipment]] = RealEquipment
    columns = (
        *(f"{tank}_{sensor}" for tank in TANKS for sensor in ("density", "weight")),
        "solids",
        *SETPOINTS,
        *(f"true_{tank}_{value}" for tank in TANKS for value in ("density", "mass")),
        "true_ratio",
    )
    faults: ClassVar = {name: text for name, text in Mixer.faults.items() if name != "worn_pump"}
    story = Story(
        "Filter cake is thinned to 75 % solids in one tank and slurry brought to 64.06 % in a second, before "
        "a third mixes them with powder to 70 %. All start far off, and the DCS takes up the hints.",
        "thin_slurry",
        at=3 * 3600,
        duration=4 * 3600,
        speed=900,
        alarms=["slurry_out_of_reach"],
        shown=["true_cake_density", "true_slurry_density", "true_mix_density", "true_ratio"],
    )

    def __init__(self, seed: int = 0, fault: str | None = None, at: float = 0.0) -> None:
        super().__init__(seed, fault, at)
        self._tanks = [Tank(settled, start) for settled, start in TANKS.values()]
        self._set, self._rows = dict(SETPOINTS), 0
        self._equipment = self.equipment(self.rng.spawn(1)[0])
        self._stock = draw(self.rng, None)

    def advance(self, rows: int, hints: Mapping[str, float]) -> Floats:
        values, mixer = np.empty((rows, len(self.columns))), self._tanks[2]
        for row in values:
            if self._rows:
                take_up(self._set, hints)
                self._run()
            self._stock = draw(self.rng, self.fault if self._rows * HOURS * 3600 >= self.at else None)
            sensed = []
            for name, tank in zip(TANKS, self._tanks, strict=True):
                sensed += tank.sensed(self.rng, self._equipment, name)
            truth = [value for tank in self._tanks for value in (tank.density, tank.mass)]
            row[:] = (
                *sensed,
                self._equipment.shown("solids", self._stock.solids),
                *self._set.values(),
                *truth,
                mixer.masses[1] / mixer.masses[0],
            )
            self._rows += 1
        return values

    def _run(self) -> None:
        cake_tank, slurry_tank, mixer = self._tanks
        flows, stock = self._equipment.delivered(self._set), self._stock
        cake, drawn = flows["cake"] * stock.cake_gain, flows["thickening"] + flows["trim"]
        ore, _, water = cake_tank.mix(
            [cake * stock.cake_solids, 0, cake * (1 - stock.cake_solids) + flows["cake_water"]], drawn, stock
        )
        share = flows["thickening"] / drawn if drawn else 0
        added = flows["slurry"] * (1 - stock.solids) + flows["slurry_water"]
        passed = slurry_tank.mix(
            [flows["slurry"] * stock.solids + share * ore, 0, added + share * water], flows["transfer"], stock
        )
        ore, water = passed[0] + (1 - share) * ore, passed[2] + (1 - share) * water
        mixer.mix([ore, flows["powder_feed"], water + flows["water_feed"]], flows["outflow"], stock)
