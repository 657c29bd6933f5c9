"""Dead time in `modes`, and what `fit` says of its trial."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

from offnominal.errors import ConfigError
from offnominal.findings import Text
from tests.blocks import decanter_day, exchanger
from tests.blocks.decanter_day import switches
from tests.rig import configure, fitted, replayed

pytestmark = pytest.mark.xdist_group("modes")


def plant(folder, keys):
    text = "scans: {main: {poll: 1 s}}\ntags: {u: {}, y: {}, g: {}}\n"
    return configure(folder, f"{text}blocks: {{m: {{type: modes, output: y, inputs: [u], {keys}}}}}")


def warnings(fit, block):
    return " ".join(f.text for f in fit.findings[block] if isinstance(f, Text) and f.warning)


def test_modes_may_differ_in_their_dead_time_alone(tmp_path):
    rng = np.random.default_rng(0)
    u, noise = np.r_[0, rng.normal(size=599)], rng.normal(0, 0.1, 600)
    near, far = (lfilter([0] * (delay + 1) + [1], [1, -0.5], u) for delay in (3, 8))
    keys = "A: 0.5, B: 1, sigma: 0.1, delays: {u: 3 s}, modes: {near: {}, far: {delays: {u: 8 s}}}"
    out, _ = replayed(plant(tmp_path, keys), {"u": u, "g": u, "y": np.r_[near[:300], far[300:]] + noise})
    assert_allclose(np.r_[out["m.near_error"][:300], out["m.far_error"][300:]], noise, atol=1e-9)
    assert 300 < switches(out["m.mode"]).item() < 315


def test_fit_finds_the_dead_times_of_each_regime(tmp_path):
    rng, config = np.random.default_rng(1), configure(tmp_path, exchanger.configuration("rule: nearest,"))
    fit, data = fitted(config, exchanger.exchanger(rng)), exchanger.exchanger(rng)
    steam, inlet = np.array(list(fit.models["heater"]["delays"].values())).T
    # The actuator's lag, which the model lacks, counts as two samples more.
    assert_allclose(steam, exchanger.STEAM_DELAYS + 2, atol=1)
    assert_allclose(inlet, exchanger.INLET_DELAYS, atol=2)
    mode = replayed(config, data, fit.models)[0]["heater.mode"]
    assert np.mean(mode == data["product"] + 1) > 0.95 and len(switches(mode)) == 11
    assert not warnings(fit, "heater")


def test_a_poor_trial_warns_and_names_the_input_whose_model_is_wrong(tmp_path):
    config = configure(tmp_path, exchanger.configuration("delays: {steam: 0 s, inlet: 0 s},"))
    fit = fitted(config, exchanger.exchanger(np.random.default_rng(2)))
    assert "delays" not in fit.models["heater"]
    for words in ("too seldom right", "switches too often", "follows steam", "`delays`"):
        assert words in warnings(fit, "heater")


@pytest.mark.parametrize("seed", range(5))
def test_no_dead_time_is_invented(tmp_path, seed):
    config = configure(tmp_path, decanter_day.configuration())
    assert "delays" not in fitted(config, decanter_day.day(np.random.default_rng(seed), 100)).models["bowl"]


def test_a_dead_time_is_found_through_gaps_and_wild_values(tmp_path):
    rng = np.random.default_rng(3)
    u, g = np.repeat(rng.normal(size=60), 50), np.arange(3000) // 500 % 2
    y = np.r_[np.full(37, u[0]), u[:-37]] + 5 * g + rng.normal(0, 0.1, 3000)
    y[rng.random(3000) < 0.05], y[700], u[900], u[1200:1230] = np.nan, 1e30, -9999, np.nan
    config = plant(tmp_path, "D: 1, settle: 5 s, modes: {a: {when: g == 0}, b: {when: g == 1}}")
    assert fitted(config, {"u": u, "y": y, "g": g}).models["m"]["delays"] == {"a": [37], "b": [37]}


def test_it_warns_of_modes_that_it_confuses_although_the_held_back_data_are_easy(tmp_path):
    rng, g = np.random.default_rng(4), np.repeat([0, 1, 0, 1, 2, 2, 2], 500)
    y = np.array([0, 0.02, 9])[g] + rng.normal(size=len(g))
    config = plant(tmp_path, "D: 0, modes: {a: {when: g == 0}, b: {when: g == 1}, c: {when: g == 2}}")
    assert "a and b are only" in warnings(fitted(config, {"u": 0 * y, "y": y, "g": g}), "m")


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ("delays: {v: 1 s}, modes: {a: {}, b: {offset: 1}}", r'delays\.v: "v" is not an input'),
        ("modes: {a: {}, b: {delays: {u: 30 d}}}", r"modes\.b\.delays\.u: may be at most 100,000"),
        ("delays: {u: 2 s}, modes: {a: {}, b: {delays: {u: 2 s}}}", "is the same as a"),
    ],
)
def test_mistakes_are_named(tmp_path, keys, words):
    with pytest.raises(ConfigError, match=words):
        plant(tmp_path, f"D: 1, {keys}")
