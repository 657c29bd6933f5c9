"""`fit` for an `ekf` model: real cascaded tanks, and how often its deviations cover the truth."""

import tempfile
from pathlib import Path

import numpy as np
from scipy.signal import lfilter

from benchmarks import public_data
from offnominal.blocks.training import Run, Training
from offnominal.config import load
from offnominal.offline.fit import fit_blocks
from offnominal.offline.samples import Selection

CASCADE = """
scans: {main: {poll: 4 s}}
tags: {pump: {}, level: {}}
blocks:
  tanks:
    type: ekf
    let:
      k1: {fit: 0.1, bounds: [0, null]}
      k2: {fit: 0.1, bounds: [0, null]}
      k3: {fit: 0.1, bounds: [0, null]}
      k4: {fit: 0.1, bounds: [0, null]}
    states:
      upper: {initial: 5, sigma: 3, drift: 0.02, bounds: [0, 10], rate: k4*pump - k1*sqrt(upper)}
      lower: {initial: level, sigma: 0.1, drift: 0.02, bounds: [0, 10], rate: k2*sqrt(upper) - k3*sqrt(lower)}
    measurements:
      level: {equals: lower, sigma: 0.03}
"""
TANKS = """
scans: {main: {poll: 4 s}}
tags: {pump: {}, level: {}, upper_level: {}}
blocks:
  tanks:
    type: ekf
    let: {inlet: {fit: 0.1}, between: {fit: 0.03, bounds: [0, null]}, outlet: {fit: 0.1, bounds: [0, null]}}
    states:
      upper: {initial: 5, sigma: 3, drift: 0.02, bounds: [0, null], rate: inlet*pump - between*sqrt(upper)}
      lower:
        {initial: 5, sigma: 3, drift: 0.02, bounds: [0, null], rate: between*sqrt(upper) - outlet*sqrt(lower)}
    measurements:
      level: {equals: lower, sigma: 0.05}
      upper_level: {equals: upper, sigma: 0.05}
"""
TRUTH = {"inlet": 0.04, "between": 0.06, "outlet": 0.05}
CASES = {
    "white noise": {},
    "noise with a lag of 20 samples": {"colour": 0.95},
    "an unmeasured inflow that wanders": {"load": 0.004},
    "that inflow, and a level every 20 samples": {"load": 0.004, "every": 20},
}
SEEDS = 50


def tanks(seed, rows=600, colour=0.0, load=0.0, every=1):
    """Two tanks in series, from levels that the model isn't told, with steps of the pump."""
    rng = np.random.default_rng(seed)

    def noise(pole):
        return lfilter([np.sqrt(1 - pole**2)], [1, -pole], rng.normal(size=rows + 200))[200:]

    pump, inflow = np.repeat(rng.uniform(2, 4, rows // 40 + 1), 40)[:rows], load * noise(0.97)
    (upper, lower), levels = rng.uniform(2, 8, 2).tolist(), []
    for fed in (TRUTH["inlet"] * pump + inflow).tolist():
        levels.append((upper, lower))
        for _ in range(4):
            half_upper = upper + (fed - TRUTH["between"] * upper**0.5) / 2
            half_lower = lower + (TRUTH["between"] * upper**0.5 - TRUTH["outlet"] * lower**0.5) / 2
            upper += fed - TRUTH["between"] * half_upper**0.5
            lower += TRUTH["between"] * half_upper**0.5 - TRUTH["outlet"] * half_lower**0.5
    upper, lower = np.array(levels).T + 0.05 * np.array([noise(colour), noise(colour)])
    return {"pump": pump, "level": np.where(np.arange(rows) % every, np.nan, lower), "upper_level": upper}


def fit_on(config, name, *recordings):
    """Straight from columns, with no file in between."""
    block, context = config.blocks[name], config.context(name, {})
    names = [str(formula) for formula in block.reads()]
    tables = [np.column_stack([data[column] for column in names]) for data in recordings]
    runs = [Run(np.arange(len(x)) * context.period, x) for x in tables]
    return block.fit(context, Training(runs, names, context.period))


def misses(config, seeds, **case):
    """Seeds × constants: the errors, in the deviations that were claimed."""
    models = [fit_on(config, "tanks", tanks(seed, **case)).model for seed in seeds]
    return np.array([[(m["values"][k] - true) / m["sigmas"][k] for k, true in TRUTH.items()] for m in models])


def cascade_rmse(k, path):
    """By Euler's rule in short steps, from the first level and the upper level that would hold it."""
    _, pump, level = np.loadtxt(path, delimiter=",", skiprows=1).T
    upper, lower, simulated = level[0] * (k["k3"] / k["k2"]) ** 2, level[0], []
    for u in pump:
        simulated.append(lower)
        for _ in range(40):
            lower = min(max(lower + 0.1 * (k["k2"] * upper**0.5 - k["k3"] * lower**0.5), 0), 10)
            upper = min(max(upper + 0.1 * (k["k4"] * u - k["k1"] * upper**0.5), 0), 10)
    return np.sqrt(np.mean((simulated - level) ** 2))


def main():
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "tanks.yaml"
        if recording := public_data("sysid/cascaded-tanks-fit.csv"):
            path.write_text(CASCADE)
            model = fit_blocks(load(path), [recording], Selection()).models["tanks"]
            print(*(f"{k} {value:.4f} ± {model['sigmas'][k]:.4f}" for k, value in model["values"].items()))
            rmse = cascade_rmse(model["values"], recording.with_name("cascaded-tanks-test.csv"))
            print(f"Real cascaded tanks (Schoukens and Noël), test RMSE {rmse:.3f} (wanted: under 0.70)\n")
        path.write_text(TANKS)
        print(f"Simulated tanks, {SEEDS} seeds. The truth is within    1 σ (68 %)  2 σ (95 %)")
        for label, case in CASES.items():
            found = np.abs(misses(load(path), range(SEEDS), **case))
            print(f"  {label:48}{np.mean(found < 1):8.0%}{np.mean(found < 2):12.0%}", flush=True)


if __name__ == "__main__":
    main()
