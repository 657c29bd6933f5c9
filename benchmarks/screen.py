"""Each indicator of config/screen.yaml beside the pressure-drop trip, on the simulated screen."""

import re
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from offnominal.simulation.plants import example
from offnominal.simulation.plants.screen import Screen
from tests.rig import configure, fitted, replayed

SEEDS, AT = 50, 20
INDICATORS = {
    "the alarm": "blinding",
    "resistance": "resistance_high.fault",
    "slope index": "slope_negative",
    "accept rate": "rate_high",
    "  range": "rate_range.fault",
    "  averages": "rate_average.fault",
    "  differences": "rate_difference.fault",
    "  rising, twice": "rate_rising.fault",
    "the trip": "pressure_trip",
}


def simulated(seed, fault, seconds, step=1):
    rows = Screen(seed, fault, AT).advance(300 * seconds, {})[::step]
    return dict(zip(Screen.columns, rows.T, strict=True))


def variants():
    """A label, the configuration, the plant's rows to a poll, and what goes on while it is fitted."""
    text = example("screen").read_text(encoding="utf-8")
    yield "300 Hz", text, 1, "throughput_steps"
    # Fitted on steps, a block at 1 Hz would take steady running for no excitation at all.
    slow = text.replace("memory: 3 s", "memory: 10 s").replace("max_gap: 1 s", "max_gap: 3 s")
    yield "1 Hz, means of 300 polls", slow.replace("300 Hz}", "300 Hz, sample: 1 s, filter: mean}"), 1, None
    # At this rate a spike filter would hold back every true change for seconds.
    unfiltered = re.sub(r", spikes: {.*?}", "", slow).replace("300 Hz}", "1 s}")
    yield "1 Hz, single polls", unfiltered, 300, None


def main(folder):
    for label, text, step, training in variants():
        config = configure(folder, text)
        period = config.scans["fast"].period
        models = fitted(config, simulated(1000, training, 120 if training else 300, step)).models

        def first_times(fault, seconds, seeds, config=config, models=models, step=step, period=period):
            """Seeds × indicators: seconds from the fault to the first sample at which each is on."""
            times = []
            for seed in range(seeds):
                signals = replayed(config, simulated(seed, fault, AT + seconds, step), models)[0]
                on = [signals[name] == 1 for name in INDICATORS.values()]
                times.append([v.argmax() * period - AT if v.any() else np.inf for v in on])
            return np.array(times)

        slow, fast = first_times("blinding", 35, SEEDS), first_times("fast_blinding", 10, SEEDS)
        busy, steps = first_times("high_throughput", 40, SEEDS), first_times("throughput_steps", 360, 10)
        print(f"\n{label}; {SEEDS} seeds. Target: the alarm 10 s ahead in 48, and never at high throughput.")
        print("                 30 s blinding:           5 s blinding:  fires when healthy:")
        print(
            "                 10 s ahead  median lead  median lead    throughput +50 %  6 min of steps, of 10"
        )
        for i, name in enumerate(INDICATORS):
            # A signal before the fault is a false alarm, not a lead.
            leads = [np.where(t[:, i] > 0, t[:, -1] - t[:, i], -np.inf) for t in (slow, fast)]
            medians = [f"{m:.1f} s" if np.isfinite(m) else "never" for m in map(np.median, leads)]
            print(
                f"{name:15}  {(leads[0] >= 10).sum():10}  {medians[0]:>11}  {medians[1]:>11}    "
                f"{np.isfinite(busy[:, i]).sum():16}  {np.isfinite(steps[:, i]).sum():21}"
            )


if __name__ == "__main__":
    with TemporaryDirectory() as name:
        main(Path(name))
