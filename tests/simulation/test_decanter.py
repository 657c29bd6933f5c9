"""The example configuration on the simulated decanter."""

import numpy as np
import pytest

from offnominal.config import load
from offnominal.simulation.plants import example
from offnominal.simulation.plants.decanter import Decanter
from tests.rig import replayed

pytestmark = pytest.mark.xdist_group("modes")


def replay(fault, seconds):
    data = dict(zip(Decanter.columns, Decanter(1, fault, 5520).advance(seconds, {}).T, strict=True))
    signals, events = replayed(load(example("decanter")), data)
    return signals, [event.name for event in events if event.state == "active"]


def test_a_day_of_two_feeds_moves_the_mode_and_both_hints():
    signals, raised = replay("feed_day", 26950)
    assert raised == ["heavy_feed"]
    assert np.count_nonzero(np.diff(signals["feed.mode"][10:])) == 2
    assert list(signals["polymer_hint"][[500, 2000, -1]]) == [950, 1150, 950]
    assert signals["speed_hint"][[500, 2000, -1]] == pytest.approx([0.243, 0.338, 0.243], abs=0.01)


def test_the_scroll_follows_a_hint_after_its_dead_time_and_lag():
    speed = Decanter(1).advance(60, {"speed_hint": 0.35})[:, Decanter.columns.index("speed")]
    assert speed[[3, 11, 59]] == pytest.approx([0.25, 0.313, 0.35], abs=0.005)


def test_a_stopped_polymer_pump_fits_neither_feed_and_withdraws_the_hints():
    signals, raised = replay("polymer_stop", 9000)
    assert raised == ["upset"]
    for hint in ("speed_hint", "polymer_hint"):
        assert np.isnan(signals[hint][570:640]).all() and np.isfinite(signals[hint][-1])
