"""The recycle block, from fitting to hints, against plants that SciPy simulates."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter, welch

from offnominal.blocks.base import DesignOptions
from offnominal.blocks.recycle.design import best_spectrum
from offnominal.errors import ConfigError, DataError, UserError
from offnominal.findings import Plot, Text
from offnominal.simulation.plants.bleach import Bleach
from tests.blocks.cases.recycle import analyser, example, lab
from tests.rig import configure, fitted, replayed
from tests.support import ROOT, public_data

pytestmark = pytest.mark.xdist_group("recycle")

LAB = "disturbances: [v], lab_delay: 2 s"
rng = np.random.default_rng


def plant(folder, keys="", tags="uy", inputs="u", max_delay=40, scan="poll: 1 s"):
    block = f"type: recycle, output: y, inputs: [{inputs}], max_delay: {max_delay} s, {keys}"
    text = f"scans: {{main: {{{scan}}}}}\ntags: { {tag: {} for tag in tags} }\nblocks: {{b: {{{block}}}}}"
    return configure(folder, text)


def headline(model):
    return [model[key] for key in ("forward_delay", "recycle_delay", "forward_gain", "recycle_gain")]


def said(findings):
    return " ".join(finding.text for finding in findings if isinstance(finding, Text))


def only_changes(held):
    return np.where(np.diff(held, prepend=np.nan) != 0, held, np.nan)


@pytest.fixture(scope="module")
def paper(tmp_path_factory):
    return fitted(plant(tmp_path_factory.mktemp("paper")), analyser(rng(0), 3000))


@pytest.fixture(scope="module")
def sensor(tmp_path_factory):
    return fitted(plant(tmp_path_factory.mktemp("lab"), LAB, "uvy"), lab(rng(0), 2500)).models


def at_rest(rows=200):
    return {"u": np.zeros(rows), "v": np.zeros(rows), "y": np.full(rows, np.nan)}


def test_it_finds_the_papers_example_and_draws_it(paper):
    model = paper.models["b"]
    assert_allclose(headline(model), [4, 26, 0.2 / 0.9, 1.8], rtol=0.03)
    assert 0.01 < model["recycle_gain_sigma"] < 0.06
    plots = {plot.title.split()[0]: plot for plot in paper.findings["b"] if isinstance(plot, Plot)}
    assert {"Step", "Forward", "Recycle"} < set(plots)
    heights = plots["Cross-correlation"].series[0].y
    assert (heights.argmax(), 10 + heights[10:].argmax()) == (4, 34)


@pytest.mark.parametrize(("gain", "words"), [(-1.8, "Negative recycle"), (0, "no recycle found")])
def test_a_negative_recycle_or_none_is_named(tmp_path, gain, words):
    fit = fitted(plant(tmp_path), analyser(rng(1), 2000, gain))
    assert_allclose(headline(fit.models["b"]), [4, 26 if gain else 0, 0.2 / 0.9, gain], rtol=0.06)
    assert words in said(fit.findings["b"])


def warned(fit):
    return " ".join(finding.text for finding in fit.findings["b"] if getattr(finding, "warning", False))


def test_an_oversampled_and_coarsely_rounded_output_gives_the_right_gain(tmp_path):
    u = np.repeat(rng(10).uniform(0, 100, 24), 250)
    slow = lfilter([0.66 / 150], [1, 1 / 150 - 1], u - 50)
    drift = lfilter([0.03], [1, -0.998], rng(11).normal(size=len(u)))
    y = lfilter([0.05], [1, -0.95], slow) + drift + rng(12).normal(0, 0.08, len(u))
    fit = fitted(plant(tmp_path, max_delay=20), {"u": u, "y": 0.32 * np.round(y / 0.32)})
    assert fit.models["b"]["forward_gain"] == pytest.approx(0.66, rel=0.05)
    assert "in simulation" in said(fit.findings["b"]) and "straight lines" not in warned(fit)


@pytest.mark.parametrize("decimals", [2, 12])
def test_results_that_a_historian_has_interpolated_are_warned_of(tmp_path, decimals):
    rows = np.arange(2000)
    u = np.repeat(rng(1).uniform(0, 10, 40), 50)
    y = lfilter([0.1], [1, -0.9], u) + rng(2).normal(0, 0.2, len(u))
    joined = np.interp(rows, rows[::24], y[::24]).round(decimals)
    assert "y runs in straight lines" in warned(fitted(plant(tmp_path, max_delay=10), {"u": u, "y": joined}))


def test_an_analysers_own_course_is_followed_through_its_jumps(tmp_path):
    def data(seed):
        u = rng(seed).normal(size=2000)
        upsets = lfilter([1], [1, -1.6, 0.68], 0.02 * rng(seed + 1).standard_t(2.5, 2000))
        return {"u": u, "y": example(u, 0, 0) + upsets}

    config, later = plant(tmp_path, max_delay=10), data(20)
    signals, _ = replayed(config, later, fitted(config, data(13)).models)
    errors = (signals["b.prediction"] - later["y"])[50:]
    assert errors.std() < 0.8 * np.diff(later["y"] - example(later["u"], 0, 0)).std()
    assert np.mean(abs(errors) < 2 * signals["b.sigma"][50:]) > 0.9


def test_the_band_holds_what_moves_between_lab_results(tmp_path):
    def data(seed):
        u, v = lfilter([1], [1, -0.9], rng(seed).normal(size=(2, 2500)))
        true = example(u, 0, 0) + 0.05 * lfilter([1], [1, -0.5], rng(seed + 1).normal(size=2500))
        return true, {"u": u, "v": v, "y": np.where(np.arange(2500) % 10, np.nan, np.roll(true, 2))}

    config, (true, later) = plant(tmp_path, "lab_delay: 2 s", "uvy", max_delay=10), data(30)
    signals, _ = replayed(config, later, fitted(config, data(14)[1]).models)
    covered = np.mean((abs(signals["b.prediction"] - true) < 2 * signals["b.sigma"])[50:])
    assert covered > 0.9 and np.nanmean(signals["b.sigma"]) < 0.1


def test_a_fit_that_loses_to_holding_the_last_result_is_warned_of(tmp_path):
    u, walk = rng(15).normal(size=(2, 1500))
    config = plant(tmp_path, max_delay=10)
    assert "no better there than holding" in warned(fitted(config, {"u": u, "y": 0.15 * u + walk.cumsum()}))
    assert not warned(fitted(config, {"u": u, "y": u + 0.1 * walk}))


@pytest.mark.parametrize(("column", "most"), [(6, 0.050), (7, 0.0275)])
def test_real_sulphur_recovery_is_predicted_from_lab_results(tmp_path, column, most):
    table = np.loadtxt(public_data("sysid/sulphur-recovery.csv"), delimiter=",", skiprows=1)
    true, data = table[:, column], dict(zip("acdef", table.T[1:6], strict=True))
    data["y"] = np.where(np.arange(len(true)) % 30 == 15, np.roll(true, 15), np.nan)
    config = plant(tmp_path, "lab_delay: 15 s", data, "a, c, d, e, f", 24)
    signals, _ = replayed(config, data, fitted(config, {tag: x[:7056] for tag, x in data.items()}).models)
    errors = (signals["b.prediction"] - true)[7056:]
    assert np.sqrt(np.mean(errors**2)) < most
    assert np.mean(abs(errors) < 2 * signals["b.sigma"][7056:]) >= 0.9


def test_given_delays_are_kept(tmp_path):
    data = analyser(rng(2), 1000)
    model = fitted(plant(tmp_path, "forward_delays: {u: 3 s}, recycle_delay: 27 s"), data).models["b"]
    assert headline(model)[:2] == [3, 27]
    assert fitted(plant(tmp_path, "recycle_delay: none"), data).models["b"]["loop"] is None


def test_inputs_and_their_product_act_at_their_own_delays(tmp_path):
    u, v = 3 + rng(3).normal(size=(2, 1500))
    early, late = np.roll(u, 5), np.roll(v, 12)
    y = lfilter([1], [1, *[0] * 19, -0.3], 2 * early - late + 0.5 * early * late)
    config = plant(tmp_path, "products: [[u, v]]", "uvy", "u, v")
    models = fitted(config, {"u": u, "v": v, "y": y + rng(4).normal(0, 0.05, 1500)}).models
    assert [path["delay"] for path in models["b"]["paths"][:2]] == [5, 12]
    signals, _ = replayed(config, {"u": u, "v": v, "y": np.full(1500, np.nan)}, models)
    assert_allclose(signals["b.prediction"][200:], y[200:], atol=0.05)


@pytest.mark.parametrize("form", ["held", "sparse", "stamped", "polled faster"])
def test_lab_results_work_in_every_form_despite_blunders(tmp_path, form):
    data, scan = lab(rng(5), 2000), "poll: 1 s"
    true = 50 + example(data["u"]) + 0.3 * data["v"]
    for row, blunder in ((500, 0), (900, 51.5)):
        data["y"][data["y"] == data["y"][row]] = blunder
    if form in ("sparse", "polled faster"):
        data["y"] = only_changes(data["y"])
    if form == "polled faster":
        data, scan = (
            {tag: np.repeat(x, 2)[1:] for tag, x in data.items()},
            "poll: 0.5 s, sample: 1 s, filter: none",
        )
        data["y"][::2] = np.nan
    keys = "disturbances: [v], lab_time: taken" if form == "stamped" else LAB
    config = plant(tmp_path, keys, [*"uvy", "taken"], scan=scan)
    models = fitted(config, data).models
    assert_allclose(headline(models["b"]), [4, 26, 0.2 / 0.9, 1.8], rtol=0.05)
    signals, events = replayed(config, data, models)
    assert abs(signals["b.prediction"] - true)[200:].max() < 0.06
    assert sum("rejected" in event.detail for event in events) >= 2


def test_a_late_result_is_compared_with_the_time_of_its_sample(tmp_path, sensor):
    data = at_rest()
    data["v"][100:], data["y"][101] = 5, 50
    signals, _ = replayed(plant(tmp_path, LAB, "uvy"), data, sensor)
    assert abs(signals["b.residual"][101]) < 0.01
    assert signals["b.prediction"][102] == pytest.approx(51.5, abs=0.03)
    assert signals["b.age"][[101, 111]].tolist() == [2, 12]
    assert np.isnan(signals["b.residual"][[100, -1]]).all()


def test_a_sample_taken_amid_a_large_move_hardly_counts(tmp_path, sensor):
    data = at_rest()
    data["u"][100:], data["y"][[90, 106]] = 20, 50  # By the model, the step has just arrived at 104.
    signals, _ = replayed(plant(tmp_path, LAB, "uvy"), data, sensor)
    assert signals["b.residual"][106] < -3
    assert signals["b.rejected"][106] == 0
    assert abs(signals["b.bias"][106]) < 0.01


def test_one_outlier_is_rejected_and_a_confirmed_shift_is_followed(tmp_path, sensor):
    data = at_rest()
    data["y"][100:125:5] = 50, 53, 50, 49, 49
    signals, _ = replayed(plant(tmp_path, LAB, "uvy"), data, sensor)
    assert signals["b.rejected"][100:125:5].tolist() == [0, 1, 0, 1, 0]
    assert_allclose(signals["b.prediction"][100:125:5], [50, 50, 50, 50, 49], atol=0.02)


@pytest.mark.parametrize("stamped", [100, 109, 110, 111])
def test_a_result_meets_its_time_in_whichever_order_they_are_written(tmp_path, sensor, stamped):
    data = {**at_rest(), "y": np.full(200, 50.0), "taken": np.zeros(200)}
    data["v"][103:], data["y"][110:], data["taken"][stamped:] = 5, 50.01, 100
    config = plant(tmp_path, "disturbances: [v], lab_time: taken", [*"uvy", "taken"])
    signals, _ = replayed(config, data, sensor)
    assert (signals["b.age"][112], signals["b.rejected"][112]) == (12, 0)


def test_it_tells_what_is_in_the_pipe_and_where_that_ends(tmp_path, sensor):
    data = at_rest(400)
    data["u"][100:] = 1
    signals, _ = replayed(plant(tmp_path, LAB, "uvy"), data, sensor)
    assert_allclose(signals["b.coming"][90:-4], signals["b.prediction"][94:])
    assert_allclose(signals["b.heading"][100:], 50 + 0.2 / 0.9 / 0.6, atol=0.01)


def test_a_long_gap_is_unknown_until_the_pipe_has_filled_again(tmp_path, sensor):
    data = at_rest(300)
    data["u"][100:105] = data["u"][150:170] = np.nan
    known = np.isfinite(replayed(plant(tmp_path, LAB, "uvy"), data, sensor)[0]["b.prediction"])
    assert known[90:160].all()
    assert not known[160:200].any()
    assert known[220:].all()


@pytest.mark.parametrize(("gain", "high"), [(1.8, 9), (-1.8, 9), (1.8, 2)])
def test_the_hint_reaches_its_target_through_the_recycle_and_keeps_its_limits(tmp_path, gain, high):
    config = plant(tmp_path, f"target: 1, limits: [-9, {high}]")
    block = config.blocks["b"].build(config.context("b", fitted(config, analyser(rng(6), 2000, gain)).models))
    u, out = np.zeros(301), np.empty((1, 9))
    for t in range(300):
        block.step(np.zeros(1), np.array([[u[t], example(u[: t + 1], 0, gain)[-1], 1]]), out)
        u[t + 1] = np.nan_to_num(out[0, -1])
    y = example(u, 0, gain)
    assert u.max() <= high
    assert y.max() < 1.1
    assert y[-1] == pytest.approx(min(1, high * 0.2 / 0.9 / (1 - gain * 0.2 / 0.9)), abs=0.02)


@pytest.mark.parametrize(
    ("u", "words"),
    [
        (np.ones(1000), "u never changes"),
        (1.0 * (np.arange(1000) > 500), "moves only one way"),
        (np.sin(np.arange(1000) / 3), "fit alike"),
        (rng(7).normal(0, 1e-3, 1000), "stands out from the noise"),
        (rng(7).normal(size=100), "the record is too short"),
    ],
)
def test_a_record_that_cannot_carry_a_model_is_refused(tmp_path, u, words):
    with pytest.raises(DataError, match=words):
        fitted(plant(tmp_path), {"u": u, "y": example(u, rng(8).normal(0, 0.05, len(u)))})


def test_tied_inputs_few_results_and_wrong_stamps_are_refused(tmp_path):
    data = lab(rng(9), 1000)
    with pytest.raises(DataError, match="u and v move together"):
        fitted(plant(tmp_path, "", "uvy", "u, v"), {**data, "v": 2 * data["u"]})
    with pytest.raises(DataError, match="held counts once"):
        fitted(plant(tmp_path), {**data, "y": np.repeat(data["y"][::50], 50)})
    with pytest.raises(DataError, match="seconds since 1970"):
        fitted(plant(tmp_path, "lab_time: taken + 5000", [*"uy", "taken"]), data)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ("target: 1", "limits: required with a target"),
        ("target: 1, limits: [0, 1], adjust: w", '"w" is not an input'),
        ("products: [[u]]", "two or three"),
        ("disturbances: [y]", "is the output"),
        ("lab_delay: 1 s, lab_time: u", "either lab_delay or lab_time"),
        ("forward_delays: {u: 1 d}", "at most 2,000 samples"),
    ],
)
def test_mistakes_are_named(tmp_path, keys, words):
    with pytest.raises(ConfigError, match=words):
        plant(tmp_path, keys)


def test_the_test_signal_keeps_its_limits_and_has_the_best_spectrum(tmp_path, paper):
    config, out = plant(tmp_path), tmp_path / "test.csv"
    for models in ({}, paper.models):
        config.blocks["b"].design(config.context("b", models), DesignOptions(0.5, 8000.5, None, out))
        times, signal = np.loadtxt(out, delimiter=",", skiprows=1).T
        assert (times[-1], set(signal)) == (7999, {-0.5, 0.5})
    cycles, power = welch(signal / 0.5, nperseg=128, detrend=False)
    wanted = best_spectrum(paper.models["b"], 0, 2 * np.pi * cycles, 30)
    assert np.corrcoef(power[1:-1], wanted[1:-1])[0, 1] > 0.9
    for options in (
        DesignOptions(1, 60),
        DesignOptions(-1, 900),
        DesignOptions(out=out),
        DesignOptions(signal="w"),
    ):
        with pytest.raises(UserError):
            config.blocks["b"].design(config.context("b", paper.models), options)


def test_on_the_bleach_plant_it_beats_holding_the_lab_value_and_sees_dark_wood(tmp_path):
    config = configure(tmp_path, (ROOT / "config" / "bleach.yaml").read_text())
    healthy, later = (
        dict(zip(Bleach.columns, process.advance(days * 144, {}).T, strict=True))
        for process, days in ((Bleach(1), 40), (Bleach(2, "dark_wood", 10 * 86400), 11))
    )
    signals, _ = replayed(config, later, fitted(config, healthy).models)
    ours, held = (
        (x - later["true_brightness"])[144:1440] for x in (signals["bleach.prediction"], later["brightness"])
    )
    assert np.linalg.norm(ours) < 0.5 * np.linalg.norm(held)
    assert (np.nanmax(signals["poor_bleaching"][:1440]), signals["poor_bleaching"][-1]) == (0, 1)


@pytest.mark.parametrize(
    ("name", "header", "cut", "arx"), [("exchanger", 1, 3000, 56), ("gas-furnace", 0, 200, 38)]
)
def test_real_recordings_simulate_as_well_as_arx(tmp_path, name, header, cut, arx):
    u, y = np.loadtxt(public_data(f"sysid/{name}.csv"), delimiter=",", skiprows=header).T[-2:]
    config = plant(tmp_path, max_delay=20)
    models = fitted(config, {"u": u[:cut], "y": y[:cut]}).models
    error = (replayed(config, {"u": u, "y": y * np.nan}, models)[0]["b.prediction"] - y)[cut:]
    assert models["b"]["loop"] is None
    assert 100 * (1 - np.sqrt(np.mean(error**2)) / y[cut:].std()) > arx - 2
