"""`balance` against Tables 1–3 of Zakharov et al. (2013), and on the Cranfield rig's blockages."""

import tempfile
from pathlib import Path

import numpy as np

from benchmarks import public_data
from offnominal.blocks.training import Run, Training
from offnominal.config import load
from offnominal.engine import Engine
from offnominal.offline.fit import fit_blocks
from offnominal.offline.samples import Selection

UP = "increasing"
TWO = {"f": {"of": {"x1": UP}}, "g": {"of": {"x2": UP}}}
FIVE = {"f": {"of": {"x1": UP, "x2": UP}}, "g": {"of": {"x3": UP, "x4": UP}}, "h": {"of": {"x5": UP}}}


def shared(x):
    return 2 + x[0] ** 2 * x[1] ** 2 - 2 * np.exp(-(x[2] ** 2) - x[3])


TABLES = {
    "Table 1": (
        TWO,
        lambda x: np.sqrt(x[0]) + (x[1] - 0.5) ** 3,
        {50: 0.073, 70: 0.052, 100: 0.051, 150: 0.042, 200: 0.040, 1000: 0.039},
    ),
    "Table 2": (
        FIVE,
        lambda x: shared(x) + np.sin(np.pi * x[4] - np.pi / 2),
        {50: 0.128, 70: 0.098, 100: 0.089, 150: 0.054, 200: 0.054, 300: 0.040, 500: 0.038, 1000: 0.028},
    ),
    "Table 3": (
        FIVE,
        lambda x: shared(x) - 1 / (1 + np.exp(15 * x[4] - 5)),
        {50: 0.134, 70: 0.101, 100: 0.090, 150: 0.063, 200: 0.051, 300: 0.047, 500: 0.036, 1000: 0.030},
    ),
}

BASELINE = {"air-1": 2044, "air-2": 1823, "water-1": 3400, "water-2": 1511}
"""Seconds to the alarm of a quadratic fit of opening to flow and riser pressure, as quoted for these runs."""
VALVES = {
    "air": {"of": {"air_flow": UP, "riser_pressure": UP}},
    "water": {"of": {"water_flow": UP, "riser_pressure": UP}},
}
OPENINGS = {"air_opening": "air = air_valve", "water_opening": "water = water_valve"}
RIGS = {
    "the baseline's signals": (VALVES, OPENINGS),
    "with the air line's pressure drop": (
        VALVES | {"line": {"of": {"air_flow": UP, "water_flow": UP}}},
        OPENINGS | {"air_drop": "line = air_pressure - riser_pressure"},
    ),
}


def configured(folder: Path, tags, devices: dict, equations: dict):
    block = {"type": "balance", "devices": devices, "equations": equations, "false_alarms": "1 / month"}
    document = {"scans": {"main": {"poll": "1 s"}}, "tags": {tag: {} for tag in tags}, "blocks": {"b": block}}
    (folder / "plant.yaml").write_text(str(document))
    return load(folder / "plant.yaml")


def error_of(config, function, rows: int, seed: int) -> float:
    rng, settings = np.random.default_rng(seed), config.blocks["b"]
    x, unseen = (rng.random((n, len(settings.reads()) - 1)) for n in (rows, 1000))
    run = Run(np.arange(float(rows)), np.column_stack([x, function(x.T) + rng.normal(0, 0.1, rows)]))
    fitted = settings.fit(config.context("b", {}), Training([run], list(config.tags), 1.0))
    model = {**fitted.model, "ranges": fitted.model["ranges"].tolist()}
    y = np.empty((1000, len(settings.outputs())))
    block = settings.build(config.context("b", {"b": model}))
    block.step(np.zeros(1000), np.column_stack([unseen, function(unseen.T)]), y)
    return float(np.sqrt(np.mean(y[:, settings.outputs().index("sum")] ** 2)))


def tables(folder: Path) -> None:
    print("median test error of 20 seeds, by training size: ours (the paper's)")
    for title, (devices, function, paper) in TABLES.items():
        tags = [*(signal for device in devices.values() for signal in device["of"]), "y"]
        config = configured(folder, tags, devices, {"sum": f"{' + '.join(devices)} = y"})
        ours = {n: np.median([error_of(config, function, n, seed) for seed in range(20)]) for n in paper}
        print(f"{title}: " + ", ".join(f"{n}: {ours[n]:.3f} ({paper[n]:.3f})" for n in paper), flush=True)


def cranfield(folder: Path, data: Path) -> None:
    print("Cranfield rig (Ruiz-Cárcel et al., 2015): seconds from the fault's start to the first alarm")
    runs = {name: np.genfromtxt(data / f"{name}.csv", delimiter=",", names=True) for name in BASELINE}
    for title, (devices, equations) in RIGS.items():
        config = configured(folder, runs["air-1"].dtype.names[1:-1], devices, equations)
        models, results = fit_blocks(config, [data / "healthy.csv"], Selection()).models, []
        for name, run in runs.items():
            engine = Engine(config, models)
            polls = np.column_stack([run[tag] for tag in config.tags_of["main"]])
            table = engine.step({"main": (run["time"].copy(), polls)}).samples["main"][1]
            alarms, during = (
                np.flatnonzero(table[:, engine.columns["b.fault"]] == 1),
                np.flatnonzero(run["fault"]),
            )
            delay = alarms[0] - during[0] if len(alarms) and alarms[0] <= during[-1] else "missed"
            results.append(f"{name} {delay} (baseline {BASELINE[name]})")
        print(f"  {title}: {', '.join(results)}", flush=True)


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        if data := public_data("cranfield"):
            cranfield(Path(name), data)
        tables(Path(name))


if __name__ == "__main__":
    main()
