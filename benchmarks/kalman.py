"""The Kalman kernel beside filterpy, statsmodels and OpenCV, and its covariance after 10⁸ steps."""

import cv2
import numpy as np
from filterpy.kalman import KalmanFilter
from scipy.linalg import solve_discrete_are
from statsmodels.tsa.statespace import kalman_filter

from benchmarks import best_time
from offnominal.blocks.kalman.block import Filter, KalmanBlock
from offnominal.blocks.linear import System

ROWS = 5000
SIZES = [(2, 1), (6, 3), (12, 4), (30, 10), (60, 15), (100, 20), (200, 1), (200, 40), (200, 200), (10, 100)]
rng = np.random.default_rng(0)


def model(n, m):
    A, roots = rng.normal(size=(n, n)), [rng.normal(size=(size, size)) for size in (n, m)]
    A *= 0.98 / np.abs(np.linalg.eigvals(A)).max()
    Q, R = (root @ root.T + 0.1 * np.eye(len(root)) for root in roots)
    return Filter(
        System(A, np.zeros((n, 0)), rng.normal(size=(m, n)), np.zeros((m, 0))),
        Q,
        R,
        np.zeros(n),
        np.eye(n),
        10,
    )


def speed(n, m):
    design = model(n, m)
    times, x, y = np.zeros(ROWS), rng.normal(size=(ROWS, m)), np.empty((ROWS, 2 * n + m + 1))
    rows = [(times[i : i + 1], x[i : i + 1], y[i : i + 1]) for i in range(ROWS)]
    block, other = KalmanBlock(design), KalmanFilter(n, m)
    other.F, other.H, other.Q, other.R, other.x = (
        design.system.A,
        design.system.C,
        design.Q,
        design.R,
        np.zeros(n),
    )

    def filterpy():
        for z in x:
            other.update(z)
            other.predict()

    def singly():
        for row in rows:
            block.step(*row)

    baseline, single, chunked = (
        best_time(work, 7) for work in (filterpy, singly, lambda: block.step(times, x, y))
    )
    print(f"{n} states, {m} measurements: filterpy {baseline / ROWS * 1e6:.1f} µs a sample")
    for label, seconds, target in (("once per sample", single, 15), ("in chunks", chunked, 50)):
        print(f"  {label}: {seconds / ROWS * 1e6:.2f} µs, {baseline / seconds:.0f} times (target {target})")
    print(f"  largest difference in the state: {np.abs(block.state['belief'][n] - other.x).max():.1e}")


def with_ours(design, x):
    """Each `with_…` gives what filters `x` from the start, and returns the prediction after its last row."""
    block, n = KalmanBlock(design), len(design.Q)
    start = {key: array.copy() for key, array in block.state.items()}
    times, y = np.zeros(len(x)), np.empty((len(x), 2 * n + x.shape[1] + 1))

    def run():
        for key, array in block.state.items():
            array[...] = start[key]
        block.step(times, x, y)
        return block.state["belief"][n]

    return run


def with_statsmodels(design, x):
    """Its compiled loop alone, storing as little as it can."""
    n = len(design.Q)
    other = kalman_filter.KalmanFilter(x.shape[1], n, conserve_memory=kalman_filter.MEMORY_CONSERVE)
    other["transition"], other["design"], other["selection"] = design.system.A, design.system.C, np.eye(n)
    other["state_cov"], other["obs_cov"] = design.Q, design.R
    # Where a sample with nothing measured leaves P almost as it was, it would stop updating P.
    other.tolerance = 0
    other.bind(x)
    other.initialize_known(design.x0, design.P0)
    return lambda: np.array(other._filter().predicted_state)[:, -1]


def with_filterpy(design, x):
    other = KalmanFilter(len(design.Q), x.shape[1])
    other.F, other.H, other.Q, other.R = design.system.A, design.system.C, design.Q, design.R

    def run():
        other.x, other.P = design.x0.copy(), design.P0.copy()
        for z in x:
            other.update(z)
            other.predict()
        return other.x

    return run


def with_opencv(design, x):
    other = cv2.KalmanFilter(len(design.Q), x.shape[1], 0, cv2.CV_64F)
    other.transitionMatrix, other.measurementMatrix = design.system.A, design.system.C
    other.processNoiseCov, other.measurementNoiseCov = design.Q, design.R

    def run():
        other.statePre, other.errorCovPre = design.x0[:, None].copy(), design.P0.copy()
        for z in x[:, :, None]:
            other.correct(z)
            other.predict()
        return other.statePre[:, 0]

    return run


def sizes():
    print("\nCPU µs a step. Ours and statsmodels miss a tenth of the values, so no gain is used twice.")
    print("filterpy and OpenCV cannot skip a value, and get them all.")
    print("states  measurements      ours  statsmodels  filterpy    OpenCV  statsmodels/ours  states apart")
    for n, m in SIZES:
        design, rows = model(n, m), int(np.clip(3e7 / (n + m) ** 3, 10, 1000))
        whole = rng.normal(size=(rows, m))
        holed = np.where(rng.random(whole.shape) < 0.1, np.nan, whole)
        runs = [with_ours(design, holed), with_statsmodels(design, holed)]
        runs += [with_filterpy(design, whole), with_opencv(design, whole)]
        expected = [runs[0]()] * 2 + [with_ours(design, whole)()] * 2
        apart = max(np.abs(run() - state).max() for run, state in zip(runs, expected, strict=True))
        # By turns, so that all meet the same disturbances.
        rounds = [[best_time(run, 1) for run in runs] for _ in range(9)]
        ours, statsmodels, filterpy, opencv = np.min(rounds, axis=0) / rows * 1e6
        times = f"{ours:10.2f}{statsmodels:13.2f}{filterpy:10.1f}{opencv:10.1f}"
        print(f"{n:6}{m:14}{times}{statsmodels / ours:18.1f}{apart:14.0e}")
    print("Target: 1.5 times as fast as statsmodels.\n")


def endurance():
    A, C = np.array([[1, 1.0], [0, 1]]), np.array([[1.0, 0]])
    Q, R = np.diag([0, 1e-14]), np.array([[1e-4]])
    block = KalmanBlock(
        Filter(System(A, np.zeros((2, 0)), C, np.zeros((1, 0))), Q, R, np.zeros(2), 1e8 * np.eye(2), 10)
    )
    x, y = rng.normal(0, 0.01, (10**6, 1)), np.empty((10**6, 6))
    holed = np.where(np.arange(len(x))[:, None] % 100 == 99, np.nan, x)  # These keep P from settling.
    for data in [*[holed] * 100, x]:
        block.step(x[:, 0], data, y)
        assert np.isfinite(y[:, :4]).all()
    P = block.state["belief"][:2]
    error = np.abs(P / solve_discrete_are(A.T, C.T, Q, R) - 1).max()
    print(f"After 10⁸ steps: symmetric {(P == P.T).all()}, least eigenvalue {np.linalg.eigvalsh(P)[0]:.1e},")
    print(f"  relative distance from Riccati's solution {error:.1e}")


cv2.setNumThreads(1)
speed(6, 3)
sizes()
endurance()
