"""`balance` on a splitter, a tank and a join, at two sample periods, beside classical reconciliation."""

import tempfile
from pathlib import Path

import numpy as np
from scipy.stats import chi2

from offnominal.blocks.calibration import count_alarms
from tests.blocks.balance.tank_network import CAPACITY, NOISE, document, minutes, sampled
from tests.rig import configure, fitted, replayed

DAY, MONTH = 1440, 30 * 1440
FITS, RUNS, MONTHS = 4, 10, 3
WINDOW = 120
"""Minutes that the reconciliation averages over."""
FLOWS = ["feed", "to_tank", "bypass", "from_tank", "product"]
INCIDENCE = np.array([[1, -1, -1, 0, 0], [0, 1, 0, -1, 0], [0, 0, 1, 1, -1]])


def reconciled(signals):
    """The global χ² test on successive windows, given the true noise and tank size, at one alarm a month."""
    means = sampled(signals, WINDOW)
    imbalance = np.column_stack([means[name] for name in FLOWS]) @ INCIDENCE.T
    per_level = CAPACITY * 60 / WINDOW
    imbalance[:, 1] -= per_level * np.diff(means["level"], prepend=signals["level"][0])
    covariance = INCIDENCE * [NOISE[name] ** 2 / WINDOW for name in FLOWS] @ INCIDENCE.T
    covariance[1, 1] += 2 * per_level**2 * (NOISE["level"] ** 2 + 0.1**2 / 12)
    statistic = np.sum(imbalance * np.linalg.solve(covariance, imbalance.T).T, axis=1)
    return np.repeat(statistic > chi2.isf(WINDOW / MONTH, 3), WINDOW), WINDOW


def balanced(folder, every, seed):
    config = configure(folder, str(document(every)))
    models = fitted(config, sampled(minutes(seed, 14 * DAY), every)).models

    def faults(signals):
        fault = replayed(config, sampled(signals, every), models)[0]["net.fault"] == 1
        return np.repeat(fault, every), every

    return faults


def drifting(seed):
    signals = minutes(seed, 2 * DAY)
    signals["to_tank"] += 3 * np.maximum(np.arange(2 * DAY) / DAY - 1, 0)
    return signals


def leaking(seed):
    return minutes(seed, 2 * DAY, leak=1.0 * (np.arange(2 * DAY) >= DAY))


def delay(monitor, signals):
    fault, every = monitor(signals)
    return fault[DAY:].argmax() + every if fault[DAY:].any() else np.inf


def measure(title, monitors):
    results = []
    for faulty in (drifting, leaking):
        delays = [
            delay(m, faulty(100 + RUNS * i + run)) for i, m in enumerate(monitors) for run in range(RUNS)
        ]
        results.append(
            "{:.0f} ({:.0f} to {:.0f})".format(*np.quantile(delays, [0.5, 0.1, 0.9], method="nearest"))
        )
    alarms = [count_alarms(1.0 * m(minutes(500 + i, MONTHS * MONTH))[0]) for i, m in enumerate(monitors)]
    print(f"{title:28}{results[0]:>20}{results[1]:>20}{np.mean(alarms) / MONTHS:12.2f}", flush=True)


def main():
    print("Minutes to the alarm: median (10th to 90th percentile), and false alarms a month at 1 / month")
    print(f"{'':28}{'drift, 3 t/h a day':>20}{'leak, 1 t/h':>20}{'false':>12}")
    for every in (1, 15):
        with tempfile.TemporaryDirectory() as folder:
            measure(
                f"balance, {every} min samples", [balanced(Path(folder), every, seed) for seed in range(FITS)]
            )
    measure(f"reconciliation, {WINDOW} min", [reconciled] * FITS)


if __name__ == "__main__":
    main()
