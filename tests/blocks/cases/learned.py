import numpy as np
from scipy.signal import lfilter

from tests.blocks.cases import Case


def data(rng, rows):
    a, b, c = lfilter([1], [1, -0.7], rng.normal(size=(3, rows)))
    return {"a": 10 + a, "b": a + 0.3 * b, "c": np.round(c), "d": rng.normal(size=rows).cumsum()}


CASES = [
    Case("subject: {type: learned, signals: [a, b, c, d], drifting: [d], false_alarms: 1 / day}", data),
    Case("subject: {type: learned, signals: [a]}", data),
]
