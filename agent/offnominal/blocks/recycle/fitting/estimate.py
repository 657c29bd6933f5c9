"""The coefficients of a process of given delays and orders, by prediction error.

The error is the result less the simulated output. Where the noise goes round the loop it is then multiplied
by 1 − Q, which gives the paper's y − P u − Q y(t − d). An autoregression along the results whitens it.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.optimize import leastsq

from offnominal.blocks.recycle.fitting.record import Record
from offnominal.blocks.recycle.model import ONE, Path, Process
from offnominal_kernels import Floats

RESOLUTION = 1e-4
"""Errors below this share of the output's spread are rounding, and must not decide between models."""
MAX_LOOP_GAIN = 0.99
_CIRCLE = np.exp(-1j * np.outer(np.linspace(0, np.pi, 17), np.arange(4)))


def autoregression(x: Floats, order: int, floor: float) -> tuple[Floats, float]:
    """The filter 1 + c₁q⁻¹ + … that whitens x, and the variance that it leaves, which is at least floor²."""
    lagged = np.array([x[order - i : len(x) - i] for i in range(order + 1)])
    moments = lagged @ lagged.T / lagged.shape[1]
    moments += (floor**2 + 1e-12 * moments[0, 0]) * np.eye(order + 1)
    whitener = np.concatenate([[1.0], -np.linalg.solve(moments[1:, 1:], moments[1:, 0])])
    return whitener, float(whitener @ moments @ whitener)


def whitened(whitener: Floats, x: Floats) -> Floats:
    """Along the last axis, without the first values, which have no past."""
    if x.ndim == 1:
        return np.asarray(np.convolve(x, whitener, "valid"))
    return np.array([np.convolve(row, whitener, "valid") for row in x])


def price(results: int) -> float:
    """Of a coefficient, in χ². It is above Schwarz's, since the search tries many ways to spend one."""
    return math.log(results) + 3


def is_stable(process: Process) -> bool:
    if not all(part.is_stable() for part in process.parts):
        return False
    if (loop := process.loop) is None:
        return True
    top, bottom = _CIRCLE[:, : len(loop.b)] @ loop.b, 1 + _CIRCLE[:, 1 : len(loop.a) + 1] @ loop.a
    return bool((abs(top) < MAX_LOOP_GAIN * abs(bottom)).all())


@dataclass(frozen=True, eq=False)
class Estimate:
    record: Record
    process: Process
    order: int
    """Of the whitening filter."""
    noise_returns: bool = False

    @cached_property
    def misses(self) -> Floats:
        """Each result less the simulated output."""
        return np.asarray(
            self.record.values - self.process.simulate(self.record.signals)[self.record.sampled]
        )

    @cached_property
    def errors(self) -> Floats:
        return self._opened(self.misses)

    @cached_property
    def noise(self) -> tuple[Floats, float]:
        return autoregression(self.errors, self.order, RESOLUTION * self.record.spread)

    @cached_property
    def cost(self) -> float:
        """Schwarz's criterion, with the correction that keeps a few results from being fitted exactly."""
        n, size = len(self.errors) - self.order, self.freedom()
        return n * math.log(self.noise[1]) + size * price(n) * n / max(n - size - self.order - 2, 1)

    def _spread_out(self, results: Floats) -> Floats:
        series = np.zeros(len(self.record.unbroken))
        series[self.record.sampled] = results
        return series

    def _opened(self, results: Floats) -> Floats:
        """From a value for each result to one for each that is fitted, without what the loop brought back."""
        if self.noise_returns and self.process.loop:
            return np.asarray(
                results[self.record.used] - self.process.loop(self._spread_out(results))[self.record.rows]
            )
        return results[self.record.used]

    def slopes(self) -> Floats:
        """Coefficients × fitted results: by how much each coefficient lowers each error."""
        process, record = self.process, self.record
        slopes, looped = [], np.zeros(len(record.unbroken))
        for k, path in enumerate(process.paths):
            source = process.source(k, record.signals)
            if process.is_looped(k):
                source = process.circulated(source)
                looped += path(source)
            slopes += _sensitivities(path, source, record.sampled)
        if process.loop:
            slopes += _sensitivities(process.loop, process.circulated(looped), record.sampled)
        found = np.array([self._opened(slope) for slope in (*slopes, np.ones(len(record.sampled)))])
        if self.noise_returns and process.loop:
            returning = _sensitivities(process.loop, self._spread_out(self.misses), record.rows)
            found[-1 - process.loop.size : -1] += returning
        return found

    def of(self, process: Process) -> "Estimate":
        return replace(self, process=process)

    def freedom(self) -> float:
        """How many coefficients it has fitted."""
        return sum(part.size for part in self.process.parts)

    def centred(self) -> "Estimate":
        """Whitening plays down the mean, which a prediction from inputs alone has to get right."""
        offset = self.process.offset + float(self.misses[self.record.used].mean())
        return self.of(replace(self.process, offset=offset))

    def scaled(self, whitener: Floats) -> "Estimate":
        """With the best numerators and offset for its poles and loop, in which the errors are linear."""
        linear = [i < len(path.b) for path in self.process.paths for i in range(path.size)]
        linear += [False] * (self.process.loop.size if self.process.loop else 0) + [True]
        slopes, values = whitened(whitener, self.slopes()[linear]), self.process.coefficients()
        values[linear] += _inverse(slopes) @ (slopes @ whitened(whitener, self.errors))
        return self.of(self.process.with_coefficients(values))

    def improved(self, whitener: Floats | None = None, steps: int = 12) -> "Estimate":
        """With the coefficients that minimise the whitened errors (Levenberg-Marquardt)."""
        weights = self.noise[0] if whitener is None else whitener
        start, latest = self.process.coefficients(), {self.process.coefficients().tobytes(): self}
        first = whitened(weights, self.errors)

        def at(values: Floats) -> Estimate:
            if (key := values.tobytes()) not in latest:
                latest.clear()
                latest[key] = self.of(self.process.with_coefficients(values))
            return latest[key]

        def errors(values: Floats) -> Floats:
            trial = at(values)
            return whitened(weights, trial.errors) if is_stable(trial.process) else 10 * first

        first_slopes = -whitened(weights, self.slopes())

        def slopes(values: Floats) -> Floats:
            return first_slopes if (values == start).all() else -whitened(weights, at(values).slopes())

        if len(first) <= len(start):
            return self
        tolerance = 0.05 / len(first)
        found = leastsq(errors, start, (), slopes, True, True, ftol=tolerance, maxfev=steps)[0]
        return at(found) if is_stable(at(found).process) else self

    def covariance(self) -> Floats:
        """Of the coefficients."""
        slopes = whitened(self.noise[0], self.slopes())
        spare = max(slopes.shape[1] - len(slopes) - self.order, 1)
        return np.asarray(_inverse(slopes) * self.noise[1] * slopes.shape[1] / spare)


def _sensitivities(path: Path, source: Floats, rows: np.ndarray) -> list[Floats]:
    """The derivatives of a path's response by each of its coefficients, at these rows."""
    lead = np.zeros(path.size)
    through = Path(path.delay, ONE, path.a)(source)
    padded = np.concatenate([lead, through])
    found = [padded[len(lead) - i :][rows] for i in range(len(path.b))]
    if len(path.a):
        padded = np.concatenate([lead, Path(0, -path.b, path.a)(through)])
        found += [padded[len(lead) - 1 - i :][rows] for i in range(len(path.a))]
    return found


def _inverse(slopes: Floats) -> Floats:
    """Of slopes·slopesᵀ. What the data doesn't determine comes out as huge."""
    moments = slopes @ slopes.T
    sizes = np.sqrt(np.diag(moments))
    sizes[sizes == 0] = 1
    scales = np.outer(sizes, sizes)
    return np.asarray(np.linalg.inv(moments / scales + 1e-12 * np.eye(len(sizes))) / scales)
