"""Checks the formulas that look back against their scans, and against the limit on their memory."""

from collections.abc import Iterable

from offnominal.config.draft import Draft
from offnominal.config.plant import Config, names_in
from offnominal.settings import format_duration

MOST_SAMPLES = 1_000_000
"""That all delays and means of a configuration hold together. A sample takes 8 bytes, or 16 in a mean."""


def _period(config: Config, names: Iterable[str]) -> float:
    """Of the fastest of these signals."""
    periods = []
    for name in names:
        if name in config.tags:
            periods.append(config.scans[str(config.tags[name].scan)].period)
        elif name in config.block_of:
            periods.append(config.scans[config.block_scans[config.block_of[name]]].period)
        else:
            entry = config.alarms.get(name) or config.hints[name]
            periods.append(_period(config, names_in(entry.conditions())))
    return min(periods, default=next(iter(config.scans.values())).period)


def check_look_backs(draft: Draft, config: Config) -> None:
    seen, total = set(), 0
    for where, formulas in draft.formulas.items():
        calls = [(each, call) for each in formulas for call in each.look_backs]
        for formula, call in calls:
            if call.name in seen or call.function not in ("delay", "mean"):
                continue
            seen.add(call.name)
            period = _period(config, call.argument.names)
            samples, place = call.samples(period), draft.find(where, formula, call.function)
            what = f"{call.function} over {format_duration(call.seconds)}"
            if samples < 1:
                draft.report(place, f"{what} is less than one sample, which takes {format_duration(period)}.")
            elif total + samples > MOST_SAMPLES:
                others = f", and the others hold {total:,}" if total else ""
                draft.report(
                    place,
                    f"{what} would hold {samples:,} samples{others}. All delays and means together may hold "
                    f"{MOST_SAMPLES:,}. Look less far back, or use a scan with a longer sample.",
                )
            else:
                total += samples
