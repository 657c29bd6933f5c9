"""The `expected` block's speed, and a simulated compressor with rows from a second to an hour apart."""

import json
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks import best_time
from offnominal.blocks.standing import alarm_time
from offnominal.config import load
from offnominal.config.models import load_models
from offnominal.settings import format_duration
from tests.blocks.expected.compressor import BLOCK, DAY, HOUR, MINUTE, compressor, lagged, wander
from tests.rig import configure, fitted, replayed, save_recording


def configured(folder, period, tags, block):
    plant = {
        "scans": {"main": {"poll": f"{period} s"}},
        "tags": {tag: {} for tag in tags},
        "blocks": {"it": block},
    }
    return configure(folder, json.dumps(plant))


def fit_command(config, data):
    """CPU seconds of the whole process, with its imports, its reading and its report."""
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    subprocess.run([sys.executable, "-m", "offnominal", "fit", config, data], check=True, capture_output=True)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def speed(folder, period):
    """A year of 8 given and 4 watched signals, each of those with two lags, which is the dearest case."""
    rng, rows = np.random.default_rng(0), round(365 * DAY / period)
    given = [wander(rng, rows, 100 * period, period) for _ in range(8)]
    data = {f"given_{i}": column for i, column in enumerate(given)}
    block = {"type": "expected", "given": list(data), "watch": {}}
    for i in range(4):
        fast = lagged(given[i] ** 2 + given[i + 1], (5 + 4 * i) * period, period)
        data[f"watched_{i}"] = fast + lagged(given[i + 2], 40 * period, period) + rng.normal(0, 0.05, rows)
        block["watch"][f"watched_{i}"] = {"matters": 3}
    path = configured(folder, period, data, block).path
    recording = save_recording(folder / "year.csv", {name: c.round(3) for name, c in data.items()}, period)
    seconds = min(fit_command(path, recording) for _ in range(2))

    config = load(path)
    settings = config.blocks["it"]
    live = settings.build(config.context("it", load_models(config)))
    x = np.column_stack(list(data.values()))[: round(60 * DAY / period)]
    y, times = np.empty((len(x), len(settings.outputs()))), np.zeros(len(x))
    singles = [(times[:1], x[row : row + 1], y[:1]) for row in range(len(x))]

    def one_at_a_time():
        for arguments in singles:
            live.step(*arguments)

    together = best_time(lambda: live.step(times, x, y)) / len(x)
    alone = best_time(one_at_a_time) / len(x)
    state = sum(array.nbytes for array in live.state.values())
    print(
        f"Rows {format_duration(period)} apart: a year fits in {seconds:.1f} s; a step takes "
        f"{1e6 * together:.1f} µs in a backtest and {1e6 * alone:.1f} µs live; state {state / 1000:.0f} kB"
    )


def simulated(folder, period, days_to_fit, days):
    data = compressor(days, period)
    config = configured(folder, period, data, BLOCK | {"while": "load > 10"})
    cut = round(days_to_fit * DAY / period)
    models = fitted(config, {name: column[:cut] for name, column in data.items()}).models
    later = {name: column[cut:] for name, column in data.items()}
    signals, _ = replayed(config, later, models)
    unjudged = (np.isnan(signals["it.fault"]) | (signals["it.outside"] == 1))[later["load"] > 10].mean()
    found = alarm_time(signals["it.score"], period)
    delays = []
    onset = len(later["load"]) // 2
    for size in (5, 25):
        bearing = later["bearing"] + size * (np.arange(len(later["bearing"])) >= onset)
        fault = replayed(config, later | {"bearing": bearing}, models)[0]["it.fault"][onset:] == 1
        delays.append(format_duration(fault.argmax() * period) if fault.any() else "never")
    print(
        f"Rows {format_duration(period)} apart, fitted on {days_to_fit} d, then {days - days_to_fit} d: "
        f"{found.count}, unknown or outside {100 * unjudged:.1f} %; the size that matters is found after "
        f"{delays[0]}, and five times it after {delays[1]}"
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        for spacing, fitting, whole in ((1.0, 7, 21), (MINUTE, 30, 395), (HOUR, 30, 395)):
            simulated(Path(temporary), spacing, fitting, whole)
        for spacing in (MINUTE, HOUR):
            speed(Path(temporary), spacing)
