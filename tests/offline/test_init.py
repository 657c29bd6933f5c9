import numpy as np
import pytest

from offnominal.commands.init import init
from offnominal.config import load, yaml
from offnominal.errors import DataError, UserError
from offnominal.offline.starter.survey import choose_poll
from tests.recordings.support import opened
from tests.support import offnominal

NOISE = np.random.default_rng(0).normal(size=(200, 130)).round(3)


def export(tmp_path, columns, times=range(0, 2000, 10)):
    header = ",".join('"' + name.replace('"', '""') + '"' for name in ["time", *columns])
    rows = [",".join(map(str, row)) for row in zip(times, *columns.values(), strict=False)]
    (path := tmp_path / "export.csv").write_text("\n".join([header, *rows, ""]), encoding="utf-8")
    return path


def started(data, *choices):
    init(data, out := data.with_name("plant.yaml"), list(choices))
    assert not load(out).warnings
    return yaml.read(out.read_text(encoding="utf-8"))[0]


def test_only_columns_that_behave_like_measurements_are_learned(tmp_path, capsys):
    rows = np.arange(200)
    columns = {
        "Feed flow [t/h]": NOISE[:, 0],
        "level": (NOISE[:, 1] * 5).round(),
        "spare": rows * 0 + 1.5,
        "anomaly": rows // 150,
        "total": rows % 120 * 0.7,
        "setpoint": rows // 70 * 0.5,
        "lab": np.where(rows % 20, np.nan, NOISE[:, 2]),
        "remark": ["fine"] * 200,
    }
    document = started(export(tmp_path, columns))
    assert document["tags"] == {
        "feed_flow": {"column": "Feed flow [t/h]", "unit": "t/h"},
        "level": {"column": "level"},
    }
    assert document["scans"] == {"main": {"poll": "10 s"}}
    assert document["blocks"]["unit"]["signals"] == ["feed_flow", "level"]
    assert document["alarms"]["unit_abnormal"]["when"] == "unit.fault"
    assert '"total" keeps rising' in capsys.readouterr().out


def test_any_heading_becomes_a_name_of_its_own(tmp_path):
    headings = [
        "unit",
        "Flow 1",
        "flow-1",
        "1st",
        "if",
        "null",
        "Расход",
        'a: "b" #c\\',
        "Température",
        "x\x07",
    ]
    document = started(export(tmp_path, dict(zip(headings, NOISE.T, strict=False))))
    assert [tag["column"] for tag in document["tags"].values()] == headings
    names = "unit flow_1 flow_1_2 tag_1st tag_if tag_null tag_7 a_b_c temperature x"
    assert document["blocks"]["unit_2"]["signals"] == list(document["tags"]) == names.split()


def test_many_signals_are_shared_among_blocks(tmp_path):
    document = started(export(tmp_path, {f"x{i}": column for i, column in enumerate(NOISE.T)}))
    assert [len(block["signals"]) for block in document["blocks"].values()] == [44, 44, 42]
    assert len(document["alarms"]) == 3


@pytest.mark.parametrize(
    ("times", "poll"),
    [
        (np.arange(200) * 1.002, "1 s"),
        ((np.arange(900) / 300).round(3), "300 Hz"),
        (np.arange(200) * 7.3, "7.3 s"),
        (np.random.default_rng(0).exponential(85, 500).cumsum(), "1 min"),
    ],
)
def test_the_scan_follows_the_rows(tmp_path, times, poll):
    assert choose_poll(opened(tmp_path, "time,a\n" + "".join(f"{t},1\n" for t in times))) == poll


def test_an_ambiguous_file_is_settled_by_a_flag_that_the_configuration_keeps(tmp_path):
    data = export(tmp_path, {"a": NOISE[:, 0]}, [f"03/04/2025 10:{minute:02}" for minute in range(60)])
    refused = offnominal("init", data, cwd=tmp_path)
    assert refused.returncode == 65 and "--set date_order=" in refused.stderr
    assert list(tmp_path.iterdir()) == [data]
    with pytest.raises(UserError, match="day-first"):
        started(data, "date_order=dayfirst")
    assert started(data, "date_order=day-first")["recording"] == {"date_order": "day-first"}


def test_a_file_is_never_overwritten(tmp_path):
    (tmp_path / "plant.yaml").write_text("mine")
    with pytest.raises(UserError, match="exists already"):
        started(export(tmp_path, {"a": NOISE[:, 0]}))
    assert (tmp_path / "plant.yaml").read_text() == "mine"


def test_a_file_of_constants_is_bad_data(tmp_path):
    with pytest.raises(DataError, match='no signal to learn from: "a" is constant'):
        started(export(tmp_path, {"a": [1] * 200}))
