import numpy as np
from scipy.signal import lfilter

from tests.blocks.cases import Case


def data(rng, rows):
    load = np.repeat(rng.uniform(40, 100, rows // 15 + 1), 15)[:rows]
    ambient = 15 + 8 * np.sin(np.arange(rows) / 20)
    heat = lfilter([0.25], [1, -0.75], 0.004 * load**2 - 20) + 20
    bearing = 20 + ambient + heat + rng.normal(0, 0.3, rows)
    return {"load": load, "ambient": ambient, "bearing": bearing, "flow": load + rng.normal(0, 0.5, rows)}


CASES = [
    Case(
        """
        subject:
          type: expected
          given: [load, ambient]
          watch: {bearing: {matters: 4}, flow: {direction: down}}
          relearn: 2 d
        """,
        data,
        poll="1 h",
    )
]
