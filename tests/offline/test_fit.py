import json

import numpy as np
import pytest

from offnominal.blocks.training import Run, Training
from offnominal.config.models import load_models
from offnominal.errors import ConfigError, DataError, UserError
from offnominal.offline.fit import fit_blocks, save_models
from offnominal.offline.samples import Selection, collect
from offnominal.offline.sources import open_for
from tests.rig import configure, save_recording
from tests.support import offnominal

CONFIG = """
connections: {plc: {protocol: modbus, host: 127.0.0.1, port: 1}}
scans: {main: {poll: 1 s}}
tags:
  y: {from: plc, holding: 0}
  running: {from: plc, coil: 0}
  unrelated: {from: plc, holding: 1}
blocks:
  second: {type: kalman, measurements: [first.y_innovation], states: [x], Q: 0, R: fit}
  first: {type: kalman, measurements: [y], states: [x], Q: 0, R: fit, while: running}
"""


def healthy(rows=1000, seed=0):
    return {"y": np.random.default_rng(seed).normal(50, 2, rows), "running": np.ones(rows)}


@pytest.fixture
def config(tmp_path):
    return configure(tmp_path, CONFIG)


@pytest.fixture
def fitted_folder(config, tmp_path):
    save_models(config, fit_blocks(config, [save_recording(tmp_path / "good.csv", healthy())], Selection()))
    return tmp_path / "plant.models"


def test_fit_learns_in_order_from_what_is_selected_and_run_names_it(config, tmp_path):
    refusal = offnominal("run", "plant.yaml", cwd=tmp_path)
    assert refusal.returncode == 78
    assert "first.json is missing" in refusal.stderr and "offnominal fit plant.yaml DATA" in refusal.stderr

    data = healthy()
    data["y"][:100] = data["y"][400:450] = data["y"][600:700] = data["y"][900:] = 1e4
    data["running"][600:700] = 0
    save_recording(tmp_path / "a.csv", data)
    save_recording(tmp_path / "b.csv", healthy(seed=1))
    times = ("--from", 100, "--to", 900, "--exclude", "400..450")
    done = offnominal("fit", "plant.yaml", "a.csv", "b.csv", *times, cwd=tmp_path)
    assert done.returncode == 0 and "Learned from 1,400 samples" in done.stdout
    models = load_models(config)
    assert [models[name]["R"][0][0] for name in ("first", "second")] == pytest.approx([4, 4], rel=0.15)
    assert (models["first"]["format"], models["first"]["type"]) == (1, "kalman")
    assert "Noise variances" in (tmp_path / "plant.models/report.html").read_text()


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"", "bad.csv"),
        (bytes(range(256)) * 9, "bad.csv"),
        ({"y": np.ones(500)}, '"running"'),
        ({"y": np.ones(500), "running": np.ones(500)}, "blocks.first: y never changes"),
        (healthy(30), "too little data: 30 samples"),
        ({**healthy(), "running": np.zeros(1000)}, "Only data within its `while` counts"),
    ],
    ids=["empty", "binary", "column", "constant", "short", "stopped"],
)
def test_bad_data_gets_one_message(config, tmp_path, content, words):
    path = tmp_path / "bad.csv"
    path.write_bytes(content) if isinstance(content, bytes) else save_recording(path, content)
    with pytest.raises(DataError) as error:
        fit_blocks(config, [path], Selection())
    assert words in str(error.value) and "\n" not in str(error.value)


def test_a_failed_fit_exits_with_65_and_leaves_the_models_untouched(fitted_folder, tmp_path):
    before = {path.name: path.read_bytes() for path in fitted_folder.iterdir()}
    save_recording(tmp_path / "short.csv", healthy(30))
    assert offnominal("fit", "plant.yaml", "short.csv", cwd=tmp_path).returncode == 65
    assert {path.name: path.read_bytes() for path in fitted_folder.iterdir()} == before


@pytest.mark.parametrize(
    "selection",
    [Selection("500", "100"), Selection(excluded=("5",)), Selection(excluded=("9..5",)), Selection("soon")],
)
def test_times_that_make_no_sense_are_refused(config, tmp_path, selection):
    with pytest.raises(UserError, match=r"--from|--exclude|soon"):
        fit_blocks(config, [save_recording(tmp_path / "a.csv", healthy())], selection)


def test_a_model_is_outdated_by_its_own_settings_and_by_those_behind_it(fitted_folder, tmp_path):
    assert load_models(configure(tmp_path, CONFIG.replace("holding: 0", "holding: 7")))
    with pytest.raises(ConfigError) as error:
        load_models(configure(tmp_path, CONFIG.replace("while: running", "while: not running")))
    assert str(error.value).count("is outdated") == 2


@pytest.mark.parametrize(
    ("damage", "words"),
    [
        (lambda model: json.dumps(model)[:-9], "is damaged"),
        (lambda model: "[]", "is damaged"),
        (lambda model: json.dumps({**model, "R": [[float("nan")]]}), "is damaged"),
        (lambda model: json.dumps({**model, "R": [[1, 2]]}), "is damaged"),
        (lambda model: json.dumps({k: v for k, v in model.items() if k != "R"}), "is damaged"),
        (lambda model: json.dumps({**model, "format": 2}), "from a later release"),
    ],
)
def test_a_damaged_or_later_model_is_refused(config, fitted_folder, damage, words):
    path = fitted_folder / "first.json"
    path.write_text(damage(json.loads(path.read_text())))
    with pytest.raises(ConfigError, match=words):
        load_models(config)


def test_fit_sees_the_samples_that_the_block_will_see(tmp_path):
    config = configure(tmp_path, CONFIG.replace("poll: 1 s", "poll: 1 s, sample: 4 s, filter: mean"))
    data = healthy()
    recording = open_for(config, save_recording(tmp_path / "a.csv", data), data)
    (run,) = collect(config, ["first"], {}, [recording], Selection())["first"].runs
    assert run.x[:, 0] == pytest.approx(data["y"].reshape(-1, 4).mean(axis=1))


def test_validation_data_is_later_than_training_data():
    runs = [Run(np.arange(start, start + 10.0), np.ones((10, 1))) for start in (0, 100)]
    runs[0].x[:5] = np.nan
    earlier, later = Training(runs, ["x"], 1).split(0.6)
    assert earlier.runs[-1].times[-1] == 103 and [run.times[0] for run in later.runs] == [104]
