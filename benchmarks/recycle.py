"""The recycle block on Example 2.1 of Gopaluni et al. (2006), the bleach plant and public recordings."""

import sys

import numpy as np
from scipy.signal import lfilter

from benchmarks import ROOT, best_time, public_data
from offnominal.blocks.base import Context
from offnominal.blocks.recycle.design import best_spectrum, binary_signal
from offnominal.blocks.recycle.fitting import estimate_process, model_of, uncertainty
from offnominal.blocks.recycle.fitting.report import recycle_response
from offnominal.blocks.recycle.fitting.tuning import Runner, tuned
from offnominal.blocks.recycle.kind import Recycle
from offnominal.blocks.recycle.model import Process
from offnominal.blocks.recycle.spectra import Spectra
from offnominal.blocks.training import Run, Training
from offnominal.config import load
from offnominal.engine import Engine
from offnominal.errors import DataError
from offnominal.simulation.plants.bleach import TARGET_STEP, Bleach

SEEDS, BLEACH_SEEDS, DAY = range(100), range(20), 144
GAINS = np.array([0.2 / 0.9, 1.8])
FREQUENCIES = np.linspace(0, np.pi, 1024, endpoint=False)


def block(inputs=("u",), max_delay=50, **keys):
    return Recycle(type="recycle", output="y", inputs=list(inputs), max_delay=f"{max_delay} s", **keys)


def fitted(settings, x, period=1.0):
    """The model, and the function that gives standard deviations."""
    training = Training([Run(np.arange(len(x)) * period, x)], [*settings.names, "y"], period)
    estimate, record, _ = estimate_process(settings, training)
    deviations = uncertainty(estimate)
    model = model_of(settings, estimate, record, deviations)
    return tuned(Runner(settings, training, record), estimate, model), deviations


def stepped(settings, model, x):
    y = np.empty((len(x), len(settings.outputs())))
    settings.build(Context("b", 1.0, {"b": model})).step(np.arange(len(x), dtype=float), x, y)
    return y


def example(seed, rows=3000, recycle_gain=1.8, u=None):
    """An AR(1) input (0.6, unit shocks) unless one is given, and AR(1) noise (0.5, shocks of 0.05)."""
    rng = np.random.default_rng(seed)
    noise = lfilter([1], [1, -0.5], rng.normal(0, 0.05, rows + 300))
    u = lfilter([1], [1, -0.6], rng.normal(size=rows + 300)) if u is None else np.append(np.zeros(300), u)
    poles = np.convolve([1, -0.1], [1, -0.5])
    closed = np.concatenate([poles, np.zeros(27), [-0.1 * recycle_gain]])
    return np.column_stack([u, lfilter(poles, closed, lfilter([0, 0, 0, 0, 0.2], [1, -0.1], u) + noise)])[
        300:
    ]


def gains(models, suffix=""):
    return np.array([[m["forward_gain" + suffix], m["recycle_gain" + suffix]] for m in models])


def identification():
    print("Example 2.1, 100 seeds each (wanted at 3000 samples: 95 exact, errors within 3 %)")
    for rows in (750, 6000, 3000):
        fits = [fitted(block(), example(seed, rows)) for seed in SEEDS]
        models = [model for model, _ in fits]
        exact = sum((m["forward_delay"], m["recycle_delay"]) == (4, 26) for m in models)
        forward, recycle = np.median(abs(gains(models) / GAINS - 1), axis=0)
        print(f"  {rows:6} samples: delays exact {exact}, median gain errors {forward:.2%}, {recycle:.2%}")
    print("  Stated variance over that between seeds (wanted: 0.5 to 2); median and range over frequency")
    ratios = (gains(models, "_sigma") ** 2).mean(axis=0) / gains(models).var(axis=0)
    print(f"    gains: forward {ratios[0]:.2f}, recycle {ratios[1]:.2f}")
    asymptotic = np.mean([Spectra.of(m, 0, FREQUENCIES).variances(2, 3000) for m in models], axis=0)
    responses = {"Gf": lambda p: p.paths[0].at(FREQUENCIES), "Gr": lambda p: recycle_response(p, FREQUENCIES)}
    for (name, response), paper in zip(responses.items(), asymptotic, strict=True):
        spread = np.var([response(Process.read(m, 1)) for m in models], axis=0)
        stated = np.mean([deviations(response) ** 2 for _, deviations in fits], axis=0)
        for label, ratio in (("of the model", stated / spread), ("equations 24 and 28", paper / spread)):
            print(f"    {name}, {label}: {np.median(ratio):.2f} ({ratio.min():.2f} to {ratio.max():.2f})")


def other_plants():
    none = sum(fitted(block(), example(seed, recycle_gain=0))[0]["loop"] is None for seed in SEEDS)
    print(f"Without a recycle it says so in {none} of 100 seeds (wanted: 95)")
    models = [fitted(block(), example(seed, recycle_gain=-1.8))[0] for seed in SEEDS]
    exact = sum((m["forward_delay"], m["recycle_delay"]) == (4, 26) for m in models)
    print(f"Recycle gain -1.8: delays exact {exact}, median gain {np.median(gains(models)[:, 1]):.3f}")


def model_errors(model):
    """Equation 33 for the usual input and for a white one, and the gains' squared relative errors."""
    q, process = np.exp(-1j * FREQUENCIES), Process.read(model, 1)
    forward, recycle = 0.2 * q**4 / (1 - 0.1 * q), 0.9 * q**26 / (1 - 0.5 * q)
    true, ours = forward / (1 - forward * recycle), process.paths[0].at(FREQUENCIES)
    loop = process.loop.at(FREQUENCIES) if process.loop else 0
    error = abs(true - ours / (1 - loop)) ** 2 + abs(recycle * true - loop / (1 - loop)) ** 2
    return np.mean(error / abs(1 - 0.6 * q) ** 2), error.mean(), *(gains([model])[0] / GAINS - 1) ** 2


def plant_test(rows=1500):
    first = fitted(block(), example(1000))[0]
    spectrum = best_spectrum(first, 0, 2 * np.pi * np.fft.rfftfreq(rows), 30)
    print(f"A test of {rows} samples and power 1, mean over 100 seeds")
    for label, signal in (
        ("designed", lambda seed: binary_signal(spectrum, rows, seed)),
        ("white noise", lambda seed: np.random.default_rng(seed + 500).normal(size=rows)),
    ):
        errors = np.mean(
            [model_errors(fitted(block(), example(s, rows, u=signal(s)))[0]) for s in SEEDS], axis=0
        )
        print(
            f"  {label:12} model error {errors[0]:.2e} (for a white input {errors[1]:.2e}), "
            f"RMS error of the gains {errors[2] ** 0.5:.2%} and {errors[3] ** 0.5:.2%}"
        )


def operated(config, model, plant, rows, closed):
    """The plant's columns and the prediction, with the hint taken up or not."""
    engine, hints, table = Engine(config, {"bleach": model}, joined=True), {}, []
    tags = [plant.columns.index(tag) for tag in config.tags_of["main"]]
    for row in range(rows):
        values = plant.advance(1, hints)
        ((_, signals),) = engine.step(
            {"main": (np.array([row * plant.period]), values[:, tags].copy())}
        ).samples.values()
        hint = signals[0, engine.columns["peroxide_hint"]]
        hints = {"peroxide_hint": hint} if closed and np.isfinite(hint) else {}
        table.append(
            [*values[0], *(signals[0, engine.columns[f"bleach.{name}"]] for name in ("prediction", "sigma"))]
        )
    return dict(zip([*plant.columns, "prediction", "sigma"], np.array(table).T, strict=True))


class Undisturbed(Bleach):
    dose_wait = np.inf


def target_step(config, model, kind, seed):
    """The overshoot within two days, the hours to nine tenths, and the mean of the second day.

    The wood moves brightness all the time, so a twin without the step is subtracted.
    """
    step, twin = (
        operated(config, model, kind(seed, fault, 2 * 86400), 4 * DAY, closed=True)["true_brightness"]
        for fault in ("new_target", None)
    )
    response = (step - twin)[2 * DAY :] / TARGET_STEP
    return response.max() - 1, np.argmax(response > 0.9) / 6, response[DAY:].mean()


def bleach():
    config = load(ROOT / "config" / "bleach.yaml")
    settings, errors, steps, loops, covered = config.blocks["bleach"], [], [], [], []
    columns = [Bleach.columns.index(name) for name in (*settings.names, "brightness")]
    for seed in BLEACH_SEEDS:
        model = fitted(settings, Bleach(seed).advance(60 * DAY, {})[:, columns], Bleach.period)[0]
        loops.append((model["forward_delay"], model["recycle_delay"]) == (22, 10))
        run = operated(config, model, Bleach(seed + 100), 30 * DAY, closed=False)
        errors.append(
            [
                np.sqrt(np.mean((run[name] - run["true_brightness"])[DAY:] ** 2))
                for name in ("prediction", "brightness")
            ]
        )
        covered.append(np.mean((abs(run["prediction"] - run["true_brightness"]) < 2 * run["sigma"])[DAY:]))
        steps.append([target_step(config, model, kind, seed + 200) for kind in (Undisturbed, Bleach)])
    ours, held = np.array(errors).T
    print(
        f"Bleach plant, {len(ours)} seeds, fitted on 60 d and run on 30 d; both delays exact in {sum(loops)}"
    )
    print(
        f"  RMSE {ours.mean():.3f}, holding the last result {held.mean():.3f}: "
        f"ratio {np.mean(ours / held):.2f}, at worst {max(ours / held):.2f} (wanted: 0.5)"
    )
    print(f"  True brightness within two sigmas: {np.mean(covered):.1%}, at worst {min(covered):.1%}")
    labels = "the other doses left alone", "operators moving the other doses meanwhile"
    for label, (overshoot, hours, final) in zip(labels, np.transpose(steps, (1, 2, 0)), strict=True):
        print(
            f"  New target, {label}: overshoot {np.median(overshoot):.1%}, at worst {overshoot.max():.1%}, "
            f"within the wanted 10 % in {sum(overshoot <= 0.1)}\n"
            f"    nine tenths of the way after {np.median(hours):.1f} h; "
            f"on the second day at {final.min():.1%} to {final.max():.1%}"
        )

    x = np.ascontiguousarray(
        Bleach(0).advance(30 * DAY, {})[:, [*columns, Bleach.columns.index("brightness_target")]]
    )
    sensor, y = settings.build(config.context("bleach", {"bleach": model})), np.empty((len(x), 9))
    seconds = best_time(lambda: sensor.step(x[:, 0].copy(), x, y))
    print(f"  A step with the hint takes {seconds / len(x) * 1e6:.1f} µs")


def arx(x, cut, order):
    """Least squares on `order` past outputs and as many latest inputs: simulated, and one step ahead."""
    z = x - x[:cut].mean(axis=0)
    past = [np.roll(z[:, -1], lag + 1) for lag in range(order)]
    past += [np.roll(u, lag) for u in z.T[:-1] for lag in range(order)]
    c = np.linalg.lstsq(np.array(past).T[order:cut], z[order:cut, -1])[0].reshape(-1, order)
    simulated = sum(lfilter(b, [1, *-c[0]], u) for b, u in zip(c[1:], z.T[:-1], strict=True))
    return simulated + x[:cut, -1].mean(), c.ravel() @ past + x[:cut, -1].mean()


def recordings():
    print("Real recordings, fit on the later part: simulated / one step ahead")
    for name, options, cut, order in (
        ("exchanger.csv", {"delimiter": ",", "skiprows": 1, "usecols": (1, 2)}, 3000, 4),
        ("gas-furnace.csv", {"delimiter": ","}, 200, 4),
        ("debutanizer_data.txt", {"skiprows": 4}, 1600, 4),
    ):
        if (path := public_data(f"sysid/{name}")) is None:
            continue
        x = np.loadtxt(path, **options)
        settings = block([f"u{i + 1}" for i in range(x.shape[1] - 1)], max_delay=30)
        model = fitted(settings, x[:cut])[0]
        blind = x.copy()
        blind[:, -1] = np.nan
        guesses = *(stepped(settings, model, data)[:, 0] for data in (blind, x)), *arx(x, cut, order)
        fits = [100 * (1 - np.sqrt(np.mean((x[:, -1] - g)[cut:] ** 2)) / x[cut:, -1].std()) for g in guesses]
        recycle = "a recycle" if model["loop"] else "no recycle"
        print(
            f"  {name}: {fits[0]:.1f} / {fits[1]:.1f} %, {recycle}; "
            f"ARX of order {order}: {fits[2]:.1f} / {fits[3]:.1f} %"
        )


def sulphur():
    """Five air and gas flows, a row a minute. The first 7,056 rows are fitted, and the rest scored."""
    if (path := public_data("sysid/sulphur-recovery.csv")) is None:
        return
    table, cut = np.loadtxt(path, delimiter=",", skiprows=1), 7056
    print("Sulphur recovery (Fortuna et al.): RMSE, that of the mean or of holding, and the share within 2 σ")
    for name, true in (("H2S", table[:, 6]), ("SO2", table[:, 7])):
        for first in (0, 10, 20, None):
            results, keys, trivial = true, {}, np.roll(true, 1)
            if first is not None:
                taken = np.arange(first, len(true) - 15, 30)
                results, keys, trivial = np.full(len(true), np.nan), {"lab_delay": "15 s"}, true[:cut].mean()
                results[taken + 15] = true[taken]
            settings, x = (
                block([f"u{i}" for i in range(5)], 24, **keys),
                np.column_stack([table[:, 1:6], results]),
            )
            y = stepped(settings, fitted(settings, x[:cut])[0], x)
            ours, theirs = (np.sqrt(np.mean((true - guess)[cut:] ** 2)) for guess in (y[:, 0], trivial))
            covered = np.mean((abs(true - y[:, 0]) < 2 * y[:, 1])[cut:])
            how = "analyser" if first is None else f"lab, from row {first}"
            print(f"  {name}, {how:17} {ours:.4f} {theirs:.4f} {covered:.0%}", flush=True)


def heater():
    if (path := public_data("sysid/TCLab_train_data.txt")) is None:
        return
    x = np.loadtxt(path, delimiter=",", skiprows=1, usecols=(1, 3))
    for every in (1, 5):
        model = fitted(block(max_delay=60 // every), x[::every].copy())[0]
        gain, sigma = model["forward_gain"], model["forward_gain_sigma"]
        print(
            f"TCLab heater (Hedengren), rows {every} s apart: gain {gain:.3f} ± {sigma:.3f}, for a true 0.66"
        )


def refusals():
    rows = np.arange(3000)
    print("Refused, of 20 seeds each")
    for label, length, u in (
        ("an input of a thousandth of the size", 3000, 1e-3 * np.random.default_rng(0).normal(size=3000)),
        ("a single step", 3000, 1.0 * (rows > 1500)),
        ("a single sine", 3000, np.sin(rows / 3)),
        ("three loop delays of data", 90, None),
    ):
        refused = 0
        for seed in range(20):
            try:
                fitted(block(), example(seed, length, u=u))
            except DataError:
                refused += 1
        print(f"  {label}: {refused}")


for part in (identification, other_plants, plant_test, bleach, recordings, sulphur, heater, refusals):
    if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
        part()
