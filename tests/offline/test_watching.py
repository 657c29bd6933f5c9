"""From `init --watch` to a backtest, and what the commands say of alarms that stand."""

import json
import time

import numpy as np
import pytest

from offnominal.blocks.calibration import evidence
from offnominal.blocks.standing import alarm_time
from offnominal.commands.fit import fit
from offnominal.commands.init import init
from offnominal.commands.replay import replay
from offnominal.config import load
from offnominal.errors import UserError
from offnominal.offline import progress
from offnominal.offline.report import html
from tests.blocks.expected.compressor import DAY, HOUR, compressor
from tests.rig import configure, save_recording

pytestmark = pytest.mark.xdist_group("expected")


@pytest.fixture
def plots(monkeypatch):
    """What the reports would draw, by title."""
    drawn = {}
    monkeypatch.setattr(html, "picture", lambda plot, _: drawn.update({plot.title: plot}) or b"")
    return drawn


@pytest.fixture
def healthy(tmp_path):
    return save_recording(tmp_path / "healthy.csv", compressor(30, HOUR, faulty_readings=False), HOUR)


def overhauled(folder):
    data = compressor(90, HOUR, seed=1, stops=False, faulty_readings=False)
    data["bearing"][40 * 24 :] += 10
    return save_recording(folder / "later.csv", data, HOUR)


def events(folder):
    return [json.loads(line) for line in (folder / "events.jsonl").read_text().splitlines()]


def test_a_backtest_shows_an_overhaul_as_a_standing_alarm_until_it_is_accepted(healthy, capsys, plots):
    folder = healthy.parent
    config = folder / "plant.yaml"
    init(healthy, config, watch=["Bearing=5", "discharge=-0.25"])
    block = load(config).blocks["unit"]
    assert block.given_names == ["load", "ambient"]
    assert [(w.matters, w.direction) for w in block.watch.values()] == [(5, "both"), (0.25, "down")]
    fit(config, [healthy])
    said = capsys.readouterr().out
    assert "in alarm 0 % of the time" in said and "Warning" not in said

    replay(config, overhauled(folder), folder / "plain")
    said = capsys.readouterr().out
    assert "unit_abnormal is a standing alarm: active 55 %" in said and "--accept unit@TIME" in said
    (plot,) = (plot for title, plot in plots.items() if title.startswith("bearing against"))
    measured, expected, band = plot.series
    assert np.nanmedian((measured.y - expected.y)[-100:]) == pytest.approx(10, abs=1.5)
    assert np.nanmedian(band.top - band.y) == pytest.approx(2 * 0.75 * 5)
    assert [series.label.split(" (")[0] for series in plots["unit.worst"].series] == ["1: bearing", "0: none"]

    replay(config, overhauled(folder), folder / "accepted", [f"unit@{45 * DAY}"])
    assert "standing" not in capsys.readouterr().out
    later = [(e["time"], e["state"]) for e in events(folder / "accepted") if e["time"] >= 45 * DAY]
    assert later[:2] == [(45 * DAY, "accepted"), (45 * DAY, "normal")]
    assert "active" not in [state for _, state in later]
    for wrong, words in (("unit@1e9", "the recording runs from"), ("units@100", 'Did you mean "unit"')):
        with pytest.raises(UserError, match=words):
            replay(config, overhauled(folder), folder / "refused", [wrong])


def test_init_warns_of_a_given_column_that_would_share_the_fault(tmp_path, capsys):
    data = compressor(30, HOUR, faulty_readings=False)
    data["casing"] = data["bearing"] - 3 + np.random.default_rng(0).normal(0, 0.3, 30 * 24)
    path = save_recording(tmp_path / "twins.csv", data, HOUR)
    init(path, tmp_path / "all.yaml", watch=["bearing=5"])
    assert "Warning: bearing moves closely with the given casing." in capsys.readouterr().out
    init(path, tmp_path / "causes.yaml", watch=["bearing"], given=["load,ambient"])
    assert "Warning" not in capsys.readouterr().out
    assert load(tmp_path / "causes.yaml").blocks["unit"].given_names == ["load", "ambient"]


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ({"watch": ["baering=5"]}, 'Did you mean "bearing"'),
        ({"watch": ["bearing=hot"]}, "as a number"),
        ({"watch": ["bearing=0"]}, "as a number"),
        ({"watch": ["bearing=5", "bearing=6"]}, "twice"),
        ({"watch": ["bearing=5"], "given": ["bearing"]}, "both"),
        ({"watch": ["bearing", "discharge", "load", "ambient"]}, "No column is left"),
        ({"given": ["load"]}, "--watch"),
    ],
)
def test_init_refuses_roles_that_make_no_block(healthy, flags, words):
    with pytest.raises(UserError, match=words):
        init(healthy, healthy.with_suffix(".yaml"), **flags)
    assert not healthy.with_suffix(".yaml").exists()


def test_init_without_watch_says_when_that_will_not_last(tmp_path, capsys):
    init(
        save_recording(tmp_path / "spring.csv", compressor(150, HOUR, faulty_readings=False), HOUR),
        tmp_path / "a.yaml",
    )
    (warning,) = (line for line in capsys.readouterr().out.splitlines() if line.startswith("Warning"))
    assert 'the level moves in "ambient"' in warning and "--watch" in warning


def test_an_alarm_lasts_until_it_clears_and_a_standing_one_proves_no_rate():
    score = np.array([0, 1, 0.7, np.nan, 0.7, 0.4, 0.7, -1, 0, 0, 0])
    found = alarm_time(score, 60.0)
    assert (found.activations, found.share, found.longest) == (2, 0.4, 180.0)
    text = evidence(np.repeat([0.0, 2.0], [160, 840]), HOUR, 1 / (30 * DAY))
    assert text.warning and "in alarm 84 % of the time" in text.text and "proves a rate" not in text.text


def test_fit_tries_the_alarms_of_a_block_that_sets_no_limit(tmp_path, capsys, plots):
    config = configure(
        tmp_path,
        """
        scans: {main: {poll: 1 s}}
        tags: {level: {}}
        blocks:
          tank: {type: kalman, measurements: [level], states: [level], Q: fit, R: fit}
        alarms: {high: {when: tank.level > 5}}
        """,
    )
    level = np.repeat([0.0, 10.0], [700, 300]) + np.random.default_rng(0).normal(0, 0.1, 1000)
    fit(config.path, [save_recording(tmp_path / "tank.csv", {"level": level})])
    assert "Warning: high, on the data of the fit: 1 false alarm, in alarm 30 %" in capsys.readouterr().out


def test_long_work_shows_progress_when_piped(capsys, monkeypatch):
    monkeypatch.setattr(progress, "FIRST_LINE", 0.01)
    said, deadline = "", time.monotonic() + 60
    with progress.lines_when_piped(), progress.progress("Fitting it") as done:
        done(0.4)
        while "Fitting it, 40 % done" not in said and time.monotonic() < deadline:
            time.sleep(0.01)
            said += capsys.readouterr().err
    assert "Fitting it, 40 % done" in said
