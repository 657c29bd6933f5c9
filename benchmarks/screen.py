"""Each indicator of config/screen.yaml beside the pressure-drop trip, on the simulated screen."""

import re
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from offnominal.simulation.plants import example
from offnominal.simulation.plants.screen import FLOW_NOISE, Screen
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


def simulated(seed, fault, seconds, step=1, noise=FLOW_NOISE):
    rows = Screen(seed, fault, AT, noise).advance(300 * seconds, {})[::step]
    return dict(zip(Screen.columns, rows.T, strict=True))


def variants():
    """A label, the configuration, the plant's rows to a poll, and what goes on while it is fitted."""
    text = example("screen").read_text(encoding="utf-8")
    yield "300 Hz", text, 1, "throughput_steps"
    # Fitted on steps, a block at 1 Hz would take steady running for no excitation at all.
    slow = text.replace("memory: 3 s", "memory: 10 s").replace("max_gap: 1 s", "max_gap: 3 s")
    # Means of 300 polls have less noise than is typed, and the rate's memory must hold some samples.
    slow = re.sub(r"    noise: .*\n", "", slow).replace("memory: 5 s", "memory: 400 s")
    yield "1 Hz, means of 300 polls", slow.replace("300 Hz}", "300 Hz, sample: 1 s, filter: mean}"), 1, None
    # At this rate a spike filter would hold back every true change for seconds.
    unfiltered = re.sub(r", spikes: {.*?}", "", slow).replace("300 Hz}", "1 s}")
    yield "1 Hz, single polls", unfiltered, 300, None


def first_times(setups, fault, seconds, seeds):
    """Variants × seeds × indicators: seconds from the fault to the first sample at which each is on."""
    times = np.full((len(setups), seeds, len(INDICATORS)), np.inf)
    for seed in range(seeds):
        data = simulated(seed, fault, AT + seconds)
        for v, (_, config, models, step) in enumerate(setups):
            signals = replayed(config, {tag: column[::step] for tag, column in data.items()}, models)[0]
            for i, name in enumerate(INDICATORS.values()):
                if (on := signals[name] == 1).any():
                    times[v, seed, i] = on.argmax() * config.scans["fast"].period - AT
    return times


def indicators(folder):
    setups = []
    for label, text, step, training in variants():
        config = configure(folder, text)
        models = fitted(config, simulated(1000, training, 120 if training else 300, step)).models
        setups.append((label, config, models, step))
    slow, fast = first_times(setups, "blinding", 35, SEEDS), first_times(setups, "fast_blinding", 10, SEEDS)
    busy = first_times(setups, "high_throughput", 40, SEEDS)
    steps, steady = first_times(setups, "throughput_steps", 160, 10), first_times(setups, None, 160, 10)
    for v, (label, *_) in enumerate(setups):
        print(f"\n{label}; {SEEDS} seeds. A signal before the fault is a false alarm, and no lead.")
        print(f"{'':17}{'30 s blinding:':32}{'5 s blinding:':15}fires when healthy:")
        print(f"{'':17}ahead  10 s ahead  median lead  median lead    +50 %  3 min of steps, steady (of 10)")
        for i, name in enumerate(INDICATORS):
            leads = [np.where(t[v, :, i] > 0, t[v, :, -1] - t[v, :, i], -np.inf) for t in (slow, fast)]
            medians = [f"{m:.1f} s" if np.isfinite(m) else "none" for m in map(np.median, leads)]
            false = [np.isfinite(t[v, :, i]).sum() for t in (busy, steps, steady)]
            print(
                f"{name:15}  {(leads[0] > 0).sum():5}  {(leads[0] >= 10).sum():10}  {medians[0]:>11}  "
                f"{medians[1]:>11}    {false[0]:5}  {false[1]:14}  {false[2]:6}",
                flush=True,
            )


def meters(folder):
    """The rate on a steady screen, as the flow meters get noisier. `fit` is left to find their noise."""
    text = re.sub(r"    noise: .*\n", "", example("screen").read_text(encoding="utf-8"))
    # The spike filters would have to be set for each noise.
    text = re.sub(r", spikes: {.*?}", "", text[: text.index("  rate_range:")])
    print("\nThe rate in 5 min of steady running, against the true one, with `noise` not typed")
    print("flow noise  found on the feed  memory  known  median error  scatter")
    for noise, memory in (
        (0.001, 5),
        (0.0025, 5),
        (0.005, 5),
        (0.0075, 5),
        (0.01, 5),
        (0.01, 30),
        (0.02, 30),
    ):
        config = configure(folder, text.replace("memory: 5 s", f"memory: {memory} s"))
        models = fitted(config, simulated(1000, "throughput_steps", 120, noise=noise)).models
        found = np.sqrt(models["screen"].get("input_noise", [0])[0]) * models["screen"]["scale"][1] / 2000
        data = simulated(1, None, 330, noise=noise)
        rate = replayed(config, data, models)[0]["screen.rate_feed_flow"]
        errors = (rate / data["true_accept_rate"] - 1)[9000:]
        known = errors[np.isfinite(errors)]
        figures = f"{np.median(known):+12.1%}  {known.std():7.1%}" if len(known) else ""
        print(
            f"{noise:10.2%}  {found:17.2%}  {memory:4} s  {len(known) / len(errors):5.0%}  {figures}",
            flush=True,
        )


if __name__ == "__main__":
    with TemporaryDirectory() as name, np.errstate(invalid="ignore"):
        indicators(Path(name))
        meters(Path(name))
