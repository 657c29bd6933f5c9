import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from offnominal.errors import DataError
from offnominal.recordings.live import RowWriter, format_utc
from offnominal.recordings.reader import Grid, open_recording
from offnominal.recordings.settings import RecordingSettings
from offnominal.recordings.streams import grid
from offnominal.recordings.tables import delimited
from offnominal.recordings.writer import TableWriter
from tests.recordings.support import NAN, opened, polled, said


def counting(times):
    return "time,a\n" + "".join(f"{time},{i}\n" for i, time in enumerate(times))


def test_a_tick_takes_the_latest_value_and_never_a_later_one(tmp_path):
    recording = opened(tmp_path, counting([0, 0.3, 1.1, 3.9, 4.0, 6.2]))
    assert_array_equal(polled(recording, 1)[1][:, 0], [0, 1, 2, 2, 4, 4, 4])


@pytest.mark.parametrize(
    ("poll", "jitter", "decimals"), [(1, 0.1, 3), (1 / 300, 0, 3), (0.1, 0, 1), (60, 2, 0)]
)
def test_jittered_and_rounded_times_map_row_for_row(tmp_path, poll, jitter, decimals):
    times = 1.7e9 + np.arange(2000) * poll + np.random.default_rng(1).uniform(-jitter, jitter, 2000)
    assert_array_equal(
        polled(opened(tmp_path, counting(times.round(decimals))), poll)[1][:, 0], np.arange(2000)
    )


def test_the_odd_missing_row_is_bridged_and_a_gap_stays_a_gap(tmp_path):
    recording = opened(tmp_path, counting([*range(10), *range(11, 20), *range(80, 90)]))
    values = polled(recording, 1)[1][:, 0]
    assert values[10] == 9
    assert_array_equal(np.flatnonzero(np.isnan(values)), np.arange(23, 80))
    assert "1 gap with no rows; the longest is from 19 s to 80 s" in said(recording)


def test_a_hold_comes_from_the_tag_then_from_the_setting(tmp_path):
    recording = opened(tmp_path, counting([0, 1, 2, 20]), hold="10 s")
    (window,) = recording.polls({"main": Grid(1, ["a", "A", None], [None, 0, None])})
    assert np.isfinite(window["main"][1]).sum(axis=0).tolist() == [14, 4, 0]


def test_a_tag_stored_by_exception_holds_while_the_file_is_alive(tmp_path):
    rows = [(t, "flow", t) for t in [*range(600), *range(2000, 2100)]] + [(0, "set", 5), (400, "set", 6)]
    rows += [(t, "dies", 1) for t in range(100)]
    recording = opened(tmp_path, "time,tag,value\n" + "".join(f"{t},{n},{v}\n" for t, n, v in sorted(rows)))
    values = polled(recording, 1, ["set", "dies"])[1]
    assert_array_equal(values[[0, 399, 599, 700, 2050], 0], [5, 5, 6, NAN, NAN])
    assert_array_equal(values[[99, 110], 1], [1, NAN])


def test_empty_cells_mean_unchanged_in_a_sparse_uneven_file_or_when_asked(tmp_path):
    sparse = "time,a,b\n0,1,\n0.4,,5\n3,2,\n3.1,,Bad\n5,3,\n9,,7\n"
    assert_array_equal(polled(opened(tmp_path, sparse), 1)[1][[2, 4, 9]], [[1, 5], [2, NAN], [3, 7]])
    even = "time,a,lab\n0,1,5\n1,2,\n2,3,\n3,4,6\n"
    assert_array_equal(polled(opened(tmp_path, even), 1)[1][:, 1], [5, NAN, NAN, 6])
    assert_array_equal(polled(opened(tmp_path, even, empty_cells="held"), 1)[1][:, 1], [5, 5, 5, 6])


def test_of_a_repeated_time_the_last_value_is_kept_and_that_is_said(tmp_path):
    recording = opened(tmp_path, "time,a,b\n0,1,1\n1,2,2\n1,3,\n2,4,4\n")
    assert_array_equal(polled(recording, 1)[1], [[1, 1], [3, 2], [4, 4]])
    assert "1 row whose time comes again with other values" in said(recording)


def test_scans_share_their_windows_and_have_no_holes(tmp_path, monkeypatch):
    monkeypatch.setattr(grid, "_WINDOW_TICKS", 16)
    grids = {"fast": Grid(0.1, ["a"], [None]), "slow": Grid(3, ["a"], [None])}
    windows = list(opened(tmp_path, counting(np.arange(301) / 10)).polls(grids))
    for window in windows:
        assert set(window["slow"][1][:, 0]) <= set(window["fast"][1][:, 0])
        assert window["fast"][1].flags.c_contiguous
    assert_array_equal(np.concatenate([w["fast"][1][:, 0] for w in windows]), np.arange(301))
    assert_array_equal(np.concatenate([w["slow"][0] for w in windows]), np.arange(11) * 3)


def test_an_absurd_grid_is_refused_before_any_work(tmp_path):
    with pytest.raises(DataError, match="polls of 1 ms"):
        opened(tmp_path, counting([0, 1, 2, 3e6])).polls({"main": Grid(0.001, ["a"], [None])})


def test_memory_does_not_grow_with_an_ordered_file(tmp_path, monkeypatch):
    monkeypatch.setattr(delimited, "BLOCK", 1 << 17)
    peaks = []
    for rows in (100_000, 500_000):
        with TableWriter(path := tmp_path / f"{rows}.csv", list("abcd"), dated=False) as writer:
            writer.write(np.arange(rows, dtype=float), np.ones((rows, 4)))
        tracemalloc.start()
        recording = open_recording(path, RecordingSettings())
        assert sum(len(w["m"][0]) for w in recording.polls({"m": Grid(1, list("abcd"), [None] * 4)})) == rows
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.2 * peaks[0]


def awkward_rows(poll, rows=900):
    random = np.random.default_rng(2)
    values = random.normal(size=(rows, 3)) * 10.0 ** random.integers(-300, 300, (rows, 3))
    values[random.random((rows, 3)) < [0.1, 0.8, 1]] = NAN
    values[:3] = values[-2:] = NAN
    return 1766313430.1234567 + np.arange(rows) * poll, values


@pytest.mark.parametrize("poll", [1 / 300, 1, 7.3])
@pytest.mark.parametrize("cut", ["", "2026-12-2", "2026-12-21T10:37:10.123457Z,1.5,2.5,3.2", "\0" * 100])
def test_a_live_recording_reads_back_bit_for_bit_even_after_a_kill(tmp_path, poll, cut):
    times, values = awkward_rows(poll)
    writer = RowWriter(path := tmp_path / "live.csv", names := ["t", "status", "value"])
    writer.write(times, values)
    writer.close()
    ticks, read = polled(opened(tmp_path, path.read_text() + cut, names), poll)
    assert read.tobytes() == values.tobytes()
    assert list(map(format_utc, ticks)) == list(map(format_utc, times))


@pytest.mark.parametrize("poll", [1 / 300, 1])
@pytest.mark.parametrize("step", [3600, -3600, -2, 0.4567891, 1e9])
def test_a_step_of_the_wall_clock_loses_and_adds_no_row(tmp_path, poll, step):
    times, values = awkward_rows(poll)
    times[1:] += step
    times[500:] -= step / 3
    writer = RowWriter(path := tmp_path / "live.csv", list("abc"), poll)
    writer.write(times, values)
    writer.close()
    ticks, read = polled(recording := opened(tmp_path, path.read_text()), poll)
    assert read.tobytes() == values.tobytes()
    assert list(map(format_utc, ticks)) == list(map(format_utc, times))
    assert "stepped 2 times" in said(recording)
    assert "Left out" not in said(recording)


def test_another_program_s_file_is_not_taken_for_a_live_recording(tmp_path):
    rows = "".join(f"2025-03-14T10:00:0{i}.000000Z,1.5,{q}\n" for i, q in enumerate([192, 0, 192]))
    assert_array_equal(polled(opened(tmp_path, "time,a,a_quality\n" + rows), 1)[1], [[1.5], [NAN], [1.5]])


@pytest.mark.parametrize("names", [["a", "a_quality", "b"], ["tag", "value", "q"], ["x", "date", "time_ms"]])
def test_a_live_recording_is_read_as_written_whatever_its_tags_are_called(tmp_path, names):
    values = np.array([[1, 192, 0], [1, 0, 1], [1, 192, 0.0]])
    writer = RowWriter(path := tmp_path / "live.csv", names)
    writer.write(1.7e9 + np.arange(3), values)
    writer.close()
    assert_array_equal(polled(opened(tmp_path, path.read_text()), 1, names)[1], values)


def test_a_tick_that_the_service_missed_stays_unknown(tmp_path):
    writer = RowWriter(path := tmp_path / "live.csv", ["a"])
    writer.write(1.7e9 + np.array([0, 1, 2, 4, 5, 6]) / 300, np.ones((6, 1)))
    writer.close()
    assert_array_equal(polled(opened(tmp_path, path.read_text()), 1 / 300)[1][:, 0], [1, 1, 1, NAN, 1, 1, 1])


@pytest.mark.parametrize("dated", [True, False])
def test_a_written_table_reads_back_bit_for_bit(tmp_path, dated):
    times, values = awkward_rows(0.01)
    with TableWriter(path := tmp_path / "table.csv", list("abc"), dated=dated) as writer:
        for part in np.array_split(np.arange(900), [0, 100]):
            writer.write(times[part] - 1766313430 * (not dated), values[part])
    assert polled(open_recording(path, RecordingSettings()), 0.01)[1].tobytes() == values.tobytes()


def test_both_writers_give_the_same_bytes(tmp_path):
    times, values = awkward_rows(0.01)
    values[:, 2] = np.resize([1, -1.25], 900) * 10.0 ** (np.arange(900) % 45 - 22)
    with TableWriter(tmp_path / "table.csv", list("abc")) as writer:
        writer.write(times, values)
    writer = RowWriter(tmp_path / "live.csv", list("abc"))
    writer.write(times, values)
    writer.close()
    assert (tmp_path / "live.csv").read_bytes() == (tmp_path / "table.csv").read_bytes()


def test_alarms_are_whole_numbers_and_names_stay_text_in_a_spreadsheet(tmp_path):
    with TableWriter(path := tmp_path / "t.csv", ["=1+1", "x,y"], dated=False, integers=["x,y"]) as writer:
        writer.write(np.array([0, 0.1 + 0.2]), np.array([[1.0, 1], [np.inf, NAN]]))
    assert path.read_text() == 'time,\'=1+1,"x,y"\n0.0,1.0,1\n0.3,,\n'
    assert open_recording(path, RecordingSettings()).columns == ["=1+1", "x,y"]


def test_what_the_service_imports_does_without_polars():
    code = "import sys; from offnominal.recordings import live, settings; exit('polars' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
