"""Outputs as sums of delayed step responses, plus a bias that follows the measurements.

A path leads from one input to one output. Its input, counted from where it rested at the start, passes two
lags side by side and an integrator. A weighted sum of these parts then enters a delay line. The weights
take up the fraction of a sample in the dead time, so the result is exact for inputs that move in steps.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from offnominal_kernels import Floats, Ints, kernel, step

# A path's row of `parts`.
FIRST_LAG, SECOND_LAG, INTEGRAL, INPUT, PARTS = range(5)
# An input's row of `inputs`: its last good value and the one before, where it rested, and its age in samples.
LATEST, PREVIOUS, REST, INPUT_AGE = range(4)
# An output's row of `beliefs`. Its estimate is SIMULATED + BIAS, and DRIFT is the bias's change per sample.
SIMULATED, BIAS, DRIFT, AGE = range(4)

PATH = np.dtype(
    [
        ("input", np.int64),
        ("trails", np.int64),
        ("line_start", np.int64),
        ("length", np.int64),  # one more than the whole samples of its dead time
        ("first_kept", float),
        ("second_kept", float),
        ("slope", float),  # per sample, if it integrates
        ("reading", float, PARTS),  # the weights for what enters the line
        ("heading", float, PARTS),  # and for where it is heading
    ]
)
OUTPUT = np.dtype(
    [
        ("first_path", np.int64),
        ("end_path", np.int64),
        ("integrates", np.int64),
        ("drift_kept", float),
        ("to_bias", float),
        ("to_drift", float),
        ("size", float),  # the sum of its gains
        ("reach", float),  # how many samples ahead its heading lies, if it integrates
    ]
)

ABSURD = 1e6
"""A prediction this many times its measurement comes of a wild value, and the output starts again."""


class Predictor(NamedTuple):
    paths: NDArray[Any]
    outputs: NDArray[Any]
    period: float
    max_gap: int
    parts: Floats
    lines: Floats
    """The delay lines, one after another. Each is a ring that `clock` turns."""
    clock: Ints
    inputs: Floats
    beliefs: Floats


class Lookahead(NamedTuple):
    samples: Ints
    """How far ahead each point lies."""
    readings: Floats
    """Paths × points × parts: the weights for a point beyond the dead time."""
    drifts: Floats
    """Outputs × points: what a drift of 1 adds up to."""


@step
def _weighed(weights: Floats, parts: Floats) -> float:
    total = 0.0
    for part in range(PARTS):
        total += weights[part] * parts[part]
    return total


@step
def _leaving(p: Predictor, path: Any, ahead: int) -> float:
    """What leaves a path's delay line so many samples from now, which must be fewer than its length."""
    return float(p.lines[path["line_start"] + (p.clock[0] + 1 + ahead) % path["length"]])


@step
def _take_input(known: Floats, value: float, max_gap: int) -> None:
    known[PREVIOUS] = known[LATEST]
    if not math.isfinite(value):
        known[INPUT_AGE] += 1
        return
    if known[INPUT_AGE] > max_gap:
        # Nobody saw when it moved, so the move counts as long past, and the bias takes it up.
        offset = known[LATEST] - known[REST]
        known[REST] = value - offset if math.isfinite(offset) else value
        known[PREVIOUS] = value
    known[LATEST] = value
    known[INPUT_AGE] = 0.0


@step
def _from_rest(known: Floats, which: int) -> float:
    offset = known[which] - known[REST]
    return float(offset) if offset == offset else 0.0


@step
def _advance(p: Predictor, index: int) -> float:
    """Carry a path from the last sample to this one, and return its output."""
    path, parts = p.paths[index], p.parts[index]
    known = p.inputs[path["input"]]
    u = _from_rest(known, LATEST if path["trails"] else PREVIOUS)
    parts[INPUT] = u
    p.lines[path["line_start"] + p.clock[0] % path["length"]] = _weighed(path["reading"], parts)
    parts[FIRST_LAG] = u + (parts[FIRST_LAG] - u) * path["first_kept"]
    parts[SECOND_LAG] = u + (parts[SECOND_LAG] - u) * path["second_kept"]
    parts[INTEGRAL] += u * p.period
    parts[INPUT] = _from_rest(known, LATEST)
    return _leaving(p, path, 0)


@step
def _restart(p: Predictor) -> None:
    """Take the plant to rest at its present inputs."""
    p.parts[:] = 0.0
    p.lines[:] = 0.0
    p.beliefs[:] = 0.0
    p.beliefs[:, AGE] = math.inf
    for known in p.inputs:
        known[REST] = known[LATEST]


@step
def _is_driven(p: Predictor, output: Any) -> bool:
    for index in range(output["first_path"], output["end_path"]):
        if p.inputs[p.paths[index]["input"], INPUT_AGE] > p.max_gap:
            return False
    return True


@step
def _correct(p: Predictor, i: int, measured: float) -> float:
    """Let an output's bias follow its measurement. Returns the innovation."""
    output, belief = p.outputs[i], p.beliefs[i]
    belief[BIAS] += belief[DRIFT]
    belief[DRIFT] *= output["drift_kept"]
    if not _is_driven(p, output):
        belief[AGE] = math.inf
        if not output["integrates"]:
            # What looked like a growing load may have been the lost input's move.
            belief[DRIFT] = 0.0
        return math.nan
    if not math.isfinite(measured):
        belief[AGE] += 1
        return math.nan
    innovation = measured - belief[SIMULATED] - belief[BIAS]
    returned = belief[AGE] > p.max_gap
    belief[AGE] = 0.0
    if returned:
        belief[BIAS] = measured - belief[SIMULATED]
        return math.nan
    belief[BIAS] += output["to_bias"] * innovation
    belief[DRIFT] += output["to_drift"] * innovation
    return float(innovation)


@kernel
def follow(p: Predictor, inputs: Floats, measured: Floats, innovations: Floats) -> None:
    """Take one sample."""
    p.clock[0] += 1
    for j in range(len(inputs)):
        _take_input(p.inputs[j], inputs[j], p.max_gap)
    sound = True
    for i in range(len(measured)):
        output, belief = p.outputs[i], p.beliefs[i]
        belief[SIMULATED] = 0.0
        for index in range(output["first_path"], output["end_path"]):
            belief[SIMULATED] += _advance(p, index)
        predicted = belief[SIMULATED] + belief[BIAS]
        innovations[i] = _correct(p, i, measured[i])
        if abs(predicted) > ABSURD * (abs(measured[i]) + output["size"]) and output["size"]:
            sound = False
        if not math.isfinite(belief[SIMULATED] + belief[BIAS] + belief[DRIFT]):
            sound = False
    if not sound:
        _restart(p)
        innovations[:] = math.nan


@step
def estimate(p: Predictor, i: int) -> float:
    belief = p.beliefs[i]
    return float(belief[SIMULATED] + belief[BIAS]) if belief[AGE] <= p.max_gap else math.nan


@step
def heading(p: Predictor, i: int) -> float:
    """Where an output settles if the inputs stay. If it integrates: where it is once its lags have passed."""
    output, belief = p.outputs[i], p.beliefs[i]
    drifts = output["reach"] if output["integrates"] else 1 / (1 - output["drift_kept"])
    total = estimate(p, i) - belief[SIMULATED] + belief[DRIFT] * drifts
    for index in range(output["first_path"], output["end_path"]):
        total += _weighed(p.paths[index]["heading"], p.parts[index])
    return float(total) if math.isfinite(total) else math.nan


@step
def final_slope(p: Predictor, i: int) -> float:
    """The change per sample at which an integrating output ends up if the inputs stay."""
    output = p.outputs[i]
    total = p.beliefs[i, DRIFT]
    for index in range(output["first_path"], output["end_path"]):
        total += p.paths[index]["slope"] * p.parts[index, INPUT]
    return float(total)


@step
def forecast(p: Predictor, ahead: Lookahead, i: int, changes: Floats) -> None:
    """How much an output will have changed at each point if the inputs stay."""
    output, belief = p.outputs[i], p.beliefs[i]
    for point in range(len(changes)):
        changes[point] = belief[DRIFT] * ahead.drifts[i, point] - belief[SIMULATED]
    for index in range(output["first_path"], output["end_path"]):
        path = p.paths[index]
        for point in range(len(changes)):
            if ahead.samples[point] < path["length"]:
                changes[point] += _leaving(p, path, ahead.samples[point])
            else:
                changes[point] += _weighed(ahead.readings[index, point], p.parts[index])


@kernel
def predict(p: Predictor, x: Floats, y: Floats) -> None:
    """For each row of `x` = [inputs, measurements], store [estimates, headings, innovations] in `y`."""
    inputs, outputs = len(p.inputs), len(p.outputs)
    for row in range(len(x)):
        follow(p, x[row, :inputs], x[row, inputs:], y[row, 2 * outputs :])
        for i in range(outputs):
            y[row, i] = estimate(p, i)
            y[row, outputs + i] = heading(p, i)
