"""Published plants, a textbook controller to compare with, and a loop to close around either."""

import json
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import numpy as np
from scipy.signal import step

from offnominal.config import load
from offnominal.engine import Engine


def step_response(times, gain, lag=0.0, delay=0.0, lag2=0.0, lead=0.0, per=None):
    denominator = np.trim_zeros(np.polymul(np.polymul([lag, 1], [lag2, 1]), [1, 0] if per else [1]), "f")
    numerator = np.trim_zeros(gain * np.array([lead, 1]), "f")
    fine = np.linspace(0, times[-1], 4 * len(times) - 3)
    return np.interp(times - delay, fine, step((numerator, denominator), T=fine)[1], left=0)


@dataclass(frozen=True)
class Linear:
    """A plant of responses, in minutes and about zero, and what happens to it."""

    model: list
    """Outputs × moves, each the figures of a response."""
    period: float
    samples: int
    setpoints: list
    """For each output, a time and a step."""
    loads: list
    """For each output, the figures of its response to a load at time zero."""
    tolerance: float
    noise: float
    bound: float
    gains: object = 1.0
    """The true ones, as multiples of the model's."""
    lags: float = 1.0
    delays: float = 1.0
    targets: dict = field(default_factory=dict)
    """In place of a value at the setpoint, by output."""

    @property
    def times(self):
        return np.arange(self.samples + 1) * self.period

    @cached_property
    def true_steps(self):
        return self.steps(true=True)

    def steps(self, true):
        """Samples × outputs × moves."""
        gains = np.broadcast_to(self.gains, np.shape(self.model))
        found = np.zeros((self.samples + 1, *gains.shape))
        for (i, j), gain in np.ndenumerate(gains):
            factors = {"gain": gain, "lag": self.lags, "delay": self.delays} if true else {}
            figures = {
                key: value * factors[key] if key in factors else value
                for key, value in self.model[i][j].items()
            }
            found[:, i, j] = step_response(self.times, **figures)
        return found

    @cached_property
    def wanted(self):
        return np.column_stack([size * (self.times >= at) for at, size in self.setpoints])[:-1]

    def text(self, every=None, law="predictive", move=None, **keys):
        outputs, moves = np.shape(self.model)

        def entry(figures):
            return {
                key: value if key in ("gain", "per") else f"{value} min" for key, value in figures.items()
            }

        responses = {
            f"y{i}": {f"u{j}": entry(each) for j, each in enumerate(row)} for i, row in enumerate(self.model)
        }
        targets = {
            f"y{i}": {**self.targets.get(i, {"value": f"r{i}"}), "tolerance": self.tolerance}
            for i in range(outputs)
        }
        bounds = {f"u{j}": {"bounds": [-self.bound, self.bound], **(move or {})} for j in range(moves)}
        advice = {
            "type": "advisor",
            "model": "plant",
            "law": law,
            "targets": targets,
            "moves": bounds,
            **keys,
        }
        if every:
            advice["every"] = f"{every * self.period} min"
        tags = {name: {} for name in (*responses, *bounds, *(f"r{i}" for i in range(outputs)))}
        blocks = {"plant": {"type": "responses", "outputs": responses}, "advice": advice}
        return json.dumps({"scans": {"main": {"poll": f"{self.period} min"}}, "tags": tags, "blocks": blocks})

    def run(self, controller, acts_every=1, seed=0, ignored_until=0):
        """The true outputs and the applied moves. `controller` takes outputs, moves and setpoints."""
        rng, steps = np.random.default_rng(seed), self.true_steps
        y = np.column_stack([step_response(self.times, **load) for load in self.loads])
        u, applied = np.zeros((self.samples, steps.shape[2])), np.zeros(steps.shape[2])
        for k in range(self.samples):
            hint = controller(y[k] + rng.normal(0, self.noise, y.shape[1]), applied, self.wanted[k])
            if k % acts_every == 0 and k >= ignored_until and np.isfinite(hint).all():
                y[k + 1 :] += steps[1 : len(y) - k] @ (hint - applied)
                applied = hint
            u[k] = applied
        return y[:-1], u

    def score(self, y, u):
        """The summed absolute error, and the travel of the moves."""
        return np.abs(y - self.wanted).sum() * self.period, np.abs(np.diff(u, axis=0)).sum()


class Advised:
    """The block `advice` of a configuration, as a controller. It keeps every signal and event."""

    def __init__(self, folder, text):
        path = Path(folder) / "loop.yaml"
        path.write_text(text)
        self.config = load(path)
        self.engine, self.rows, self.events = Engine(self.config, {}), [], []
        self._moves = [self.engine.columns[f"advice.{name}"] for name in self.config.blocks["advice"].moves]

    def __call__(self, *values):
        time = len(self.rows) * self.config.scans["main"].poll
        self.events += self.engine.step({"main": (np.array([time]), np.concatenate(values)[None])}).events
        self.rows.append(self.engine.latest.copy())
        return self.engine.latest[self._moves]

    def signal(self, name):
        return np.array(self.rows)[:, self.engine.columns[name]]


class DynamicMatrix:
    """Dynamic matrix control with a filtered bias, whose moves are clipped to their bounds."""

    def __init__(self, plant, horizon=60, moves=10, weight=8.0, kept=0.8):
        self._steps, self._bound, self._kept, self._horizon = (
            plant.steps(true=False),
            plant.bound,
            kept,
            horizon,
        )
        _, outputs, inputs = self._steps.shape
        since = np.maximum(np.arange(1, horizon + 1)[:, None] - np.arange(moves), 0)
        dynamic = self._steps[since].transpose(0, 2, 1, 3).reshape(horizon * outputs, -1)
        self._gain = np.linalg.solve(dynamic.T @ dynamic + weight * np.eye(moves * inputs), dynamic.T)[
            :inputs
        ]
        self._free, self._bias, self._before = np.zeros((plant.samples, outputs)), 0.0, 0.0

    def __call__(self, y, applied, wanted):
        self._free = np.vstack([self._free[1:], self._free[-1]]) + self._steps[1:] @ (applied - self._before)
        self._before = applied
        self._bias = self._kept * self._bias + (1 - self._kept) * (y - self._free[0])
        errors = wanted - self._free[1 : self._horizon + 1] - self._bias
        return np.clip(applied + self._gain @ errors.ravel(), -self._bound, self._bound)


def first_order(gains, lags, delays):
    rows = zip(gains, lags, delays, strict=True)
    return [[{"gain": g, "lag": t, "delay": d} for g, t, d in zip(*row, strict=True)] for row in rows]


def column(delays=1):
    """Wood and Berry (1973)."""
    return Linear(
        first_order(
            [[12.8, -18.9], [6.6, -19.4]],
            [[16.7, 21], [10.9, 14.4]],
            (delays * np.array([[1, 3], [7, 3]])).tolist(),
        ),
        period=1,
        samples=400,
        setpoints=[(10, 0.75), (130, -0.5)],
        loads=[{"gain": 1.29, "lag": 14.9, "delay": 258}, {"gain": 1.67, "lag": 13.2, "delay": 253}],
        tolerance=0.1,
        noise=0.05,
        bound=0.5,
        gains=[[1.1, 0.95], [0.9, 1.1]],
        lags=0.9,
    )


OTHERS = {
    "heavy oil fractionator": Linear(
        first_order(
            [[4.05, 1.77, 5.88], [5.39, 5.72, 6.90], [4.38, 4.42, 7.20]],
            [[50, 60, 50], [50, 60, 40], [33, 44, 19]],
            [[27, 28, 27], [18, 14, 15], [20, 22, 0]],
        ),
        period=4,
        samples=500,
        setpoints=[(40, 0.2), (500, 0.2), (0, 0)],
        loads=[
            {"gain": g / 2, "lag": t, "delay": 1200 + d}
            for g, t, d in ((1.2, 45, 27), (1.52, 25, 15), (1.14, 27, 0))
        ],
        tolerance=0.02,
        noise=0.01,
        bound=0.5,
        gains=[[1.15, 0.9, 1.05], [1.15, 0.9, 1.05], [1.15, 0.9, 1.05]],
        delays=1.15,
    ),
    "boiler drum level": Linear(
        [[{"gain": 0.547, "per": "min", "lag": 1.06, "lead": -0.418, "delay": 0.1}]],
        period=0.1,
        samples=600,
        setpoints=[(1, 1)],
        loads=[{"gain": -0.1, "per": "min", "lag": 1.06, "delay": 30}],
        tolerance=0.02,
        noise=0.01,
        bound=1,
        gains=1.2,
        lags=0.9,
        delays=1.5,
    ),
    "van de Vusse reactor": Linear(
        [[{"gain": 0.5848, "lag": 0.488, "lag2": 0.375, "lead": -0.3549}]],
        period=0.05,
        samples=400,
        setpoints=[(0.5, 0.1)],
        loads=[{"gain": 0.1, "lag": 0.45, "delay": 10}],
        tolerance=0.004,
        noise=0.002,
        bound=0.5,
        gains=1.25,
        lags=0.9,
    ),
    "high-purity column": Linear(
        first_order([[87.8, -86.4], [108.2, -109.6]], [[75, 75], [75, 75]], [[1, 1], [1, 1]]),
        period=1,
        samples=1200,
        setpoints=[(10, 0.5), (0, 0)],
        loads=[{"gain": 1.2, "lag": 75, "delay": 600}, {"gain": 1.7, "lag": 75, "delay": 600}],
        tolerance=0.05,
        noise=0.02,
        bound=1,
        gains=[[1.2, 0.8], [1.2, 0.8]],
        delays=2,
    ),
}

FOUR_TANKS = """
scans: {main: {poll: 5 s}}
tags: {level_1: {}, level_2: {}, v1: {}, v2: {}, wanted: {}}
blocks:
  tanks:
    type: ekf
    let: {k: 44.294}
    states:
      h1: {initial: level_1, sigma: 1, drift: 0.01, rate: (0.071*k*(sqrt(h3) - sqrt(h1)) + 0.7*3.33*v1)/28}
      h2:
        initial: level_2
        sigma: 1
        drift: 0.01
        bounds: [0, 14.5]
        rate: (0.057*k*(sqrt(h4) - sqrt(h2)) + 0.6*3.35*v2)/32
      h3:
        {initial: 1.6, sigma: 0.3, drift: 0.003, bounds: [0, null],
         rate: (0.4*3.35*v2 - 0.071*k*sqrt(h3))/28}
      h4:
        {initial: 1.4, sigma: 0.3, drift: 0.003, bounds: [0, null],
         rate: (0.3*3.33*v1 - 0.057*k*sqrt(h4))/32}
    measurements:
      level_1: {equals: h1, sigma: 0.05}
      level_2: {equals: h2, sigma: 0.05}
    trailing: [v1, v2]
    nominal: {level_1: 12.3, level_2: 12.8}
  advice:
    type: advisor
    model: tanks
    nominal: {wanted: 12.3}
    law: LAW
    targets: {h1: {value: wanted, tolerance: 0.1}}
    moves: {v1: {bounds: [0, 6]}, v2: {bounds: [0, 6]}}
"""


def four_tanks(controller, samples=480, raised=3.0, load=0.4, seed=0):
    """Johansson (2000), minimum phase, with pumps 5 % off. Halfway, an unmeasured flow enters tank 2."""
    rng, h, v = np.random.default_rng(seed), np.array([12.3, 12.8, 1.63, 1.41]), np.array([2.9, 3.1])
    areas, outlets, levels = np.array([28, 32, 28, 32]), np.array([0.071, 0.057, 0.071, 0.057]), []
    for k in range(samples):
        levels.append(h[:2].copy())
        hint = controller(h[:2] + rng.normal(0, 0.05, 2), v, [12.3 + raised * (k >= 20)])
        v = hint if np.isfinite(hint).all() else v
        first, second = v * [3.33 * 1.05, 3.35 * 0.95]
        for _ in range(10):
            out = outlets * np.sqrt(2 * 981 * h)
            into = [
                0.7 * first + out[2],
                0.6 * second + out[3] + load * (k >= samples // 2),
                0.4 * second,
                0.3 * first,
            ]
            h = np.maximum(h + 0.5 * (into - out) / areas, 0)
    return np.array(levels)
