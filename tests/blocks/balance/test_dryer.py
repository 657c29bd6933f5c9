import shutil

import numpy as np
import pytest

from offnominal.config import load
from offnominal.simulation.plants import example
from offnominal.simulation.plants.dryer import Dryer, steam_flow
from tests.rig import fitted, replayed

pytestmark = pytest.mark.xdist_group("balance")


def recording(rows, *arguments):
    return dict(zip(Dryer.columns, Dryer(*arguments).advance(rows, {}).T, strict=True))


@pytest.fixture(scope="module")
def dryer(tmp_path_factory):
    path = tmp_path_factory.mktemp("dryer") / "dryer.yaml"
    shutil.copy(example("dryer"), path)
    config = load(path)
    return config, fitted(config, recording(10_000, 0)).models


def test_the_simulator_does_not_depend_on_the_rows_per_call():
    whole, pieces = (Dryer(1, "vent_8_blocked", 600) for _ in range(2))
    np.testing.assert_allclose(
        np.vstack([pieces.advance(n, {}) for n in (1, 20, 0, 79)]), whole.advance(100, {})
    )


def test_steam_flow_chokes():
    flows = steam_flow(np.full(3, 10.0), np.array([8.0, 2.5, 1.0]))
    assert flows[0] < flows[1] == flows[2]


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ("inlet_3_5bar_blocked", "feed_5bar high, group_3 low. Cause 3: inlet_3_5bar blocked."),
        ("flow_10bar_reads_high", ": flow_10bar reads high or leak in feed_10bar."),
    ],
)
def test_the_papers_cases_are_diagnosed(dryer, fault, words):
    signals, events = replayed(dryer[0], recording(240, 1, fault, 3600), dryer[1])
    assert not signals["steam_fault"][:60].any() and signals["steam_fault"][-1] == 1
    assert words in events[-1].detail


def test_a_month_of_grade_changes_and_shutdowns_raises_at_most_two_alarms(dryer):
    month = recording(43_200, 2)
    assert (month["speed"] < 1).any()
    _, events = replayed(dryer[0], month, dryer[1])
    assert sum(event.state == "active" for event in events) <= 2
