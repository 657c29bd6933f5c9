import numpy as np
import pytest
from numpy.testing import assert_allclose

from benchmarks.responses import answer, steps
from offnominal.errors import ConfigError
from tests.blocks.designs import designed
from tests.rig import configure, replayed

pytestmark = pytest.mark.xdist_group("responses")

U = 3 + steps(np.random.default_rng(0), 200, 17)


def plant(folder, outputs, more=""):
    return configure(
        folder,
        f"""
        scans: {{main: {{poll: 1 s}}}}
        tags: {{u: {{}}, v: {{}}, y: {{}}, z: {{}}}}
        blocks:
          m: {{type: responses, outputs: {outputs}, {more}}}
        """,
    )


def run(config, **data):
    rows = len(data["y"])
    return replayed(config, {tag: data.get(tag, np.zeros(rows)) for tag in "uvyz"})[0]


@pytest.mark.parametrize(
    "figures",
    [
        {"lag": 8},
        {"lag": 8, "delay": 3},
        {"lag": 0.4, "delay": 61.3},
        {"lag": 8, "lag2": 8, "delay": 0.5},
        {"lag": 3, "lag2": 9, "lead": -7, "delay": 2.7},
        {"lag": 5, "lead": 12, "delay": 1.2},
        {"per": 60, "delay": 4.6},
        {"per": 60, "lag": 6, "lag2": 2, "lead": -10},
    ],
)
def test_every_form_predicts_as_scipy_simulates(tmp_path, figures):
    text = ", ".join(f"{key}: {'min' if key == 'per' else f'{value} s'}" for key, value in figures.items())
    y = 40 + answer(U, -2.5, **figures)
    signals = run(plant(tmp_path, f"{{y: {{u: {{gain: -2.5, {text}}}}}}}"), u=U, y=y)
    assert_allclose(signals["m.y_innovation"][1:], 0, atol=2e-4)
    assert_allclose(signals["m.y"], y, atol=5e-4)


LAG = "{y: {u: {gain: 2, lag: 8 s, delay: 30 s}}}"


def test_the_heading_shows_a_move_before_its_dead_time_has_passed(tmp_path):
    signals = run(plant(tmp_path, LAG), u=U, y=40 + answer(U, 2, 8, 30))
    assert_allclose(signals["m.y_heading"], 40 + 2 * (U - U[0]), atol=1e-6)


def test_a_trailing_input_acted_before_the_sample_that_shows_it(tmp_path):
    signals = run(plant(tmp_path, LAG, "trailing: [u]"), u=np.append(U[0], U[:-1]), y=answer(U, 2, 8, 30))
    assert_allclose(signals["m.y_innovation"][1:], 0, atol=1e-9)


@pytest.mark.parametrize(
    ("response", "load"), [("{gain: 1, lag: 20 s}", np.sign), ("{gain: 1, per: min}", lambda t: 0.1 * t)]
)
def test_a_load_shows_in_the_innovations_and_leaves_no_offset(tmp_path, response, load):
    y = load(np.maximum(np.arange(400.0) - 50, 0))
    signals = run(plant(tmp_path, f"{{y: {{u: {response}}}}}"), y=y)
    assert signals["m.y_innovation"][51:70].max() > 0.3
    assert_allclose(signals["m.y"][-1], y[-1], atol=1e-5)


def test_a_lost_input_takes_only_its_own_outputs_and_its_return_is_no_step(tmp_path):
    config = plant(tmp_path, "{y: {u: {gain: 2, lag: 8 s}}, z: {v: {gain: 1, lag: 3 s}}}")
    u = np.repeat([1, np.nan, 5], 40)
    signals = run(config, u=u, y=np.repeat([2.0, 6, 10], 40))
    assert np.isfinite(signals["m.y"][:50]).all() and np.isnan(signals["m.y"][50:80]).all()
    assert np.isfinite(signals["m.z"]).all()
    assert_allclose(signals["m.y_heading"][80:], 10)


def test_a_wild_input_does_not_linger_in_an_integrator(tmp_path):
    u = np.ones(60)
    u[20] = 3.4e38
    signals = run(plant(tmp_path, "{y: {u: {gain: 1, per: s, delay: 3 s}}}"), u=u, y=np.full(60, 7.0))
    assert np.nanmax(signals["m.y"]) == 7 and (signals["m.y"][30:] == 7).all()


def test_design_warns_of_inputs_that_act_alike(tmp_path):
    alike = "{y: {u: {gain: 87.8}, v: {gain: -86.4}}, z: {u: {gain: 108.2}, v: {gain: -109.6}}}"
    tables, text = designed(plant(tmp_path, alike), "m")
    assert tables["Relative gains"][0][1] == pytest.approx(35.07, abs=0.01) and "almost alike" in text


@pytest.mark.parametrize(
    ("outputs", "message"),
    [
        ("{y: {u: 3}}", r"y.u: expected `fit` or figures"),
        ("{y: {u: {gain: 1, lag: 5}}}", "lag: 5 is not a duration"),
        ("{y: {u: {gain: fitt}}}", "expected a number or `fit`"),
        ("{y: {u: {gain: 1, lead: 5 s}}}", "lead: needs a `lag`"),
        ("{y: {u: {gain: 1, delay: 1 year}}}", "Choose a longer `sample`"),
        ("{y: {z: fit}, z: {u: fit}}", "is one of the outputs"),
        ("{y: {w: fit}}", '"w" is not a signal'),
    ],
)
def test_mistakes_are_named(tmp_path, outputs, message):
    with pytest.raises(ConfigError, match=message):
        plant(tmp_path, outputs)
