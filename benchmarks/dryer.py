"""`balance` on the simulated dryer: diagnosis, false alarms, and the speed of fitting and of a live step."""

import json
import time
from collections import Counter

import numpy as np
from scipy.interpolate import RegularGridInterpolator

from benchmarks import best_time
from offnominal.blocks.balance.faults import fault_table, grouped
from offnominal.blocks.calibration import count_alarms
from offnominal.blocks.training import Run, Training
from offnominal.config import load
from offnominal.formula.program import Program
from offnominal.simulation.plants import example
from offnominal.simulation.plants.dryer import Dryer

DAY = 1440
ONSET, LASTS = 60, 180
CONFIG = load(example("dryer"))
STEAM = CONFIG.blocks["steam"]
EQUATIONS = list(STEAM.equations)
FAULTS = [fault for fault in fault_table(STEAM, []) if fault.name not in STEAM.faults]
CAUSES = grouped(fault_table(STEAM, []))
PROGRAM = Program([*STEAM.reads(), STEAM.applies], {name: i for i, name in enumerate(Dryer.columns)})


def signals(plant: Dryer, rows: int) -> np.ndarray:
    x = PROGRAM(plant.advance(rows, {}))
    return np.where(x[:, -1:] == 1, x[:, :-1], np.nan)


def fit(seed: int, rows: int) -> dict:
    run = Run(np.arange(rows) * Dryer.period, signals(Dryer(seed), rows))
    training = Training([run], [str(signal) for signal in STEAM.reads()], Dryer.period)
    model = STEAM.fit(CONFIG.context("steam", {}), training).model
    return json.loads(json.dumps(model, default=np.ndarray.tolist))


def watch(model: dict, x: np.ndarray):
    block, y = (
        STEAM.build(CONFIG.context("steam", {"steam": model})),
        np.empty((len(x), len(STEAM.outputs()))),
    )
    block.step(np.zeros(len(x)), x, y)
    return block, y


def trial(model: dict, fault: str, size: float, seed: int):
    plant = Dryer(seed, fault.replace(" ", "_"), ONSET * Dryer.period, size)
    return watch(model, signals(plant, ONSET + LASTS))


def paper_cases(model: dict) -> None:
    for fault in ("inlet_3_5bar blocked", "flow_10bar reads high", "flow_10bar reads low"):
        block, y = trial(model, fault, 0.5, seed=1)
        alarm, sure = (np.argmax(column > 0) - ONSET for column in y.T[:2])
        print(f"{fault} by 0.5 kg/s: alarm after {alarm} min, certain after {sure} min")
        print(f"  {block.explain(y[-1])}")


def every_fault(models: list[dict], sigmas: float, repeats: int = 3) -> None:
    counts, delays, seed = Counter(), [], 5000
    for model in models:
        sigma = np.array([model["equations"][name]["sigma"] for name in EQUATIONS])
        for fault in FAULTS * repeats:
            seed += 1
            block, y = trial(model, fault.name, sigmas * sigma[np.array(fault.signs) != 0].max(), seed)
            code = next(code for code, cause in enumerate(CAUSES, 1) if fault in cause.faults)
            sides = y[-1, -2 * len(EQUATIONS) : -len(EQUATIONS)]
            plain = {cause.signs: code for code, cause in enumerate(CAUSES, 1)}
            matched = [plain.get(tuple(row)) for row in y[ONSET:, -2 * len(sides) : -len(sides)].tolist()]
            counts.update(
                runs=1,
                right=int(abs(y[-1, 1]) == code),
                listed=int(CAUSES[code - 1] in block.candidates(y[-1])),
                certain=int(y[-1, 1] == code),
                wrong=int(((y[ONSET:, 1] > 0) & (y[ONSET:, 1] != code)).any()),
                plain_right=int(matched[-1] == code),
                plain_wrong=int(any(found not in (None, code) for found in matched)),
            )
            if y[-1, 0] == 1:
                delays.append(np.argmax(y[ONSET:, 0] == 1))
    share = {key: f"{100 * count / counts['runs']:.1f} %" for key, count in counts.items()}
    print(f"{len(FAULTS)} faults at {sigmas:g} σ, {counts['runs']} runs of {LASTS} min")
    print(f"  true group reported at the end: {share['right']} (by signs alone: {share['plain_right']})")
    print(f"  among the candidates: {share['listed']}; stated as certain: {share['certain']}")
    print(f"  a wrong cause was ever certain in: {counts['wrong']} (by signs alone: {counts['plain_wrong']})")
    print(f"  median time to the alarm: {np.median(delays):.0f} min")


def false_alarms(models: list[dict], months: int = 4) -> None:
    ours, plain = [], []
    for i, model in enumerate(models):
        sigma = np.array([model["equations"][name]["sigma"] for name in EQUATIONS])
        for month in range(months):
            y = watch(model, signals(Dryer(200 + months * i + month), 30 * DAY))[1]
            ours.append(count_alarms(y[:, 0]))
            residuals = y[:, -4 * len(EQUATIONS) : -3 * len(EQUATIONS)]
            plain.append(count_alarms(abs(residuals / sigma).max(axis=1) / 3))
    print(
        f"false alarms in each of {len(ours)} healthy months at 1 / month: {ours}, mean {np.mean(ours):.2f}"
    )
    print(f"  baseline, a 3 σ limit on the same residuals: mean {np.mean(plain):.0f}")


def live_step(model: dict) -> None:
    network, x = STEAM.network, signals(Dryer(2, "inlet_8_blocked"), 300)
    block, y = watch(model, x)
    maps = [
        (
            RegularGridInterpolator(m["nodes"], m["values"], bounds_error=False, fill_value=None),
            list(d.columns),
        )
        for d, m in zip(network.devices, model["devices"].values(), strict=True)
    ]

    def scipy_sums() -> list[np.ndarray]:
        return [network.fixed @ np.concatenate([*(f(row[at]) for f, at in maps), row, [1]]) for row in x]

    rows = [(np.zeros(1), x[i : i + 1], y[i : i + 1]) for i in range(len(x))]
    ours = best_time(lambda: [block.step(*row) for row in rows]) / len(x)
    baseline = best_time(scipy_sums, 3) / len(x)
    print(f"a live step during a fault, with CUSUMs and diagnosis: {ours * 1e6:.1f} µs")
    print(
        f"  RegularGridInterpolator, the sums alone: {baseline * 1e6:.0f} µs; {baseline / ours:.0f} × as long"
    )


def main() -> None:
    models = [fit(seed, 14 * DAY) for seed in range(10, 15)]
    print(f"{len(models)} models, each fitted on 14 days of its own")
    paper_cases(models[0])
    every_fault(models, 5)
    false_alarms(models)
    start = time.process_time()
    fit(0, 10_000)
    print(f"fitting 10,000 rows: {time.process_time() - start:.1f} s of CPU")
    live_step(models[0])


if __name__ == "__main__":
    main()
