import numpy as np
from scipy.signal import lfilter

from tests.blocks.cases import Case


def data(rng, rows):
    steam, feed = (np.repeat(rng.uniform(1, 3, rows // hold + 1), hold)[:rows] for hold in (40, 55))
    heated = lfilter([0, 0, 0, 0.2], [1, -0.9], steam - steam[0]) - lfilter(
        [0, 0.1], [1, -0.8], feed - feed[0]
    )
    return {
        "steam": steam,
        "feed": feed,
        "temperature": 60 + heated + rng.normal(0, 0.05, rows),
        "level": 5 + 0.01 * np.cumsum(feed - 2) + rng.normal(0, 0.01, rows),
    }


VESSEL = """
          type: responses
          outputs:
            temperature:
              steam: {gain: 2, lag: 9.5 s, delay: 2.5 s}
              feed: {gain: -0.5, lag: 4.5 s}
            level:
              feed: {gain: 0.6, per: min}
"""

CASES = [
    Case(
        f"""
        subject:{VESSEL.replace("gain: 2, lag: 9.5 s, delay: 2.5 s", "gain: fit, lag: fit, delay: fit")}
        """,
        data,
        training_rows=400,
    )
]
