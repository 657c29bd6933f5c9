import numpy as np
import pytest
from scipy.signal import lfilter

from benchmarks.ekf_fit import TANKS, TRUTH, fit_on, misses, tanks
from offnominal.errors import ConfigError, DataError
from offnominal.findings import Plot, Text
from tests.rig import configure, fitted, replayed

pytestmark = pytest.mark.xdist_group("ekf")


def lag(folder, let, rate, more="", others=""):
    return configure(
        folder,
        f"""
        scans: {{main: {{poll: 1 s}}}}
        tags: {{u: {{}}, y: {{}}}}
        blocks:
          f:
            type: ekf
            let: {let}
            states: {{x: {{initial: 0, sigma: 10, drift: 0.01, rate: {rate}}}}}
            measurements: {{y: {{equals: x, sigma: 0.02}}}}
            {more}
          {others}
        """,
    )


def steps(seed=0, rows=400, start=3.0, time_constant=10.0):
    """A gain of 2."""
    rng, pole = np.random.default_rng(seed), np.exp(-1 / time_constant)
    u = np.repeat(rng.normal(size=rows // 20), 20)
    x = lfilter([0, 2 * (1 - pole)], [1, -pole], u) + start * pole ** np.arange(rows)
    return {"u": u, "y": x + rng.normal(0, 0.02, rows)}


def texts(findings, warning=True):
    return " ".join(f.text for f in findings if isinstance(f, Text) and f.warning == warning)


def assert_finds(model, truth, within):
    for name, value in truth.items():
        assert model["values"][name] == pytest.approx(value, abs=4 * model["sigmas"][name])
        assert model["sigmas"][name] < within * abs(value)


def test_constants_are_found_from_poor_guesses_and_unknown_levels(tmp_path):
    fit = fitted(configure(tmp_path, TANKS), tanks(0))
    assert_finds(fit.models["tanks"], TRUTH, 0.03)
    assert not texts(fit.findings["tanks"])
    plots = [finding for finding in fit.findings["tanks"] if isinstance(finding, Plot)]
    assert [[series.label for series in plot.series] for plot in plots] == [["measured", "simulated"]] * 2


def test_the_deviations_allow_for_a_disturbance_that_wanders(tmp_path):
    found = misses(configure(tmp_path, TANKS), range(5), rows=300, load=0.004)
    assert 0.3 < np.sqrt(np.mean(found**2)) < 1.6


def test_recordings_with_gaps_and_spikes_each_get_their_own_start(tmp_path):
    first, second = steps(1), steps(2, start=-5)
    first["u"][150:200] = first["u"][305:308] = second["y"][::3] = np.nan
    second["y"][[100, 301]] = 500
    fit = fit_on(lag(tmp_path, "{gain: {fit: 0}, T: {fit: 100}}", "(gain*u - x)/T"), "f", first, second)
    assert_finds(fit.model, {"gain": 2, "T": 10}, 0.01)
    assert "Spikes that were left out: 2." in texts(fit.findings, warning=False)


def test_a_fast_model_with_a_trailing_input_is_integrated_finely_enough(tmp_path):
    data = steps(time_constant=0.7)
    data["u"] = np.r_[0, data["u"][:-1]]
    config = lag(tmp_path, "{gain: {fit: 1}, T: {fit: 3}}", "(gain*u - x)/T", "trailing: [u]")
    assert_finds(fit_on(config, "f", data).model, {"gain": 2, "T": 0.7}, 0.03)


def test_an_unstable_plant_under_control_is_fitted_by_its_predictions(tmp_path):
    rng, x, rows = np.random.default_rng(0), 0.0, []
    for target in np.repeat(rng.normal(size=20), 30):
        y = x + rng.normal(0, 0.02)
        rows.append((u := target - y, y))
        x = np.exp(0.1) * x + 5 * np.expm1(0.1) * u + rng.normal(0, 0.01)
    data = dict(zip("uy", np.array(rows).T, strict=True))
    fit = fit_on(lag(tmp_path, "{a: {fit: 0.02}, b: {fit: 1}}", "a*x + b*u"), "f", data)
    assert_finds(fit.model, {"a": 0.1, "b": 0.5}, 0.05)
    assert "unstable" in texts(fit.findings, warning=False)


def test_it_says_which_constants_the_data_leave_open(tmp_path):
    config = lag(tmp_path, "{a: {fit: 1}, b: {fit: 1}, T: {fit: 5}}", "(a*b*u - x)/T")
    fit = fit_on(config, "f", steps())
    assert "don't determine a" in texts(fit.findings) and "made up for by b:" in texts(fit.findings)
    assert "determine T" not in texts(fit.findings)
    assert_finds(fit.model, {"T": 10}, 0.01)

    still = {"u": np.ones(300), "y": np.random.default_rng(0).normal(2, 0.02, 300)}
    config = lag(tmp_path, "{gain: {fit: 1}, T: {fit: 5}}", "(gain*u - x)/T")
    assert "don't determine T" in texts(fit_on(config, "f", still).findings)
    config = lag(tmp_path, "{gain: {fit: 0.5, bounds: [0, 0.8]}}", "(gain*u - x)/10")
    warnings = texts(fit_on(config, "f", steps()).findings)
    assert "gain ended at its bound" in warnings and "explains only" in warnings


def test_the_filter_and_its_advisor_use_the_fitted_values(tmp_path):
    targets = "targets: {x: {value: 3, tolerance: 0.1}}"
    advisor = f"a: {{type: advisor, model: f, {targets}, moves: {{u: {{bounds: [-9, 9]}}}}}}"
    config = lag(tmp_path, "{gain: {fit: 0}, T: {fit: 5}}", "(gain*u - x)/T", others=advisor)
    signals, _ = replayed(config, steps(1), fitted(config, steps()).models)
    assert signals["a.u"][-1] == pytest.approx(1.5, rel=0.01)
    assert signals["f.nis"][10:].mean() < 1.2


@pytest.mark.parametrize(
    ("let", "message"),
    [
        ("{T: {fit: 5, bounds: [0, 1]}}", r"let\.T\.fit: 5 lies outside"),
        ("{T: {guess: 5}}", r"let\.T\.guess: unknown key"),
        ("{T: 5, spare: {fit: 1}}", r"let\.spare: bears on no measurement"),
        ("{T: 5 +}", r"let\.T: "),
    ],
)
def test_mistakes_in_the_marks_are_named(tmp_path, let, message):
    with pytest.raises(ConfigError, match=message):
        lag(tmp_path, let, "(u - x)/T")


def test_data_that_cannot_be_fitted_are_refused(tmp_path):
    config = lag(tmp_path, "{k: {fit: -1}}", "sqrt(k)*u - x")
    with pytest.raises(DataError, match="cannot be run on this data"):
        fit_on(config, "f", steps())
    with pytest.raises(DataError, match="too little data"):
        fit_on(config, "f", {name: column[:8] for name, column in steps().items()})
