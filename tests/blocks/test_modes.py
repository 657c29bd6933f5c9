import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal

from offnominal.blocks.base import DesignOptions
from offnominal.errors import ConfigError, DataError
from offnominal.findings import Text
from tests.blocks.decanter_day import DOWN, GAP, OFFSET, UP, configuration, day, switches
from tests.rig import configure, fitted, replayed

pytestmark = pytest.mark.xdist_group("modes")

TYPED = "{light: {offset: 5450}, heavy: {offset: 5850}}"
NOISE = "sigma: 100, correlation: 0.7"


def plant(folder, keys):
    text = "scans: {main: {poll: 1 s}}\ntags: {u: {}, y: {}}\n"
    return configure(folder, f"{text}blocks: {{m: {{type: modes, output: y, {keys}}}}}")


def run(config, y, u=0.0):
    signals, _ = replayed(config, {"y": y, "u": u + np.zeros(len(y))})
    return {name.removeprefix("m."): values for name, values in signals.items()}


def test_the_rule_nearest_is_the_papers(tmp_path):
    data = day(np.random.default_rng(0), 300)
    signals, _ = replayed(configure(tmp_path, configuration("rule: nearest, sigma: 300", TYPED)), data)
    chosen = np.where(abs(signals["bowl.light_error"]) <= abs(signals["bowl.heavy_error"]), 1, 2)
    smooth, mode, expected = 1.5, np.nan, []
    for m in chosen:
        smooth += (1 - np.exp(-10 / 300)) * (m - smooth)
        mode = 2 if smooth > 1.7 else 1 if smooth < 1.3 else mode
        expected.append(mode)
    assert_array_equal(signals["bowl.mode"], expected)
    assert signals["bowl.heavy_probability"][-1] == pytest.approx(smooth - 1)


def test_on_the_papers_day_it_switches_twice_and_sooner_by_likelihood(tmp_path):
    times = {}
    for rule in ("likelihood", "nearest"):
        config = configure(tmp_path, configuration(f"rule: {rule}, {NOISE}", TYPED))
        days = [replayed(config, day(np.random.default_rng(seed), 100))[0] for seed in range(40)]
        twice = [rows - [UP, DOWN] for d in days if len(rows := switches(d["bowl.mode"])) == 2]
        assert len(twice) >= 36 and not any(d["bowl.none_fits"].any() for d in days)
        times[rule] = np.mean(twice)
    assert times["likelihood"] < 0.6 * times["nearest"]


def test_precise_data_neither_chatter_nor_misfit_on_the_way_between_modes(tmp_path):
    config = configure(tmp_path, configuration("sigma: 20, correlation: 0.7", TYPED))
    for seed in range(10):
        signals, events = replayed(config, day(np.random.default_rng(seed), 20))
        assert [event.detail for event in events] == [f"the mode is {m}" for m in ("light", "heavy", "light")]
        assert np.nansum(signals["bowl.none_fits"]) == 0


def test_false_switches_are_no_more_frequent_than_asked(tmp_path):
    y = signal.lfilter([np.sqrt(0.75)], [1, -0.5], np.random.default_rng(1).normal(size=200_000))
    keys = "modes: {a: {}, b: {offset: 2.5}, c: {offset: -2}}, sigma: 1, correlation: 0.5"
    mode = run(plant(tmp_path, f"{keys}, false_switches: 1 / h"), y)["mode"]
    assert 0 < (mode[switches(mode)] != 1).sum() <= 200_000 / 3600


@pytest.mark.parametrize("rule", ["likelihood", "nearest"])
def test_it_follows_any_number_of_modes(tmp_path, rule):
    truth = np.repeat([3, 1, 5, 2, 4, 3], 200)
    modes = {f"m{i}": {"offset": 4 * i} for i in range(1, 6)}
    y = 4 * truth + np.random.default_rng(2).normal(size=len(truth))
    out = run(plant(tmp_path, f"modes: {modes}, sigma: 1, rule: {rule}"), y)
    assert_array_equal(out["mode"][switches(out["mode"])], [1, 5, 2, 4, 3])
    assert_array_equal(out["m5"][199::200], truth[199::200] == 5)
    assert_allclose(sum(out[f"{name}_probability"] for name in modes), 1)


def test_modes_may_differ_in_their_dynamics_alone(tmp_path):
    rng = np.random.default_rng(3)
    u = 5 + rng.normal(size=600)
    fast, slow = (
        u[0] + signal.lsim(([1], den), u - u[0], np.arange(600.0), interp=False)[1]
        for den in ([2, 1], [20, 9, 1])
    )
    modes = "{fast: {numerator: [1], denominator: [2, 1]}, slow: {numerator: [1], denominator: [20, 9, 1]}}"
    noise = rng.normal(0, 0.1, 600)
    out = run(
        plant(tmp_path, f"inputs: [u], modes: {modes}, sigma: 0.1"), np.r_[fast[:300], slow[300:]] + noise, u
    )
    assert_allclose(np.r_[out["fast_error"][:300], out["slow_error"][300:]], noise, atol=1e-9)
    assert 300 < switches(out["mode"]).item() < 315


@pytest.mark.parametrize(("level", "soonest", "latest"), [(-12, 5, 15), (45, 5, 15), (15, 180, 220)])
def test_none_fits_at_once_outside_the_modes_and_between_them_after_settling(
    tmp_path, level, soonest, latest
):
    y = np.repeat([0.0, level, 0], 300) + np.random.default_rng(4).normal(size=900)
    out = run(plant(tmp_path, "modes: {a: {}, b: {offset: 30}}, sigma: 1"), y)
    assert soonest <= np.argmax(out["none_fits"] == 1) - 300 <= latest
    assert np.isnan([out[name][599] for name in ("mode", "a", "b_probability")]).all()
    assert (out["none_fits"][700:] == 0).all() and (out["mode"][700:] == 1).all()


def test_spikes_and_short_gaps_change_nothing(tmp_path):
    y, u = np.random.default_rng(5).normal(size=500), np.zeros(500)
    y[100], y[200:205], u[300], u[400:405] = 1e6, np.nan, -1e30, np.nan
    out = run(plant(tmp_path, "inputs: [u], A: 0.99, B: 1, modes: {a: {}, b: {offset: 4}}, sigma: 1"), y, u)
    assert (out["mode"][10:] == 1).all() and (out["none_fits"] == 0).all()


def test_fit_learns_offsets_and_noise_without_transitions_and_disturbances(tmp_path):
    data = day(np.random.default_rng(6), 30)
    data["torque"][1600:1700] -= 1500
    config = configure(tmp_path, configuration())
    fit = fitted(config, data)
    model = fit.models["bowl"]
    assert_allclose([*model["offsets"].values()], [OFFSET, OFFSET + GAP], atol=6)
    assert_allclose([model["sigma"], model["correlation"]], [30, 0.7], rtol=0.08)
    findings = config.blocks["bowl"].design(config.context("bowl", fit.models), DesignOptions())
    assert any(isinstance(f, Text) and "light and heavy are 13" in f.text for f in findings)


def test_with_typed_offsets_fit_learns_the_noise_without_labels(tmp_path):
    model = fitted(configure(tmp_path, configuration(modes=TYPED)), day(np.random.default_rng(7), 100)).models
    assert_allclose([model["bowl"]["sigma"], model["bowl"]["correlation"]], [100, 0.7], rtol=0.15)


@pytest.mark.parametrize(
    ("modes", "words"),
    [
        ("{a: {when: feed < 21}, b: {when: feed > 25}}", "too little data of mode b: feed > 25 holds in 0"),
        ("{a: {when: feed < 25}, b: {when: feed > 21}}", "the `when` of a and b both hold"),
    ],
)
def test_fit_says_what_is_wrong_with_the_labels(tmp_path, modes, words):
    with pytest.raises(DataError, match=words):
        fitted(configure(tmp_path, configuration(modes=modes)), day(np.random.default_rng(8), 100))


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ("modes: {a: {}}", "at least 2"),
        ("modes: {a: {}, b: {offset: 0}}", "modes.b: is the same as a"),
        ("modes: {mode: {}, b: {offset: 1}}", "mode"),
        ("inputs: [u], modes: {a: {}, b: {offset: 1}}", "inputs need a model"),
        ("inputs: [u], A: 1, B: 1, modes: {a: {}, b: {offset: 1}}", "must be stable"),
        ("inputs: [u], modes: {a: {D: 1}, b: {A: 0.5, B: [[1, 2]]}}", "modes.b.B: expected 1 row of 1"),
        ("inputs: [u], D: 1, modes: {a: {D: 2}, b: {D: 3}}", "never used"),
        (
            "rule: nearest, false_switches: 1 / d, modes: {a: {}, b: {offset: 1}}",
            "only to `rule: likelihood`",
        ),
    ],
)
def test_mistakes_are_named(tmp_path, keys, words):
    with pytest.raises(ConfigError, match=words):
        plant(tmp_path, keys)
