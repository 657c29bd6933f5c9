"""What `fit` says of an `expected` block."""

import numpy as np

from offnominal.blocks.base import Context
from offnominal.blocks.expected.fitting.estimate import Estimate
from offnominal.blocks.expected.model import Model
from offnominal.blocks.expected.settings import ExpectedSettings
from offnominal.blocks.expected.wording import blunt_limits, quantity
from offnominal.blocks.standing import alarm_time, percent
from offnominal.blocks.training import Run
from offnominal.errors import listing
from offnominal.findings import Finding, Plot, Series, Table, Text
from offnominal.settings import format_duration
from offnominal_kernels.expected import monitor as k

_MOST_PLOTS = 12
_MOSTLY_UNJUDGED = 0.3


def _signals(settings: ExpectedSettings, context: Context, model: Model) -> Table:
    rows = []
    for name, timing, limits in zip(settings.watched_names, model.timings, model.limits, strict=True):
        lags = [format_duration(float(f"{lag * context.period:.2g}")) for lag in timing.lags if lag]
        settle = format_duration(float(f"{timing.settle * context.period:.2g}")) if timing.settle else None
        sizes = [limits.matters, limits.scatter, limits.lasting, limits.brief, limits.sudden]
        rounded = [float(f"{size:.3g}") for size in sizes]
        rows.append([name, context.units.get(name), *rounded, ", ".join(lags) or None, settle])
    header = ["Signal", "Unit", "Matters", "Scatter", "Lasting", "Brief", "Sudden", "Lags", "Settles in"]
    return Table("Watched signals, and the limit on each kind of deviation", header, rows)


def _proposals(settings: ExpectedSettings, context: Context, model: Model) -> list[Text]:
    proposed = [
        f"{quantity(limits.matters, context.units.get(signal.text))} for {signal.text}"
        for (signal, entry), limits in zip(settings.watch.items(), model.limits, strict=True)
        if entry.matters is None
    ]
    if not proposed:
        return []
    text = (
        f"No `matters` was given, so fit proposes {listing(proposed, 'and')}. That comes from the scatter of "
        "this data, and not from what would harm the plant. Write your own into `watch`, and fit again."
    )
    return [Text(text, warning=True)]


def _trial(settings: ExpectedSettings, context: Context, whole: Run, estimate: Estimate) -> list[Text]:
    outputs = estimate.trial
    running = np.isfinite(whole.x[estimate.trial_start :]).any(axis=1)
    unjudged = float((np.isnan(outputs[:, k.FAULT]) | (outputs[:, k.OUTSIDE] == 1))[running].mean())
    found = alarm_time(outputs[:, k.SCORE], context.period)
    texts = [
        Text(
            f"Fitted on the first 70 % and tried on the rest: {found.count} in "
            f"{format_duration(running.sum() * context.period)} of healthy data, {found}; "
            f"unknown or outside what it had learned {percent(unjudged)} of the time."
        )
    ]
    if found.is_standing:
        worst = outputs[outputs[:, k.FAULT] == 1, k.WORST].astype(int)
        name = settings.watched_names[int(np.bincount(worst).argmax()) - 1]
        text = (
            f"That is a standing alarm, mostly from {name}. If the plant was healthy, add what else drives "
            f"{name} to `given`, or raise its `matters`. If not, leave that stretch out with --exclude."
        )
        texts.append(Text(text, warning=True))
    if unjudged > _MOSTLY_UNJUDGED:
        text = (
            "Much of that time could not be judged. Fit on data with more of the operating range, and leave "
            "out of `given` what is often unknown, or only ever grows."
        )
        texts.append(Text(text, warning=True))
    return texts


def _plots(settings: ExpectedSettings, context: Context, whole: Run, estimate: Estimate) -> list[Plot]:
    plots = []
    for place, (signal, entry) in enumerate(list(settings.watch.items())[:_MOST_PLOTS]):
        measured = whole.x[:, len(settings.given) + place]
        expected = measured - estimate.deviations[:, place]
        limit = estimate.model.limits[place].lasting
        low = expected if entry.direction == "up" else expected - limit
        high = expected if entry.direction == "down" else expected + limit
        series = [
            Series("measured", whole.times, measured),
            Series("expected", whole.times, expected),
            Series("limit on a lasting deviation", whole.times, low, "band", high),
        ]
        title = f"{signal.text}, each fifth as expected from the rest"
        plots.append(Plot(title, series, y_label=context.units.get(signal.text, ""), over_time=True))
    return plots


def findings(settings: ExpectedSettings, context: Context, whole: Run, estimate: Estimate) -> list[Finding]:
    model = estimate.model
    window = format_duration(model.window.samples * context.period)
    score = Series("score", whole.times[estimate.trial_start :], estimate.trial[:, k.SCORE])
    return [
        Text(
            f"The signals are expected from {listing(settings.given_names, 'and')}. A deviation is lasting "
            f"once it has filled half of {window} of running."
        ),
        _signals(settings, context, model),
        *_proposals(settings, context, model),
        *(Text(text, warning=True) for text in blunt_limits(settings, model.limits, context.units)),
        *_trial(settings, context, whole, estimate),
        *_plots(settings, context, whole, estimate),
        Plot("Score on the last 30 %, fitted on the first 70 %", [score], limits=[1], over_time=True),
    ]
