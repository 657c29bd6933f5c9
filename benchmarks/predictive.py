"""The law `predictive`, untuned, on published plants beside dynamic matrix control; and its speed."""

import json
import tempfile
import time
from dataclasses import replace

import daqp
import numpy as np

from benchmarks._loops import (
    FOUR_TANKS,
    OTHERS,
    Advised,
    DynamicMatrix,
    Linear,
    column,
    first_order,
    four_tanks,
)
from offnominal.formula.program import Program
from offnominal_kernels import planning, quadratic

SEEDS = 5


def kalman_column(law):
    """The column as 16 states: four lags, a chain of past values for each move, and two biases."""
    plant, chains = column(), {0: range(4, 11), 1: range(11, 14)}
    A, B, C = np.zeros((16, 16)), np.zeros((16, 2)), np.zeros((2, 16))
    for move, chain in chains.items():
        B[chain[0], move] = 1
        A[chain[1:], chain[:-1]] = 1
    for lag, (output, move) in enumerate(np.ndindex(2, 2)):
        response = plant.model[output][move]
        A[lag, lag] = np.exp(-1 / response["lag"])
        A[lag, chains[move][response["delay"] - 1]] = response["gain"] * (1 - A[lag, lag])
        C[output, lag] = C[output, 14 + output] = A[14 + output, 14 + output] = 1
    text = json.loads(plant.text(law=law, nominal={"r0": 0, "r1": 0}))
    text["blocks"]["plant"] = {
        "type": "kalman",
        "inputs": ["u0", "u1"],
        "measurements": ["y0", "y1"],
        "states": [f"x{i}" for i in range(16)],
        "A": A.tolist(),
        "B": B.tolist(),
        "C": C.tolist(),
        "Q": [0] * 14 + [0.0005] * 2,
        "R": [0.0025] * 2,
        "x0": [0] * 16,
        "P0": [1e-6] * 14 + [1] * 2,
    }
    return json.dumps(text)


def scores(plant, controller, acts_every=1, seeds=SEEDS):
    """The mean summed error and travel. `controller` makes a fresh one."""
    return np.mean([plant.score(*plant.run(controller(), acts_every, seed)) for seed in range(seeds)], axis=0)


def _row(folder, label, plant, acts_every=1, every=None, text=None):
    ours = scores(plant, lambda: Advised(folder, text or plant.text(every)), acts_every)
    theirs = scores(plant, lambda: DynamicMatrix(plant), acts_every)
    print(f"{label:44}{ours[0]:9.3g} ({ours[1]:4.1f}){theirs[0]:9.3g} ({theirs[1]:4.1f})", flush=True)


def square(size, limits=0):
    """A random plant of first-order responses, with the moves' bounds and rates often in the way."""
    rng = np.random.default_rng(size)
    gains = rng.uniform(-1, 1, (size, size)) + 2 * np.eye(size)
    lags, delays = rng.uniform(5, 30, (size, size)), rng.uniform(0, 8, (size, size))
    return Linear(
        first_order(gains.tolist(), lags.tolist(), delays.tolist()),
        period=1,
        samples=200,
        setpoints=[(at, rng.uniform(-1.5, 1.5)) for at in rng.integers(0, 150, size)],
        loads=[{"gain": rng.uniform(-0.5, 0.5), "lag": 10, "delay": 100} for _ in range(size)],
        tolerance=0.05,
        noise=0.02,
        bound=0.5,
        targets={i: {"low": -0.1, "high": 0.1} for i in range(limits)},
    )


def by_daqp(plan):
    """The solution of the plan's last program, with a slack for each soft limit, and its CPU time."""
    changes = len(plan.effects)
    rows, limits = plan.stack[changes:], plan.limits
    soft = np.arange(2 * changes, len(rows))
    slacks = np.zeros((len(rows), len(soft)))
    slacks[soft, np.arange(len(soft))] = np.sqrt(limits[quadratic.SOFTNESS, soft])
    A, H = np.hstack([rows, slacks]), np.eye(changes + len(soft))
    f = np.concatenate([-plan.vectors[planning.START], np.zeros(len(soft))])
    high, low = (np.clip(limits[side], -1e30, 1e30) for side in (quadratic.HIGH, quadratic.LOW))
    start = time.process_time()
    solution = daqp.solve(H, f, A, high, low, np.zeros(len(rows), dtype=np.intc))[0]
    return solution[:changes], time.process_time() - start


def beside_daqp(folder, plant):
    """For each sample of a loop: our whole step's CPU time, DAQP's, and how far the first moves differ."""
    advised = Advised(folder, plant.text(move={"max_rate": "0.1 / min"}))
    plant.run(advised)
    settings = advised.config.blocks["advice"]
    x = Program(settings.reads(), advised.engine.columns)(np.array(advised.rows))
    block, y = settings.build(advised.config.context("advice", {})), np.empty((1, len(settings.outputs())))
    found, changes = [], len(block.plan.effects)
    first_moves = block.plan.stack[changes : 2 * changes : len(block.plan.knots) - 1]
    for row in x[:, None]:
        start = time.process_time()
        block.step(y[0, :1], row, y)
        ours = time.process_time() - start
        solution, theirs = by_daqp(block.plan)
        found.append(
            [ours, theirs, np.abs(first_moves @ (solution - block.plan.vectors[planning.SOLUTION])).max()]
        )
    return np.array(found)


def main():
    with tempfile.TemporaryDirectory() as folder:
        print(f"{f'Summed absolute error (travel), {SEEDS} seeds':44}{'predictive':>16}{'DMC':>16}")
        _row(folder, "column", column())
        _row(folder, "  dead times four times as long", column(4))
        _row(folder, "  an operator every 15 min", column(), 15, 15)
        _row(folder, "  the same, without `every`", column(), 15)
        _row(folder, "  long dead times, and 25 % off", replace(column(4), delays=1.25))
        for law in ("predictive", "lqg", "steady_state"):
            _row(folder, f"  as a kalman model, {law}", column(), text=kalman_column(law))
        for name, plant in OTHERS.items():
            _row(folder, name, plant)

        print("\nFour tanks: level 1 raised by 3 cm, level 2 bounded at 14.5 cm, and a load into tank 2")
        for law in ("predictive", "steady_state"):
            levels = four_tanks(Advised(folder, FOUR_TANKS.replace("LAW", law)), load=1.0)
            settled, over = levels[-60:].mean(axis=0), 5 * (levels[:, 1] > 14.5).sum()
            print(f"{law:14}end at {settled.round(2)}; peak {levels[:, 1].max():.2f}, over for {over} s")

        print(f"\n{'CPU µs: median, worst':32}{'our whole step':>20}{'DAQP, one QP':>22}  moves differ")
        for size, limits in ((2, 0), (2, 1), (10, 0), (10, 5)):
            found = beside_daqp(folder, square(size, limits))
            ours, theirs = (f"{1e6 * np.median(t):.0f}, {1e6 * t.max():.0f}" for t in found.T[:2])
            print(f"{f'{size} × {size}, {limits} limited':32}{ours:>20}{theirs:>22}{found[:, 2].max():14.1e}")


if __name__ == "__main__":
    main()
