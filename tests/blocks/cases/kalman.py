import numpy as np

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
    # Large enough for the joint update, and of a size that leaves the matrix products ragged edges.
    Case(
        f"""
        subject:
          type: kalman
          inputs: [u]
          trailing: [u]
          measurements: [a, b]
          states: {[f"x{i}" for i in range(13)]}
          A: {(0.5 * np.eye(13) + 0.4 * np.eye(13, k=1)).tolist()}
          B: {[[0.1]] * 13}
          C: {np.eye(2, 13).tolist()}
          Q: {[0.01] * 13}
          R: [1, 1]
        """,
        data,
    ),
]
