import csv
import json
import os
import pty
import subprocess

import numpy as np
import pytest

from offnominal.commands.replay import replay
from offnominal.config import load
from offnominal.engine import Engine
from offnominal.errors import DataError, UserError
from offnominal.findings import Plot
from offnominal.offline.replay.alarm_load import AlarmLoad
from offnominal.offline.replay.trends import Trends
from offnominal.offline.report import html
from offnominal.recordings.live import RowWriter, format_utc
from offnominal.recordings.streams import grid
from tests.rig import configure, save_recording
from tests.support import COMMAND, offnominal

PLANT = """
scans: {main: {poll: 1 s}}
tags: {flow: {column: Feed flow, unit: t/h}}
blocks: {double: {type: formula, value: 2 * flow}}
alarms: {high: {when: abs(double) > 10, clear: abs(double) < 8, message: "<b>Too much</b>"}}
hints: {cut: {value: 10 - flow, limits: [0, 8]}}
"""
ROWS = "time;Feed flow\n0;1,5\n1;6\n2;Bad Input\n3;6\n4;1\n"


@pytest.fixture
def files(tmp_path):
    (tmp_path / "plant.yaml").write_text(PLANT)
    (tmp_path / "data.csv").write_text(ROWS)
    return tmp_path / "plant.yaml", tmp_path / "data.csv", tmp_path / "out"


@pytest.fixture
def plots(monkeypatch):
    """What would have been drawn. Drawing takes most of a small replay's time."""
    found = []
    monkeypatch.setattr(html, "picture", lambda finding, clock: found.append(finding) or b"")
    return found


def events(out):
    return [json.loads(line) for line in (out / "events.jsonl").read_text().splitlines()]


def contents(out):
    return {path.name: path.read_bytes() for path in out.iterdir()}


def test_a_backtest_writes_signals_events_and_a_report(files):
    config, data, out = files
    done = offnominal("replay", config, data, "--out", out)
    assert (done.returncode, done.stderr) == (0, "")
    assert "decimal commas" in done.stdout and "1 of 1 alarm became active" in done.stdout
    assert (out / "signals.csv").read_text().splitlines() == [
        "time,flow,double,high,cut",
        "0.0,1.5,3.0,0,8.0",
        "1.0,6.0,12.0,1,4.0",
        "2.0,,,,",
        "3.0,6.0,12.0,1,4.0",
        "4.0,1.0,2.0,0,8.0",
    ]
    changes = [(event["time"], event["state"]) for event in events(out) if event["name"] == "high"]
    assert changes == [(0, "normal"), (1, "active"), (2, "unknown"), (3, "active"), (4, "normal")]
    report = (out / "report.html").read_text(encoding="utf-8")
    assert "&lt;b&gt;Too much" in report and "Bad Input" in report and report.count("<img") == 4


def test_a_terminal_gets_a_progress_bar():
    screen, terminal = pty.openpty()
    code = "from offnominal.offline.progress import *\nwith progress('[/x] Reading') as done: done(0.5)"
    subprocess.run([COMMAND[0], "-c", code], stderr=terminal, env={**os.environ, "TERM": "xterm"}, check=True)
    shown = os.read(screen, 10_000).decode()
    os.close(screen), os.close(terminal)
    assert "[/x] Reading" in shown and "50%" in shown


@pytest.mark.parametrize("clear", ["clear: abs(double) < 8", "deadband: 2"])
def test_an_alarm_is_drawn_as_its_condition_against_both_limits(files, plots, clear):
    files[0].write_text(PLANT.replace("clear: abs(double) < 8", clear))
    replay(*files)
    plot = next(plot for plot in plots if isinstance(plot, Plot) and plot.title.startswith("high"))
    assert (plot.limits, plot.spans) == ([10, 8], [(1, 2), (3, 4)])
    np.testing.assert_array_equal(plot.series[0].y[:5], [3, 12, np.nan, 12, 2])


@pytest.mark.parametrize("content", ["", "time,level\n0,1\n", "\x01\x02\x03" * 50, ROWS + '5;"1'])
def test_a_bad_file_leaves_the_last_backtest_as_it_was(files, plots, content):
    config, data, out = files
    replay(*files)
    before = contents(out)
    data.write_text(content)
    for folder in (out, out / "new"):
        with pytest.raises(DataError):
            replay(config, data, folder)
    assert contents(out) == before


def test_so_does_an_interruption_at_the_very_end(files, plots, monkeypatch):
    replay(*files)
    before = contents(files[2])
    files[1].write_text(ROWS + "5;2\n")

    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(html, "picture", interrupt)
    with pytest.raises(KeyboardInterrupt):
        replay(*files)
    assert contents(files[2]) == before


def test_the_input_is_never_overwritten(files):
    config, data, out = files
    data = data.rename(data.with_name("signals.csv"))
    out.symlink_to(data.parent)
    with pytest.raises(UserError, match="is an input"):
        replay(config, data, out)
    assert data.read_text() == ROWS


def test_a_recording_of_a_live_run_gives_its_signals_and_events(files, plots, monkeypatch):
    config, data, out = files
    config.write_text(PLANT.replace("poll: 1 s", "poll: 300 Hz, sample: 100 Hz, filter: mean"))
    monkeypatch.setattr(grid, "_WINDOW_TICKS", 100)
    values = np.random.default_rng(0).normal(4, 3, (900, 1))
    values[200:300] = np.nan
    times = 1766313430.1234567 + np.arange(900) / 300
    times[450:] -= 0.7123
    engine, writer = Engine(load(config), {}), RowWriter(data, ["Feed flow"], 1 / 300)
    live_rows, live_events = [], []
    for k in range(900):
        writer.write(*(poll := (times[k : k + 1], values[k : k + 1])))
        result = engine.step({"main": poll})
        live_events += [event.as_json(format_utc(event.time)) for event in result.events]
        live_rows += [(format_utc(t[0]), table[0].copy()) for t, table in result.samples.values()]
    writer.close()
    replay(*files)
    assert events(out) == live_events and len(live_events) > 50
    rows = list(csv.reader((out / "signals.csv").read_text().splitlines()))[1:]
    assert [row[0] for row in rows] == [time for time, _ in live_rows]
    np.testing.assert_array_equal(
        [[float(c or "nan") for c in r[1:]] for r in rows], [r for _, r in live_rows]
    )


def test_a_slower_scan_shows_its_latest_value_in_every_row(files, plots):
    config, data, out = files
    config.write_text(
        "scans: {slow: {poll: 2 s}, fast: {poll: 1 s}}\ntags: {a: {scan: slow}, b: {scan: fast}}"
    )
    data.write_text("a,b\n1,1\n2,2\n3,3\n4,4\n")
    replay(*files)
    rows = csv.DictReader((out / "signals.csv").read_text().splitlines())
    assert [(float(row["a"]), float(row["b"])) for row in rows] == [(1, 1), (1, 2), (3, 3), (3, 4)]


def test_a_large_plant_shows_what_lies_behind_its_active_alarm(files, plots):
    config, data, _ = files
    tags = [f"t{i}" for i in range(300)]
    alarms = {f"a{i}": {"when": f"t{i} > 1"} for i in range(300)}
    config.write_text(
        json.dumps({"scans": {"m": {"poll": "1 s"}}, "tags": dict.fromkeys(tags), "alarms": alarms})
    )
    data.write_text(",".join(tags) + ("\n" + "0," * 299 + "2") * 3)
    replay(*files)
    titles = [plot.title for plot in plots]
    assert titles[0] == "a299: t299 > 1" and "t299" in titles and len(titles) < 40


def test_trends_keep_a_single_row_s_spike_however_the_rows_come():
    values = np.zeros((100_000, 1))
    values[54_321], values[:25_000] = 9, np.nan
    trends = Trends(["a"], len(values))
    for rows in np.array_split(np.arange(len(values)), 7):
        trends.add(rows * 1.0, values[rows])
    assert np.nanmax(trends.series("a").y) == 9 and len(trends.series("a").y) <= 3200
    assert trends.summary("a") == (0.75, 0, 9 / 75_000, 9)
    ((start, end),) = trends.spans("a")
    assert start <= 54_321 < end < start + 100


def loaded(times):
    load = AlarmLoad(["a"], 0)
    for time in times:
        load.note(time, "a", "active")
        load.note(time + 1, "a", "normal")
    return load


def test_three_activations_in_a_minute_are_chatter():
    assert loaded([0, 30, 61, 92]).histories["a"].chatters == 0
    assert loaded([0, 30, 59, 70, 500, 510, 520]).histories["a"].chatters == 2


def test_more_than_ten_activations_in_any_ten_minutes_are_a_flood():
    assert not loaded(range(0, 6000, 60)).floods
    load = loaded([*range(550, 670, 10), *range(3000, 3110, 10)])
    assert [(f.start, f.end, f.activations) for f in load.floods] == [(550, 660, 12), (3000, 3100, 11)]
    assert load.busiest == 12


def test_an_alarm_that_was_only_unknown_for_a_while_is_one_activation():
    load = AlarmLoad(["a"], 0)
    for time, state in [(0, "normal"), (5, "active"), (6, "unknown"), (8, "active"), (9, "suppressed")]:
        load.note(time, "a", state)
    load.finish(12)
    assert load.histories["a"].seconds == {"normal": 5, "active": 2, "unknown": 2, "suppressed": 3}
    assert [(period.start, period.end) for period in load.periods] == [(5, 9)]


@pytest.mark.parametrize(
    ("of_tag", "in_file", "warns"),
    [
        ("°C", "°F", True),
        ("MW", "mW", True),
        ("t/h", "kg/h", True),
        ("°C", "degC", False),
        ("m3/h", "m³/h", False),
        ("kW", "KW", False),
        ("t/h", "inlet", False),
    ],
)
def test_a_column_in_another_unit_than_its_tag_gets_a_warning(files, plots, capsys, of_tag, in_file, warns):
    config, data, out = files
    config.write_text(PLANT.replace("t/h", of_tag))
    data.write_text(ROWS.replace("Feed flow", f"Feed flow [{in_file}]"))
    replay(config, data, out)
    for shown in (capsys.readouterr().out, (out / "report.html").read_text(encoding="utf-8")):
        assert ("Nothing is converted" in shown) == warns


def test_another_tags_column_is_not_suggested_for_a_missing_one(files):
    config, data, out = files
    config.write_text(PLANT.replace("tags: {", "tags: {spare: {column: Feed flow 2}, "))
    with pytest.raises(DataError, match=r'no column "Feed flow 2"\. .*Remove a tag that nothing uses'):
        replay(config, data, out)


def test_a_label_that_only_fit_reads_may_be_missing(tmp_path, plots, capsys):
    modes = "{a: {when: grade == 0}, b: {when: grade == 1}}"
    config = configure(
        tmp_path,
        f"""
        scans: {{main: {{poll: 1 s}}}}
        tags: {{y: {{}}, grade: {{}}}}
        blocks: {{m: {{type: modes, output: y, modes: {modes}}}}}
        """,
    )
    grade = np.arange(1200) // 300 % 2
    y = 5 * grade + np.random.default_rng(0).normal(size=len(grade))
    done = offnominal("fit", config.path, save_recording(tmp_path / "labelled.csv", {"y": y, "grade": grade}))
    assert done.returncode == 0, done.stderr
    replay(config.path, save_recording(tmp_path / "plain.csv", {"y": y}), tmp_path / "out")
    assert "Never known" not in capsys.readouterr().out
    with (tmp_path / "out/signals.csv").open() as file:
        assert float(list(csv.DictReader(file))[-1]["m.b"]) == 1
