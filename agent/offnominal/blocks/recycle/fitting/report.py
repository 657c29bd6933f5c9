"""What `fit` says and draws."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from offnominal.blocks.base import Model
from offnominal.blocks.recycle.block import RecycleBlock
from offnominal.blocks.recycle.fitting.estimate import Estimate, whitened
from offnominal.blocks.recycle.fitting.record import BRIDGED
from offnominal.blocks.recycle.fitting.search import Brief
from offnominal.blocks.recycle.model import NONE, ONE, Complex, Path, Process
from offnominal.blocks.recycle.settings import RecycleSettings
from offnominal.blocks.recycle.spectra import Spectra
from offnominal.blocks.training import Training
from offnominal.findings import Finding, Plot, Series, Table, Text
from offnominal.settings import format_duration
from offnominal_kernels import Floats, Ints
from offnominal_kernels.recycle import OUTPUTS

Uncertainty = Callable[[Callable[[Process], Any]], Floats]
DRAWN_INPUTS = 4


def time_unit(period: float, samples: int) -> tuple[float, str]:
    """A sample in the unit that suits a span of this many, and that unit."""
    span = samples * period
    seconds, unit = (
        (86400, "d")
        if span > 5 * 86400
        else (3600, "h")
        if span > 5 * 3600
        else (60, "min")
        if span > 600
        else (1, "s")
    )
    return period / seconds, unit


def delay_text(samples: int, period: float) -> str:
    return f"{samples} sample{'s' * (samples != 1)} ({format_duration(samples * period)})"


def _rms(errors: Floats) -> float:
    return float(np.sqrt(np.mean(errors**2)))


@dataclass(frozen=True)
class Report:
    settings: RecycleSettings
    training: Training
    brief: Brief
    estimate: Estimate
    model: Model
    deviations: Uncertainty

    def summary(self, results: int) -> Iterator[Finding]:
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
        outliers = f" Left out as outliers: {count:,}." if (count := results - len(record.values)) else ""
        yield Text(f"Fitted to {len(record.rows):,} results, about {spacing} apart.{outliers}")

    def validation(self) -> Iterator[Finding]:
        """The block itself, with coefficients from the first 70 % of the results, on the rest."""
        record, period = self.estimate.record, self.training.period
        cut = record.used[int(0.7 * len(record.used))]
        earlier = replace(self.estimate, record=record.only(np.arange(cut))).improved(steps=40)
        offset = earlier.process.offset + float(earlier.misses[earlier.record.used].mean())
        model = {**self.model, **replace(earlier.process, offset=offset).saved(self.settings.names)}
        watching = self.settings.model_copy(update={"target": None, "limits": None})
        joined = self.training.joined(BRIDGED + 1)
        y = np.empty((len(joined.x), len(OUTPUTS)))
        RecycleBlock(watching, model, period).step(joined.times, np.ascontiguousarray(joined.x), y)

        later = record.used[record.used >= cut]
        later = later[np.isfinite(y[record.sampled[later], 0])]
        if len(later) < 5:
            return
        rows, values = record.sampled[later], record.values[later]
        prediction, alone = y[:, 0], y[:, 0] - y[:, OUTPUTS.index("bias")]
        lag = round(self.settings.lab_delay / period)
        before = np.maximum(np.searchsorted(record.sampled, rows - max(lag, 1), "right") - 1, 0)
        guesses = {
            "prediction": prediction[rows],
            "from inputs alone": alone[rows],
            "holding the last result": record.values[before],
        }
        spread = max(float(values.std()), 1e-300)
        scores = [
            [name, (error := _rms(values - guess)), 100 * (1 - error / spread)]
            for name, guess in guesses.items()
        ]
        yield Table(
            "On the last 30 % of the results, with coefficients from the rest", ["", "RMSE", "fit, %"], scores
        )
        if _rms(values - alone[rows]) > spread:
            yield Text(
                "From inputs alone it does worse there than a constant. Trust it only near a result.",
                warning=True,
            )
        shown = slice(max(rows[0], rows[-min(len(rows), 600 if record.is_dense else 120)]), rows[-1] + 1)
        times, dots = joined.times, rows >= shown.start
        series = [
            Series("from inputs alone", times[shown], alone[shown]),
            Series("prediction", times[shown], prediction[shown]),
            Series("results, when sampled", times[rows[dots]], values[dots], "points"),
        ]
        yield Plot("The end of the record", series, y_label=self.settings.output.text, over_time=True)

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
