"""The `ekf` block beside filterpy's EKF on the mixing tank, and the cost of an advisor's laws."""

import tempfile
from pathlib import Path

import numpy as np
from filterpy.kalman import ExtendedKalmanFilter

from benchmarks import best_time
from benchmarks.mixer import LAWS, closed_loop, variant
from offnominal.config import load
from offnominal.formula.program import Program
from offnominal.simulation.plants.mixer import Mixer

TANK = """
scans: {main: {poll: 36 s}}
tags: {density: {}, weight: {}, solids: {}, slurry: {}, cake: {}, powder_feed: {}, water_feed: {},
       outflow: {}}
blocks:
  tank:
    type: ekf
    time_unit: h
    let: {mass: ore + powder + water}
    states:
      ore:    {initial: 13.4, sigma: 1, drift: 0.2, rate: solids*slurry + 0.825*cake - outflow*ore/mass}
      powder: {initial: 4.1, sigma: 1, drift: 0.003, rate: powder_feed - outflow*powder/mass}
      water:  {initial: 7.5, sigma: 1, drift: 0.07,
               rate: (1 - solids)*slurry + 0.175*cake + water_feed - outflow*water/mass}
    measurements:
      density: {equals: (ore + powder)/mass, sigma: 0.001}
      weight: {equals: mass, sigma: 0.02}
"""
DT, DRIFT = 0.01, np.array([0.2, 0.003, 0.07])


def tank_data(rows, seed=0):
    plant = Mixer(seed)
    data = dict(zip(plant.columns, plant.advance(rows, {}).T, strict=True))
    return data | {"outflow": data["true_outflow"]}


class TankFilter(ExtendedKalmanFilter):
    """The same model with typed Jacobians, at its cheapest: one Euler step."""

    def __init__(self):
        super().__init__(3, 2)
        self.x, self.Q = np.array([13.4, 4.1, 7.5]), np.diag(DRIFT**2 * DT)
        self.R = np.diag([0.001**2, 0.02**2])

    @staticmethod
    def rates(x, u):
        return u[:3] - u[3] * x / x.sum()

    @staticmethod
    def slopes(x, u):
        return u[3] / x.sum() * (x[:, None] / x.sum() - np.eye(3))

    def predict_x(self, u):
        self.F = self._I + DT * self.slopes(self.x, u)
        self.x = self.x + DT * self.rates(self.x, u)

    def run(self, data):
        """Rows of states and deviations."""

        def reading(x):
            return np.array([1 - x[2] / x.sum(), x.sum()])

        def gradient(x):
            square = x.sum() ** 2
            return np.array([[x[2] / square, x[2] / square, -(x[0] + x[1]) / square], [1, 1, 1]])

        ore = data["solids"] * data["slurry"] + 0.825 * data["cake"]
        water = data["slurry"] + data["cake"] + data["water_feed"] - ore
        inputs = np.column_stack([ore, data["powder_feed"], water, data["outflow"]])
        rows = np.empty((len(inputs), 6))
        for row, u, z in zip(rows, inputs, np.column_stack([data["density"], data["weight"]]), strict=True):
            self.update(z, gradient, reading)
            row[:3], row[3:] = self.x, self.P.diagonal()
            self.predict(u)
        return np.hstack([rows[:, :3], np.sqrt(rows[:, 3:])])


def seconds_per_sample(config, name, signals):
    """In one chunk, and the outputs."""
    settings = config.blocks[name]
    reads = Program(settings.reads(), {signal: i for i, signal in enumerate(signals)})
    x = reads(np.column_stack(list(signals.values())))
    y, times = np.empty((len(x), len(settings.outputs()))), np.zeros(len(x))
    blocks = [settings.build(config.context(name, {})) for _ in range(5)]
    return best_time(lambda: blocks.pop().step(times, x, y)) / len(x), y


def main():
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / "tank.yaml").write_text(TANK)
        data = tank_data(20_000)
        ours, y = seconds_per_sample(load(path), "tank", data)
        theirs = best_time(lambda: TankFilter().run(data), 3) / len(y)
        apart = np.abs(TankFilter().run(data)[:, :3] - y[:, :3]) / y[:, 4:7]
        print(f"ekf, 3 states, RK4 with error control  {ours * 1e6:7.2f} µs a sample")
        print(f"filterpy, typed Jacobians, Euler       {theirs * 1e6:7.2f} µs a sample")
        print(f"{theirs / ours:.0f} times as fast (wanted: 20); states at most {apart.max():.2f} σ apart")

        run, _ = closed_loop(variant(folder), Mixer(), 20)
        took, _ = seconds_per_sample(variant(folder), "tank", run)
        print(f"\nconfig/mixer.yaml: ekf of 6 states     {took * 1e6:7.2f} µs a sample")
        for law in LAWS:
            took, _ = seconds_per_sample(variant(folder, law=law), "advice", run)
            print(f"advisor of 5 moves, {law:19}{took * 1e6:7.2f} µs a sample")


if __name__ == "__main__":
    main()
