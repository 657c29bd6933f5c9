from tests.blocks.cases import Case


def data(rng, rows):
    level = rng.normal(0, 0.1, rows).cumsum()
    return {
        "u": rng.normal(size=rows),
        "a": level + rng.normal(size=rows),
        "b": level + rng.normal(size=rows),
    }


CASES = [
    Case(
        """
        subject:
          type: kalman
          inputs: [u]
          measurements: [a, b]
          states: [lag, level]
          A: [[0.8, 0], [0, 1]]
          B: [[0.1], [0]]
          C: [[1, 1], [0, 1]]
          D: [[0.2], [0]]
          Q: [0.01, 0.01]
          R: [[1, 0.3], [0.3, 1]]
        """,
        data,
    ),
    Case("subject: {type: kalman, measurements: [a], states: [level], Q: fit, R: fit}", data),
]
