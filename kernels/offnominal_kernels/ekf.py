"""The extended Kalman filter of dx/dt = f(x, u), y = h(x, u). `ekf_table` names its parts."""

import math
from typing import NamedTuple

from offnominal_kernels import Floats, Ints, kernel, step
from offnominal_kernels.covariance import absorb, project
from offnominal_kernels.ekf_table import (
    AT_BOUND,
    BAD_MEASUREMENT,
    BAD_RATE,
    BAD_SETTING,
    BOUNDS,
    DERIVED,
    DISAGREES,
    DIVERGED,
    FAULT,
    GATE,
    MEASURE,
    PROBATION,
    RATES,
    RUNNING,
    SINGULAR,
    START,
    STRAIN,
    Filter,
    Model,
    model_of,
    unpack,
)
from offnominal_kernels.gaps import alive, note, supported
from offnominal_kernels.integration import predict
from offnominal_kernels.linear import add_scaled, clear, clip, copy, dot, fill, first_unknown
from offnominal_kernels.tape import Code, Program, evaluate

PATIENCE = 5
"""So many refused measurements in a row mean that the model is wrong, and not the sensor."""
SOUND_SAMPLES = 10
"""After a fault the filter must run for this long before it is believed again."""
RUNAWAY = 1e6
"""A deviation that has grown to this many times the state's size at the start has diverged."""
LENIENCE = 100
"""The gate is so much wider at a start, since an initial value may be further off than its sigma admits."""
USUAL_PUSH, MOST_PUSH, STRAINED = 2.5, 5.0, 12.0
"""In standard deviations: the push beyond a bound that noise explains, the most that one sample counts for,
and the sum of the excess at which it is reported."""


class Outputs(NamedTuple):
    estimates: Floats
    """Of the states, then of the `let`s that depend on them."""
    sigmas: Floats
    innovations: Floats
    nis: Floats
    fault: Floats


@step
def _outputs(row: Floats, count: int) -> Outputs:
    return Outputs(row[:count], row[count : 2 * count], row[2 * count : -2], row[-2:-1], row[-1:])


@step
def _take_signals(f: Filter, model: Model, signals: Floats) -> tuple[bool, bool, bool]:
    """Follow the gaps, and give the model the inputs that held since the last sample.

    Returns whether the inputs of the prediction are known or bridged, whether all inputs are, and whether
    there is any measurement.
    """
    p = len(model.u)
    driven, complete, heard = True, True, False
    for j in range(p):
        before = f.gaps.last[j]
        note(f.gaps, j, signals[j], not math.isnan(signals[j]))
        if not alive(f.gaps, j):
            f.gaps.last[j] = math.nan
            driven &= not f.driving[j]
            complete = False
        model.u[j] = f.gaps.last[j] if f.trailing[j] or math.isnan(before) else before
    for j in range(p, len(signals)):
        f.gaps.age[j] += 1
        heard |= not math.isnan(signals[j])
    return driven, complete, heard


@step
def _start(program: Program, model: Model, f: Filter) -> int:
    """Take the initial values. Parameters keep what they had, unless a fault has wiped it."""
    n = len(f.x)
    evaluate(program, START)
    for a in range(n):
        if not (math.isfinite(model.initial[a]) and 0 <= model.sigma[a] < math.inf):
            return BAD_SETTING + a + 1
    clear(f.P, n)
    for a in range(n):
        f.P[a, a] = model.sigma[a] ** 2
        if not (f.parameter[a] and math.isfinite(f.x[a])):
            f.x[a] = model.initial[a]
        f.runaway[a] = RUNAWAY * (abs(model.initial[a]) + model.sigma[a] + 1)
    copy(model.x, f.x)
    evaluate(program, RATES)
    undefined = first_unknown(model.rates)
    return BAD_RATE + undefined + 1 if undefined >= 0 else 0


@step
def _linearise(program: Program, model: Model, f: Filter, inputs: Floats) -> None:
    """Work out the bounds, and what the sensors should read, which no held input may stand in for."""
    copy(model.x, f.x)
    evaluate(program, BOUNDS)
    copy(model.u, inputs)
    evaluate(program, MEASURE)


@step
def _update(model: Model, f: Filter, measured: Floats, gate: float, out: Outputs) -> int:
    """Correct x and P by one measurement after the other. Returns 0 or a fault's code."""
    n, p = len(f.x), len(model.u)
    complete = True
    for j in range(p):
        complete &= not math.isnan(model.u[j])
    nis, count = 0.0, 0
    fill(f.correction, 0.0)
    fill(f.spread, 0.0)
    for i in range(len(measured)):
        out.innovations[i] = math.nan
        if math.isnan(measured[i]):
            continue
        h, r = model.H[i * n : (i + 1) * n], model.noise[i] ** 2
        if not math.isfinite(model.expected[i] + r) or first_unknown(h) >= 0:
            if complete:
                return BAD_MEASUREMENT + i + 1
            continue
        s = project(f.P, h, f.along) + r
        if not 0 < s < math.inf:
            return SINGULAR + i + 1
        innovation = measured[i] - model.expected[i]
        if math.isfinite(innovation):
            out.innovations[i] = innovation
        e = innovation - dot(h, f.correction)
        nis += e * e / s
        count += 1
        if not abs(e) <= gate * math.sqrt(s):
            f.refused[i] += 1
            if f.refused[i] >= PATIENCE:
                return DISAGREES + i + 1
            continue
        f.refused[i] = f.gaps.age[p + i] = 0.0
        absorb(f.P, h, r, f.along, s, f.gain)
        add_scaled(f.correction, e, f.gain)
        for a in range(n):
            f.spread[a] += f.gain[a] * f.along[a]
            if f.P[a, a] < 0:
                return SINGULAR + i + 1
    add_scaled(f.x, 1.0, f.correction)
    out.nis[0] = nis if count > 0 and nis < math.inf else math.nan
    return 0


@step
def _failed(f: Filter) -> bool:
    return bool(0 < f.status[FAULT] < AT_BOUND)


@step
def _watch_bounds(model: Model, f: Filter) -> None:
    """A CUSUM of how far the measurements push any state beyond a bound. Comes before the clipping."""
    hardest, state, told = 0.0, 0, False
    for a in range(len(f.x)):
        if f.spread[a] > 0:
            told = True
            beyond = max(f.x[a] - model.high[a], model.low[a] - f.x[a])
            if beyond > 0 and beyond / math.sqrt(f.spread[a]) > hardest:
                hardest, state = beyond / math.sqrt(f.spread[a]), a
    if not told:
        return
    strain = clip(f.status[STRAIN] + min(hardest, MOST_PUSH) - USUAL_PUSH, 0.0, 2 * STRAINED)
    f.status[STRAIN] = strain
    if strain == 0:
        f.status[FAULT] = 0.0
    elif strain >= STRAINED and not f.status[FAULT]:
        f.status[FAULT] = AT_BOUND + state + 1


@step
def _confine(model: Model, f: Filter) -> int:
    """Clip x to its bounds. Returns 0 or a fault's code."""
    fault = 0
    for a in range(len(f.x)):
        if not model.low[a] <= model.high[a]:
            fault = BAD_SETTING + a + 1
        elif not (abs(f.x[a]) < 1e3 * f.runaway[a] and f.P[a, a] < f.runaway[a] ** 2):
            fault = DIVERGED + a + 1
        else:
            f.x[a] = clip(f.x[a], model.low[a], model.high[a])
    return fault


@step
def _stop(f: Filter) -> None:
    """It starts again at the next sample."""
    f.status[RUNNING] = False
    fill(f.gaps.age[len(f.trailing) :], math.inf)
    fill(f.refused, 0.0)


@step
def _fail(f: Filter, fault: int) -> None:
    # The first reason stands until the filter is sound again, so that it is reported once.
    if not _failed(f):
        f.status[FAULT] = fault
    f.status[PROBATION] = SOUND_SAMPLES
    fill(f.x, math.nan)
    _stop(f)


@step
def _recover(f: Filter) -> None:
    """Count a sample towards being believed again, unless a measurement is being refused."""
    for i in range(len(f.refused)):
        if f.refused[i] > 0:
            return
    f.status[PROBATION] -= 1
    if f.status[PROBATION] == 0:
        f.status[FAULT] = 0.0


@step
def _measured_lately(f: Filter) -> bool:
    lately = False
    for j in range(len(f.trailing), len(f.gaps.age)):
        lately |= alive(f.gaps, j)
    return lately


@step
def _publish(program: Program, model: Model, f: Filter, out: Outputs) -> None:
    """Store the states that the measurements still support, what is derived from them, and the deviations."""
    n = len(f.x)
    for a in range(n):
        known = supported(f.gaps, len(model.u), f.relations[a])
        out.estimates[a] = model.x[a] = f.x[a] if known else math.nan
        out.sigmas[a] = math.sqrt(f.P[a, a]) if known else math.nan
    evaluate(program, DERIVED)
    for i in range(len(model.lets)):
        gradient, variance = model.G[i * n : (i + 1) * n], 0.0
        for a in range(n):
            if gradient[a] != 0:
                variance += gradient[a] * dot(f.P[a], gradient)
        known = math.isfinite(model.lets[i])
        out.estimates[n + i] = model.lets[i] if known else math.nan
        out.sigmas[n + i] = math.sqrt(abs(variance)) if known and math.isfinite(variance) else math.nan


@kernel
def ekf(code: Code, spans: Ints, v: Floats, table: Floats, x: Floats, y: Floats) -> None:
    """For each row of `x` = [u, y]: predict, update, store [estimates, sigmas, innovations, NIS, fault]."""
    program = Program(code, spans, v)
    f, _, _ = unpack(table)
    model = model_of(program, f.rules)
    p = len(model.u)
    for row in range(len(x)):
        signals, out = x[row], _outputs(y[row], len(model.x) + len(model.lets))
        driven, complete, heard = _take_signals(f, model, signals)
        starting = not f.status[RUNNING]
        fault = 0 if starting else predict(code, spans, v, table)
        for j in range(p):
            model.u[j] = f.gaps.last[j]
        # What cannot be computed for want of a signal is no fault of the model. The filter waits for it.
        if starting:
            fault = _start(program, model, f)
            waiting = not heard or (fault > BAD_SETTING and not complete) or (fault != 0 and not driven)
        else:
            waiting = fault != 0 and not driven
        if not (fault or waiting):
            _linearise(program, model, f, signals[:p])
            gate = LENIENCE * f.rules[GATE] if starting else f.rules[GATE]
            fault = _update(model, f, signals[p:], gate, out)
        if not (fault or waiting):
            if not _failed(f):
                _watch_bounds(model, f)
            fault = _confine(model, f)
            waiting = BAD_SETTING < fault < DIVERGED and not driven

        if waiting:
            _stop(f)
            fill(y[row], math.nan)
            continue
        if fault:
            _fail(f, fault)
        else:
            f.status[RUNNING] = True
            if _failed(f) and heard:
                _recover(f)
        if _failed(f):
            fill(y[row], math.nan)
        else:
            _publish(program, model, f, out)
        out.fault[0] = f.status[FAULT] if fault or heard or _measured_lately(f) else math.nan
