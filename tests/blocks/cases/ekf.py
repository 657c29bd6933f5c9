import numpy as np

from tests.blocks.cases import Case

DRAINING = """
          type: ekf
          let: {outflow: valve * sqrt(level)}
          states:
            level: {initial: 4, sigma: 1, drift: 0.01, bounds: [0, null], rate: (feed - outflow) / 20}
            valve: {initial: 0.4, sigma: 0.2, drift: 0.001, bounds: [0.01, 5]}
          measurements:
            gauge: {equals: level, sigma: 0.02}
            meter: {equals: outflow, sigma: 0.01 + 0.01 * abs(feed), optional: true}
"""


def data(rng, rows):
    feed, level = 1 + 0.2 * np.sin(np.arange(rows) * 2 * np.pi / 200), np.full(rows, 4.0)
    for i in range(1, rows):
        level[i] = level[i - 1] + (feed[i - 1] - 0.5 * level[i - 1] ** 0.5) / 20
    noise = rng.normal(0, 0.02, (2, rows))
    return {"feed": feed, "gauge": level + noise[0], "meter": 0.5 * level**0.5 + noise[1]}


FITTED = DRAINING.replace("/ 20}", "/ area}").replace("let: {", "let: {area: {fit: 10}, ")
CASES = [
    Case(f"\n        subject:{DRAINING}", data),
    Case(f"\n        subject:{FITTED}", data, training_rows=400),
]
