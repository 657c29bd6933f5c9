"""The Kalman kernel beside filterpy, and its covariance after 10⁸ steps."""

import numpy as np
from filterpy.kalman import KalmanFilter
from scipy.linalg import solve_discrete_are

from benchmarks import best_time
from offnominal.blocks.kalman.block import Filter, KalmanBlock
from offnominal.blocks.linear import System

ROWS = 5000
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
    x[rng.random(x.shape) < 0.1] = np.nan
    for label, work in (("once per sample", singly), ("in chunks", lambda: block.step(times, x, y))):
        print(f"  {label}, a tenth missing (P never settles): {baseline / best_time(work, 7):.0f} times")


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


speed(6, 3)
endurance()
