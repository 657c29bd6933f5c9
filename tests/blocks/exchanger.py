"""A steam heater with three regimes, sampled every 5 s. It has much that a `modes` block's model lacks.

The outlet follows the steam valve after an actuator lag, a wall lag and the dead time of the pipe, and the
inlet temperature after a longer one. A lower flow lengthens both. The valve is not linear, the losses drift,
and the thermometers have noise and a resolution of 0.1 K.
"""

import numpy as np

PERIOD = 5.0
OFFSETS = np.array([0.0, -3.0, 3.0])
"""Of the normal, the heavy and the light product, in K."""
STEAM_DELAYS, INLET_DELAYS = np.array([12, 9, 16]), np.array([20, 15, 27])
"""In samples."""
LAGS = np.array([60.0, 54.0, 68.0])


def _lag(values, seconds):
    keeps = np.broadcast_to(np.exp(-PERIOD / seconds), len(values))
    out, level = np.empty(len(values)), values[0]
    for i, (value, keep) in enumerate(zip(values.tolist(), keeps.tolist(), strict=True)):
        out[i] = level
        level = value + keep * (level - value)
    return out


def _wander(rng, rows, size, seconds):
    return size * _lag(np.r_[0, rng.normal(size=rows - 1)], seconds) * np.sqrt(2 * seconds / PERIOD)


def exchanger(rng, spells=12, moves=10.0):
    """Each spell in a regime lasts 1 to 2 h. The valve steps by `moves` per cent about every 4 min."""
    order = np.concatenate([[0, *rng.permutation([1, 2])] for _ in range(spells)])[:spells]
    regime = np.repeat(order, rng.integers(720, 1440, spells))
    rows = len(regime)
    steam = 50 + moves * rng.normal(size=rows)[np.cumsum(rng.random(rows) < 0.02)]
    inlet = 20 + _wander(rng, rows, 1.5, 900)
    opening = _lag(steam, 8)
    heat = 0.5 * opening - 0.001 * (opening - 50) ** 2
    now = np.arange(rows)
    arriving = heat[np.maximum(now - STEAM_DELAYS[regime], 0)]
    arriving += 0.8 * inlet[np.maximum(now - INLET_DELAYS[regime], 0)]
    outlet = 25 + _lag(arriving + OFFSETS[regime], LAGS[regime]) + _wander(rng, rows, 0.2, 7200)
    return {
        "outlet": np.round(outlet + rng.normal(0, 0.15, rows), 1),
        "steam": steam,
        "inlet": np.round(inlet + rng.normal(0, 0.1, rows), 1),
        "product": regime.astype(float),
    }


def configuration(more="", steam_gain=0.5):
    """One lag of 60 s for both inputs, as a step test would give."""
    return f"""
        scans: {{main: {{poll: 5 s}}}}
        tags: {{outlet: {{}}, steam: {{}}, inlet: {{}}, product: {{}}}}
        blocks:
          heater:
            {{type: modes, output: outlet, inputs: [steam, inlet], continuous: true, time_unit: min,
            A: -1, B: [[{steam_gain}, 0.8]], C: 1, settle: 5 min, {more}
            modes: {{normal: {{when: product == 0}}, heavy: {{when: product == 1}},
              light: {{when: product == 2}}}}}}
        """
