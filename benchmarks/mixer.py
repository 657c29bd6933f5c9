"""The mixers in closed loop: every law on one tank, and the three-tank plant. All on simulators."""

import tempfile
from pathlib import Path

import numpy as np

from offnominal.config import load
from offnominal.engine import Engine
from offnominal.simulation.plants import example
from offnominal.simulation.plants.mixer import Mixer
from offnominal.simulation.plants.mixer_equipment import ExactEquipment
from offnominal.simulation.plants.mixer_three_tank import ThreeTanks

LAWS = ["steady_state", "linearising", "switching", "robust_switching", "poles", "lqg"]
SEEDS, PER_HOUR = 10, 100
MOVES = {"slurry": 80, "powder_feed": 20, "water_feed": 18, "cake": 20, "pump": 1200}


class ThesisMixer(Mixer):
    equipment = ExactEquipment


class ThesisTanks(ThreeTanks):
    equipment = ExactEquipment


def variant(folder, name="mixer", **replacements):
    """An example with the first value of some keys replaced."""
    lines = example(name).read_text(encoding="utf-8").splitlines()
    for key, value in replacements.items():
        i = next(i for i, line in enumerate(lines) if line.strip().startswith(f"{key}:"))
        lines[i] = f"{lines[i].partition(':')[0]}: {value}"
    path = Path(folder) / f"{name}.yaml"
    path.write_text("\n".join(lines), encoding="utf-8")
    return load(path)


def closed_loop(config, plant, hours, withheld=(), ignored_until=0.0):
    """The plant's columns and the engine's signals by name, and the events, with hints taken up at once."""
    engine, ((scan, tags),) = Engine(config, {}), config.tags_of.items()
    places = [plant.columns.index(tag) for tag in tags]
    hidden = np.where([tag in withheld for tag in tags], np.nan, 0)
    rows, events, hints = [], [], {}
    for i in range(round(hours * 3600 / plant.period)):
        row = plant.advance(1, hints if i * plant.period >= ignored_until * 3600 else {})
        polls = np.ascontiguousarray(row[:, places] + hidden)
        events += engine.step({scan: (np.array([i * plant.period]), polls)}).events
        hints = {name: engine.latest[engine.columns[name]] for name in config.hints}
        hints = {name: value for name, value in hints.items() if value == value}
        rows.append(np.concatenate([row[0], engine.latest]))
    return dict(zip([*plant.columns, *engine.columns], np.array(rows).T, strict=True)), events


def errors(run):
    """Density in points; mass and ratio in per cent."""
    density, mass, ratio = run["true_density"], run["true_mass"], run["true_ratio"]
    return 100 * np.abs([density - 0.7, mass / 25.082 - 1, ratio / 0.309 - 1])


def one_tank(label, config, withheld=("flow",), fault=None, after=2, plant=Mixer):
    runs = [closed_loop(config, plant(seed, fault), 8, withheld)[0] for seed in range(SEEDS)]
    off, late = np.array([errors(run) for run in runs]), slice(after * PER_HOUR, None)
    outside = (off > np.array([0.3, 1.5, 1.3])[:, None]).any(axis=1)
    settled = np.median([(np.flatnonzero(rows)[-1] + 1) / PER_HOUR for rows in outside])
    moves = np.array([[run[name] / high for name, high in MOVES.items()] for run in runs])
    outflow = max(abs(run["true_outflow"][late].mean() / 51.43 - 1) for run in runs)
    density, mass, ratio = off[:, :, late].max(axis=(0, 2))
    print(
        f"{label:34}{f'{settled:.2f} h' if settled < 7 else 'never':>8}{density:9.2f}{mass:8.2f}{ratio:8.2f}"
        f"{100 * outflow:9.2f}{100 * np.abs(np.diff(moves[:, :, late])).mean():10.1f}"
        f"{((moves < 0) | (moves > 1)).sum():8}"
    )


def three_tanks(label, config, fault=None, plant=ThreeTanks):
    runs = [closed_loop(config, plant(seed, fault), 10)[0] for seed in range(SEEDS)]

    def worst(column, target, relative=False):
        error = max(np.abs(run[f"true_{column}"][5 * PER_HOUR :] - target).max() for run in runs)
        return f"{100 * error / (target if relative else 1):8.2f}"

    tanks = {"cake": (0.75, 27.76), "slurry": (0.6406, 23.02), "mix": (0.7, 25.08)}
    cells = [worst(f"{t}_density", d) + worst(f"{t}_mass", m, True) for t, (d, m) in tanks.items()]
    print(f"{label:34}{''.join(cells)}{worst('ratio', 0.309, True)}")


def operating_point(config):
    from offnominal.blocks.base import DesignOptions
    from offnominal.findings import Table

    findings = config.blocks["advice"].design(config.context("advice", {}), DesignOptions())
    tables = {finding.title: finding.rows for finding in findings if isinstance(finding, Table)}
    found = {name: float(value) for name, _, value in tables["The operating point"]}
    found["critical solids"] = next(
        float(low) for low, _, regime in tables["Critical values of solids"] if "cake at its low" in regime
    )
    return found | {f"eigenvalue {i}": float(row[0]) for i, row in enumerate(tables["Its eigenvalues"], 1)}


THESIS = {
    "ore": 13.413,
    "powder": 4.1446,
    "water": 7.5247,
    "pump": 962.02,
    "ore_in": 27.50,
    "powder_feed": 8.498,
    "water_in": 15.43,
    "critical solids": 0.6406,
    "eigenvalue 1": 0,
    "eigenvalue 2": -2.0541,
    "eigenvalue 3": -2.0541,
}


def main():
    with tempfile.TemporaryDirectory() as folder:
        found = operating_point(variant(folder))
        print(f"{'design':18}{'ours':>10}{'Deng 2002':>11}")
        for name, value in THESIS.items():
            print(f"{name:18}{found[name]:10.5g}{value:11.5g}")

        print(f"\nOne tank, density and weight measured, {SEEDS} seeds of 8 h. Worst true errors after 2 h.")
        print(f"{'':34} settles  density  mass % ratio % outflow% movement% outside")
        print(f"{'wanted':34}{'2 h':>8}{0.3:9}{1.5:8}{1.3:8}{0:27}")
        for law in LAWS:
            one_tank(law, variant(folder, law=law))
        one_tank("linearising, exact equipment", variant(folder), plant=ThesisMixer)
        one_tank("linearising, with the flow meter", variant(folder), withheld=())
        for fault in ("heavy_cake", "light_cake"):
            one_tank(f"linearising, {fault}", variant(folder), fault=fault)

        print(f"\nThree tanks, {SEEDS} seeds of 10 h. Worst true errors after 5 h, in points and per cent.")
        print(f"{'law of the cake tank':34}    cake    mass  slurry    mass     mix    mass   ratio")
        three_tanks(
            "robust_switching, exact equipment", variant(folder, "mixer-three-tank"), plant=ThesisTanks
        )
        for law in ("robust_switching", "switching"):
            for fault in (None, "heavy_cake", "light_cake"):
                three_tanks(f"{law}, {fault or '±30 %'}", variant(folder, "mixer-three-tank", law=law), fault)


if __name__ == "__main__":
    main()
