"""Fits a `learned` block, tries the whole method on later data, and says what it found."""

import numpy as np

from offnominal.blocks.base import Fitted
from offnominal.blocks.calibration import default_rate
from offnominal.blocks.calibration.evidence import later_evidence, untested, wild_values
from offnominal.blocks.learned.fitting.monitor import BETWEEN_RUNS, Monitor, fit_monitor, run_monitor
from offnominal.blocks.learned.settings import LearnedSettings
from offnominal.blocks.training import Run, Training
from offnominal.errors import DataError, listing
from offnominal.findings import Finding, Plot, Series, Table, Text
from offnominal.settings import format_duration
from offnominal_kernels.learned_parts import MEANS


def _signals(monitor: Monitor, names: list[str]) -> Table:
    model, channels, rows = monitor.model, monitor.channels, []
    noise = model["scale"] * monitor.predictor.unpredicted / np.diag(channels.now)
    for j, name in enumerate(names):
        watched = "changes" if j in channels.drifting else "level"
        if j in channels.partners:
            watched = f"against {listing([names[c] for c in channels.partners[j]], 'and')}"
        rows.append([j + 1, name, model["centre"][j], model["scale"][j], noise[j], watched])
    return Table("Signals", ["Place", "Signal", "Mean", "σ", "Prediction error", "Watched"], rows)


def _cautions(settings: LearnedSettings, monitor: Monitor, whole: Run) -> list[Finding]:
    names, found = settings.names, list[Finding]()
    if settings.drifting is None and (drifting := [names[j] for j in monitor.channels.drifting]):
        text = (
            f"This data is too short to show the healthy range of {listing(drifting, 'and')}, so a slow "
            "change there is seen late or not at all. Fit on more, or say which signals are `drifting`."
        )
        found.append(Text(text, warning=True))
    return [*found, *wild_values(whole.x, monitor.model["centre"], monitor.model["scale"], names)]


def fit(settings: LearnedSettings, training: Training) -> Fitted:
    names, period = settings.names, training.period
    training.require(100 + 4 * len(names))
    rate = settings.false_alarms or default_rate(period)
    drifting = None if settings.drifting is None else sorted({names.index(s.text) for s in settings.drifting})
    whole = training.joined(BETWEEN_RUNS)
    monitor = fit_monitor(whole.x, names, period, rate, drifting)
    spans = [format_duration(span * period) for span in monitor.model["span"][MEANS:]]
    order = monitor.predictor.order
    past = f"the last {order} samples" if order > 1 else "the last sample" if order else "their means"
    findings: list[Finding] = [
        Text(
            f"The signals are predicted from {past}. It charts the size of each error, their energy, and "
            f"their mean over {listing(spans, 'and')}."
        ),
        _signals(monitor, names),
        *_cautions(settings, monitor, whole),
    ]
    labels = ["size", "energy", *(f"mean over {span}" for span in spans)]
    scores = np.maximum(monitor.scores, 0).T
    series = [Series(label, whole.times, score) for label, score in zip(labels, scores, strict=True)]
    findings.append(Plot("Scores, each fifth predicted from the rest", series, limits=[1], over_time=True))

    earlier, later = (part.joined(BETWEEN_RUNS) for part in training.split())
    try:
        score = run_monitor(fit_monitor(earlier.x, names, period, rate, drifting).model, later.x)[:, 0]
    except DataError as error:
        return Fitted(monitor.model, [*findings, untested(error)])
    title = "Score on the last 30 %, fitted on the first 70 %"
    findings += [
        later_evidence(score, period, rate),
        Plot(title, [Series("score", later.times, score)], limits=[1], over_time=True),
    ]
    return Fitted(monitor.model, findings)
