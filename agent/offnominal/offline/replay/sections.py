"""The sections of a backtest's report. In a large plant, what lies behind the busiest alarms comes first."""

import re
from collections.abc import Sequence

import numpy as np

from offnominal.findings import Finding, Plot, Series, Text
from offnominal.offline.replay import verdict
from offnominal.offline.replay.alarm_load import FLOOD, FLOOD_SPAN
from offnominal.offline.replay.backtest import Backtest, column_of
from offnominal.offline.replay.conditions import block_limits
from offnominal.offline.replay.evidence import Comparison
from offnominal.settings import format_duration

_MOST_ALARMS, _MOST_HINTS, _MOST_OUTPUTS, _MOST_TAGS = 12, 12, 24, 24
"""That are plotted."""


def sections(backtest: Backtest) -> dict[str, list[Finding]]:
    config, load = backtest.config, backtest.load
    alarms = verdict.busiest_first(backtest)
    raised = [alarm for alarm in alarms if load.histories[alarm].activations]
    behind: dict[str, list[str]] = {}
    for alarm in raised:
        for names in config.upstream(config.alarms[alarm].when.names):
            for name in names:
                behind.setdefault(name, []).append(alarm)
    rank = {alarm: place for place, alarm in enumerate(raised)}

    sigmas = {name: f"{name}_sigma" for name in config.block_of if f"{name}_sigma" in config.block_of}

    def urgency(name: str) -> int:
        return rank[behind[name][0]] if name in behind else len(rank)

    def trend(name: str, owner: str, limits: Sequence[float] = ()) -> Plot:
        series = [backtest.trends.series(name)]
        if name in backtest.tallies:
            series = backtest.tallies[name].series(backtest.trends)
        elif name in sigmas:
            series.append(backtest.trends.band(name, sigmas[name]))
        return Plot(
            name,
            series,
            y_label=verdict.unit_of(backtest, name),
            limits=limits,
            spans=backtest.trends.spans(*behind.get(owner, ())),
            over_time=True,
        )

    limits = {
        name: lines for block in config.blocks for name, lines in block_limits(block, backtest.engine).items()
    }
    drawn_with_others = {*sigmas.values(), *(comparison.expected for comparison in backtest.comparisons)}
    outputs = [name for name in config.block_of if name not in drawn_with_others]
    outputs.sort(key=lambda name: (urgency(config.block_of[name]), name not in limits))
    named = _named_in_details(backtest)
    tags = sorted(config.tags, key=lambda tag: (urgency(tag), tag not in named))
    comparisons = sorted(
        backtest.comparisons, key=lambda c: (c.expectation.signal not in named, urgency(c.block))
    )
    return {
        "Summary": verdict.summary(backtest, 1000),
        "Alarms": [
            *([Text("Shading shows when an alarm was active, and dashes are limits.")] if alarms else []),
            *(plot for alarm in alarms[:_MOST_ALARMS] for plot in _alarm_plots(backtest, alarm)),
            *_rest(len(alarms), _MOST_ALARMS, "alarms"),
            *([verdict.periods(backtest)] if raised else []),
        ],
        "Measured against expected": [
            *(_comparison(backtest, c, behind.get(c.block, ())) for c in comparisons[:_MOST_OUTPUTS]),
            *_rest(len(comparisons), _MOST_OUTPUTS, "comparisons"),
        ],
        "Alarm rates": [*verdict.rates(backtest), *_rate_plot(backtest)] if raised else [],
        "Hints": [
            *(
                trend(name, name, config.hints[name].limits or ())
                for name in list(config.hints)[:_MOST_HINTS]
            ),
            *_rest(len(config.hints), _MOST_HINTS, "hints"),
        ],
        "Blocks": [
            *(trend(name, config.block_of[name], limits.get(name, ())) for name in outputs[:_MOST_OUTPUTS]),
            *_rest(len(outputs), _MOST_OUTPUTS, "outputs"),
        ],
        "Tags": [*(trend(name, name) for name in tags[:_MOST_TAGS]), *_rest(len(tags), _MOST_TAGS, "tags")],
        "Signals": [verdict.signals(backtest)],
        "Recording": [Text(note) for note in backtest.recording.notes],
    }


def _named_in_details(backtest: Backtest) -> set[str]:
    """The signals that blocks have blamed."""
    return {word for period in backtest.load.periods for word in re.findall(r"\w+", period.detail)}


def _rest(number: int, drawn: int, noun: str) -> list[Text]:
    if number <= drawn:
        return []
    return [Text(f"{drawn} of {number:,} {noun} are drawn. All are in signals.csv.")]


def _comparison(backtest: Backtest, comparison: Comparison, alarms: Sequence[str]) -> Plot:
    signal, trends = comparison.expectation.signal, backtest.trends
    title = f"{signal} against {comparison.expected}"
    if trends.rows_each > 1:
        title += f", as means over {format_duration(trends.rows_each * backtest.period)}"
    return Plot(
        title,
        comparison.series(trends),
        y_label=verdict.unit_of(backtest, signal),
        marks=[(accept.time, "accepted") for accept in backtest.accepts if accept.block == comparison.block],
        spans=trends.spans(*alarms),
        over_time=True,
    )


def _alarm_plots(backtest: Backtest, alarm: str) -> list[Plot]:
    return [
        Plot(
            f"{alarm}: {backtest.config.alarms[alarm].when}"[:200],
            [backtest.trends.series(column_of(curve), label) for label, curve in view.curves.items()],
            y_label=verdict.unit_of(backtest, next(iter(view.curves))),
            limits=view.limits,
            spans=backtest.trends.spans(alarm),
            over_time=True,
        )
        for view in backtest.views[alarm]
    ]


def _rate_plot(backtest: Backtest) -> list[Plot]:
    load = backtest.load
    if backtest.end - load.start < 2 * FLOOD_SPAN:
        return []
    spans = np.array(sorted({0, *load.by_span, *(span + 1 for span in load.by_span)}))
    times = np.append(load.start + spans * FLOOD_SPAN, backtest.end).clip(max=backtest.end)
    counts = [load.by_span[span] for span in spans]
    series = Series("", times, [*counts, counts[-1]], "steps")
    floods = [(flood.start, flood.end) for flood in load.floods]
    title = "Activations in each ten minutes, against the limit of a flood"
    return [Plot(title, [series], limits=[FLOOD], spans=floods, over_time=True)]
