from scipy.signal import lfilter

from tests.blocks.cases import Case


def data(rng, rows):
    u, v = rng.normal(size=(2, rows))
    y = lfilter([0.3, 0.2], [1, -0.8], u) + lfilter([0, 0, 0, 0.7], [1, -0.3], v)
    return {
        "u": 10 + u,
        "v": 300 + 20 * v,
        "y": 50 + y + rng.normal(0, 0.02, rows),
        "z": 3 * u + rng.normal(0, 0.1, rows),
    }


CASES = [
    Case("subject: {type: pencil, output: y, inputs: [u, v], delays: {v: 2 s}, memory: 100 s}", data),
    Case("subject: {type: pencil, output: z, inputs: [u], order: 0, memory: 1 min}", data),
    Case("subject: {type: pencil, output: y, inputs: [u, v], delays: {v: 2 s}, noise: {u: 0.01}}", data),
]
