import numpy as np

from tests.blocks.cases import Case


def data(rng, rows):
    u, v, p = rng.uniform(1, 2, (3, rows))
    inlet = u**2 * np.sqrt(p)
    return {
        "u": u,
        "v": v,
        "p": p,
        "w": np.sqrt(inlet) + rng.normal(0, 0.01, rows),
        "flow": np.roll(inlet + 0.5 * v, 2) + rng.normal(0, 0.05, rows),
    }


CASES = [
    Case(
        """
        subject:
          type: balance
          devices:
            inlet: {of: {u: increasing, log(p): increasing}}
            drain: {of: {w: increasing}}
          coefficients: [share]
          equations:
            feed: inlet + share * v = flow
            tank: drain = inlet
        """,
        data,
        training_rows=1000,
    )
]
