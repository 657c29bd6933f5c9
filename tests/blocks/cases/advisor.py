from tests.blocks.cases import Case, responses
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
CASES += [
    Case(
        f"""
        tank:{DRAINING}
        subject:
          type: advisor
          model: tank
          law: predictive
          targets: {{level: {{value: 4.2, high: 4.3, tolerance: 0.05}}}}
          moves: {{feed: {{bounds: [0, 2 * meter], max_rate: 6 / min}}}}
        """,
        data,
    ),
    Case(
        f"""
        vessel:{responses.VESSEL}
        subject:
          type: advisor
          model: vessel
          law: predictive
          every: 5 s
          targets: {{temperature: {{value: 61, tolerance: 0.1}}, level: {{low: 4, high: 6, tolerance: 0.05}}}}
          moves: {{steam: {{bounds: [0, 4]}}, feed: {{bounds: [0, 4], prefer: 2}}}}
        """,
        responses.data,
    ),
]
