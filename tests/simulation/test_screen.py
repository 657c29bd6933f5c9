"""The example configuration on the simulated screen."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from offnominal.config import load
from offnominal.simulation.plants import example
from offnominal.simulation.plants.screen import Screen
from tests.rig import configure, fitted, replayed

pytestmark = pytest.mark.xdist_group("pencil")

AT = 5


def simulated(seed, fault, seconds, **plant):
    rows = Screen(seed, fault, AT, **plant).advance(round(300 * seconds), {})
    return dict(zip(Screen.columns, rows.T, strict=True))


@pytest.fixture(scope="module")
def replay(tmp_path_factory):
    config = configure(tmp_path_factory.mktemp("screen"), example("screen").read_text())
    models = fitted(config, simulated(0, "throughput_steps", 60)).models

    def run(data):
        signals, events = replayed(config, data, models)
        raised = [(event.name, event.time - AT) for event in events if event.state == "active"]
        assert len(raised) == len(dict(raised))
        return signals, dict(raised)

    return run


def test_the_rows_do_not_depend_on_how_many_are_taken_at_once():
    plant = Screen(1, "fast_blinding")
    pieces = np.vstack([plant.advance(rows, {}) for rows in (1, 700, 2, 297)])
    assert_array_equal(pieces, Screen(1, "fast_blinding").advance(1000, {}))


def test_it_runs_at_the_operating_point_of_the_thesis():
    runs = [simulated(seed, None, 0.2) for seed in range(300)]
    assert_allclose(
        [np.mean([np.median(data[tag]) for data in runs]) for tag in load(example("screen")).tags],
        [2000, 1500, 500, 350, 320, 367],
        rtol=2e-3,
    )


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_blinding_alarms_well_before_the_trip_and_holds_while_the_rate_falls_back(replay, seed):
    data = simulated(seed, "blinding", 55)
    signals, raised = replay(data)
    assert set(raised) == {"blinding", "pressure_trip"}
    assert 0 < raised["blinding"] < raised["pressure_trip"] - 10
    assert signals["resistance_high.fault"][300 * (AT + 20)] == 1
    assert signals["rate_high"][300 * (AT + 32)] == 1
    assert signals["rate_rising.fault"][-1] == 0 and signals["blinding"][-1] == 1
    assert signals["accept_hint"][-1] < 1500 < signals["accept_hint"][300 * AT]


def test_the_rate_is_known_and_unbiased_with_ordinary_flow_meters(replay):
    # The mean of one such run still scatters by 3.5 %.
    runs = [simulated(seed, None, 150) for seed in (7, 8, 9)]
    ratio = [(replay(data)[0]["screen.rate_feed_flow"] / data["true_accept_rate"])[3000:] for data in runs]
    assert np.isfinite(ratio).mean() > 0.95 and abs(np.nanmean(ratio) - 1) < 0.06


def test_with_precise_meters_and_a_quiet_process_the_rate_follows_a_blinding_closely(tmp_path, monkeypatch):
    monkeypatch.setattr("offnominal.simulation.plants.screen.MAT", (0.0, 1.0))
    monkeypatch.setattr("offnominal.simulation.plants.screen.PULSE_FLOW", 0.0)
    text = example("screen").read_text().replace("10, reject_flow: 2.5", "0.8, reject_flow: 0.3")
    config = configure(tmp_path, text.replace("    memory: 5 s\n", ""))
    models = fitted(config, simulated(0, "throughput_steps", 60, flow_noise=0.0003)).models
    data = simulated(1, "blinding", 55, flow_noise=0.0003)
    rate = replayed(config, data, models)[0]["screen.rate_feed_flow"]
    assert np.nanmedian(abs(rate / data["true_accept_rate"] - 1)) < 0.05


def test_process_noise_turns_the_slope_index_negative_on_a_healthy_screen_and_raises_no_alarm(replay):
    signals, raised = replay(simulated(1, None, 140))
    assert (signals["slope_negative"] == 1).any() and not raised


def test_fast_blinding_still_alarms_first(replay):
    raised = replay(simulated(4, "fast_blinding", 12))[1]
    assert 0 < raised["blinding"] < raised["pressure_trip"]


@pytest.mark.parametrize(
    ("fault", "alarm"),
    [
        ("high_throughput", "pressure_trip"),
        ("throughput_steps", "pressure_trip"),
        ("reject_plugging", "reject_plugging"),
    ],
)
def test_other_events_are_not_taken_for_blinding(replay, fault, alarm):
    assert list(replay(simulated(5, fault, 130))[1]) == [alarm]


def test_when_polls_slip_so_often_that_the_rate_is_unknown_the_alarm_still_works(replay):
    rng = np.random.default_rng(6)
    rows = np.maximum(np.arange(12000) - (rng.random(12000) < 0.4), 0)
    missed = np.where(rng.random(12000) < 0.1, np.nan, 0)
    signals, raised = replay({tag: v[rows] + missed for tag, v in simulated(6, "blinding", 40).items()})
    assert np.isnan(signals["screen.rate_feed_flow"][1500:3000]).all()
    assert 0 < raised["blinding"] < raised["pressure_trip"] - 10
