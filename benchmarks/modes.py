"""The `modes` block on the day of Larsen and Alstrøm, the simulated decanter, and a heater with dead time."""

from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from offnominal.config import load
from offnominal.findings import Text
from offnominal.simulation.plants import example
from offnominal.simulation.plants.decanter import Decanter
from tests.blocks import exchanger
from tests.blocks.decanter_day import DOWN, UP, configuration, day, switches
from tests.rig import configure, fitted, replayed

SEEDS = 200


def papers_day(folder):
    """Each seed fits on one day and runs on another."""
    rules = {rule: configure(folder, configuration(f"rule: {rule}")) for rule in ("likelihood", "nearest")}
    print(f"Feed 19, 23, 19 m³/h; offsets 400 Nm apart; {SEEDS} seeds. Baseline: the paper's rule, nearest.")
    print("σ (Nm)  rule        exactly two switches  mean time to switch  days on which none fits")
    for sigma in (20, 100, 200, 300):
        twice, times, misfits = ({rule: [] for rule in rules} for _ in range(3))
        for seed in range(SEEDS):
            rng = np.random.default_rng([sigma, seed])
            models, data = fitted(rules["likelihood"], day(rng, sigma)).models, day(rng, sigma)
            for rule, config in rules.items():
                signals, _ = replayed(config, data, models)
                mode = signals["bowl.mode"]
                twice[rule].append(len(switches(mode)) == 2)
                times[rule] += [np.argmax(mode[UP:] == 2) / 6, np.argmax(mode[DOWN:] == 1) / 6]
                misfits[rule].append((signals["bowl.none_fits"] == 1).any())
        for rule in rules:
            share = np.mean(times[rule]) / np.mean(times["nearest"])
            print(
                f"{sigma:6}  {rule:10}  {np.mean(twice[rule]):20.1%}  {np.mean(times[rule]):8.1f} min, "
                f"{share:5.0%}  {sum(misfits[rule]):23}"
            )


def decanter(seeds=30):
    config = load(example("decanter"))
    twice = upsets = alarms = stops = 0
    delays = []
    for seed in range(seeds):
        rows = Decanter(seed, "feed_day", 5520).advance(26_950, {})
        signals, events = replayed(config, dict(zip(Decanter.columns, rows.T, strict=True)))
        raised = [event.name for event in events if event.state == "active"]
        twice += len(switches(signals["feed.mode"])) == 2
        upsets += "upset" in raised
        alarms += raised.count("heavy_feed") == 1
        delays.append(np.argmax(signals["feed.mode"][UP:] == 2) / 6)
        rows = Decanter(seed, "polymer_stop", 1800).advance(2700, {})
        events = replayed(config, dict(zip(Decanter.columns, rows.T, strict=True)))[1]
        stops += any(event.name == "upset" and event.state == "active" for event in events)
    print(
        f"\nconfig/decanter.yaml, {seeds} days: exactly two switches on {twice}, the first after a median of "
        f"{np.median(delays):.1f} min; one heavy_feed on {alarms}; a false upset on {upsets}. "
        f"A stopped polymer pump is found in {stops}."
    )


def heater(folder, seeds=20):
    print(
        f"\nA heater with three regimes and 11 changes; fitted on one run and tried on another, {seeds} seeds"
    )
    print("                     right: median  worst  switches: median  most  fit warns")
    for label, keys in (
        ("no dead time", "delays: {steam: 0 s, inlet: 0 s},"),
        ("one typed for all", "delays: {steam: 70 s, inlet: 100 s},"),
        ("found", ""),
        ("found, nearest", "rule: nearest,"),
    ):
        config = configure(folder, exchanger.configuration(keys))
        right, counts, warned = [], [], 0
        for seed in range(seeds):
            rng = np.random.default_rng(seed)
            fit, data = fitted(config, exchanger.exchanger(rng)), exchanger.exchanger(rng)
            mode = replayed(config, data, fit.models)[0]["heater.mode"]
            right.append(np.mean(mode == data["product"] + 1))
            counts.append(len(switches(mode)))
            warned += any(isinstance(f, Text) and "That is poor" in f.text for f in fit.findings["heater"])
        print(
            f"{label:19}  {np.median(right):13.1%}  {min(right):5.1%}  {np.median(counts):16.0f}  "
            f"{max(counts):4}  {warned:9}",
            flush=True,
        )


if __name__ == "__main__":
    with TemporaryDirectory() as name:
        decanter()
        heater(Path(name))
        papers_day(Path(name))
