"""Learns what a chart's settings leave out: the healthy value, sigma and the limit."""

from collections.abc import Callable
from typing import Any

import numpy as np

from offnominal.blocks.base import Fitted
from offnominal.blocks.calibration import default_rate, limit_for
from offnominal.blocks.calibration.cusums import CLIP, centre_and_sigma, clip_and_limit
from offnominal.blocks.calibration.evidence import later_evidence, untested, wild_values
from offnominal.blocks.calibration.limits import SWINGS, UNREACHED, allowance, memory_of, tamed
from offnominal.blocks.calibration.spans import SHARE, WINDOW, fit_spans
from offnominal.blocks.calibration.wander import THIN_TAILS, crossing_limit, cusum_floor, lagged
from offnominal.blocks.chart.block import ChartBlock
from offnominal.blocks.chart.settings import ChartSettings
from offnominal.blocks.training import Training
from offnominal.errors import DataError
from offnominal.findings import Finding, Plot, Series, Table, Text
from offnominal.settings import format_duration
from offnominal_kernels import Floats

LEAST_POINTS = 50

Statistic = Callable[..., Floats]
"""The chart's healthy statistic, uncapped, at a given `clip`."""


def _scores(settings: ChartSettings, training: Training, values: dict[str, Any]) -> Floats:
    """A score for each row of `training.joined()`, unknown where the signal is."""
    x = training.joined().x
    y, start = np.full((len(x), 4), np.nan), 0
    for run in training.runs:
        rows = slice(start, start + len(run.x))
        ChartBlock(settings, training.period, values).step(run.times, x[rows], y[rows])
        start = rows.stop + 1
    return np.where(np.isfinite(x[:, 0]), y[:, 0], np.nan)


def _learn(settings: ChartSettings, training: Training, rate: float) -> dict[str, Any]:
    x, size = training.joined().x[:, 0], settings.samples_per_point(training.period)
    x = np.clip(x[np.isfinite(x)], -1e100, 1e100)
    points = x[: len(x) // size * size].reshape(-1, size).mean(axis=1)
    healthy, sigma = centre_and_sigma(points)
    found = {"healthy": healthy, "sigma": sigma, "limit": UNREACHED}
    values: dict[str, Any] = {
        key: found[key] if value is None else value for key, value in settings.typed().items()
    }
    if not abs(values["healthy" if settings.relative else "sigma"]) > 0:
        what = "is zero on average" if settings.relative else "hardly ever changes"
        raise DataError(f"{settings.signal.text} {what} in this data, so {settings.method} has no scale.")
    if settings.typed()["limit"] is not None:
        return values

    def statistic(**clip: float) -> Floats:
        return _scores(settings, training, {**values, **clip}) * UNREACHED

    period, factor = training.period, allowance(points)
    if settings.method in ("cusum", "ewma"):
        z = (points - values["healthy"]) / values["sigma"]
        learn = _learn_cusum if settings.method == "cusum" else _learn_ewma
        values |= learn(settings, statistic, z, period, rate, factor)
    else:
        values["limit"] = factor * limit_for(statistic(), period, rate, heavy=True)
    if not values["limit"]:
        raise DataError(f"{settings.signal.text} never moves towards a fault in this data. Type a `limit`.")
    if settings.method == "rising":
        values["limit"] += 1
    return values


def _learn_cusum(
    settings: ChartSettings, statistic: Statistic, z: Floats, period: float, rate: float, factor: float
) -> dict[str, Any]:
    found: dict[str, Any] = {}
    if settings.chooses_spans:
        found["spans"] = fit_spans(z, settings.slack, SHARE * rate * period, THIN_TAILS)
    chance = rate * period * settings.samples_per_point(period)
    # The whole budget rests on this one tail, with no others to average its error out.
    factor = 1.08 * factor**1.5
    floor = factor * cusum_floor(np.clip(z, -CLIP, CLIP), settings.slack, chance)
    found["clip"], found["limit"] = clip_and_limit(
        lambda clip: statistic(clip=clip), period, rate, settings.slack, factor, floor
    )
    return found


def _learn_ewma(
    settings: ChartSettings, statistic: Statistic, z: Floats, period: float, rate: float, factor: float
) -> dict[str, Any]:
    def limit_at(clip: float) -> float:
        # Of something near Gaussian it is the square that has an exponential tail.
        return float(factor * limit_for(statistic(clip=clip) ** 2, period, rate) ** 0.5)

    spread = (settings.weight / (2 - settings.weight)) ** 0.5
    # The clip has to lie well beyond the limit, or the average could never get there.
    clip = max(CLIP, 2 * spread * limit_at(CLIP))
    limit = limit_at(clip)
    # The average is jagged, and is smoothed once more so that only its wander counts towards the floor.
    length = 1 / settings.weight
    wander = lagged(lagged(np.clip(z, -clip, clip), length), length)
    chance = rate * period * settings.samples_per_point(period)
    limit = max(limit, crossing_limit(wander - wander.mean(), chance, THIN_TAILS) / spread)
    return {"clip": max(clip, 1.25 * limit * spread), "limit": limit}


def fit(settings: ChartSettings, training: Training) -> Fitted:
    typed, period = settings.typed(), training.period
    moving = not settings.relative or typed["limit"] is None
    training.require(LEAST_POINTS * settings.samples_per_point(period), moving=moving)
    rate = settings.false_alarms or default_rate(period)
    values = _learn(settings, training, rate)
    rows = [[key, values[key], "fitted" if value is None else "typed"] for key, value in typed.items()]
    findings: list[Finding] = [Table(f"The {settings.method} chart", ["Key", "Value", "Source"], rows)]
    if limits := values.get("spans", {}).get("limits"):
        least = int(np.argmin(limits))
        span = format_duration(WINDOW * values["spans"]["lengths"][least] * period)
        size = limits[least] * values["sigma"]
        findings.append(
            Text(f"Its most sensitive mean is over {span}, and finds a lasting shift of {size:.3g}.")
        )
    whole, name = training.joined(), settings.signal.text
    if None in (typed["limit"], typed.get("sigma", 0)):
        findings += wild_values(whole.x, *centre_and_sigma(whole.x[:, 0]), [name])
    if memory_of(tamed(whole.x[:, 0])) * SWINGS > np.isfinite(whole.x).sum():
        text = f"{name} moves too slowly for this data to show its range. Fit on more, or chart a residual."
        findings.append(Text(text, warning=True))
    earlier, later = training.split()
    try:
        checked = _scores(settings, later, _learn(settings, earlier, rate))
        findings.append(later_evidence(checked, period, rate if typed["limit"] is None else None))
    except DataError as error:
        findings.append(untested(error))
    lines = {
        name: (whole.x[:, 0], values["healthy"]),
        "score": (_scores(settings, training, values), 1.0),
    }
    findings += [
        Plot(title, [Series(title, whole.times, y)], limits=[line], over_time=True)
        for title, (y, line) in lines.items()
    ]
    return Fitted({key: value for key, value in values.items() if typed.get(key) is None}, findings)
