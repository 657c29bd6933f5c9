"""The two selection rules on the day of Larsen and Alstrøm. Each seed fits on one day and runs on another."""

from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from tests.blocks.decanter_day import DOWN, UP, configuration, day, switches
from tests.rig import configure, fitted, replayed

SEEDS = 200


def main(folder: Path) -> None:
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


if __name__ == "__main__":
    with TemporaryDirectory() as name:
        main(Path(name))
