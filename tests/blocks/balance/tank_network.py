"""A splitter, a tank on one branch, and a join. Flows are in t/h, and the level in per cent."""

import numpy as np
from scipy.signal import lfilter

CAPACITY = 0.8
"""Tonnes for each per cent of level."""
NOISE = {"feed": 1.2, "to_tank": 0.8, "bypass": 0.6, "from_tank": 0.8, "product": 1.2, "level": 0.05}
EQUATIONS = {
    "splitter": "feed = to_tank + bypass",
    "tank": "to_tank = from_tank + capacity * rate(level, 1 h)",
    "join": "from_tank + bypass = product",
}
BLOCK = {
    "type": "balance",
    "equations": EQUATIONS,
    "coefficients": ["capacity"],
    "inflows": "left",
    "false_alarms": "1 / month",
}


def _wander(rng, rows, sigma, minutes):
    keep = np.exp(-1 / minutes)
    return lfilter([sigma * (1 - keep**2) ** 0.5], [1, -keep], rng.normal(size=rows))


def minutes(seed, rows, leak=0.0, swing=1.0):
    """Measured signals, a row a minute. An averaging level controller sets the flow from the tank."""
    rng = np.random.default_rng(seed)
    feed = 100 + swing * _wander(rng, rows, 10, 240)
    to_tank = feed * (0.6 + swing * _wander(rng, rows, 0.04, 600))
    # The controller lets out 1 t/h more for each per cent of level.
    gain = 1 / 60 / CAPACITY
    above = lfilter([gain], [1, gain - 1], to_tank - leak - 60)
    from_tank = 60 + np.concatenate([[0], above[:-1]])
    true = {
        "feed": feed,
        "to_tank": to_tank,
        "bypass": feed - to_tank,
        "from_tank": from_tank,
        "product": from_tank + feed - to_tank,
        "level": 50 + above,
    }
    return {name: np.round(true[name] + rng.normal(0, NOISE[name], rows), 1) for name in NOISE}


def sampled(signals, every):
    """As a historian keeps them: each flow's mean over so many minutes, and the level at their end."""
    kept = {name: values.reshape(-1, every).mean(axis=1) for name, values in signals.items()}
    return kept | {"level": signals["level"][every - 1 :: every]}


def document(every, block=BLOCK):
    return {
        "scans": {"main": {"poll": f"{every} min"}},
        "tags": {name: {} for name in NOISE},
        "blocks": {"net": block},
    }
