"""The public long runs, and how alarms on them are scored. Everything goes through the command line."""

import contextlib
import io
import json
import sys
from dataclasses import dataclass, field
from pathlib import Path
from unittest.mock import patch

import numpy as np
import polars as pl
import yaml

from offnominal.commands import main

DAY = 86400.0
MONTH = 30 * DAY


def offnominal(*words):
    """Runs a command in this process, which saves loading the kernels each time. Returns what it printed."""
    with (
        patch.object(sys, "argv", ["offnominal", *map(str, words)]),
        contextlib.redirect_stdout(io.StringIO()) as printed,
    ):
        try:
            main()
        except SystemExit as stop:
            if stop.code:
                raise
    return printed.getvalue()


@dataclass
class Plant:
    name: str
    table: pl.DataFrame
    period: float
    days_to_fit: int
    sizes: dict
    """That matter, by watched signal. A negative one is watched only downwards."""
    given: list = field(default_factory=list)
    """Empty for all other columns."""
    running: str = ""
    ranges: dict = field(default_factory=dict)
    scored: np.ndarray | None = None

    @property
    def start(self):
        """The first row that is replayed."""
        return round(self.days_to_fit * DAY / self.period)


def _read(path):
    return pl.read_csv(path, infer_schema_length=None)


def gas_turbine(folder, rows=20_400):
    """After 20,400 hours the plant changes for good."""
    table = _read(folder / "gas-turbine.csv").slice(0, rows)
    return Plant("Gas turbine", table, 3600, 30, {"CDP": -0.25, "TIT": 8, "GTEP": 3, "NOX": 15})


def wind_turbine(folder, name):
    table = _read(folder / f"wind-{name}.csv")
    days = table["time"].str.to_date().to_numpy()
    scored = (table["power"] > 50).fill_null(False).to_numpy()
    for failure in _read(folder / "wind-failures.csv").filter(pl.col("turbine_id") == name)["timestamp"]:
        since = (days - np.datetime64(failure[:10])).astype(int)
        scored = scored & ((since < -60) | (since > 30))
    sizes = {column: 8 for column in table.columns if column.startswith(("gen_", "gear_", "trafo", "hyd_"))}
    given = ["power", "rpm", "ambient"]
    return Plant(f"Wind turbine {name}", table, DAY, 200, sizes, given, "power > 50", scored=scored)


def flotation(folder):
    table = _read(folder / "flotation.csv")
    values = table.drop("time").to_numpy()
    frozen = np.append(False, (values[1:] == values[:-1]).all(axis=1))
    scored = ((table["running"] > 0.9) & (table["feed"] > 400)).fill_null(False).to_numpy() & ~frozen
    sizes = {"ph1": -0.8, "level1": -60, "level2": -60, "level5": -60}
    running = "running > 0.9 and feed > 400"
    return Plant("Flotation", table, 7200, 90, sizes, ["feed", "density"], running, {"ph1": [5, 13]}, scored)


def transformer(folder):
    return Plant("Transformer", _read(folder / "transformer.csv"), 3600, 365, {"OT": 10})


@dataclass
class Score:
    """Counts, so that plants can be pooled."""

    seconds: float = 0.0
    in_alarm: float = 0.0
    unjudged: float = 0.0
    activations: int = 0
    after_stops: int = 0
    """Returns of an alarm that was standing when the plant stopped. `replay` counts these too."""
    faults: int = 0
    found: int = 0

    def __add__(self, other):
        return Score(*(a + b for a, b in zip(vars(self).values(), vars(other).values(), strict=True)))

    def __str__(self):
        found = f"{100 * self.found / self.faults:.0f} % of {self.faults}" if self.faults else "–"
        return (
            f"in alarm {100 * self.in_alarm / self.seconds:4.1f} %, "
            f"{self.activations / self.seconds * MONTH:.2f} activations a month "
            f"({(self.activations + self.after_stops) / self.seconds * MONTH:.2f} with returns after stops), "
            f"faults found {found}, "
            f"unknown or outside {100 * self.unjudged / self.seconds:.1f} %"
        )


class Study:
    """One plant with one kind of block: `init` and `fit` on its first days, and replays of the rest."""

    def __init__(self, plant, folder, watch=True):
        self.plant, self._folder = plant, Path(folder)
        self._folder.mkdir()
        self._config, healthy = self._folder / "plant.yaml", self._folder / "healthy.csv"
        plant.table.head(plant.start).write_csv(healthy)
        flags = []
        if watch:
            flags += [f"--watch={name}={size}" for name, size in plant.sizes.items()]
            flags += [f"--given={name}" for name in plant.given]
        offnominal("init", healthy, "--out", self._config, *flags)
        self._edit()
        self.said = offnominal("fit", self._config, healthy)
        self.later = plant.table.slice(plant.start)
        self.scored = np.ones(len(self.later), bool) if plant.scored is None else plant.scored[plant.start :]

    def _edit(self):
        """What only the user knows: when the plant runs, and what a sensor can read."""
        if not self.plant.running:
            return
        config = yaml.safe_load(self._config.read_text())
        block = config["blocks"]["unit"]
        block["while"] = self.plant.running
        if "running" in block.get("signals", ()):
            block["signals"].remove("running")
        for column in self.plant.table.columns:
            if column in self.plant.running.split():
                config["tags"].setdefault(column, {})
        for tag, limits in self.plant.ranges.items():
            config["tags"][tag]["range"] = limits
        self._config.write_text(json.dumps(config))

    def replay(self, table, *flags):
        """The alarm (1, 0 or NaN), where it was raised, and where it gave no verdict."""
        table.write_csv(self._folder / "later.csv")
        # Hundreds of reports that nobody reads would take most of the time.
        with patch("offnominal.offline.report.html.picture", return_value=b"<svg></svg>"):
            self.said_in_replay = offnominal(
                "replay", self._config, self._folder / "later.csv", "--out", self._folder / "out", *flags
            )
        signals = _read(self._folder / "out/signals.csv")
        assert len(signals) == len(table)
        alarm, fault = (signals[name].cast(pl.Float64).to_numpy() for name in ("unit_abnormal", "unit.fault"))
        # Neither an unknown spell nor a stop makes a second activation.
        judged = np.flatnonzero(np.isfinite(fault))
        raised = np.zeros(len(alarm), bool)
        raised[judged] = np.diff(alarm[judged], prepend=0) > 0
        unjudged = np.isnan(fault)
        if "unit.outside" in signals.columns:
            unjudged |= signals["unit.outside"].cast(pl.Float64).to_numpy() == 1
        return alarm, raised, unjudged

    def untouched(self, *flags):
        self.alarm, raised, unjudged = self.replay(self.later, *flags)
        period, known = self.plant.period, np.isfinite(self.alarm)
        rises = np.diff(self.alarm[known], prepend=0) > 0
        return Score(
            self.scored.sum() * period,
            (self.alarm[self.scored] == 1).sum() * period,
            unjudged[self.scored].sum() * period,
            raised[self.scored].sum(),
            (rises & ~raised[known] & self.scored[known]).sum(),
        )

    def _rows(self, days):
        return round(days * DAY / self.plant.period)

    def _with(self, signal, change):
        return self.later.with_columns(pl.col(signal) + pl.Series(change))

    def score(self):
        """With 7-day steps of each signal's size every 45 days, and 30-day ramps to twice it every 75.

        A fault is found only by a new activation during it, at a time when the untouched run is quiet.
        """
        score = self.untouched()
        for place, (signal, size) in enumerate(self.plant.sizes.items()):
            step, ramp = np.ones(self._rows(7)), np.linspace(0, 2, self._rows(30))
            for shape, every in ((step, 45), (ramp, 75)):
                first = self._rows(20 + 11 * place % 45)
                starts = range(first, len(self.later) - len(shape), self._rows(every))
                spans = [slice(start, start + len(shape)) for start in starts]
                change = np.zeros(len(self.later))
                for span in spans:
                    change[span] = size * shape
                raised = self.replay(self._with(signal, change))[1] & (self.alarm != 1)
                counted = [span for span in spans if self.scored[span].mean() > 0.5]
                score.faults += len(counted)
                score.found += sum(raised[span].any() for span in counted)
        return score

    def slow_ramps_held(self, first_days=(30, 400)):
        """Each reaches twice the size in 180 days, and is held if it is in alarm for most of its last 30."""
        held = []
        for signal, size in self.plant.sizes.items():
            for day in first_days:
                start, end = self._rows(day), self._rows(day + 180)
                change = np.zeros(len(self.later))
                change[start:end] = np.linspace(0, 2 * size, end - start)
                alarm = self.replay(self._with(signal, change).head(end))[0]
                held.append((alarm[-self._rows(30) :] == 1).mean() > 0.5)
        return f"{sum(held)} of {len(held)}"
