"""How the alarms behind fitted blocks fare on the data of the fit, where the blocks set no limit."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from offnominal.blocks.base import Model
from offnominal.blocks.standing import alarm_time
from offnominal.config import Config
from offnominal.config.plant import names_in
from offnominal.engine import Engine
from offnominal.findings import Finding, Text
from offnominal.offline.progress import progress
from offnominal.offline.samples import Selection, within
from offnominal.offline.sources import grids
from offnominal.recordings.reader import Recording


def _untried(config: Config, recordings: Sequence[Recording]) -> list[str]:
    """A block with a `fault` output has tried its own limit, on data that it was not fitted on."""
    found = []
    for name, alarm in config.alarms.items():
        tags, blocks = config.upstream(names_in(alarm.conditions()))
        fitted = [config.blocks[block] for block in blocks if config.blocks[block].learns()]
        tried = any("fault" in block.outputs() for block in fitted)
        recorded = all(config.column(tag) in recording.columns for tag in tags for recording in recordings)
        if fitted and recorded and not tried:
            found.append(name)
    return found


def alarm_trial(
    config: Config, models: Mapping[str, Model], recordings: Sequence[Recording], selection: Selection
) -> list[Finding]:
    alarms = {name: config.alarms[name] for name in _untried(config, recordings)}
    if not alarms:
        return []
    tags, needed = config.upstream(names_in(f for alarm in alarms.values() for f in alarm.conditions()))
    blocks = {name: block for name, block in config.blocks.items() if name in needed}
    narrowed = replace(config, blocks=blocks, alarms=alarms, hints={}, publish={})
    # Both follow from the whole configuration, and must be what they will be live.
    vars(narrowed).update(states=config.states, block_scans=config.block_scans)

    states = {name: [np.empty(0)] for name in alarms}
    for recording in recordings:
        engine, left_out = Engine(narrowed, models), selection.left_out(recording)
        with progress(f"Trying the alarms on {recording.path.name}") as done:
            for window in recording.polls(grids(config, tags), done, len(engine.columns)):
                for times, values in window.values():
                    values[within(times, left_out)] = np.nan
                samples = engine.step(window).samples
                for name in alarms:
                    if engine.scan_of[name] in samples:
                        table = samples[engine.scan_of[name]][1]
                        states[name].append(table[:, engine.columns[name]].copy())

    findings: list[Finding] = []
    for name in alarms:
        found = alarm_time(np.concatenate(states[name]), config.scans[engine.scan_of[name]].period)
        text = f"{name}, on the data of the fit: {found.count}, {found}."
        if found.is_standing:
            text += (
                " That is a standing alarm. If the plant was healthy, widen its limit or give it a `while`; "
                "if not, leave that stretch out with --exclude."
            )
        findings.append(Text(text, warning=found.is_standing))
    return findings
