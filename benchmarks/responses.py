"""`fit` for `responses`: on real step tests, and how often its uncertainties cover a simulated truth."""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from scipy.signal import lfilter, lsim

from benchmarks import public_data
from offnominal.blocks.responses.kind import Responses
from offnominal.blocks.training import Run, Training
from offnominal.config import load
from offnominal.findings import Text
from offnominal.offline.fit import fit_blocks
from offnominal.offline.samples import Selection

FINER = 10


def answer(u, gain, lag=0.0, delay=0.0, lag2=0.0, lead=0.0, per=0.0):
    """A response to inputs that hold for 1 s each, by SciPy on a grid of tenths of a second."""
    denominator = np.trim_zeros(np.polymul([lag, 1], [lag2, 1]), "f")
    if per:
        denominator = np.polymul(denominator, [per, 0])
    numerator = np.trim_zeros(gain * np.array([lead, 1]), "f")
    fine = np.repeat(np.asarray(u, float) - u[0], FINER)
    fine = np.concatenate([np.zeros(round(delay * FINER)), fine])[: len(fine)]
    return lsim((numerator, denominator), fine, np.arange(len(fine)) / FINER, interp=False)[1][::FINER]


def fit_arrays(entries, inputs, measured):
    """The responses of one output, their standard deviations, and the warnings."""
    settings = Responses.model_validate({"type": "responses", "outputs": {"y": entries}})
    x = np.column_stack([*(inputs[name] for name in entries), measured])
    fitted = settings.fit(None, Training([Run(np.arange(len(x), dtype=float), x)], [*entries, "y"], 1.0))
    warnings = [each.text for each in fitted.findings if isinstance(each, Text) and each.warning]
    return fitted.model["responses"]["y"], fitted.model["sigmas"]["y"], warnings


def steps(rng, rows, hold):
    return np.repeat(rng.choice([-1.0, 1.0], rows // hold + 1), hold)[:rows]


def tclab(name):
    """Heater 1 to temperature 1, as logged."""
    path = public_data(f"sysid/TCLab_{name}_data.txt")
    if path is None:
        return None
    with tempfile.TemporaryDirectory() as folder:
        config = Path(folder) / "lab.yaml"
        config.write_text(
            "scans: {main: {poll: 1 s}}\ntags: {Q1: {}, T1: {}}\n"
            "blocks: {lab: {type: responses, outputs: {T1: {Q1: fit}}}}"
        )
        model = fit_blocks(load(config), [path], Selection()).models["lab"]
    return model["responses"]["T1"]["Q1"], model["sigmas"]["T1"]["Q1"]


NOISES = {
    "white": lambda rng, rows: rng.normal(0, 0.1, rows),
    "correlated": lambda rng, rows: lfilter([0.044], [1, -0.9], rng.normal(size=rows + 99))[99:],
    "drifting": lambda rng, rows: rng.normal(0, 0.05, rows) + np.cumsum(rng.normal(0, 0.01, rows)),
}
TRUTH = {"a": {"gain": 2.0, "lag": 20.0, "delay": 7.4}, "b": {"gain": -1.5, "lag": 12.0, "delay": 3.0}}


def one_step(rng):
    return {"a": (np.arange(200) >= 40).astype(float)}


def two_inputs(rng):
    first = steps(rng, 600, 45)
    return {"a": first, "b": 0.5 * first + 0.7 * steps(rng, 600, 35)}


def coverage(test, noise, seeds):
    """Seeds × (gain, lag, delay): the errors of the response to `a`, in its own standard deviations."""
    errors = []
    for seed in range(seeds):
        rng = np.random.default_rng(seed)
        inputs = test(rng)
        measured = 50 + sum(answer(u, **TRUTH[name]) for name, u in inputs.items())
        measured += NOISES[noise](rng, len(measured))
        found, sigmas, _ = fit_arrays(dict.fromkeys(inputs, "fit"), inputs, measured)
        errors.append([(found["a"][key] - value) / sigmas["a"][key] for key, value in TRUTH["a"].items()])
    return np.abs(errors)


def main(seeds=60):
    for name in ("train", "test"):
        start = time.process_time()
        if result := tclab(name):
            found, sigmas = result
            figures = ", ".join(f"{key} {found[key]:.4g} ± {sigma:.2g}" for key, sigma in sigmas.items())
            print(f"TCLab {name}: {figures} ({time.process_time() - start:.1f} s)")
    print(f"\nHow often the truth lies within one and two stated deviations (68 and 95 %), {seeds} seeds")
    print(f"{'':26}{'gain':>10}{'lag':>10}{'delay':>10}")
    for test in (one_step, two_inputs):
        for noise in NOISES:
            errors = coverage(test, noise, seeds)
            cells = [f"{100 * (each <= 1).mean():6.0f}{100 * (each <= 2).mean():4.0f}" for each in errors.T]
            print(f"{test.__name__:14}{noise:12}{''.join(cells)}", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
