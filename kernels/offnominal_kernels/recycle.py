"""A soft sensor: a process with delays and recycle, plus a bias from late results. Times are in samples."""

import math
from typing import NamedTuple

from offnominal_kernels import Floats, kernel, lab, pipeline, step
from offnominal_kernels.lab import ARRIVED, NOW, RESIDUAL, SAMPLED, STRIKES, WAIT
from offnominal_kernels.pipeline import advance

# A row of `signals`.
CENTRE, REACH, GAP = range(3)
# A row of `past`.
MODEL, LOOPED = range(2)
# `rules` go on from those of the lab: the model's, the band's, and the hint's.
OFFSET, LOOP_GAIN, MAX_GAP, WARM_UP, AHEAD, OVERDUE, USUAL_MOVE = range(lab.RULES, lab.RULES + 7)
BAND_NOISE, BAND_SCALE, ADJUSTED, HORIZON, SLOPE, LOW, HIGH, RULES = range(USUAL_MOVE + 1, USUAL_MOVE + 9)
# The rows of `trend`, the newest first.
WEIGHTS, INNOVATIONS = range(2)

OUTPUTS = ("prediction", "sigma", "coming", "heading", "bias", "residual", "rejected", "age")
PREDICTION, SIGMA, COMING, HEADING, BIAS, LATEST_RESIDUAL, REJECTED, AGE, HINT = range(9)
TIMING = 2
"""Lab results leave delays, and their own times of sampling, uncertain by about this many samples."""


class Sensor(NamedTuple):
    process: pipeline.Pipeline
    rules: Floats
    signals: Floats
    memory: Floats
    past: Floats
    """A ring of the model's output and of z, for results that come late."""
    trend: Floats
    """An analyser's latest innovations, and the weights by which they foretell the next."""


@step
def _take_signals(s: Sensor, now: int, x: Floats) -> bool:
    """An unknown signal counts as unchanged. Says whether one has been so for too long."""
    ring, mask, lost = s.process.ring, s.process.mask, False
    for i in range(len(s.signals)):
        value = x[i] - s.signals[i, CENTRE]
        if abs(value) <= s.signals[i, REACH]:
            ring[now & mask, i] = value
            s.signals[i, GAP] = 0.0
        else:
            s.signals[i, GAP] += 1
            if now > 0:
                ring[now & mask, i] = ring[(now - 1) & mask, i]
        if s.signals[i, GAP] > s.rules[MAX_GAP]:
            lost = True
    return lost


@step
def _doubt(s: Sensor, now: int, then: int) -> float:
    """A sample from the midst of an unusually large move says more of timing than of bias."""
    rows = len(s.past)
    move = abs(s.past[min(then + TIMING, now) % rows, LOOPED] - s.past[(then - TIMING) % rows, LOOPED])
    return float(move - s.rules[USUAL_MOVE]) / 2 if move > s.rules[USUAL_MOVE] else 0.0


@step
def _remember_innovation(s: Sensor, is_next: bool) -> None:
    innovations = s.trend[INNOVATIONS]
    for i in range(len(innovations) - 1, 0, -1):
        innovations[i] = innovations[i - 1] if is_next else 0.0
    if len(innovations):
        innovations[0] = 0.0 if s.memory[STRIKES] else s.memory[RESIDUAL]


@step
def _take_result(s: Sensor, now: int, age: float, value: float) -> None:
    """Compare a result with the model as it was at the time of sampling."""
    memory = s.memory
    if not 0 <= age < len(s.past) - TIMING:
        memory[ARRIVED] = now
        memory[RESIDUAL] = math.nan
        memory[STRIKES] = 1.0
        return
    then = now - int(age)
    model = s.past[then % len(s.past), MODEL]
    if then < 0 or model != model:
        return
    is_next = memory[ARRIVED] == now - 1
    memory[ARRIVED] = now
    lab.correct(s.rules, memory, float(then), value - model, _doubt(s, now, then))
    _remember_innovation(s, is_next)


@step
def _predict(s: Sensor, now: int, model: float, out: Floats) -> None:
    wait = lab.waited(s.memory, now)
    bias = lab.bias_after(s.rules, s.memory, wait)
    if wait <= max(s.rules[lab.LAG], 1):
        for i in range(s.trend.shape[1]):
            bias += s.trend[WEIGHTS, i] * s.trend[INNOVATIONS, i]
    p11, p12, p22 = lab.covariance_after(s.rules, s.memory, wait)
    out[BIAS] = bias
    out[PREDICTION] = model + bias
    out[SIGMA] = s.rules[BAND_SCALE] * math.sqrt(max(p11 + 2 * p12 + p22 + s.rules[BAND_NOISE], 0.0))


@step
def _correction_in(s: Sensor, now: int, samples: float) -> float:
    """What is added to the process's output so many samples from now."""
    return float(s.rules[OFFSET]) + lab.bias_after(s.rules, s.memory, lab.waited(s.memory, now) + samples)


@step
def _report(s: Sensor, now: int, steady: float, out: Floats) -> None:
    rules, memory, p = s.rules, s.memory, s.process
    coming = advance(p.terms, p.ring, now, now + int(rules[AHEAD]), 0, 0.0)
    out[COMING] = coming + _correction_in(s, now, rules[AHEAD])
    out[HEADING] = steady + _correction_in(s, now, rules[WARM_UP])
    if now - memory[ARRIVED] <= rules[OVERDUE]:
        out[LATEST_RESIDUAL] = memory[RESIDUAL] if math.isfinite(memory[RESIDUAL]) else math.nan
        out[REJECTED] = 1.0 if memory[STRIKES] else 0.0
    has_result = memory[SAMPLED] == memory[SAMPLED]
    out[AGE] = (lab.waited(memory, now) if has_result else now) * rules[lab.PERIOD]


@step
def _hint(s: Sensor, now: int, target: float) -> float:
    """The setting of the adjusted input that brings the output to its target at the horizon.

    Secant steps, of which a model that is linear in that input needs one. NaN where products have taken away
    nine tenths of its effect, or reversed it.
    """
    rules, p = s.rules, s.process
    moved, last, slope = int(rules[ADJUSTED]), now + int(rules[HORIZON]), rules[SLOPE]
    wanted = target - _correction_in(s, now, rules[HORIZON])
    present = p.ring[now & p.mask, moved] + s.signals[moved, CENTRE]
    setting: float = min(max(present, rules[LOW]), rules[HIGH])
    reached = advance(p.terms, p.ring, now, last, moved, setting - present)
    for _ in range(8):
        trial: float = min(max(setting + (wanted - reached) / slope, rules[LOW]), rules[HIGH])
        if abs(trial - setting) <= 1e-7 * (rules[HIGH] - rules[LOW]):
            return trial
        then = advance(p.terms, p.ring, now, last, moved, trial - present)
        slope = (then - reached) / (trial - setting)
        if not slope / rules[SLOPE] > 0.1:
            return math.nan
        setting, reached = trial, then
    return setting


@step
def _sense(s: Sensor, time: float, x: Floats, out: Floats) -> None:
    rules, memory, p = s.rules, s.memory, s.process
    now = int(memory[NOW]) + 1
    lost = _take_signals(s, now, x)
    result = x[len(s.signals)]
    stamp = x[len(s.signals) + 1] if rules[lab.STAMPED] else 0.0
    age = lab.arrival(rules, memory, time, result, stamp)
    if lost and now == 0:
        return

    steady = pipeline.settle(p, now & p.mask, rules[LOOP_GAIN], now == 0)
    model = advance(p.terms, p.ring, now, now, 0, 0.0) + rules[OFFSET]
    memory[NOW] = now
    memory[WAIT] = rules[WARM_UP] + 1 if lost else max(memory[WAIT] - 1, 0.0)
    s.past[now % len(s.past), MODEL] = math.nan if memory[WAIT] else model
    s.past[now % len(s.past), LOOPED] = p.ring[now & p.mask, p.z]
    if memory[WAIT]:
        return

    # A measurement of this very sample corrects only later ones, or the prediction would copy it.
    if age == age and age != 0:
        _take_result(s, now, age, result)
    _predict(s, now, model, out)
    if age == 0:
        _take_result(s, now, age, result)
    _report(s, now, steady, out)
    target = x[len(x) - 1]
    if rules[ADJUSTED] >= 0 and abs(target - rules[OFFSET]) <= rules[lab.FARTHEST]:
        out[HINT] = _hint(s, now, target)


@kernel
def recycle(
    terms: Floats,
    ring: Floats,
    rules: Floats,
    signals: Floats,
    memory: Floats,
    past: Floats,
    trend: Floats,
    times: Floats,
    x: Floats,
    y: Floats,
) -> None:
    """`x` holds the signals, the result, its stamp if there is one, and the target if an input is adjusted.

    `y` gets OUTPUTS, and then the hint.
    """
    sensor = Sensor(pipeline.unpack(terms, ring), rules, signals, memory, past, trend)
    for row in range(len(x)):
        y[row, :] = math.nan
        _sense(sensor, times[row], x[row], y[row])
