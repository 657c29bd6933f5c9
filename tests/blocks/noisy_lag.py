"""A first-order process whose input and output are both measured with noise."""

import numpy as np
from scipy.signal import lfilter

GAIN, RATE = 2.0, 0.2


def noisy_lag(rng, rows, noise, colour, rate=RATE):
    """`noise` is a share of each signal's standard deviation, and `colour` the input's autocorrelation."""
    u = lfilter([np.sqrt(1 - colour**2)], [1, -colour], rng.normal(size=rows))
    keep = np.exp(-rate)
    y = lfilter([0, GAIN * (1 - keep)], [1, -keep], u)
    return {"u": u + rng.normal(0, noise, rows), "y": y + rng.normal(0, noise * y.std(), rows)}


def configuration(more=""):
    return f"""
        scans: {{main: {{poll: 1 s}}}}
        tags: {{u: {{}}, y: {{}}}}
        blocks: {{b: {{type: pencil, output: y, inputs: [u], order: 1, {more}}}}}
        """
