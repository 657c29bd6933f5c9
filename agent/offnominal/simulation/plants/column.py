"""The methanol and water column of Wood and Berry (1973), in lb/min and % methanol.

It has what their responses lack: gains and lags that are off, compositions that saturate, flow loops that lag
and stick, a feed that wanders in composition, and analysers that are noisy and show only two decimals.
"""

import math
from collections import deque
from collections.abc import Mapping
from typing import ClassVar, NamedTuple

import numpy as np

from offnominal.simulation.plant import Plant, Story
from offnominal_kernels import Floats


class Response(NamedTuple):
    gain: float
    lag: float
    """In minutes, as is the delay."""
    delay: float


USUAL = {"reflux": 1.95, "steam": 1.71, "feed": 2.45}
SETTLED = {"top": 96.25, "bottom": 3.0}
RESPONSES = {
    ("top", "reflux"): Response(14.1, 15.0, 1.2),
    ("top", "steam"): Response(-18.0, 19.0, 3.4),
    ("top", "feed"): Response(3.6, 14.0, 8.0),
    ("top", "richness"): Response(0.2, 15.0, 8.0),
    ("bottom", "reflux"): Response(6.0, 10.0, 7.6),
    ("bottom", "steam"): Response(-21.0, 13.0, 3.2),
    ("bottom", "feed"): Response(5.2, 12.5, 3.4),
    ("bottom", "richness"): Response(0.25, 13.0, 3.4),
}
STEPS_A_MINUTE = 5
LOOP_LAG, STICTION = 0.5, 0.002
"""Of the flow loops: minutes, and the change of setpoint below which the valve stays put."""
WANDER, WANDER_TIME = 0.4, 240.0
"""Of the feed's composition: points, and minutes."""
ANALYSER_NOISE, METER_NOISE = 0.03, 0.004
FOULING = 0.29
TEST_STEPS = {"reflux": 0.06, "steam": 0.04, "feed": 0.2}
TEST_HOLD = 90
"""Minutes. A step test takes each input up, down and back in turn."""


def _saturated(settled: float, change: float) -> float:
    """A change that is linear near the operating point, and fades towards purity."""
    room = min(settled, 100 - settled)
    purer = change if settled > 50 else -change
    bent = room * -math.expm1(-purer / room) if purer > 0 else purer
    return settled + bent if settled > 50 else settled - bent


class Column(Plant):
    period = 60.0
    columns = ("top", "bottom", "reflux", "steam", "feed", "top_sp", "true_top", "true_bottom")
    faults: ClassVar = {
        "fouled_reboiler": "The reboiler fouls, and within two hours passes over a quarter less heat.",
        "more_feed": "The feed rises by a seventh.",
        "richer_feed": "The feed becomes 6 points richer in methanol, which no sensor shows.",
        "step_tests": "The operator steps reflux, steam and feed in turn, up and down for 90 min each.",
    }
    story = Story(
        "A distillation column, known only by its step responses. The advisor holds the top at 96.25 %, and "
        "saves steam until the bottom reaches its limit of 4 %. The DCS takes up the hints.",
        "fouled_reboiler",
        at=2.5 * 3600,
        duration=6.5 * 3600,
        speed=900,
        alarms=["out_of_reach"],
        shown=["true_top", "true_bottom", "reflux_hint", "steam_hint"],
    )

    def __init__(self, seed: int = 0, fault: str | None = None, at: float = 0.0) -> None:
        super().__init__(seed, fault, at)
        self._minutes, self._wander = 0, 0.0
        self._set, self._valves, self._flows = dict(USUAL), dict(USUAL), dict(USUAL)
        self._lines = {key: deque([0.0] * round(r.delay * STEPS_A_MINUTE)) for key, r in RESPONSES.items()}
        self._parts = dict.fromkeys(RESPONSES, 0.0)

    def _since(self, fault: str) -> float:
        """Minutes, and negative until it has come."""
        return self._minutes - self.at / 60 if self.fault == fault else -1.0

    def _operate(self) -> None:
        if self._since("more_feed") >= 0:
            self._set["feed"] = USUAL["feed"] * 8 / 7
        if self._since("step_tests") >= 0:
            turn, part = divmod(int(self._since("step_tests") // TEST_HOLD), 3)
            tested = list(TEST_STEPS)[turn % len(TEST_STEPS)]
            self._set = USUAL | {tested: USUAL[tested] + (0, 1, -1)[part] * TEST_STEPS[tested]}

    def _run_a_minute(self) -> None:
        kept = math.exp(-1 / WANDER_TIME)
        self._wander = kept * self._wander + WANDER * math.sqrt(1 - kept**2) * self.rng.normal()
        richness = self._wander + (6 if self._since("richer_feed") >= 0 else 0)
        heat = 1 - FOULING * min(max(self._since("fouled_reboiler") / 120, 0), 1)
        for name, setpoint in self._set.items():
            if abs(setpoint - self._valves[name]) > STICTION:
                self._valves[name] = setpoint
        for _ in range(STEPS_A_MINUTE):
            for name, valve in self._valves.items():
                self._flows[name] += (valve - self._flows[name]) * -math.expm1(-1 / STEPS_A_MINUTE / LOOP_LAG)
            changes = {name: flow - USUAL[name] for name, flow in self._flows.items()}
            changes |= {"steam": heat * self._flows["steam"] - USUAL["steam"], "richness": richness}
            for (output, name), response in RESPONSES.items():
                line = self._lines[output, name]
                line.append(changes[name])
                behind = response.gain * line.popleft() - self._parts[output, name]
                self._parts[output, name] += behind * -math.expm1(-1 / STEPS_A_MINUTE / response.lag)

    def _composition(self, output: str) -> float:
        return _saturated(SETTLED[output], sum(part for key, part in self._parts.items() if key[0] == output))

    def advance(self, rows: int, hints: Mapping[str, float]) -> Floats:
        """A hint acts from just after the row that it answers. The operator's steps show as they are made."""
        values = np.empty((rows, len(self.columns)))
        for row in values:
            for name in ("reflux", "steam"):
                self._set[name] = hints.get(f"{name}_hint", self._set[name])
            self._run_a_minute()
            self._minutes += 1
            self._operate()
            truth = [self._composition(output) for output in SETTLED]
            sensed = [round(value + self.rng.normal(0, ANALYSER_NOISE), 2) for value in truth]
            feed = round(self._flows["feed"] + self.rng.normal(0, METER_NOISE), 3)
            row[:] = *sensed, self._set["reflux"], self._set["steam"], feed, SETTLED["top"], *truth
        return values
