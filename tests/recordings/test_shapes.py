"""Exports of each shape that is easily misread: read rightly, or refused with the key that settles them."""

import io
import zipfile
from datetime import datetime, timedelta

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from offnominal.errors import DataError
from offnominal.recordings.settings import RecordingSettings
from offnominal.recordings.tables import delimited
from tests.recordings.support import NAN, opened, polled, said, utc

TEN = utc(2025, 3, 14, 10)
FLOW = [20.5 + (7 * row) % 5 for row in range(12)]
WITH_BAD = [NAN if row == 2 else flow for row, flow in enumerate(FLOW)]


def at(row, form="%Y-%m-%d %H:%M:%S"):
    return (datetime(2025, 3, 14, 10) + timedelta(minutes=row)).strftime(form)


def table(header, line):
    return header + "\n" + "".join(line(row, flow) + "\n" for row, flow in enumerate(FLOW))


def judged(row, flow, good, bad):
    return f"0,{bad}" if row == 2 else f"{flow},{good}"


def zipped(**members):
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return file.getvalue()


PLAIN = table("Time,flow", lambda r, f: f"{at(r)},{f}")
MEASUREMENT_FILE = (
    "Measurement\t\nDate\t2025/03/14\n\t\nChannels\t2\t\t\nSamples\t12\t12\t\nY_Unit_Label\tl/s\tbar\t\n"
    "X0\t0\t0\t\nDelta_X\t0.5\t0.5\t\n***End***\t\t\t\nX_Value\tflow\tlevel\tComment"
)
DATED = {
    "another date between the signals": table(
        "Time,level,LastService,flow", lambda r, f: f"{at(r)},1.5,{at(r - 9)},{f}"
    ),
    "local and UTC": table("flow,LocalEnd,level,UtcStart", lambda r, f: f"{f},{at(r + 61)},1.5,{at(r)}Z"),
    "value, then its time": table(
        "id,level,level time,flow,flow time", lambda r, f: f"{r},1.5,{at(r + 1)},{f},{at(r)}"
    ),
    "the year last": table("when,flow", lambda r, f: f"{at(r + 60, '%a %b %d %H:%M:%S CET %Y')},{f}"),
    "a place after the offset": table("when,flow", lambda r, f: f"{at(r + 60)}+01:00 Berlin,{f}"),
    "a semicolon before milliseconds": table(
        "Trend:,Feed\n\nHeader:,Date,Time,flow", lambda r, f: f"Data,{at(r, '%m/%d/%Y,%H:%M:%S')};000,{f}"
    ),
    "pairs whose times are all qualified": table(
        "Zeit A1,flow,Zeit Stand,level", lambda r, f: f"{at(r)},{f},{at(r + 1)},1.5"
    ),
    "a signal that is ok or not": table("Time,flow,flow ok", lambda r, f: f"{at(r)},{f},{r % 2}"),
    "the server's time as well": table(
        "timestamp,level,server_time,flow", lambda r, f: f"{TEN + 60 * r:.0f},1.5,{TEN + 60 * r + 2:.0f},{f}"
    ),
    "a zip of one file": zipped(export=PLAIN),
    "a date of the export beside seconds since 1970": table(
        "Exported,timestamp,flow", lambda r, f: f"{at(900 + r)},{TEN + 60 * r:.0f},{f}"
    ),
}


@pytest.mark.parametrize("shape", DATED)
def test_each_value_is_at_its_own_time(tmp_path, shape):
    times, values = polled(opened(tmp_path, DATED[shape]), 60, ["flow"])
    assert times[0] == TEN
    assert_array_equal(values[:12, 0], FLOW)


TRACES = {
    "a unit in the header": (table("Time unit: ms\nTime,flow", lambda r, f: f"{r * 10},{f}"), 0.01),
    "a unit in the axis": (table("Sample,X(ms),flow", lambda r, f: f"{r},{r * 10},{f}"), 0.01),
    "a period in the header": (
        table(
            "Name;Scope\n\nName;flow;Name;level\nSampleTime[ms];4;SampleTime[ms];4\n",
            lambda r, f: f"{r * 4};{f};{r * 4};1",
        ),
        0.004,
    ),
    "an axis": (table(MEASUREMENT_FILE, lambda r, f: f"{r / 2}\t{f}\t1"), 0.5),
    "an empty axis": (table(MEASUREMENT_FILE, lambda r, f: f"\t{f}\t1"), 0.5),
    "a rounded clock beside an exact one": (
        table(
            "Date,Clock,RawTime,flow",
            lambda r, f: f"2025-03-14,10:00:0{r // 4},{int(TEN * 1000) + r * 250},{f}",
        ),
        0.25,
    ),
    "milliseconds in a column of their own": (
        table("Time,ms,flow", lambda r, f: f"2025-03-14 10:00:0{r // 4},{r % 4 * 250},{f}"),
        0.25,
    ),
}


@pytest.mark.parametrize("shape", TRACES)
def test_a_trace_keeps_its_pace(tmp_path, shape):
    content, spacing = TRACES[shape]
    recording = opened(tmp_path, content)
    assert recording.spacing == pytest.approx(spacing)
    assert_array_equal(polled(recording, spacing, ["flow"])[1][:, 0], FLOW)


JUDGED = {
    "flags": table(
        "Tag,Time,Value,Good,Questionable", lambda r, f: f"flow,{at(r)},{judged(r, f, True, False)},False"
    ),
    "a column for each data type": table(
        "tagid,intvalue,floatvalue,dataintegrity,t_stamp",
        lambda r, f: f"flow,,{judged(r, f, 192, 0)},{int(TEN + 60 * r) * 1000}",
    ),
    "numbered tags under their legend": table(
        ";Tagname,TTagIndex,TagType\nflow,7,2\n;Date,Time,Millitm,TagIndex,Value,Status",
        lambda r, f: f"{at(r, '%m/%d/%Y,%H:%M:%S')},250,7,{judged(r, f, ' ', 'E')}",
    ),
}


@pytest.mark.parametrize("wanted", [None, ["flow"]])
@pytest.mark.parametrize("shape", JUDGED)
def test_a_bad_zero_is_no_measurement(tmp_path, shape, wanted):
    assert_array_equal(polled(opened(tmp_path, JUDGED[shape], wanted), 60, ["flow"])[1][:, 0], WITH_BAD)


def stray(row):
    return at(row).replace("2025", "2024")


DOUBTFUL = {
    "whose time": (
        table("Time,level,Bench,flow", lambda r, f: f"{at(r)},1.5,{at(r - 9)},{f}"),
        {"time_column": "Time"},
        FLOW,
    ),
    "an unexplained column": (
        table("Tag,Time,Value,K", lambda r, f: f"flow,{at(r)},{judged(r, f, 3, 5)}"),
        {"quality_columns": "K", "good_quality": [3]},
        WITH_BAD,
    ),
    "a verdict where a signal is zero": (
        table("Time,level,flow,Check", lambda r, f: f"{at(r)},1.5,{judged(r, f, 'Good', 'Bad')}"),
        {"quality_columns": "Check"},
        WITH_BAD,
    ),
    "unknown codes beside a signal": (
        table("Time,level,flow,flow.Q", lambda r, f: f"{at(r)},1.5,{judged(r, f, 3, 5)}"),
        {"quality_columns": "flow.Q", "good_quality": [3]},
        WITH_BAD,
    ),
    "a unit that changes": (
        table("Tag,Time,Value,Unit", lambda r, f: f"flow,{at(r)},{f},{'l/s' if r else 'dm3/s'}"),
        {"ignored_columns": "Unit"},
        FLOW,
    ),
    "times that come twice": (
        table("Time,flow", lambda r, f: f"{at(r)},{f}\n{at(r)},99"),
        {"duplicate_times": "first"},
        FLOW,
    ),
    "numbered machines": (
        table("Time,Nr,flow", lambda r, f: f"{at(r)},1,{f}\n{at(r)},2,99.5"),
        {"machine_columns": "Nr", "machine": "1"},
        FLOW,
    ),
    "a stray year": (PLAIN + f"{stray(3)},99\n", {"stray_times": "drop"}, FLOW),
    "an unknown form of time": (
        table("when,flow", lambda r, f: f"{at(r, '%Y/%j %H:%M:%S')},{f}"),
        {"time_format": "%Y/%j %H:%M:%S"},
        FLOW,
    ),
    "a clock of no name": (
        table("K,flow", lambda r, f: f"{r * 60_000},{f}"),
        {"time_column": "K", "time_unit": "ms"},
        FLOW,
    ),
    "sections of plain numbers": (
        table("Version; 3\n0.Variable; flow\n0.Data; ", lambda r, f: f"; {r * 60_000}; {f}"),
        {"time_unit": "ms"},
        FLOW,
    ),
    "a zip of two files": (zipped(a="read me", b=PLAIN), {"member": "b"}, FLOW),
}


@pytest.mark.parametrize("shape", DOUBTFUL)
def test_weak_evidence_stops_and_names_the_key(tmp_path, shape):
    content, keys, flow = DOUBTFUL[shape]
    with pytest.raises(DataError) as error:
        opened(tmp_path, content)
    assert f"recording.{next(iter(keys))}" in str(error.value)
    assert_array_equal(polled(opened(tmp_path, content, **keys), 60, ["flow"])[1][:, 0], flow)


def test_a_stray_time_is_named_by_its_line(tmp_path):
    with pytest.raises(DataError, match=r"line 5: .* 2024-03-14 10:03"):
        opened(tmp_path, PLAIN.replace(at(3), stray(3)))
    assert opened(tmp_path, PLAIN.replace(at(3), stray(3)), stray_times="keep").rows == 12


def test_a_clock_of_no_name_does_no_harm_where_the_poll_agrees_with_it(tmp_path):
    recording = opened(tmp_path, DOUBTFUL["a clock of no name"][0], ["flow"])
    assert_array_equal(polled(recording, 60, ["flow"])[1][:, 0], FLOW)
    with pytest.raises(DataError, match="rises as a clock would"):
        polled(recording, 1, ["flow"])


@pytest.mark.parametrize("late", [0, 30], ids=["together", "by turns"])
def test_a_second_machine_is_found_beyond_the_first_rows(tmp_path, monkeypatch, late):
    monkeypatch.setattr(delimited, "HEAD_ROWS", 20)
    rows = [f"{60 * r + late * p},P{p},{r + 100 * p}.5,1.5\n" for p in (0, 1) for r in range(40)]
    content = "time,Pump,flow,level\n" + "".join(rows)
    assert opened(tmp_path, content).columns == ["P0/flow", "P0/level", "P1/flow", "P1/level"]
    with pytest.raises(DataError, match=r'"P0/flow", "P1/flow".*recording\.machine'):
        opened(tmp_path, content, ["flow"])
    chosen = opened(tmp_path, content, ["flow"], machine="p1")
    assert_array_equal(polled(chosen, 60, ["flow"])[1][:, 0], np.arange(40) + 100.5)
    with pytest.raises(DataError, match=r'no machine "P7".*"P0", "P1"'):
        opened(tmp_path, content, machine="P7")


@pytest.mark.parametrize(("heading", "first", "late"), [("K", "a", "b"), ("Quality", "0", "192")])
def test_what_the_first_rows_suggest_is_checked_on_the_last(tmp_path, monkeypatch, heading, first, late):
    monkeypatch.setattr(delimited, "BLOCK", 200)
    rows = "".join(f"flow,{t},1.5,{first if t < 90 else late}\n" for t in range(99))
    with pytest.raises(DataError, match=f'"{heading}".*good_quality'):
        opened(tmp_path, f"Tag,Time,Value,{heading}\n{rows}")


def test_a_recorder_s_names_come_from_its_row_of_tags(tmp_path):
    header = "Limits\tHi\t99\tLo\t-99\tErr\t98\nCh\t1\t1\t2\t2\nTag\tF\tF\tP\tP\nUnit\tl/s\tl/s\tbar\tbar"
    content = table(f"{header}\nKind\tMin\tMax\tMin\tMax\nData", lambda r, f: f"{at(r)}\t{f}\t30\t1\t2")
    assert opened(tmp_path, content).units == {"F Min": "l/s", "F Max": "l/s", "P Min": "bar", "P Max": "bar"}
    chosen = opened(tmp_path, content, header_row=[5, 2], units_row="none", data_row=8, separator="tab")
    assert (chosen.units["Max 2"], chosen.start) == ("", TEN + 60)


def test_prefixes_are_converted_to_one_unit(tmp_path):
    content = "time,power\n0,1.03 kW\n1,990 W\n2,2 MW\n"
    assert_array_equal(polled(recording := opened(tmp_path, content), 1)[1][:, 0], [1030, 990, 2e6])
    with pytest.raises(DataError, match=r"read in W, and its tag is in kW.*recording\.cell_units"):
        recording.check_units({"power": "kW"})
    assert_allclose(
        polled(opened(tmp_path, content, cell_units={"power": "kW"}), 1)[1][:, 0], [1.03, 0.99, 2e3]
    )


def test_every_column_has_a_role(tmp_path):
    content = table(
        "id,a,a time,a quality,b,b time,b quality", lambda r, f: f"{r},1,{at(r)},192,2,{at(r)},192"
    )
    roles = opened(tmp_path, content).description.roles()
    assert list(roles.values()) == [
        "left out, with no time of its own",
        *("signal", "time of a", "quality of a"),
        *("signal", "time of b", "quality of b"),
    ]


@pytest.mark.parametrize(
    "keys",
    [{"time_step": "1 s"}, {"machine": "P1"}, {"ignored_columns": "spare"}, {"good_quality": ["fine"]}],
)
def test_a_key_with_no_effect_is_an_error(tmp_path, keys):
    with pytest.raises(DataError, match=rf"recording\.{next(iter(keys))}"):
        opened(tmp_path, table("Time,flow,level,K", lambda r, f: f"{at(r)},{f},1.5,fine"), **keys)


def test_a_key_for_the_plant_s_other_files_is_only_mentioned(tmp_path):
    keys = {"date_order": "day-first", "sheet": "May", "time_unit": "ms", "good_quality": [192]}
    notes = said(opened(tmp_path, PLAIN, **keys))
    assert all(f"recording.{key} has no effect" in notes for key in keys)


def test_the_service_s_own_recording_is_read_whatever_the_exports_need(tmp_path):
    content = "time,Расход\n2025-03-14T10:00:00.000000Z,1.5\n2025-03-14T10:00:01.000000Z,2.5\n"
    keys = {"encoding": "cp1251", "decimal": "comma", "layout": "long", "tag_column": "Tag", "header_row": 4}
    assert_array_equal(polled(opened(tmp_path, content, ["Расход"], **keys), 1)[1][:, 0], [1.5, 2.5])


def test_a_column_has_one_role():
    with pytest.raises(ValueError, match="also in time_column"):
        RecordingSettings(time_column="Time", ignored_columns=["time"])
