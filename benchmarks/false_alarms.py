"""Calibrated limits on simulated noise: false alarms as a multiple of those asked for, and a 2σ shift.

The baseline is the textbook CUSUM, whose limit for the same rate assumes independent Gaussian samples.
"""

import sys

import numpy as np
from scipy.optimize import brentq
from scipy.signal import lfilter

from offnominal.blocks import settings_of
from offnominal.blocks.base import Context
from offnominal.blocks.training import Run, Training

NOISES = {
    "white, Gaussian": (0.0, None),
    "white, t(3)": (0.0, 3),
    "AR 0.9, Gaussian": (0.9, None),
    "AR 0.9, t(3)": (0.9, 3),
    "AR 0.98, t(4)": (0.98, 4),
    "white on AR 0.997": (0.997, None, 0.6),
}
BETWEEN = 21_600
"""Samples between false alarms: four a day at 1 Hz."""
FITS, TESTED, SHIFTS, PATIENCE = 8, 60 * BETWEEN, 20, 1800
MIXING = np.array([[1, 0.6, 0.3], [0, 0.8, 0.3], [0, 0, 0.82**0.5]])


def noise(rng, rows, pole, freedom, white=0.0):
    """Three correlated signals of unit variance, of which `white` squared is white noise."""
    size = rows, 3
    shocks = rng.standard_t(freedom, size) * (1 - 2 / freedom) ** 0.5 if freedom else rng.normal(size=size)
    lagged = lfilter([(1 - pole**2) ** 0.5], [1, -pole], shocks, axis=0)
    return ((1 - white**2) ** 0.5 * lagged + white * rng.normal(size=size)) @ MIXING


def textbook_limit():
    """Siegmund's approximation for a slack of 1 sigma, on two sides."""
    return brentq(lambda b: (np.exp(2 * b) - 2 * b - 1) / 4 - BETWEEN, 1, 20) - 1.166


ASKED = {"false_alarms": f"1 / {BETWEEN} s"}
BLOCKS = {
    "textbook": {"type": "chart", "signal": "a", "limit": textbook_limit()},
    "cusum": {"type": "chart", "signal": "a", **ASKED},
    "ewma": {"type": "chart", "signal": "a", "method": "ewma", "weight": 0.02, **ASKED},
    "learned": {"type": "learned", "signals": ["a", "b", "c"], **ASKED},
}


def monitor(keys, healthy):
    """Fit, and return the function from rows to `fault`."""
    settings = settings_of(keys["type"]).model_validate(keys)
    width = len(settings.reads())
    training = Training([Run(np.arange(len(healthy)), healthy[:, :width])], list("abc")[:width], 1.0)
    context = Context("it", 1.0, {"it": settings.fit(Context("it", 1.0), training).model})

    def faults(x):
        y = np.empty((len(x), len(settings.outputs())))
        settings.build(context).step(np.arange(len(x)), np.ascontiguousarray(x[:, :width]), y)
        return y[:, 1] == 1

    return faults


def measure(keys, rows, kind, healthy):
    ratios, delays = [], []
    for seed in range(FITS):
        faults = monitor(keys, noise(np.random.default_rng(seed), rows, *kind))
        ratios.append((np.diff(faults(healthy).astype(int)) == 1).sum() * BETWEEN / len(healthy))
        for stretch in healthy[: SHIFTS * 2 * PATIENCE].reshape(SHIFTS, -1, 3):
            shifted = stretch + np.outer(np.arange(len(stretch)) >= PATIENCE, [2, 0, 0])
            found = faults(shifted)[PATIENCE:]
            delays.append(found.argmax() + 1 if found.any() else np.inf)
    return np.mean(ratios), max(ratios), np.median(delays), np.mean(np.isfinite(delays))


if __name__ == "__main__":
    print(f"Asked for one false alarm in {BETWEEN:,} samples; {FITS} fits, each run on {TESTED:,} new ones.")
    print(f"{'':18}{'':10}{'fitted on':>10}{'mean':>8}{'worst':>8}{'2σ delay':>10}  found in {PATIENCE}")
    for title, kind in NOISES.items():
        healthy = noise(np.random.default_rng(100), TESTED, *kind)
        for name in sys.argv[1:] or BLOCKS:
            for rows in [100_000] if name == "textbook" else [5_000, 100_000]:
                mean, worst, delay, found = measure(BLOCKS[name], rows, kind, healthy)
                print(f"{title:18}{name:10}{rows:10,}{mean:8.2f}{worst:8.2f}{delay:10.0f}{found:8.0%}")
