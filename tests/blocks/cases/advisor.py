from tests.blocks.cases import Case
from tests.blocks.cases.ekf import DRAINING, data

LINEAR = """
          {type: kalman, inputs: [feed], measurements: [gauge], states: [level],
           A: 0.99, B: 0.04, Q: 0.01, R: 0.01}
"""

CASES = [
    Case(
        f"""
        tank:{model}
        subject:
          type: advisor
          model: tank
          law: {law}
          targets: {{level: {{value: 4.2, tolerance: 0.05}}}}
          moves: {{feed: {{bounds: [0, 2 * meter], uncertainty: 0.2}}}}
          nominal: {{meter: 1}}
        """,
        data,
    )
    for model, law in ((DRAINING, "linearising"), (DRAINING, "robust_switching"), (LINEAR, "lqg"))
]
