"""The `pencil` block: accuracy on the thesis's model and in noise, a still day, real records, and speed."""

from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from filterpy.kalman import KalmanFilter

from benchmarks import best_time, public_data
from offnominal.blocks.pencil.block import tracker_of
from offnominal_kernels import pencil_parts as k
from tests.blocks import noisy_lag
from tests.blocks.thesis import configuration, linear_screen, matrices
from tests.rig import configure, fitted, replayed

SEEDS = 20
HEALTHY = np.full(18_000, 108.0)


def accuracy(folder):
    print(f"\nThe linear screen at a signal-to-noise ratio of 30: worst error of {SEEDS} seeds")
    print("inputs  minutes  noise terms  rate_feed_flow (108)  pole_1 (108)  pole_2 (144)  ramp to 257")
    ramp = np.interp(np.arange(12_000) / 300, [5, 35], [108, 257])
    for inputs, minutes in ((3, 1), (8, 1), (3, 3)):
        config = configure(folder, configuration(inputs))
        errors = {"fitted": [], "zero": []}
        for seed in range(SEEDS):
            rng = np.random.default_rng([inputs, seed])
            model = fitted(config, linear_screen(rng, HEALTHY, inputs)).models["screen"]
            steady = linear_screen(rng, np.tile(HEALTHY, minutes), inputs)
            rising = linear_screen(rng, ramp, inputs)
            for label, terms in (("fitted", model["noise_terms"]), ("zero", [0, 0])):
                models = {"screen": {**model, "noise_terms": terms}}
                signals = replayed(config, steady, models)[0]
                found = [signals[f"screen.{name}"] for name in ("rate_feed_flow", "pole_1", "pole_2")]
                found = [np.nanmedian(v) if np.isfinite(v).mean() > 0.5 else np.nan for v in found]
                followed = replayed(config, rising, models)[0]["screen.rate_feed_flow"][600:] / ramp[600:]
                errors[label].append([*(np.divide(found, [108, 108, 144]) - 1), np.abs(followed - 1).max()])
        for label, rows in errors.items():
            cells = ["unknown" if np.isnan(e) else f"{e:.1%}" for e in np.abs(rows).max(axis=0)]
            print(
                f"{inputs:6}  {minutes:7}  {label:11}  {cells[0]:>20}  {cells[1]:>12}  "
                f"{cells[2]:>12}  {cells[3]:>11}"
            )
    print("Steady figures are medians over the minutes (target 3 %); the ramp's is its worst sample (10 %).")


def noisy_signals(folder):
    print("\nA lag with noise on its input and output, fitted at one rate and run at twice that")
    print("input's autocorrelation  noise  found  known  error of the rate: corrected  uncorrected")
    config = configure(folder, noisy_lag.configuration("memory: 2000 s"))
    for colour in (0, 0.7, 0.9, 0.98):
        for noise in (0.1, 0.3, 0.6, 1):
            rng = np.random.default_rng(1)
            model = fitted(config, noisy_lag.noisy_lag(rng, 6000, noise, colour)).models["b"]
            plain = {key: value for key, value in model.items() if key != "input_noise"}
            data = noisy_lag.noisy_lag(rng, 40_000, noise, colour, 2 * noisy_lag.RATE)
            rates = [replayed(config, data, {"b": m})[0]["b.rate_u"][4000:] for m in (model, plain)]
            errors = [
                f"{np.nanmedian(r) / (2 * noisy_lag.RATE) - 1:+.0%}" if np.isfinite(r).any() else "unknown"
                for r in rates
            ]
            found = np.sqrt(model.get("input_noise", [0])[0]) * model["scale"][1]
            known = np.isfinite(rates[0]).mean()
            print(f"{colour:23}  {noise:5}  {found:5.2f}  {known:5.0%}  {errors[0]:>28}  {errors[1]:>11}")


def still_day(folder):
    rng, config = np.random.default_rng(0), configure(folder, configuration())
    settings = config.blocks["screen"]
    context = config.context("screen", fitted(config, linear_screen(rng, HEALTHY)).models)
    moving = np.column_stack(list(linear_screen(rng, HEALTHY).values()))
    y = np.empty((len(moving), len(settings.outputs())))
    rate = settings.outputs().index("rate_feed_flow")
    print("\nA day at 300 Hz without excitation. Unbounded forgetting would overflow within 16 min.")
    for label, noise in (("constant", 0), ("with sensor noise", 1 / 30)):
        block, known, widest = settings.build(context), 0, 0.0
        block.step(HEALTHY, moving, y)
        for minute in range(1440):
            x = moving.mean(axis=0) + noise * moving.std(axis=0) * rng.standard_normal(moving.shape)
            block.step(HEALTHY, x, y)
            known += np.isfinite(y[0 if minute else 600 :, k.DYNAMICS :]).any(axis=1).sum()
            widest = max(widest, y[:, k.UNCERTAINTY].max())
        block.step(HEALTHY, moving, y)
        back = np.flatnonzero(~(abs(y[:, rate] / 108 - 1) < 0.05))[-1] / 300
        print(
            f"  {label}: largest uncertainty {widest:.3g} (bound 10); after the first 2 s, {known} samples "
            f"with a rate, gain or pole; within 5 % again after {back:.1f} s"
        )


def real_records(folder):
    print("\nFit one step ahead on the test part. ARX: the best of orders 1 to 4, in hindsight.")
    text = "scans: {main: {poll: 1 s}}\ntags: {u: , y: }\nblocks: {b: {type: pencil, output: y, inputs: [u]}}"
    config = configure(folder, text)
    for name, header, rows, reference in (("gas-furnace", 0, 200, 82), ("exchanger", 1, 3000, 73)):
        if not (path := public_data(f"sysid/{name}.csv")):
            continue
        u, y = np.loadtxt(path, delimiter=",", skiprows=header)[:, -2:].T
        models = fitted(config, {"u": u[:rows], "y": y[:rows]}).models
        predictions = [replayed(config, {"u": u, "y": y}, models)[0]["b.prediction"]]
        for order in range(1, 5):
            past = [np.roll(y, i + 1) for i in range(order)] + [np.roll(u, i) for i in range(order + 1)]
            X = np.column_stack([*past, np.ones(len(y))])
            predictions.append(X @ np.linalg.lstsq(X[order:rows], y[order:rows], rcond=None)[0])
        spread = np.linalg.norm(y[rows:] - y[rows:].mean())
        ours, *arx = (100 * (1 - np.linalg.norm((y - p)[rows:]) / spread) for p in predictions)
        print(
            f"  {name}: pencil at its defaults {ours:.1f} %, ARX {max(arx):.1f} % (reference {reference} %)"
        )


def speed(folder):
    rng, config = np.random.default_rng(0), configure(folder, configuration(8))
    settings = config.blocks["screen"]
    models = fitted(config, linear_screen(rng, HEALTHY, 8)).models
    tracker = tracker_of(settings, 1 / 300, models["screen"])
    x = np.column_stack(list(linear_screen(rng, HEALTHY[:3000], 8).values()))
    y = np.empty((len(x), len(settings.outputs())))
    block = settings.build(config.context("screen", models))
    belief = block.state["belief"].copy()
    n, noise_gain = len(belief), np.r_[tracker.noise_terms, np.zeros(len(belief) - 2)]
    # filterpy has no correlated noise, so it gets the equivalent F − c H, built before the clock starts.
    steps = []
    for w in (x - tracker.centre) / tracker.scale:
        F, H = matrices(w, 2)
        steps.append((w[0], F - np.outer(noise_gain, H), H))
    other, Q = KalmanFilter(n, 1), np.zeros((n, n))
    Q[2:, 2:] = belief[2:, 2:n] * 1e-3
    other.B, other.Q, other.R = noise_gain[:, None], Q, np.array([[tracker.variance]])

    def filterpy():
        other.x, other.P = belief[:, n:].copy(), belief[:, :n].copy()
        for z, F, H in steps:
            other.update(z, H=H)
            other.predict(u=np.array([[z]]), F=F)

    rows = [(HEALTHY[:1], x[i : i + 1], y[i : i + 1]) for i in range(len(x))]
    baseline = best_time(filterpy, 9)
    print(
        f"\nEight inputs, {n} states (28 and the level): filterpy {baseline / len(x) * 1e6:.1f} µs a sample"
    )
    for label, work in (
        ("in chunks, with all rates, gains and poles", lambda: block.step(HEALTHY, x, y)),
        ("once per sample", lambda: [block.step(*row) for row in rows]),
    ):
        seconds = best_time(work, 9)
        print(f"  {label}: {seconds / len(x) * 1e6:.2f} µs, {baseline / seconds:.1f} times as fast")
    print("  Target: 10 times in chunks.")


if __name__ == "__main__":
    with TemporaryDirectory() as name:
        for part in (speed, real_records, noisy_signals, accuracy, still_day):
            part(Path(name))
