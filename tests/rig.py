"""A configuration, its data and its engine, made in a folder as a user would make them."""

import textwrap

import numpy as np

from offnominal.config import load
from offnominal.engine import Engine
from offnominal.offline.fit import fit_blocks
from offnominal.offline.samples import Selection
from offnominal.recordings.writer import TableWriter


def configure(folder, text, name="plant.yaml"):
    (folder / name).write_text(textwrap.dedent(text))
    return load(folder / name)


def save_recording(path, data, period=1.0):
    values = np.column_stack(list(data.values())).astype(float)
    with TableWriter(path, list(data), dated=False) as table:
        table.write(np.arange(len(values)) * period, values)
    return path


def fitted(config, data):
    """The result of `fit` on columns of polls: `.models` and `.findings`, by block."""
    path = save_recording(config.path.with_suffix(".csv"), data, next(iter(config.scans.values())).poll)
    return fit_blocks(config, [path], Selection())


def replayed(config, data, models=None, cuts=(), engine=None, start=0):
    """Signals by name, and events, from the only scan's polls, stepped in pieces between `cuts`."""
    engine = engine or Engine(config, models or {}, joined=True)
    ((scan, tags),) = config.tags_of.items()
    polls = np.column_stack([data[tag] for tag in tags]).astype(float)
    times = (start + np.arange(len(polls))) * config.scans[scan].poll
    tables, events = [np.empty((0, len(engine.columns)))], []
    for piece in zip(np.split(times, cuts), np.split(polls, cuts), strict=True):
        result = engine.step({scan: piece})
        tables += [table.copy() for _, table in result.samples.values()]
        events += result.events
    table = np.vstack(tables)
    return {name: table[:, engine.columns[name]] for name in engine.signals}, events
