"""What a `pencil` filter's coefficients say of the process: gains, rates and poles.

Each is published only while its variance, to first order in the coefficients', is within the tolerance.
"""

import math

from offnominal_kernels import Floats, step
from offnominal_kernels.pencil_parts import (
    INFLATION,
    INSTRUMENTED,
    PERIOD,
    TOLERANCE,
    WARM_UP,
    Filter,
    Signals,
    coefficient,
    place,
)

SMALL_GAIN = 0.25
"""A scaled gain near zero is known once its error is small beside this one, which would matter."""
CONVERGED = 1e-14


@step
def _allowed(f: Filter) -> float:
    """The largest variance of a figure, relative to its square."""
    if f.rules[INSTRUMENTED]:
        # That covariance has the present noise in it already.
        return float(f.rules[TOLERANCE] ** 2)
    return float(f.rules[TOLERANCE] ** 2 / max(f.counts[INFLATION], 1.0))


@step
def _variance(f: Filter, lags: int, signal: int) -> float:
    """gᵀ P g, with g in `gradient`: by a₁…a_lags and then, unless `signal` is 0, by its h, b₁…b_lags."""
    count = 2 * lags + 1 if signal > 0 else lags
    total = 0.0
    for k in range(count):
        row = f.belief[place(f, k + 1, 0) if k < lags else place(f, k - lags, signal)]
        part = 0.0
        for i in range(lags):
            part += row[place(f, i + 1, 0)] * f.gradient[i]
        for i in range(count - lags):
            part += row[place(f, i, signal)] * f.gradient[lags + i]
        total += part * f.gradient[k]
    return total


@step
def _gain(f: Filter, signal: int) -> float:
    """(h + Σ b) / (1 − Σ a), or NaN."""
    o = f.order
    leak = 1.0
    for lag in range(1, o + 1):
        leak -= coefficient(f, lag, 0)
    gain = 0.0
    for lag in range(o + 1):
        gain += coefficient(f, lag, signal) / leak
        f.gradient[o + lag] = 1.0
    for i in range(o):
        f.gradient[i] = gain
    known = _variance(f, o, signal) < _allowed(f) * leak * leak * max(gain * gain, SMALL_GAIN**2)
    return gain if known else math.nan


@step
def _decay(f: Filter, signal: int) -> float:
    """−ln(m₂ / m₁), where m₁ and m₂ are the response to an impulse after one and two samples, or NaN."""
    h, a1 = coefficient(f, 0, signal), coefficient(f, 1, 0)
    a2 = b2 = 0.0
    if f.order > 1:
        a2, b2 = coefficient(f, 2, 0), coefficient(f, 2, signal)
    m1 = coefficient(f, 1, signal) + h * a1
    rest = (b2 + h * a2) / m1
    ratio = a1 + rest
    if not ratio > 0:
        return math.nan
    lags = min(f.order, 2)
    by_a, by_input = f.gradient[:lags], f.gradient[lags:]
    if f.order > 1:
        # Of m₁ times the ratio's change.
        by_a[0] = m1 - rest * h
        by_a[1] = h
        by_input[0] = a2 - rest * a1
        by_input[1] = -rest
        by_input[2] = 1.0
    else:
        # Of m₁. The ratio is a₁ for every input, but means something only for one that has a lagged effect.
        by_a[0] = h
        by_input[0] = a1
        by_input[1] = 1.0
    variance = _variance(f, lags, signal)
    if f.order == 1:
        if not variance < _allowed(f) * m1 * m1:
            return math.nan
        variance = f.belief[place(f, 1, 0), place(f, 1, 0)] * m1 * m1
    decay = -math.log(ratio)
    return decay if variance < _allowed(f) * (m1 * ratio * decay) ** 2 else math.nan


@step
def publish_responses(f: Filter, signals: Signals, gains: Floats, rates: Floats) -> bool:
    """For each input that moves. Returns whether any does, or there is none."""
    excited = len(gains) == 0
    for j in range(1, len(f.w)):
        if signals.excited[j] >= f.rules[WARM_UP]:
            excited = True
            gains[j - 1] = _gain(f, j) * signals.scale[0] / signals.scale[j]
            if f.order > 0:
                rates[j - 1] = _decay(f, j) / f.rules[PERIOD]
    return excited


@step
def _squared(z: complex) -> float:
    return z.real * z.real + z.imag * z.imag


@step
def _find_roots(f: Filter, real: Floats, imaginary: Floats, steepness: Floats) -> bool:
    """Of A(z) = zᵒ − a₁ zᵒ⁻¹ − …, by Durand and Kerner's iteration from the last ones.

    `steepness` gets |A′(z)|² at each. Returns whether it converged.
    """
    for k in range(f.order):
        # From the real axis, or from a conjugate pair, the iteration could never reach the other.
        real[k] += 1e-4 * (k + 1)
        imaginary[k] += 1e-4 * (k + 1)
    for _ in range(100):
        moved = 0.0
        for k in range(f.order):
            z = complex(real[k], imaginary[k])
            value = slope = 1 + 0j
            for i in range(f.order):
                value = value * z - coefficient(f, i + 1, 0)
                if i != k:
                    slope *= z - complex(real[i], imaginary[i])
            steepness[k] = _squared(slope)
            change = value * slope.conjugate() * (1 / steepness[k])
            real[k] -= change.real
            imaginary[k] -= change.imag
            moved += _squared(change)
        if not moved > CONVERGED:
            return moved <= CONVERGED
    return False


@step
def _root_variance(f: Filter, z: complex) -> float:
    """Of a root's real and imaginary part together, times |A′(z)|². For ∂z/∂aᵢ = zᵒ⁻ⁱ / A′(z)."""
    variance = 0.0
    for turned in (1 + 0j, 1j):
        term = turned
        for i in range(f.order - 1, -1, -1):
            f.gradient[i] = term.real
            term *= z
        variance += _variance(f, f.order, 0)
    return variance


@step
def publish_poles(f: Filter, real: Floats, imaginary: Floats, poles: Floats) -> None:
    """`poles` gets the decay and the frequency of each, the slowest first."""
    steepness, sizes = f.gain, f.along
    if not _find_roots(f, real, imaginary, steepness):
        for k in range(f.order):
            real[k], imaginary[k] = math.cos(2.0 * k + 1), math.sin(2.0 * k + 1)
        return
    for k in range(f.order):
        sizes[k] = _squared(complex(real[k], imaginary[k]))
    for k in range(f.order):
        z = complex(real[k], imaginary[k])
        rank = 0
        for i in range(f.order):
            if sizes[i] > sizes[k] or (sizes[i] == sizes[k] and i < k):
                rank += 1
        decay = -0.5 * math.log(sizes[k])
        turn = 0.0 if z.real > 0 and abs(z.imag) < 1e-7 else abs(math.atan2(z.imag, z.real))
        if _root_variance(f, z) < _allowed(f) * steepness[k] * sizes[k] * (decay * decay + turn * turn):
            poles[2 * rank] = decay / f.rules[PERIOD]
            poles[2 * rank + 1] = turn / f.rules[PERIOD]
