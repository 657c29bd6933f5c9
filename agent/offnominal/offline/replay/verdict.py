"""What a backtest found, in words and tables."""

from offnominal.findings import Finding, Table, Text
from offnominal.offline.replay.alarm_load import FLOOD, FLOOD_SPAN, MOST_LISTED
from offnominal.offline.replay.backtest import Backtest
from offnominal.offline.replay.standing import standing_warnings
from offnominal.recordings.notes import counted, some
from offnominal.settings import format_duration

_DAY = 86400.0
_MOST_SIGNALS = 1000


def busiest_first(backtest: Backtest) -> list[str]:
    histories = backtest.load.histories
    return sorted(histories, key=lambda name: -histories[name].activations)


def summary(backtest: Backtest, most_alarms: int) -> list[Finding]:
    brief, load, config = backtest.recording.clock.brief, backtest.load, backtest.config
    span = backtest.trends.rows * backtest.period
    findings: list[Finding] = [
        Text(
            f"Replayed {format_duration(span)} from {brief(backtest.start)} to {brief(backtest.end)}: "
            f"{counted(backtest.trends.rows, 'sample')}, {format_duration(backtest.period)} apart."
        )
    ]
    for accept in backtest.accepts:
        findings.append(Text(f"{accept.block} accepted a new normal at {brief(accept.time)}."))
    rows = []
    for name in busiest_first(backtest)[:most_alarms]:
        history = load.histories[name]
        shares = [100 * _share(backtest, name, state) for state in ("active", "unknown", "suppressed")]
        first = None if history.first is None else brief(history.first)
        longest = format_duration(history.longest) if history.activations else None
        rows.append(
            [name, config.alarms[name].priority, history.activations, first, *map(_rounded, shares), longest]
        )
    raised = sum(history.activations > 0 for history in load.histories.values())
    title = f"{raised:,} of {counted(len(config.alarms), 'alarm')} became active"
    if len(config.alarms) > most_alarms:
        title += f" (the first {most_alarms:,} are listed)"
    header = [
        "alarm",
        "priority",
        "activations",
        "first at",
        "active %",
        "unknown %",
        "suppressed %",
        "longest active",
    ]
    findings.append(Table(title, header, rows) if rows else Text("The configuration has no alarms."))
    warnings = [*backtest.recording.warnings, *_warnings(backtest)]
    return [*findings, *(Text(warning, warning=True) for warning in warnings)]


def _rounded(percent: float) -> float:
    """To a tenth, but never to all or nothing unless it is."""
    return min(max(round(percent, 1), 0.1), 99.9) if 1e-9 < percent < 100 - 1e-9 else round(percent, 1)


def _share(backtest: Backtest, alarm: str, state: str) -> float:
    seconds = backtest.load.histories[alarm].seconds
    return seconds.get(state, 0.0) / (sum(seconds.values()) or 1.0)


def _untested(backtest: Backtest, alarm: str) -> bool:
    return _share(backtest, alarm, "unknown") + _share(backtest, alarm, "suppressed") > 0.5


def _warnings(backtest: Backtest) -> list[str]:
    config, load, spacing = backtest.config, backtest.load, backtest.recording.spacing
    found = [*config.warnings, *standing_warnings(backtest)]
    for name, block in backtest.engine.blocks.items():
        found += [f"{name}: {caution}" for caution in block.cautions()]
    if blind := [alarm for alarm in config.alarms if _untested(backtest, alarm)]:
        found.append(f"Unknown or suppressed for most of the time, and so hardly tested: {some(blind)}.")
    if dark := [tag for tag in backtest.tags if not backtest.trends.summary(tag)[0]]:
        found.append(f"Never known: {some(dark)}. Look at their `range`, `frozen` and `hold`.")
    if chattering := [name for name in busiest_first(backtest) if load.histories[name].chatters]:
        found.append(
            f"Chatter, with three activations in a minute: {some(chattering)}. "
            "Add a deadband, an on_delay or an off_delay."
        )
    if load.floods:
        found.append(
            f"{counted(len(load.floods), 'flood')} of more than {FLOOD} activations in ten minutes; "
            f"the worst ten minutes had {load.busiest:,}."
        )
    poll = min(scan.poll for scan in config.scans.values())
    if spacing and backtest.recording.even and spacing > 1.5 * poll:
        found.append(
            f"The rows are {format_duration(spacing)} apart and the polls {format_duration(poll)}, "
            "so each value is seen several times. The live plant will look noisier than this."
        )
    return found


def rates(backtest: Backtest) -> list[Finding]:
    load, brief = backtest.load, backtest.recording.clock.brief
    span = backtest.trends.rows * backtest.period
    flooded = sum(flood.end - flood.start for flood in load.floods)
    chattering = sum(history.chatters > 0 for history in load.histories.values())
    header = [
        "activations",
        "per day",
        "per 10 min",
        "most in 10 min",
        "floods",
        "in flood %",
        "chattering alarms",
    ]
    per_second = load.activations / span
    row = [load.activations, per_second * _DAY, per_second * FLOOD_SPAN, load.busiest, len(load.floods)]
    floods = [[brief(f.start), format_duration(f.end - f.start), f.activations] for f in load.floods]
    chatter = [
        [name, history.chatters, history.activations]
        for name in busiest_first(backtest)
        if (history := load.histories[name]).chatters
    ]
    return [
        Table("All alarms together", header, [[*row, _rounded(100 * flooded / span), chattering]]),
        Text(
            "As in ISA-18.2, three activations of one alarm in a minute are chatter, "
            f"and more than {FLOOD} of any alarms in ten minutes are a flood."
        ),
        Table(_listed("Floods", len(floods)), ["from", "lasted", "activations"], floods[:MOST_LISTED]),
        Table("Chatter", ["alarm", "bouts of chatter", "activations"], chatter),
    ]


def periods(backtest: Backtest) -> Table:
    load, brief = backtest.load, backtest.recording.clock.brief
    rows = [
        [
            period.alarm,
            brief(period.start),
            "the end" if period.end is None else brief(period.end),
            format_duration((backtest.end if period.end is None else period.end) - period.start),
            ": ".join(filter(None, [backtest.config.alarms[period.alarm].message, period.detail])),
        ]
        for period in load.periods
    ]
    return Table(
        _listed("Alarm periods", load.activations), ["alarm", "from", "to", "lasted", "message"], rows
    )


def _listed(title: str, number: int) -> str:
    if number > MOST_LISTED:
        return f"{title} (the first of {number:,}; the rest follow from events.jsonl)"
    return title


def signals(backtest: Backtest) -> Table:
    rows = []
    for name in backtest.engine.signals:
        if name not in backtest.config.alarms:
            known, low, mean, high = backtest.trends.summary(name)
            rows.append((name, unit_of(backtest, name), _rounded(100 * known), low, mean, high))
    title = "Every signal"
    if len(rows) > _MOST_SIGNALS:
        title = f"The {_MOST_SIGNALS:,} of {len(rows):,} signals that were known least"
        rows = sorted(rows, key=lambda row: row[2])[:_MOST_SIGNALS]
    return Table(title, ["signal", "unit", "known %", "lowest", "mean", "highest"], rows)


def unit_of(backtest: Backtest, name: str) -> str:
    entry = backtest.config.tags.get(name) or backtest.config.hints.get(name)
    return entry.unit if entry else ""
