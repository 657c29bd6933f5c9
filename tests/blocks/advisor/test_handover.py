"""What happens when the plant takes up only some of an advisor's moves."""

import json
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from benchmarks._loops import Advised, column
from benchmarks.predictive import kalman_column
from offnominal.config import load
from tests.support import ROOT, offnominal

pytestmark = pytest.mark.xdist_group("advisor")

QUIET = replace(column(), noise=0.0, gains=1.0, lags=1.0, loads=[{"gain": 1e-12, "lag": 1}] * 2)


def switched(text, **advice):
    document = json.loads(text)
    document["tags"] |= {"on0": {}, "on1": {}}
    document["blocks"]["advice"] |= advice
    for j, move in enumerate(document["blocks"]["advice"]["moves"].values()):
        move["enable"] = f"on{j}"
    return json.dumps(document)


def run(plant, advised, switches, taken_up):
    return plant.run(lambda y, u, wanted: np.where(taken_up, advised(y, u, wanted, switches), u))


@pytest.mark.parametrize("law", ["predictive", "steady_state"])
def test_the_other_moves_make_up_for_one_that_is_switched_off(tmp_path, law):
    plant = replace(QUIET, setpoints=[(10, 0.75), (0, 0)], targets={1: {"high": 9}})
    advised = Advised(tmp_path, switched(plant.text(law=law)))
    y, _ = run(plant, advised, [1, 0], taken_up=[True, False])
    assert y[-1, 0] == pytest.approx(0.75, abs=0.01)
    assert not advised.signal("advice.u1").any() and not advised.events


@pytest.mark.parametrize("step", [0.75, -0.75])
@pytest.mark.parametrize("model", ["responses", "kalman"])
def test_targets_that_need_a_held_move_are_out_of_reach_and_it_is_named(tmp_path, model, step):
    plant = replace(QUIET, setpoints=[(10, step), (0, 0)])
    text = plant.text() if model == "responses" else kalman_column("predictive")
    advised = Advised(tmp_path, switched(text))
    y, _ = run(plant, advised, [1, 0], taken_up=[True, False])
    shortfalls = [advised.signal(f"advice.y{i}_shortfall")[-1] for i in range(2)]
    assert_allclose(y[-1] - [step, 0], shortfalls, atol=0.01)
    assert advised.signal("advice.reachable")[-1] == 0
    assert "because u1 is held at 0" in advised.events[-1].detail


def test_with_every_switch_off_it_advises_as_with_none(tmp_path):
    plain, off = Advised(tmp_path, QUIET.text()), Advised(tmp_path, switched(QUIET.text()))
    assert_allclose(run(QUIET, off, [0, 0], taken_up=[True, True])[1], QUIET.run(plain)[1], atol=1e-9)


def test_a_move_that_is_switched_on_again_finishes_the_job(tmp_path):
    plant = replace(QUIET, setpoints=[(10, 0.75), (0, 0)])
    advised = Advised(tmp_path, switched(plant.text(move={"max_rate": "0.02 / min"})))
    y, u = plant.run(lambda *values: advised(*values, [1, len(advised.rows) >= 150]))
    assert not u[:150, 1].any() and np.abs(np.diff(u, axis=0)).max() < 0.02 + 1e-9
    assert_allclose(y[-1], [0.75, 0], atol=0.01)


def edited_column(tmp_path, *changes):
    text = (ROOT / "config/column.yaml").read_text().replace("\ntags:\n", "\ntags:\n  use: {}\n")
    for old, new in changes:
        assert old in text
        text = text.replace(old, new)
    (tmp_path / "column.yaml").write_text(text)
    return tmp_path / "column.yaml"


SWITCHED_HINT = ("start_from: steam", "start_from: steam\n    enable: use")
SWITCHED_MOVE = ("prefer: 1.21", "prefer: 1.21, enable: use")


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ([], None),
        ([("start_from: steam", "start_from: reflux")], "advice for steam, but it starts from reflux"),
        (
            [("    max_rate: 0.05 / min\n    start_from: steam", "    max_rate: 0.05 / h")],
            "max_rate is lower",
        ),
        ([("value: advice.steam", "value: steam")], "no hint has advice.steam"),
        ([("value: advice.steam", "value: 1.01 * advice.steam")], None),
        ([SWITCHED_HINT], "steam_hint can be switched off by itself"),
        ([SWITCHED_HINT, SWITCHED_MOVE], None),
        ([SWITCHED_HINT, ("start_from: reflux", "start_from: reflux\n    enable: use")], None),
    ],
)
def test_hints_that_do_not_match_their_advisor_get_a_warning(tmp_path, changes, words):
    warnings = load(edited_column(tmp_path, *changes)).warnings
    assert [words in warning for warning in warnings] == ([True] if words else [])


def test_a_trial_takes_every_move_as_switched_on(tmp_path):
    done = offnominal("trial", edited_column(tmp_path, SWITCHED_HINT, SWITCHED_MOVE), "advice", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
