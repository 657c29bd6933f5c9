"""A compressor with what the block's model lacks: two lags in series, a product of conditions, a warm-up
that depends on the stop, wandering noise, rounding, spikes and dropouts."""

import numpy as np
from scipy.signal import lfilter

MINUTE, HOUR, DAY = 60.0, 3600.0, 86400.0
BLOCK = {
    "type": "expected",
    "given": ["load", "ambient"],
    "watch": {"bearing": {"matters": 5}, "discharge": {"matters": 0.25, "direction": "down"}},
}


def lagged(values, seconds, period):
    keep = np.exp(-period / seconds)
    return lfilter([1 - keep], [1, -keep], values - values[0]) + values[0]


def wander(rng, rows, seconds, period):
    """With a σ of 1."""
    keep = np.exp(-period / seconds)
    return lfilter([np.sqrt(1 - keep**2)], [1, -keep], rng.normal(size=rows))


def compressor(days, period, seed=0, stops=True, faulty_readings=True, dwell=3 * HOUR):
    """Columns, from midwinter on. It runs while its load is above 10."""
    rng, rows = np.random.default_rng(seed), round(days * DAY / period)
    time = np.arange(rows) * period
    changes = np.cumsum(rng.random(rows) < period / dwell)
    load = rng.uniform(40, 100, changes[-1] + 1)[changes] + wander(rng, rows, 10 * MINUTE, period)
    if stops:
        for start in np.arange(0.6, days, 5) * DAY:
            load[(time >= start) & (time < start + rng.uniform(0.5, 10) * HOUR)] = 0.0
    ambient = 14 - 11 * np.cos(2 * np.pi * time / (365 * DAY)) - 4 * np.cos(2 * np.pi * time / DAY)
    ambient += 2 * wander(rng, rows, 2 * DAY, period)
    heat = np.where(load > 10, 18 + 0.003 * load**2 * (1 + 0.01 * ambient), 0.0)
    bearing = lagged(ambient, 2 * HOUR, period) + lagged(
        lagged(heat, 25 * MINUTE, period), 4 * MINUTE, period
    )
    bearing += 0.4 * wander(rng, rows, 6 * HOUR, period) + rng.normal(0, 0.2, rows)
    discharge = lagged(1 + 0.7 * np.sqrt(load) * (1 - 0.003 * ambient), 8.0, period)
    discharge += rng.normal(0, 0.03, rows)
    columns = {"load": load, "ambient": ambient, "bearing": bearing.round(1), "discharge": discharge.round(2)}
    if faulty_readings:
        for column in columns.values():
            column[rng.integers(0, rows, max(1, rows // 5000))] = rng.choice([-999.0, 850.0])
            for start in rng.integers(0, rows, max(1, rows // 5000)):
                column[start : start + rng.integers(1, 8)] = np.nan
    return columns
