import numpy as np
from scipy.signal import lfilter

from tests.blocks.cases import Case


def example(u, noise=0.0, recycle_gain=1.8):
    """Example 2.1 of Gopaluni et al. (2006), in which the noise goes round the loop."""
    poles = np.convolve([1, -0.1], [1, -0.5])
    closed = np.concatenate([poles, np.zeros(27), [-0.1 * recycle_gain]])
    return lfilter(poles, closed, lfilter([0, 0, 0, 0, 0.2], [1, -0.1], u) + noise)


def analyser(rng, rows, recycle_gain=1.8):
    u = lfilter([1], [1, -0.6], rng.normal(size=rows + 200))
    y = example(u, lfilter([1], [1, -0.5], rng.normal(0, 0.05, rows + 200)), recycle_gain)
    return {"u": u[200:], "y": y[200:]}


def lab(rng, rows):
    """A result every 3 to 6 samples that arrives 2 late and is held, with its time of sampling."""
    u, v = np.repeat(rng.normal(size=(2, rows // 3 + 1)), 3, axis=1)[:, :rows]
    true = 50 + example(u) + 0.3 * v
    sampled = np.cumsum(rng.integers(3, 7, rows))
    sampled = np.concatenate([[0], sampled[sampled < rows]])
    results = true[sampled] + rng.normal(0, 0.02, len(sampled))
    latest = np.maximum(np.searchsorted(sampled + 2, np.arange(rows), "right") - 1, 0)
    return {"u": u, "v": v, "y": results[latest], "taken": sampled[latest], "goal": np.full(rows, 50.2)}


CASES = [
    Case("subject: {type: recycle, output: y, inputs: [u], max_delay: 40 s}", analyser, training_rows=1000),
    Case(
        """
        subject:
          type: recycle
          output: y
          inputs: [u]
          disturbances: [v]
          products: [[u, v]]
          max_delay: 40 s
          lab_time: taken
          target: goal
          limits: [-3, 3]
        """,
        lab,
        training_rows=1500,
    ),
]
