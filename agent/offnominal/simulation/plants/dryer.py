"""The steam and condensate network of a board machine's dryer, laid out as in Zakharov et al. (2013).

Flows follow from heat transfer, and each controller finds the opening at which its valve passes that flow, by
the sizing equations of IEC 60534. Pressures are in bar absolute and flows in kg/s. Beyond a static map,
the valves have backlash and lag and slowly foul, and the meters are damped, late, rounded and drifting.
"""

from collections.abc import Mapping
from typing import ClassVar

import numpy as np
from scipy.signal import lfilter

from offnominal.simulation.plant import Plant, Story
from offnominal_kernels import Floats

GROUPS = ("1", "2", "3", "4", "7", "8")
DRAINED = GROUPS[2:]
SURFACE = {"1": 0.020, "2": 0.022, "3": 0.040, "4": 0.030, "7": 0.014, "8": 0.018}
"""Steam condensed per kelvin between cylinder and web."""
PRESSURES = {"1": (1.5, 2.4), "2": (2.2, 3.6), "3": (2.6, 4.4), "4": (5.2, 8.0), "8": (4.5, 8.0)}
"""The range of the grades' setpoints. Group 7 follows group 8 by a ratio."""
CAPACITY = {
    "inlet_1": 1.1,
    "inlet_2": 1.6,
    "inlet_3_5bar": 2.6,
    "inlet_3": 0.9,
    "inlet_4": 2.2,
    "inlet_7": 0.9,
    "inlet_8": 1.4,
    "vent_3": 1.5,
    "vent_4": 0.7,
    "vent_7": 0.45,
    "vent_8": 0.5,
    "drain_3": 7.5,
    "drain_4": 4.5,
    "drain_7": 1.8,
    "drain_8": 2.2,
}
RANGEABILITY, CHOKING_RATIO, FLASH_HEADER, RETURN_LINE = 30.0, 0.7, 1.1, 2.0
BACKLASH, STEM_LAG = 0.15, 0.3
"""A valve's stem trails its controller's output by this many per cent, and by this many minutes."""
WEEK = 7 * 1440
METERS = ("flow_10bar", "flow_5bar", "flow_calender")
BALANCES = ("feed_10bar", "feed_5bar", *(f"group_{g}" for g in DRAINED))
GRADE_HOURS, DAYS_BETWEEN_STOPS, STOP_HOURS = (4, 12), (3, 7), (2, 6)
DRAWS = 128
"""Random numbers per row. They are drawn at once, so that the result doesn't depend on the rows per call."""


def steam_flow(before: Floats, after: Floats | float) -> Floats:
    """Per unit of valve capacity. It stops growing once the flow chokes."""
    ratio = np.clip(1 - after / before, 1e-4, CHOKING_RATIO)
    return np.asarray((1 - ratio / (3 * CHOKING_RATIO)) * np.sqrt(ratio * before * 0.52 * before))


def condensate_flow(before: Floats, after: Floats | float, pump: float) -> Floats:
    """Likewise. A check valve bypasses the pump when the tank's pressure suffices, and flashing limits it."""
    drop = np.maximum(before - after, pump + 0.5 * (before - after))
    return np.asarray(np.sqrt(np.clip(drop, 1e-4, pump + 0.3 * before)))


def boiling_point(pressure: Floats) -> Floats:
    return np.asarray(100 * pressure**0.25)


class Dryer(Plant):
    period = 60.0
    columns = (
        *("speed", *METERS, "p_10bar", "p_5bar"),
        *(f"p_{g}" for g in GROUPS),
        *(f"p_tank_{g}" for g in DRAINED),
        *(f"{valve}_opening" for valve in CAPACITY),
    )
    faults: ClassVar = {
        **{f"{valve}_blocked": f"The valve {valve} is partly blocked." for valve in CAPACITY},
        **{f"{valve}_passing": f"The seat of the valve {valve} leaks." for valve in CAPACITY},
        **{f"{m}_reads_{way}": f"The meter {m} reads {way}." for m in METERS for way in ("high", "low")},
        **{f"leak_in_{balance}": f"Steam escapes from {balance}." for balance in BALANCES},
    }
    story = Story(
        "The steam network of a board machine's dryer: 15 valves and three flow meters. Each valve's flow is "
        "learned from healthy data, and the mass balances that then break name the culprit.",
        "inlet_3_5bar_blocked",
        at=2 * 3600,
        duration=6 * 3600,
        speed=1200,
        alarms=["steam_fault"],
        shown=["inlet_3_5bar_opening", "feed_5bar_error", "group_3_error", "cause_code"],
        training=14 * 86400,
    )

    def __init__(self, seed: int = 0, fault: str | None = None, at: float = 0.0, size: float = 0.5) -> None:
        """`size` is the flow that the fault adds or withholds when it begins."""
        super().__init__(seed, fault, at)
        self.size = size
        self._planner = self.rng.spawn(1)[0]
        self._row = self._grade_ends = self._stop_ends = 0
        self._stop_begins = self._rows_in(DAYS_BETWEEN_STOPS, 86400)
        self._grade = np.empty(0)
        self._lags: dict[str, Floats] = {}
        self._onset: float | None = None

    def advance(self, rows: int, hints: Mapping[str, float]) -> Floats:
        if not rows:
            return np.empty((0, len(self.columns)))
        self._faulty = (self._row + np.arange(rows)) * self.period >= self.at
        self._draws = iter(self.rng.standard_normal((rows, DRAWS)).T)
        self._tags: dict[str, Floats] = {}
        running, speed, ratio, share, calender, *setpoints = (
            self._lag(f"plan {i}", self._lag(f"ramp {i}", column, 4), 4)
            for i, column in enumerate(self._schedule(rows).T)
        )
        high = 11 + self._wander("10 bar", 0.04, 60)
        low = 6 + self._wander("5 bar", 0.025, 60)
        targets = dict(zip(PRESSURES, setpoints, strict=True))
        targets["7"] = ratio * targets["8"]
        p = {g: 1.2 + running * (targets[g] - 1.2 + self._wander(f"p {g}", 0.1, 90)) for g in GROUPS}
        tank = {g: p[g] - running * (0.35 + self._wander(f"siphon {g}", 0.04, 240)) for g in DRAINED}

        feeds = {"feed_10bar": self._leak("feed_10bar", high), "feed_5bar": self._leak("feed_5bar", low)}
        carried = np.zeros(rows)
        for g in ("1", "2", "4", "3", "7", "8"):
            wetness = 1 + self._wander(f"web {g}", 0.06, 120)
            condensed = SURFACE[g] * (boiling_point(p[g]) - 75) * (speed / 550) ** 0.6 * wetness * running
            vented = lost = np.zeros(rows)
            if g in DRAINED:
                blown = 0.17 * SURFACE[g] * 100 * np.sqrt(abs(p[g] - tank[g]) * p[g] / 2)
                blown *= 1 + self._wander(f"blow {g}", 0.12, 60)
                vented = self._valve(f"vent_{g}", blown, steam_flow(tank[g], FLASH_HEADER))
                lost = self._leak(f"group_{g}", p[g])
            wanted = condensed + vented + lost
            fed = np.zeros(rows)
            if g in ("1", "2", "3"):
                part = np.clip(share + self._wander("split", 0.04, 90), 0, 1) if g == "3" else 1.0
                name = "inlet_3_5bar" if g == "3" else f"inlet_{g}"
                fed = self._valve(name, part * wanted, steam_flow(low, p[g]))
                feeds["feed_5bar"] = feeds["feed_5bar"] + fed
            if g in DRAINED:
                rest = self._valve(f"inlet_{g}", wanted - fed, steam_flow(high, p[g]))
                feeds["feed_10bar"] = feeds["feed_10bar"] + rest
                # Condensate takes a while to reach the tank, whose level controller smooths it further.
                arriving = self._lag(f"tank {g}", fed + rest - vented - lost, 1.5) + carried * (g == "3")
                drive = condensate_flow(tank[g], *((tank["3"], 1.2) if g == "4" else (RETURN_LINE, 1.5)))
                carried = self._valve(f"drain_{g}", arriving, drive)

        calender = running * (calender + self._wander("calender", 0.03, 45))
        unmetered_heating = 0.05 + self._wander("building", 0.015, 360)
        flows = feeds["feed_10bar"], feeds["feed_5bar"] + calender + unmetered_heating, calender
        for name, flow in zip(METERS, flows, strict=True):
            error = 0.004 * next(self._draws) + self._wander(name, 0.002, 600)
            error += self._wander(f"calibration {name}", 0.002, 4 * WEEK)
            bias = self._strength(f"{name}_reads_high") - self._strength(f"{name}_reads_low")
            damped = self._late(name, self._lag(f"damping {name}", flow, 0.5))
            self._tags[name] = np.round(damped * (1 + error) + 0.005 * next(self._draws) + bias, 3)
        pressures = {"10bar": high, "5bar": low, **p, **{f"tank_{g}": tank[g] for g in DRAINED}}
        for name, pressure in pressures.items():
            self._tags[f"p_{name}"] = np.round(pressure + 0.008 * next(self._draws), 2)
        self._tags["speed"] = running * (speed + 0.5 * next(self._draws))
        self._row += rows
        return np.column_stack([self._tags[name] for name in self.columns])

    def _rows_in(self, span: tuple[float, float], unit: float) -> int:
        return round(self._planner.uniform(*span) * unit / self.period)

    def _schedule(self, rows: int) -> Floats:
        """Whether the machine runs, and the setpoints of the grade that it makes."""
        plan = np.empty((rows, 5 + len(PRESSURES)))
        for i, row in enumerate(range(self._row, self._row + rows)):
            if row >= self._grade_ends:
                self._grade_ends = row + self._rows_in(GRADE_HOURS, 3600)
                weight = self._planner.random()
                levels = 0.6 * weight + 0.4 * self._planner.random(len(PRESSURES))
                pressures = [a + (b - a) * x for (a, b), x in zip(PRESSURES.values(), levels, strict=True)]
                others = self._planner.uniform([-50, 0.7, 0.45, 0.3], [50, 0.9, 0.7, 0.6])
                others[0] += 620 - 140 * weight
                self._grade = np.concatenate([others, pressures])
            if row >= self._stop_begins:
                self._stop_ends = row + self._rows_in(STOP_HOURS, 3600)
                self._stop_begins = row + self._rows_in(DAYS_BETWEEN_STOPS, 86400)
            plan[i, 0], plan[i, 1:] = row >= self._stop_ends, self._grade
        return plan

    def _lag(self, name: str, values: Floats, minutes: float, start: float | None = None) -> Floats:
        keep = np.exp(-1 / minutes)
        before = self._lags.get(name, np.array([keep * (values[0] if start is None else start)]))
        lagged, self._lags[name] = lfilter([1 - keep], [1, -keep], values, zi=before)
        return np.asarray(lagged)

    def _late(self, name: str, values: Floats) -> Floats:
        """As they were one row earlier."""
        before = self._lags.get(f"late {name}", values[:1])
        self._lags[f"late {name}"] = values[-1:]
        return np.concatenate([before, values[:-1]])

    def _wander(self, name: str, sigma: float, minutes: float) -> Floats:
        """A smooth disturbance with this standard deviation and memory."""
        rough = self._lag(f"wander {name}", sigma * np.sqrt(2 * minutes) * next(self._draws), minutes, 0.0)
        return self._lag(f"smooth {name}", rough, minutes / 10)

    def _strength(self, fault: str, per: Floats | None = None) -> Floats:
        """The fault's size, divided by what `per` was when it began; zero while it is absent."""
        if fault != self.fault or not self._faulty.any():
            return np.zeros(len(self._faulty))
        if self._onset is None:
            self._onset = 1.0 if per is None else max(float(per[self._faulty][0]), 0.1)
        return np.asarray(self._faulty * self.size / self._onset)

    def _leak(self, balance: str, pressure: Floats) -> Floats:
        return self._strength(f"leak_in_{balance}", pressure) * pressure

    def _valve(self, name: str, wanted: Floats, drive: Floats) -> Floats:
        """Records the controller's output to an equal-percentage trim, and gives the flow that results."""
        fouling = 1 + self._wander(f"fouling {name}", 0.003, 2 * WEEK)
        full = CAPACITY[name] * fouling * drive / (1 + self._strength(f"{name}_blocked", wanted))
        seat = self._strength(f"{name}_passing", drive) * drive
        share = np.clip((wanted - seat) / full, 0, 1)
        opening = 100 * np.log1p(share * (RANGEABILITY - 1)) / np.log(RANGEABILITY)
        positioner = 0.12 * next(self._draws) + self._wander(name, 0.08, 30)
        stroke = opening - self._late(name, opening)
        output = opening + STEM_LAG * stroke + BACKLASH * np.tanh(stroke / 0.05) + positioner
        self._tags[f"{name}_opening"] = np.round(np.clip(output, 0, 100), 1)
        return np.asarray(share * full + seat)
