import json
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from benchmarks._loops import FOUR_TANKS, OTHERS, Advised, column, four_tanks
from benchmarks.mixer import closed_loop
from benchmarks.predictive import beside_daqp, kalman_column, square
from offnominal.config import load
from offnominal.config.fingerprint import lineages
from offnominal.errors import ConfigError
from offnominal.simulation.plants import example
from offnominal.simulation.plants.column import Column
from tests.blocks.designs import designed

pytestmark = pytest.mark.xdist_group("advisor")

QUIET = replace(column(), noise=0.0, gains=1.0, lags=1.0, loads=[{"gain": 1e-12, "lag": 1}] * 2)


@pytest.mark.parametrize(("delays", "every", "baseline"), [(1, 1, 36.8), (4, 1, 64.0), (1, 15, 92.8)])
def test_the_column_untuned_is_near_its_baseline(tmp_path, delays, every, baseline):
    plant = column(delays)
    error, travel = plant.score(*plant.run(Advised(tmp_path, plant.text(every)), every))
    assert error < 1.1 * baseline and travel < 8


@pytest.mark.parametrize("law", ["predictive", "lqg"])
def test_the_column_as_a_kalman_model_gets_feedback(tmp_path, law):
    assert column().score(*column().run(Advised(tmp_path, kalman_column(law))))[0] < 50


@pytest.mark.parametrize("name", ["heavy oil fractionator", "boiler drum level", "van de Vusse reactor"])
def test_other_plants_settle_untuned_and_free_of_offset(tmp_path, name):
    plant = OTHERS[name]
    advised = Advised(tmp_path, plant.text())
    y, _ = plant.run(advised)
    assert np.abs(y - plant.wanted)[-40:].max() < 1.5 * plant.tolerance and not advised.events


def test_the_plan_is_what_daqp_finds(tmp_path):
    assert beside_daqp(tmp_path, square(3, limits=1))[:, 2].max() < 1e-4


def test_tolerances_count_only_against_each_other(tmp_path):
    loose, tight = (QUIET.run(Advised(tmp_path, replace(QUIET, tolerance=t).text()))[1] for t in (0.01, 1e-4))
    assert_allclose(loose, tight, atol=1e-5)


def test_sampling_ten_times_as_fast_changes_little(tmp_path):
    slow = replace(QUIET, samples=80)
    fast = replace(slow, period=0.1, samples=800)
    assert_allclose(
        fast.run(Advised(tmp_path, fast.text()))[0][::10],
        slow.run(Advised(tmp_path, slow.text()))[0],
        atol=0.2,
    )


def test_moves_keep_their_rates_and_an_output_its_limit_on_the_way(tmp_path):
    plant = replace(QUIET, setpoints=[(10, 2), (0, 0)], targets={1: {"high": 9}})
    assert plant.run(Advised(tmp_path, plant.text()))[0][:, 1].max() > 0.9
    plant = replace(plant, targets={1: {"high": 0.3}})
    advised = Advised(tmp_path, plant.text(move={"max_rate": "0.02 / min"}))
    y, u = plant.run(advised)
    assert np.abs(np.diff(u, axis=0)).max() == pytest.approx(0.02)
    assert y[:, 1].max() < 0.33 and y[-1, 0] == pytest.approx(2, abs=0.01) and not advised.events


def test_a_limit_comes_before_a_value_and_is_named(tmp_path):
    plant = replace(QUIET, setpoints=[(10, 5), (0, 0)], targets={1: {"high": 0.3}})
    advised = Advised(tmp_path, plant.text())
    y, u = plant.run(advised)
    assert y[-1] == pytest.approx([5 + advised.signal("advice.y0_shortfall")[-1], 0.3], abs=0.01)
    assert np.abs(u).max() == 0.5 and advised.signal("advice.y1_limit")[-1] == 1
    (event,) = advised.events
    assert "because u0 is at its high bound of 0.5 and y1 is at its high limit of 0.3" in event.detail


def test_nothing_winds_up_while_the_hint_is_ignored(tmp_path):
    plant = replace(QUIET, setpoints=[(0, 0.75), (0, 0)])
    advised = Advised(tmp_path, plant.text())
    late, _ = plant.run(advised, ignored_until=300)
    assert np.ptp(advised.signal("advice.u0")[:300]) < 1e-6
    assert_allclose(late[300:], plant.run(Advised(tmp_path, plant.text()))[0][:100], atol=1e-6)


def test_a_measured_input_is_met_before_it_shows(tmp_path):
    text = json.loads(QUIET.text())
    text["tags"]["feed"] = {}
    text["blocks"]["plant"]["outputs"]["y0"]["feed"] = {"gain": 1, "lag": "15 min", "delay": "8 min"}
    plant = replace(QUIET, samples=120, setpoints=[(0, 0)] * 2)
    plant = replace(plant, loads=[{"gain": 1, "lag": 15, "delay": 28}, QUIET.loads[1]])
    told = Advised(tmp_path, json.dumps(text))
    fed_forward = plant.run(lambda *values: told(*values, [len(told.rows) >= 20]))[0]
    assert np.abs(fed_forward).max() < 0.3 * np.abs(plant.run(Advised(tmp_path, plant.text()))[0]).max()


@pytest.mark.parametrize("law", ["predictive", "steady_state"])
def test_the_four_tanks_keep_a_bound_that_feeds_no_target(tmp_path, law):
    advised = Advised(tmp_path, FOUR_TANKS.replace("LAW", law))
    levels = four_tanks(advised, load=1.0)
    assert levels[-60:, 0].mean() == pytest.approx(15.3, abs=0.05) and 14 < levels[-60:, 1].mean() < 14.5
    assert levels[:240, 1].max() < 14.5


@pytest.mark.parametrize("law", ["predictive", "steady_state", "linearising"])
def test_a_bound_comes_before_a_value_and_one_that_cannot_be_kept_still_has_an_answer(tmp_path, law):
    for least, most in ((3.3, 14.55), (5.8, 20)):
        text = FOUR_TANKS.replace("LAW", law).replace("v2: {bounds: [0, 6]}", f"v2: {{bounds: [{least}, 6]}}")
        advised = Advised(tmp_path, text)
        levels = four_tanks(advised, samples=200, raised=5, load=0)
        assert levels[-20:, 1].mean() < most and advised.signal("advice.h2_bound")[-1] == 1
        assert advised.signal("advice.status")[-1] == 1
        assert "h2 is at its high bound of 14.5" in " ".join(event.detail for event in advised.events)


def test_keeping_that_bound_changes_no_fingerprint(tmp_path):
    """The digest is that of the release before, which did not read level 2."""
    config = Advised(tmp_path, FOUR_TANKS.replace("LAW", "steady_state")).config
    assert lineages(config)["advice.v1"] == "a19a974adf798bc0"


def test_moves_that_swing_from_bound_to_bound_are_reported(tmp_path):
    plant = replace(QUIET, samples=150, gains=8.0)
    advised = Advised(tmp_path, plant.text(response="1 min"))
    plant.run(advised)
    assert "swing from bound to bound" in " ".join(event.detail for event in advised.events)


def test_the_example_saves_steam_up_to_the_limit_until_the_reboiler_fouls():
    config = load(example("column"))
    run, events = closed_loop(config, Column(0, "fouled_reboiler", 5 * 3600), 9)
    assert_allclose(run["true_top"][150:300], 96.25, atol=0.15)
    assert_allclose(run["true_bottom"][150:300], 4, atol=0.2)
    (alarm,) = [event for event in events if event.state == "active"]
    assert alarm.time > 5 * 3600 and "steam is at its high bound" in alarm.detail
    assert "It looks" in designed(config, "advice")[1]


@pytest.mark.parametrize(
    ("plant", "keys", "message"),
    [
        (QUIET, {"law": "lqg"}, "lqg needs a model with states"),
        (QUIET, {"law": "steady_state", "move": {"max_rate": "1 / s"}}, "only the law predictive keeps it"),
        (replace(QUIET, targets={0: {}}), {}, "unless there is a `low` or a `high`"),
        (replace(QUIET, targets={0: {"low": 2, "high": 1}}), {}, "expected less than `high`"),
        (replace(QUIET, targets={0: {"of": "y0*y1", "value": 1}}), {}, "must be a weighted sum"),
        (OTHERS["boiler drum level"], {"law": "steady_state"}, "never corrects y0"),
    ],
)
def test_mistakes_are_named(tmp_path, plant, keys, message):
    with pytest.raises(ConfigError, match=message):
        Advised(tmp_path, plant.text(**keys))
