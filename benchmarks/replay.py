"""`replay` as a whole process, files and report included: its speed, and how it grows with the rows."""

import json
import os
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from filterpy.kalman import KalmanFilter

from offnominal.recordings.writer import TableWriter

ROWS = 2_000_000
MEASUREMENTS = ["y1", "y2", "y3"]
_RANDOM = np.random.default_rng(0)
MODEL = {
    "A": 0.95 * np.linalg.qr(_RANDOM.normal(size=(6, 6)))[0],
    "C": _RANDOM.normal(size=(3, 6)),
    "Q": 0.01 * np.eye(6),
    "R": np.eye(3),
    "x0": np.zeros(6),
    "P0": np.eye(6),
}


def write_config(path: Path) -> None:
    block = {"type": "kalman", "measurements": MEASUREMENTS, "states": [f"x{i}" for i in range(6)]}
    config = {
        "scans": {"main": {"poll": "1 s"}},
        "tags": {name: {} for name in MEASUREMENTS},
        "blocks": {"kf": block | {key: matrix.tolist() for key, matrix in MODEL.items()}},
        "alarms": {"odd": {"when": "kf.nis > 20"}},
    }
    path.write_text(json.dumps(config))


def measurements(rows: int):
    """In pieces, since a child's peak memory starts from that of its parent."""
    random = np.random.default_rng(1)
    for start in range(0, rows, 20_000):
        yield 1.7e9 + start + np.arange(20_000.0), random.normal(size=(20_000, 3)).round(5)


def replay(folder: Path, rows: int) -> tuple[float, float, float]:
    """CPU seconds of all threads, seconds by the clock, and the peak of resident memory in MB."""
    with TableWriter(folder / "data.csv", MEASUREMENTS) as writer:
        for times, values in measurements(rows):
            writer.write(times, values)
    command = ["replay", folder / "plant.yaml", folder / "data.csv", "--out", folder / "out"]
    quiet = [(os.POSIX_SPAWN_OPEN, 1, os.devnull, os.O_WRONLY, 0)]
    start = time.perf_counter()
    child = os.posix_spawn(
        sys.executable, [sys.executable, "-m", "offnominal", *command], os.environ, file_actions=quiet
    )
    _, status, usage = os.wait4(child, 0)
    elapsed = time.perf_counter() - start
    with (folder / "out" / "signals.csv").open("rb") as signals:
        if status or sum(1 for _ in signals) != rows + 1:
            raise SystemExit("replay failed")
    return usage.ru_utime + usage.ru_stime, elapsed, usage.ru_maxrss / 1024


def filterpy_loop(rows: int) -> tuple[float, float]:
    kf = KalmanFilter(6, 3)
    kf.F, kf.H, kf.Q, kf.R, kf.x, kf.P = (matrix.copy() for matrix in MODEL.values())
    cpu, clock = time.process_time(), time.perf_counter()
    for _, values in measurements(rows):
        for row in values:
            kf.update(row)
            kf.predict()
    return time.process_time() - cpu, time.perf_counter() - clock


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        write_config(Path(name, "plant.yaml"))
        replay(Path(name), 20_000)  # Fills numba's cache.
        few, many = (replay(Path(name), rows) for rows in (ROWS // 10, ROWS))
    for rows, (cpu, elapsed, memory) in ((ROWS // 10, few), (ROWS, many)):
        print(f"replay, {rows:>9,} rows: {cpu:4.1f} s of CPU, {elapsed:4.1f} s elapsed, {memory:.0f} MB")
    print(f"ten times the rows: {many[0] / few[0]:.1f} × the CPU, {many[2] / few[2]:.2f} × the memory")
    cpu, elapsed = filterpy_loop(ROWS)
    print(f"filterpy's bare loop:   {cpu:4.1f} s of CPU, {elapsed:4.1f} s elapsed")
    print(f"replay is {cpu / many[0]:.1f} × as fast in CPU time, and {elapsed / many[1]:.1f} × by the clock")


if __name__ == "__main__":
    main()
