"""The `learned` block on Tennessee Eastman and SKAB, with default settings, through `fit` and the engine.

Tennessee Eastman is simulated (Russell, Chiang and Braatz). SKAB is a real rig (Katser and Kozitsin).
"""

import json
import re
import tempfile
from pathlib import Path

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from benchmarks import public_data
from offnominal.config import load
from offnominal.engine import Engine
from offnominal.offline.fit import fit_blocks
from offnominal.offline.samples import Selection
from offnominal.offline.sources import grids, open_for

SKAB_TRAINING, TEP_ONSET = 400, 160
TEMPERATURES = ("Temperature", "Thermocouple")


def read(path, delimiter=","):
    """The columns after the time, by name."""
    names = path.read_text().partition("\n")[0].strip().split(delimiter)[1:]
    table = np.loadtxt(path, delimiter=delimiter, skiprows=1, usecols=range(1, len(names) + 1))
    return dict(zip(names, table.T, strict=True))


def seconds(path):
    """The time of each row since the first. SKAB skips a second now and then."""
    times = [re.split("[,;]", line)[0] for line in path.read_text().splitlines()[1:]]
    times = np.array(times, "datetime64[s]" if ":" in times[0] else float).astype(np.int64)
    return times - times[0]


def matrix(columns, names):
    return np.column_stack([columns[name] for name in names])


def learned(folder, names, poll, healthy):
    """Fit on these files, and return the function that scores another."""
    tags = {f"tag_{i}": {"column": name} for i, name in enumerate(names)}
    blocks = {"unit": {"type": "learned", "signals": list(tags)}}
    path = folder / "plant.yaml"
    path.write_text(json.dumps({"scans": {"main": {"poll": f"{poll} s"}}, "tags": tags, "blocks": blocks}))
    config = load(path)
    models = fit_blocks(config, healthy, Selection()).models

    def flags(path):
        """For each row of a file, whether the sample at its time is flagged."""
        engine, found = Engine(config, models, joined=True), []
        for window in open_for(config, path, tags).polls(grids(config, tags), lambda _: None):
            _, table = engine.step(window).samples["main"]
            found.append(table[:, engine.columns["unit.fault"]] == 1)
        return np.concatenate(found)[seconds(path) // poll]

    return flags


def dynamic_pca(healthy):
    """T² and Q with two lags and 90 % of the variance, fitted on one run and limited by the other's peak."""

    def lagged(x):
        return sliding_window_view(np.vstack([x[:1], x[:1], x]), 3, axis=0).reshape(len(x), -1)

    fitted = lagged(healthy[1])
    mean, sigma = fitted.mean(axis=0), fitted.std(axis=0)
    _, sizes, axes = np.linalg.svd((fitted - mean) / sigma, full_matrices=False)
    kept = int(np.searchsorted(np.cumsum(sizes**2), 0.9 * (sizes**2).sum())) + 1

    def statistics(x):
        parts = (lagged(x) - mean) / sigma @ axes.T
        return np.array([((parts / sizes)[:, :kept] ** 2).sum(axis=1), (parts[:, kept:] ** 2).sum(axis=1)])

    limits = np.quantile(statistics(healthy[0]), 0.998, axis=1, keepdims=True)
    return lambda x: (statistics(x) > limits).any(axis=0)


def tennessee_eastman(folder, data):
    healthy = sorted(data.glob("healthy-*.csv"))
    names = [name for name in read(healthy[0]) if name.startswith("xm")]
    paths = sorted(data.glob("fault-*.csv"))
    baseline = dynamic_pca([matrix(read(path), names) for path in healthy])
    print(f"Tennessee Eastman, {len(paths)} faults      flagged   false   by fault, %")
    for name, flags in {
        "learned": learned(folder, names, 180, healthy),
        "dynamic PCA": lambda path: baseline(matrix(read(path), names)),
    }.items():
        found = np.array([flags(path) for path in paths])
        each = " ".join(f"{100 * share:.0f}" for share in found[:, TEP_ONSET:].mean(axis=1))
        print(f"  {name:32}{found[:, TEP_ONSET:].mean():7.1%}{found[:, :TEP_ONSET].mean():8.1%}   {each}")


def t_squared(x):
    """T² on the means of 10 rows, limited at twice its healthy peak."""
    means = sliding_window_view(np.vstack([x[:9], x]), 10, axis=0).mean(axis=2)
    means = means - means[:SKAB_TRAINING].mean(axis=0)
    size = (means @ np.linalg.inv(np.cov(means[:SKAB_TRAINING].T)) * means).sum(axis=1)
    return size > 2 * size[:SKAB_TRAINING].max()


def skab(folder, data):
    found, labels = {}, []
    paths = sorted(data.glob("*/[0-9]*.csv"))
    for path in paths:
        columns, healthy = read(path, ";"), folder / "healthy.csv"
        healthy.write_text("".join(path.read_text().splitlines(keepends=True)[: 1 + SKAB_TRAINING]))
        labels.append(columns["anomaly"][SKAB_TRAINING:] == 1)
        every = [name for name in columns if name not in ("anomaly", "changepoint")]
        sets = {"all 8 signals": every, "no temperatures": [n for n in every if n not in TEMPERATURES]}
        for title, names in sets.items():
            ours, theirs = learned(folder, names, 1, [healthy])(path), t_squared(matrix(columns, names))
            found.setdefault(f"learned, {title}", []).append(ours[SKAB_TRAINING:])
            found.setdefault(f"T², {title}", []).append(theirs[SKAB_TRAINING:])
    faulty = np.concatenate(labels)
    found["always alarming"] = [np.ones_like(faulty)]
    print(f"SKAB, {len(paths)} runs                          F1   false")
    for name, parts in found.items():
        flagged = np.concatenate(parts)
        f1 = 2 * (flagged & faulty).sum() / (flagged.sum() + faulty.sum())
        print(f"  {name:32}{f1:7.3f}{flagged[~faulty].mean():8.1%}")


def skab_healthy(folder, path):
    lines, first = path.read_text().splitlines(keepends=True), folder / "healthy.csv"
    half = len(lines) // 2
    first.write_text("".join(lines[:half]))
    flagged = learned(folder, list(read(path, ";")), 1, [first])(path)[half:]
    alarms = (np.diff(flagged.astype(int), prepend=0) == 1).sum()
    print(
        f"SKAB's healthy run, fitted on its first half: {alarms} alarms on {flagged.mean():.1%} of the rest"
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        for measure, name in (
            (tennessee_eastman, "tep"),
            (skab, "skab"),
            (skab_healthy, "skab/anomaly-free.csv"),
        ):
            if recordings := public_data(name):
                measure(Path(scratch), recordings)
