"""The figures that bring a simulation of one output nearest to its measurements."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.optimize import least_squares
from scipy.signal import correlate

from offnominal.blocks.responses.fitting.noise import Noise
from offnominal.blocks.responses.fitting.record import Background, Record, simulate
from offnominal.blocks.responses.model import Response, integrates
from offnominal_kernels import Floats

LAGS_TRIED = 12
Figure = tuple[str, str]
"""An input, and the name of a figure of the response to it."""


@dataclass(frozen=True)
class Estimate:
    record: Record
    row: dict[str, Response]
    free: Mapping[str, Sequence[str]]
    """By input, the figures that are fitted."""
    fading: float = 0.0
    """If the stretches don't start at rest: the time constant with which that dies out."""
    degree: int = 0
    """Of the trend that the output follows by itself."""

    @property
    def background(self) -> Background:
        return self.record.background(self.degree + integrates(self.row), self.fading)

    @cached_property
    def residual(self) -> Floats:
        simulated = sum(self.record.simulated(name, response) for name, response in self.row.items())
        return self.background.removed(self.record.measured - simulated)

    @property
    def squares(self) -> float:
        return float(self.residual @ self.residual)

    @property
    def figures(self) -> list[Figure]:
        return [(name, figure) for name, figures in self.free.items() for figure in figures]

    @cached_property
    def noise(self) -> Noise:
        return Noise(self.record, self.background, self.slopes(self.figures), self.residual)

    def with_response(self, name: str, response: Response, free: Sequence[str]) -> "Estimate":
        return replace(self, row={**self.row, name: response}, free={**self.free, name: free})

    def slopes(self, figures: Sequence[Figure]) -> Floats:
        """Measurements × figures: how the simulation changes with each."""
        columns = np.zeros((len(self.record.measured), len(figures)))
        unit = {name: replace(self.row[name], gain=1.0) for name, _ in figures}
        shapes = {name: self.record.simulated(name, response) for name, response in unit.items()}
        for place, (name, figure) in enumerate(figures):
            if figure == "gain":
                columns[:, place] = shapes[name]
                continue
            nudge = 1e-5 * (self.record.period + sum(unit[name].lags))
            nudged = replace(unit[name], **{figure: getattr(unit[name], figure) + nudge})
            columns[:, place] = (
                self.row[name].gain * (self.record.simulated(name, nudged) - shapes[name]) / nudge
            )
        return self.background.removed(columns)

    def refined(self, only: str | None = None, evaluations: int = 60) -> "Estimate":
        """The nearest minimum. With `only`, the responses to the other inputs keep all but their gains."""
        figures = [
            (name, figure) for name, figure in self.figures if only in (None, name) or figure == "gain"
        ]
        if not figures:
            return self
        size = float(np.std(self.record.measured)) or 1.0

        def at(values: Floats) -> Estimate:
            row = dict(self.row)
            for (name, figure), value in zip(figures, (values * scales).tolist(), strict=True):
                row[name] = replace(row[name], **{figure: value})
            return replace(self, row=row)

        scales = np.array([self._scale(*figure) for figure in figures])
        low, high = np.array([self._bounds(figure) for _, figure in figures]).T / scales
        start = np.array([getattr(self.row[name], figure) for name, figure in figures]) / scales
        found = least_squares(
            lambda values: at(values).residual / size,
            np.clip(start, low, high),
            lambda values: -at(values).slopes(figures) * scales / size,
            bounds=(low, high),
            ftol=1e-7,
            max_nfev=evaluations,
        )
        return at(found.x)

    def _scale(self, name: str, figure: str) -> float:
        response = self.row[name]
        return (abs(response.gain) or 1.0) if figure == "gain" else self.record.period + sum(response.lags)

    def _bounds(self, figure: str) -> tuple[float, float]:
        period, span = self.record.period, self.record.span
        if figure in ("gain", "lead"):
            return -np.inf, np.inf
        return (0.0, span) if figure == "delay" else (period / 20, 20 * span)

    def searched(self, name: str, unknown: Sequence[str] = ()) -> "Estimate":
        """With the best gain, lag and dead time for one input, from a grid of lags and every whole delay.

        The other inputs' gains are left open. A blend of lags stands in for each input that is `unknown`.
        """
        record, free, response = self.record, self.free[name], self.row[name]
        lags = np.geomspace(record.period / 2, 2 * record.span, LAGS_TRIED).tolist()
        others = [record.simulated(other, Response(1.0, lag)) for other in unknown for lag in lags[1::2]] + [
            record.simulated(other, replace(each, gain=1.0))
            for other, each in self.row.items()
            if other != name and other not in unknown
        ]
        basis = np.zeros((len(record.measured), 0))
        if others:
            directions, sizes, _ = np.linalg.svd(
                self.background.removed(np.array(others).T), full_matrices=False
            )
            basis = directions[:, sizes > 1e-10 * sizes[0]]
        rest = self.background.removed(record.measured)
        rest = rest - basis @ (basis.T @ rest)

        delays = int(record.span / record.period / 2) + 1 if "delay" in free else 1
        best, most = response, 0.0
        for lag in lags if "lag" in free else [response.lag]:
            shape = replace(response, gain=1.0, lag=lag, delay=0.0 if "delay" in free else response.delay)
            overlap, energy = self._shifted(name, shape, rest, basis, delays)
            explained = overlap**2 / energy
            # An input that repeats itself fits as well a whole round later, so the first good delay wins.
            as_good = explained >= explained.max() - 0.02 * max(rest @ rest - explained.max(), 0)
            shift = int(np.argmax(as_good))
            if explained[shift] > most:
                gain = float(overlap[shift] / energy[shift]) if "gain" in free else response.gain
                best = replace(shape, gain=gain, delay=shape.delay + shift * record.period)
                most = explained[shift]
        return self.with_response(name, best, free)

    def _shifted(
        self, name: str, shape: Response, rest: Floats, basis: Floats, delays: int
    ) -> tuple[Floats, Floats]:
        """For each delay, a shape's product with `rest`, and with what is its own in it."""
        overlap, whole, own = np.zeros(delays), np.zeros(delays), np.zeros(delays)
        shared = np.zeros((delays, basis.shape[1]))
        pieces = self.background.split(np.column_stack([rest, basis]))
        for stretch, levels, piece in zip(self.record.stretches, self.background.bases, pieces, strict=True):
            simulated = simulate(shape, stretch.inputs[name], self.record.period)
            placed = np.zeros((len(simulated) + delays - 1, levels.shape[1] + piece.shape[1]))
            placed[stretch.known] = np.column_stack([levels, piece])
            products = correlate(placed, simulated[:, None], "valid", "fft")
            own += (products[:, : levels.shape[1]] ** 2).sum(axis=1)
            overlap += products[:, levels.shape[1]]
            shared += products[:, levels.shape[1] + 1 :]
            measured = np.zeros(len(placed))
            measured[stretch.known] = 1.0
            whole += correlate(measured, simulated**2, "valid", "fft")
        energy = whole - own - (shared**2).sum(axis=1)
        return overlap, np.where(energy > 1e-9 * whole.max(), energy, np.inf)
