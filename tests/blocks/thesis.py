"""The linear screen model of Estévez-Reyes 1995 (4.72), and the thesis's filter on it as dense matrices."""

import numpy as np

PERIOD = 1 / 300
INPUTS = {
    # name: (operating point, fluctuation, direct effect on the accept flow)
    "feed_flow": (2000, 20, 0.6),
    "reject_flow": (500, 10, -0.5),
    "feed_pressure": (350, 2, 2.0),
    "dilution_flow": (100, 5, 0.6),
    "accept_pressure": (320, 2, -1.5),
    "reject_pressure": (367, 2, -0.5),
    "dilution_pressure": (400, 2, 0.2),
    "motor_load": (57, 0.2, 3.0),
}


def linear_screen(rng, accept_rate, inputs=3, reject_rate=144.0, snr=30.0, excitation=1.0):
    """Columns by tag, a row for each accept rate. `snr` is the ratio of standard deviations at the output."""
    rows, names = len(accept_rate), list(INPUTS)[:inputs]
    centre, size, direct = np.array([INPUTS[name] for name in names]).T
    u = rng.normal(size=(rows, inputs)) * size * np.reshape(excitation, (-1, 1))
    through = u[:, 0] - u[:, 1] + (u[:, 3] if inputs > 3 else 0)
    j1, j2 = np.exp(-np.asarray(accept_rate) * PERIOD), np.exp(-reject_rate * PERIOD)
    # d₂ = 100 and d₄ = 200 per second, which the thesis doesn't give.
    pushes = zip(
        j1.tolist(), (100 * (1 - j1) / accept_rate * through).tolist(), u[:, 1].tolist(), strict=True
    )
    losses, accept, reject, j4 = [], 0.0, 0.0, 200 * (1 - j2) / reject_rate
    for keep, push, reject_flow in pushes:
        losses.append(accept + reject)
        accept, reject = keep * accept + push, j2 * reject + j4 * reject_flow
    y = np.array(losses) + u @ direct
    y += rng.normal(0, y.std() / snr, rows)
    return {"accept_flow": 1500 + y, **dict(zip(names, (centre + u).T, strict=True))}


def configuration(inputs=3, more=""):
    names = list(INPUTS)[:inputs]
    return f"""
        scans: {{main: {{poll: 300 Hz}}}}
        tags: { {name: {} for name in ["accept_flow", *names]} }
        blocks:
          screen: {{type: pencil, output: accept_flow, inputs: {names}, order: 2, {more}}}
        """


def matrices(w, order):
    """F and H of (4.95) for scaled signals w = [y, u], in the block's order of states."""
    m = len(w)
    n = order + (order + 1) * m
    F, H = np.eye(n), np.zeros((1, n))
    F[:order, :order] = np.eye(order, k=1)
    for i in range(order):
        F[i, order + (i + 1) * m : order + (i + 2) * m] = w
    H[0, 0] = 1
    H[0, order : order + m] = 1, *w[1:]
    return F, H
