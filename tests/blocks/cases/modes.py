import numpy as np
from scipy.signal import lfilter

from tests.blocks.cases import Case


def data(rng, rows):
    u, grade = rng.normal(size=rows), np.arange(rows) // 250 % 2
    y = lfilter([0, 1], [1, -0.5], u) + 10 + 5 * grade + rng.normal(size=rows)
    return {"u": u, "grade": grade, "y": y}


CASES = [
    Case(
        """
        subject:
          type: modes
          output: y
          inputs: [u]
          A: 0.5
          B: 1
          settle: 20 s
          modes:
            thin: {when: grade == 0}
            thick: {when: grade == 1}
            slack: {D: 0, offset: 30}
        """,
        data,
    ),
    Case(
        """
        subject: {type: modes, output: y, inputs: [u], D: 1, delays: {u: 1 s}, sigma: 1.2,
          modes: {a: {offset: 10}, b: {offset: 15, delays: {u: 2 s}}}}
        """,
        data,
    ),
    Case("subject: {type: modes, output: y, rule: nearest, modes: {a: {offset: 10}, b: {offset: 15}}}", data),
]
