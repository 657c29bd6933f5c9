import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

from offnominal.blocks.base import DesignOptions
from offnominal.blocks.pencil.block import PencilBlock, Tracker
from offnominal.errors import ConfigError, DataError
from offnominal.findings import Table, Text
from tests.blocks.thesis import configuration, linear_screen, matrices
from tests.rig import configure, fitted, replayed
from tests.support import public_data

pytestmark = pytest.mark.xdist_group("pencil")


def plant(folder, keys, tags="uvwy"):
    text = f"scans: {{main: {{poll: 1 s}}}}\ntags: { {tag: {} for tag in tags} }\n"
    return configure(folder, f"{text}blocks: {{b: {{type: pencil, output: y, {keys}}}}}")


def tracked(folder, keys, data, later=None):
    """The block's outputs on `later`, or on the data that it was fitted on, and the result of `fit`."""
    config = plant(folder, keys, data)
    fit = fitted(config, data)
    signals, _ = replayed(config, later or data, fit.models)
    return {name.removeprefix("b."): values for name, values in signals.items()}, fit


def warnings(fit):
    return " ".join(f.text for f in fit.findings["b"] if isinstance(f, Text) and f.warning)


def lag(rng, rows=4000, noise=0.02):
    """A gain of 2 and a pole at 0.8."""
    u = rng.normal(size=rows)
    return {"u": u, "y": lfilter([0, 0.4], [1, -0.8], u) + rng.normal(0, noise, rows)}


@pytest.fixture(scope="module")
def screen(tmp_path_factory):
    config = configure(tmp_path_factory.mktemp("screen"), configuration())
    return config, fitted(config, linear_screen(np.random.default_rng(0), np.full(9000, 108.0))).models


@pytest.mark.parametrize("c", [[-0.5], [-0.9, 0.2], [0.3, 0.1, -0.2]])
def test_it_equals_the_equations_of_the_thesis_on_dense_matrices(c):
    rng, o, m, noise, memory = np.random.default_rng(1), len(c), 3, 4.0, 200
    size, x = (o + 1) * m, rng.normal(size=(300, m))
    ones, start = np.ones(m), rng.normal(0, 0.1, size)
    tracker = Tracker(
        0 * ones, ones, ones, [0] * m, np.array(c), noise, start, np.eye(size), 1, memory, 1, 9, 0, 50
    )
    block, y = PencilBlock(tracker), np.empty((len(x), 5))
    block.step(np.empty(0), x, y)

    s, P = np.r_[np.zeros(o), start], np.diag([100.0] * o + [1] * size)
    D = np.r_[c, np.zeros(size)][:, None]
    for k, w in enumerate(x):
        F, H = matrices(w, o)
        assert k < o or y[k, 0] == pytest.approx((H @ s)[0], abs=1e-9)
        variance = H @ P @ H.T + noise
        K = (F @ P @ H.T + D * noise) / variance
        s, P = F @ s + K @ (w[0] - H @ s), F @ P @ F.T + noise * D @ D.T - K @ variance @ K.T
        P[o:, o:] *= 1 + 1 / memory
        P[o, o] += noise * ((1 + sum(c)) / 50) ** 2
    assert_allclose(block.state["belief"], np.c_[P, s], atol=1e-9)


@pytest.mark.parametrize("inputs", [2, 8])
def test_both_rates_of_the_linear_screen_are_recovered(tmp_path, inputs):
    rng, config = np.random.default_rng(inputs), configure(tmp_path, configuration(inputs, "memory: 30 s"))
    models = fitted(config, linear_screen(rng, np.full(9000, 108.0), inputs)).models
    signals, _ = replayed(config, linear_screen(rng, np.full(18000, 108.0), inputs), models)
    found = [signals[f"screen.{name}"][-1] for name in ("rate_feed_flow", "pole_1", "pole_2")]
    assert_allclose(found, [108, 108, 144], rtol=0.03)
    # With noise only on the output, C = A.
    assert_allclose(models["screen"]["noise_terms"], np.poly(np.exp([-108 / 300, -144 / 300]))[1:], atol=0.05)


def test_a_ramp_in_the_rate_is_followed_where_the_poles_cross(screen):
    rate = np.interp(np.arange(12000) / 300, [5, 35], [108, 257])
    signals, _ = replayed(screen[0], linear_screen(np.random.default_rng(2), rate), screen[1])
    assert_allclose(signals["screen.rate_feed_flow"][600:], rate[600:], rtol=0.1)
    assert np.isnan(signals["screen.rate_feed_pressure"]).all()  # It acts at once, so it has no rate.


@pytest.mark.parametrize("sensor_noise", [0, 0.3])
def test_without_excitation_nothing_is_claimed_and_afterwards_it_recovers(screen, sensor_noise):
    rng, still = np.random.default_rng(3), slice(3000, 53000)
    data = linear_screen(rng, np.full(56000, 108.0))
    for column in data.values():
        column[still] = column.mean() + sensor_noise * column.std() / 10 * rng.normal(size=50000)
    signals, _ = replayed(screen[0], data, screen[1])
    for name in ("rate_feed_flow", "gain_feed_flow", "pole_1"):
        assert np.isnan(signals[f"screen.{name}"][3600:53000]).all()
    assert (signals["screen.uncertainty"][still] <= 10).all()
    assert np.nanmax(abs(signals["screen.rate_feed_flow"][53000:] / 108 - 1)) < 0.15
    assert_allclose(signals["screen.rate_feed_flow"][54000:], 108, rtol=0.04)


def test_inputs_in_a_mass_balance_are_named_and_unknown_while_another_is_still_tracked(tmp_path):
    rng = np.random.default_rng(4)
    data = lag(rng, 20000)
    v, x = rng.normal(size=(2, 20000))
    data |= {"v": v, "x": x, "w": v + x, "y": data["y"] + lfilter([0, 0.2], [1, -0.8], v)}
    out, fit = tracked(tmp_path, "inputs: [u, v, w, x], order: 1", data)
    assert "v, w and x move as combinations" in warnings(fit)
    assert np.isnan([out[f"{kind}_{name}"] for kind in ("rate", "gain") for name in "vwx"]).all()
    assert_allclose(out["gain_u"][1000:], 2, rtol=0.03)
    assert np.nanmax(out["uncertainty"]) <= 10


def test_units_and_operating_points_do_not_matter(tmp_path):
    data = lag(np.random.default_rng(5))
    plain, _ = tracked(tmp_path, "inputs: [u], order: 1", data)
    data = {"u": 3e6 + 1e4 * data["u"], "y": 1e-3 + 1e-6 * data["y"]}
    scaled, _ = tracked(tmp_path, "inputs: [u], order: 1", data)
    assert_allclose(scaled["rate_u"], plain["rate_u"], rtol=1e-3)
    assert_allclose(scaled["gain_u"], plain["gain_u"] * 1e-10, rtol=1e-3)
    moved, _ = tracked(tmp_path, "inputs: [u], order: 1", data, {"u": data["u"] + 5e5, "y": data["y"] - 3e-5})
    assert_allclose(moved["rate_u"][1000:], -np.log(0.8), rtol=0.03)


def test_a_delay_is_taken_out_and_a_missing_one_shows_in_the_whiteness(tmp_path):
    data = lag(np.random.default_rng(6))
    data["y"] = np.roll(data["y"], 7)
    out, fit = tracked(tmp_path, "inputs: [u], order: 1, delays: {u: 7 s}", data)
    assert_allclose([out["gain_u"][-1], out["rate_u"][-1]], [2, -np.log(0.8)], rtol=0.02)
    assert not warnings(fit) and np.nanmedian(out["whiteness"]) > 0.05

    ringing = data["y"] + lfilter([0.03], [1, -1, 0.8], np.random.default_rng(7).normal(size=4000))
    out, _ = tracked(tmp_path, "inputs: [u], order: 1, delays: {u: 7 s}", data, {**data, "y": ringing})
    assert (out["whiteness"][1000:] < 1e-6).all()
    assert "not white" in warnings(
        tracked(tmp_path, "inputs: [u], order: 1", {**data, "y": lfilter([1], [1, -1, 0.8], ringing)})[1]
    )


def test_the_poles_of_a_higher_order_come_slowest_first_with_their_frequencies(tmp_path):
    rng, poles = np.random.default_rng(8), np.array([-0.1, -0.3 + 1j, -0.3 - 1j, -0.7 + np.pi * 1j])
    u = rng.normal(size=5000)
    y = lfilter([0, 1], np.poly(np.exp(poles)).real, u + rng.normal(0, 0.02, 5000))
    out, fit = tracked(tmp_path, "inputs: [u], order: 4, memory: 30 min", {"u": u, "y": y})
    found = [[out[f"pole_{k}{part}"][-1] for k in (1, 2, 3, 4)] for part in ("", "_frequency")]
    assert_allclose(found, [-poles.real, abs(poles.imag)], rtol=0.08)
    config = plant(tmp_path, "inputs: [u], order: 4")
    findings = config.blocks["b"].design(config.context("b", fit.models), DesignOptions())
    table = next(f for f in findings if isinstance(f, Table) and f.title == "Poles")
    assert_allclose([row[1] for row in table.rows], -poles.real, rtol=0.08)


def test_without_inputs_it_tracks_the_poles_of_the_noise(tmp_path):
    y = lfilter([1], [1, -1.2, 0.9], np.random.default_rng(9).normal(size=3000))
    out, _ = tracked(tmp_path, "order: 2", {"y": y})
    assert out["pole_1_frequency"][-1] == pytest.approx(np.angle(np.roots([1, -1.2, 0.9])).max(), rel=0.05)


def test_order_zero_is_weighted_least_squares(tmp_path):
    rng = np.random.default_rng(10)
    u = rng.normal(5, 1, 2000)
    y = 7 + np.linspace(2, 2.5, 2000) * u + rng.normal(0, 0.3, 2000)
    out, _ = tracked(tmp_path, "inputs: [u], order: 0, memory: 100 s", {"u": u, "y": y})
    weights = 1.01 ** (np.arange(2000) / 2)
    assert out["gain_u"][-1] == pytest.approx(np.polyfit(u, y, 1, w=weights)[0], rel=1e-6)


def test_spikes_gaps_and_slipped_samples_do_not_derail_it(screen):
    rng = np.random.default_rng(11)
    data = linear_screen(rng, np.full(9000, 108.0))
    rows = np.maximum(np.arange(9000) - (rng.random(9000) < 0.02), 0)
    data = {tag: column[rows] for tag, column in data.items()}
    for column in data.values():
        column[rng.random(9000) < 0.002] *= 1.5
        column[rng.random(9000) < 0.01] = np.nan
    rate = replayed(screen[0], data, screen[1])[0]["screen.rate_feed_flow"][600:]
    assert np.isfinite(rate).mean() > 0.95 and np.nanmax(abs(rate / 108 - 1)) < 0.15


def test_a_sudden_change_is_learned_although_it_begins_as_outliers(tmp_path):
    data = lag(np.random.default_rng(12), noise=1e-3)
    later = {**data, "y": data["y"] * np.repeat([1, 3], 2000)}
    out, _ = tracked(tmp_path, "inputs: [u], order: 1", data, later)
    assert_allclose(out["gain_u"][2400:], 6, rtol=0.02)


def test_data_without_noise_can_be_fitted(tmp_path):
    out, fit = tracked(tmp_path, "inputs: [u], order: 1", lag(np.random.default_rng(13), noise=0))
    assert_allclose(out["gain_u"][500:], 2, rtol=1e-4)
    assert not warnings(fit)


@pytest.mark.parametrize(
    ("name", "rows", "baseline"), [("gas-furnace.csv", 200, 82), ("exchanger.csv", 3000, 73)]
)
def test_it_predicts_real_records_as_well_as_arx(tmp_path, name, rows, baseline):
    u, y = np.loadtxt(public_data(f"sysid/{name}"), delimiter=",", skiprows=int(rows > 200))[:, -2:].T
    out, _ = tracked(tmp_path, "inputs: [u]", {"u": u[:rows], "y": y[:rows]}, {"u": u, "y": y})
    error = y[rows:] - out["prediction"][rows:]
    assert 100 * (1 - np.linalg.norm(error) / np.linalg.norm(y[rows:] - y[rows:].mean())) > baseline - 2


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ("order: 0", "needs at least one input"),
        ("inputs: [u, u]", "listed twice"),
        ("inputs: [u, y]", "is the output"),
        ("inputs: [u], order: 70", "may have 200 states"),
        ("inputs: [u], delays: {v: 1 s}", r'delays\.v: "v" is not an input'),
        ("inputs: [u], delays: {u: 30 d}", "at most 100,000 samples"),
        ("inputs: [u], memory: 5 s", "at least 12 samples"),
    ],
)
def test_mistakes_are_named(tmp_path, keys, words):
    with pytest.raises(ConfigError, match=words):
        plant(tmp_path, keys)


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda u: 0 * u + 3, "u never changes"),
        (lambda u: np.where(np.arange(len(u)) < 20, u, np.nan), "too little data"),
        (lambda u: np.where(np.arange(len(u)) % 2, u, np.nan), "too little unbroken data"),
    ],
)
def test_fit_says_what_the_data_lack(tmp_path, spoil, words):
    data = lag(np.random.default_rng(14), 500)
    with pytest.raises(DataError, match=words):
        tracked(tmp_path, "inputs: [u]", {**data, "u": spoil(data["u"])})


def test_wild_values_in_the_training_data_are_left_out(tmp_path):
    data = lag(np.random.default_rng(15), 300)
    spoiled = {tag: column.copy() for tag, column in data.items()}
    spoiled["y"][100], spoiled["u"][200] = 1e30, -9999
    out, _ = tracked(tmp_path, "inputs: [u], order: 1", spoiled, data)
    assert_allclose(out["gain_u"][100:], 2, rtol=0.03)
