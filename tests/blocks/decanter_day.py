"""The day of Larsen and Alstrøm: feed at 19, 23 and 19 m³/h over 2,695 samples of 10 s."""

import numpy as np
from scipy.signal import lfilter

ROWS, UP, DOWN = 2695, 552, 2119
OFFSET, GAP = 5450.0, 400.0


def day(rng, sigma, gap=GAP):
    """The paper's discrete model, a lag of 5 min from feed to offset, and noise with a correlation of 0.7."""
    feed = np.where((np.arange(ROWS) >= UP) & (np.arange(ROWS) < DOWN), 23.0, 19.0)
    lag = np.exp(-10 / 300)
    offset = OFFSET + gap * lfilter([0, 1 - lag], [1, -lag], feed > 21)
    moves = lfilter([0.005], [1, -0.95], rng.normal(size=ROWS))
    solids = 0.25 * 7.4248 / (1 - 0.5335) + lfilter([0, 7.4248], [1, -0.5335], moves)
    noise = lfilter([sigma * np.sqrt(1 - 0.7**2)], [1, -0.7], rng.normal(size=ROWS))
    speed = 0.25 + moves
    return {"torque": offset - 780 * solids + 1909 * speed + noise, "speed": speed, "feed": feed}


def configuration(more="", modes="{light: {when: feed < 21}, heavy: {when: feed > 21}}"):
    return f"""
        scans: {{main: {{poll: 10 s}}}}
        tags: {{torque: {{}}, speed: {{}}, feed: {{}}}}
        blocks:
          bowl: {{type: modes, output: torque, inputs: [speed], A: 0.5335, B: 7.4248, C: -780, D: 1909,
            modes: {modes}, {more}}}
        """


def switches(mode):
    """The rows at which the mode becomes another."""
    known = np.flatnonzero(np.isfinite(mode))
    return known[1:][np.diff(mode[known]) != 0]
