"""What `fit` says and draws."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from offnominal.blocks.base import Model
from offnominal.blocks.recycle.fitting.estimate import Estimate, whitened
from offnominal.blocks.recycle.fitting.search import Brief
from offnominal.blocks.recycle.model import NONE, ONE, Complex, Path, Process
from offnominal.blocks.recycle.settings import RecycleSettings
from offnominal.blocks.recycle.spectra import Spectra
from offnominal.blocks.training import Training
from offnominal.findings import Finding, Plot, Series, Table, Text
from offnominal.settings import format_duration
from offnominal_kernels import Floats, Ints

Uncertainty = Callable[[Callable[[Process], Any]], Floats]
DRAWN_INPUTS = 4


def time_unit(period: float, samples: int) -> tuple[float, str]:
    """A sample in the unit that suits a span of this many, and that unit."""
    span = samples * period
    for unit, seconds, shortest_span in (("d", 86400, 5 * 86400), ("h", 3600, 5 * 3600), ("min", 60, 600)):
        if span > shortest_span:
            return period / seconds, unit
    return period, "s"


def delay_text(samples: int, period: float) -> str:
    unit = "sample" if samples == 1 else "samples"
    return f"{samples} {unit} ({format_duration(samples * period)})"


@dataclass(frozen=True)
class Report:
    settings: RecycleSettings
    training: Training
    brief: Brief
    estimate: Estimate
    model: Model
    deviations: Uncertainty

    def summary(self) -> Iterator[Finding]:
        process, model, period, names = (
            self.estimate.process,
            self.model,
            self.training.period,
            self.settings.names,
        )
        if process.loop:
            kind = "Positive" if process.loop_gain > 0 else "Negative"
            yield Text(
                f"{kind} recycle: {abs(process.loop_gain):.1%} of a change in {self.settings.output} "
                f"returns every {delay_text(process.loop.delay, period)}."
            )
        elif self.brief.may_recycle:
            longest = format_duration((process.paths[0].delay + self.brief.max_delay) * period)
            yield Text(f"Loop delays of up to {longest} were tried: no recycle found.")
        else:
            yield Text("Fitted without a recycle, as configured.")
        rows: list[list[object]] = []
        for k, path in enumerate(process.paths):
            name, delay = " × ".join(names[i] for i in process.factors(k)), delay_text(path.delay, period)
            rows.append(
                [
                    name,
                    delay if k < process.signals else None,
                    path.gain,
                    model["gain_sigmas"][k],
                    _orders(path),
                ]
            )
        if process.loop:
            sigma = self.deviations(lambda p: p.loop_gain)[0]
            returning = (
                delay_text(model["recycle_delay"], period),
                model["recycle_gain"],
                model["recycle_gain_sigma"],
            )
            rows.append([f"recycle, to {names[0]}", *returning, None])
            rows.append(
                [
                    "whole loop",
                    delay_text(process.loop.delay, period),
                    process.loop_gain,
                    sigma,
                    _orders(process.loop),
                ]
            )
        yield Table("Paths", ["from", "delay", "gain", "± 1 σ", "zeros, poles"], rows)
        record = self.estimate.record
        spacing = format_duration(float(np.median(np.diff(record.sampled))) * period)
        yield Text(f"Fitted to {len(record.rows):,} results, about {spacing} apart.")

    def pictures(self) -> Iterator[Plot]:
        process = self.estimate.process
        for k in range(min(process.inputs, DRAWN_INPUTS)):
            yield self._correlation(k)
            yield self._step(k)
        longest = max(part.delay for part in process.parts)
        frequencies = np.geomspace(np.pi / max(10 * longest, 100), np.pi, 300)
        order = max(part.size for part in process.parts)
        variances = Spectra.of(self.model, 0, frequencies).variances(order, len(self.estimate.record.rows))
        title = f"Forward path from {self.settings.names[0]}"
        yield self._response(title, frequencies, lambda p: p.paths[0].at(frequencies), variances[0])
        if process.loop:
            yield self._response(
                "Recycle path", frequencies, lambda p: recycle_response(p, frequencies), variances[1]
            )

    def _correlation(self, k: int) -> Plot:
        """Of the output, less the other signals' effects, with input k."""
        process, period = self.estimate.process, self.training.period
        first = process.paths[k].delay
        marks = {"forward": first} | ({"recycle": first + process.loop.delay} if process.loop else {})
        lags = max(self.brief.max_delay, round(1.25 * max(marks.values()))) + 5
        lags = min(lags, len(self.estimate.record.unbroken) // 2)
        sample, unit = time_unit(period, lags)
        record, times = self.estimate.record, np.arange(lags) * sample
        signal, name = record.signals[k], self.settings.names[k]
        own = self.estimate.misses + process.effect(k, signal)[record.sampled]
        if record.is_dense:
            whitener = Path(0, self.model["spectra"]["inputs"][k]["whitener"], NONE)
            output = whitener(np.interp(np.arange(len(signal)), record.sampled, own))[record.rows]
            title = f"Cross-correlation with whitened {name}"
            series = [
                Series("", times, cross_correlation(output, whitener(signal), record.rows, lags), "bars")
            ]
        else:
            # Results that are far apart can't go through the input's filter. The peaks are then as broad
            # as the input is slow, and the second shows only once the first is taken out.
            title, rest = f"Cross-correlation with {name}", own - process.paths[k](signal)[record.sampled]
            series = [
                Series(
                    label,
                    times,
                    cross_correlation(y[record.used], signal, record.rows, lags, self.estimate.noise[0]),
                )
                for label, y in (("results", own), ("less the forward path", rest))
            ]
        chance = 3 / len(record.rows) ** 0.5
        return Plot(
            title,
            series,
            f"lag, {unit}",
            "correlation",
            limits=[-chance, chance],
            marks=[(lag * sample, label) for label, lag in marks.items()],
        )

    def _step(self, k: int) -> Plot:
        process = self.estimate.process
        longest = max(process.paths[k].delay, process.loop.delay if process.loop else 0)
        rows = process.paths[k].delay + max(
            3 * longest + longest // 2, 2 * process.paths[k].rise(0.03, 5000), 10
        )
        sample, unit = time_unit(self.training.period, rows)
        times, step = np.arange(rows) * sample, process.effect(k, np.ones(rows))
        band = 2 * self.deviations(lambda p: p.effect(k, np.ones(rows)))
        series = [
            Series("± 2 σ", times, step - band, "band", step + band),
            Series("response", times, step, "steps"),
        ]
        if process.loop:
            series.append(Series("without the recycle", times, process.paths[k](np.ones(rows)), "steps"))
        return Plot(
            f"Step of 1 in {self.settings.names[k]}", series, f"time, {unit}", self.settings.output.text
        )

    def _response(
        self, title: str, frequencies: Floats, response: Callable[[Process], Complex], asymptotic: Floats
    ) -> Plot:
        sample, unit = time_unit(self.training.period, round(np.pi / frequencies[0]))
        cycles, size = frequencies / (2 * np.pi * sample), abs(response(self.estimate.process))
        band, wide = 2 * self.deviations(lambda p: abs(response(p))), 2 * np.sqrt(asymptotic)
        series = [
            Series(
                "± 2 σ, asymptotic",
                cycles,
                np.maximum(size - wide, 0),
                "band",
                np.minimum(size + wide, 3 * size.max()),
            ),
            Series("± 2 σ, of this model", cycles, np.maximum(size - band, 0), "band", size + band),
            Series("gain", cycles, size),
        ]
        return Plot(title, series, f"cycles per {unit}", "gain", log_x=True)


def _orders(path: Path) -> str:
    return f"{len(path.b) - 1}, {len(path.a)}"


def recycle_response(process: Process, frequencies: Floats) -> Complex:
    """Gr = Q/P, for the first input."""
    assert process.loop
    return process.loop.at(frequencies) / process.paths[0].at(frequencies)


def cross_correlation(y: Floats, u: Floats, rows: Ints, lags: int, whitener: Floats = ONE) -> Floats:
    """Of y, which is known at `rows`, with the past of u, both filtered along those rows."""
    padded, y = np.concatenate([np.zeros(lags), u]), whitened(whitener, y)
    y, found = y - y.mean(), np.empty(lags)
    for lag in range(lags):
        past = whitened(whitener, padded[lags - lag :][rows])
        found[lag] = past @ y / max(len(y) * past.std() * y.std(), 1e-300)
    return found
