"""One small table, saved in every way that people save it, always gives the same numbers."""

import gzip
import io
from datetime import datetime, timedelta

import numpy as np
import openpyxl
import polars as pl
import pytest
from numpy.testing import assert_array_equal

from offnominal.errors import DataError
from tests.recordings.support import NAN, opened, polled, said, utc
from tests.support import public_data

NAMES = ["Flow", "Temp °C"]
MOMENTS = [datetime(2025, 3, 14, 11, 58) + timedelta(minutes=i) for i in range(6)]
VALUES = [[1234.5 + i, -2.25 + i] for i in range(6)]
ROWS = [[str(t), *map(str, row)] for t, row in zip(MOMENTS, VALUES, strict=True)]
HEADER = ["Time", *NAMES]
LONG = [[name, t, value] for t, *values in ROWS for name, value in zip(NAMES, values, strict=True)]


def text(rows, separator=",", end="\n"):
    return "".join(separator.join(row) + end for row in rows)


def with_numbers(spell, separator):
    return text([HEADER, *([t, *(spell(float(v)) for v in rest)] for t, *rest in ROWS)], separator)


def workbook(**sheets):
    book, file = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(file)
    return file.getvalue()


def parquet(table):
    table.write_parquet(file := io.BytesIO())
    return file.getvalue()


PLAIN = text([HEADER, *ROWS])
TYPED = [HEADER, *([t, *row] for t, row in zip(MOMENTS, VALUES, strict=True))]
FORMS = {
    "plain": PLAIN,
    "semicolons": text([HEADER, *ROWS], ";"),
    "tabs and Windows line ends": text([HEADER, *ROWS], "\t", "\r\n"),
    "old Mac line ends": text([HEADER, *ROWS], end="\r"),
    "spaces after separators": text([HEADER, *ROWS], ", "),
    "aligned with spaces": text([["Date", "Time", "Flow", '"Temp °C"'], *ROWS], "   "),
    "quoted": text([[f'"{cell}"' for cell in row] for row in [HEADER, *ROWS]]),
    "a separator ends each row": text([HEADER, *ROWS], end=",\n"),
    "a separator ends only the data": text([HEADER]) + text(ROWS, end=",\n"),
    "no last line end": PLAIN.rstrip(),
    "sep line": "sep=;\n" + text([HEADER, *ROWS], ";"),
    "byte-order mark": PLAIN.encode("utf-8-sig"),
    "UTF-16": PLAIN.encode("utf-16"),
    "UTF-16 with no mark": PLAIN.encode("utf-16-be"),
    "code page": PLAIN.encode("cp1252"),
    "gzip": gzip.compress(PLAIN.encode("utf-16")),
    "decimal commas": with_numbers(lambda v: str(v).replace(".", ","), ";"),
    "quoted decimal commas": with_numbers(lambda v: f'"{v}"'.replace(".", ","), ","),
    "thousands commas": with_numbers(lambda v: f'"{v:,}"', ","),
    "thousands points": with_numbers(lambda v: f"{v:_}".replace(".", ",").replace("_", "."), ";"),
    "thousands spaces": with_numbers(lambda v: f"{v:_}".replace(".", ",").replace("_", "\u202f"), "\t"),
    "typographic minus": with_numbers(lambda v: str(v).replace("-", "−"), ","),
    "units in the cells": text([HEADER, *([t, f"{a}%", f"{b} °C"] for t, a, b in ROWS)]),
    "a comment among the rows": text([HEADER, ROWS[0], ["# pump swapped"], *ROWS[1:]]),
    "the header as a comment": text([["# Flow", "Temp °C", "Time"], *([*r[1:], r[0]] for r in ROWS)]),
    "titles": "Mill 2, north\nExported,2025-04-01 08:00\nRows,6\n\n" + PLAIN,
    "units below": text([HEADER, ["", "m3/h", "°C"], *ROWS]),
    "groups above": text([["", "Mill", "Mill"], HEADER, *ROWS]),
    "descriptions and limits below": text([HEADER, ["", "Feed", "Shell"], ["Max", "2000", "90"], *ROWS]),
    "names above the time's heading": text([["", *NAMES], ["TIMESTAMP", "Feed", ""], *ROWS]),
    "a name on two lines": PLAIN.replace("Temp °C", '"Temp\n°C"'),
    "empty rows": text([[], HEADER, [], *ROWS[:3], ["", "", ""], ["  "], *ROWS[3:], []]),
    "totals": PLAIN + "Total,7422,1.5\nEnd of report",
    "two exports joined": text([HEADER, *ROWS[:4], HEADER, *ROWS[2:]]),
    "newest first": text([HEADER, *ROWS[::-1]]),
    "shuffled": text([HEADER, *(ROWS[i] for i in (3, 0, 5, 1, 4, 2))]),
    "time last": text([[*row[1:], row[0]] for row in [HEADER, *ROWS]]),
    "row numbers first": text([["", *HEADER], *([str(i), *row] for i, row in enumerate(ROWS))]),
    "date and time apart": text([["Date", *HEADER], *([*t.split(), *rest] for t, *rest in ROWS)]),
    "a comment column": text([[*HEADER, "Note"], *([*row, '"a, b; c"'] for row in ROWS)]),
    "long": text([["Tag", "Time", "Value"], *LONG]),
    "long, tag after tag": text([["Tag", "Time", "Value"], *sorted(LONG)]),
    "long, in two spellings": text([["Tag", "Time", "Value"], *LONG]).replace("Flow", "FLOW ", 2),
    "long, with no header": text(LONG),
    "long, in another language": text([["Kanava", "Hetki", "Arvo"], *LONG], ";"),
    "long, with qualities": text([["Name", "Time", "Value", "Quality"], *([*row, "192"] for row in LONG)]),
    "pairs": text([["Time", "Flow", "Time", "Temp °C"], *([t, a, t, b] for t, a, b in ROWS)]),
    "pairs under their names": text(
        [["Flow", "", "Temp °C", ""], ["Time", "Value"] * 2, *([t, a, t, b] for t, a, b in ROWS)]
    ),
    "pairs from a trend": text(
        [[f"{n} {w}" for n in NAMES for w in ("Time", "ValueY")], *([t, a, t, b] for t, a, b in ROWS)]
    ),
    "values and qualities under their names": text(
        [
            ["", "Flow", "", "Temp °C", ""],
            ["Time", *["Value", "Quality"] * 2],
            *([t, a, "Good", b, "Good"] for t, a, b in ROWS),
        ]
    ),
    "workbook": workbook(Data=TYPED),
    "workbook with notes": workbook(Notes=[["Read me"]], Data=[["Mill 2"], [], *([None, *r] for r in TYPED)]),
    "workbook with date and time apart": workbook(
        Data=[["Date", *HEADER], *([t.date(), t.time(), *rest] for t, *rest in TYPED[1:])]
    ),
    "Parquet": parquet(pl.DataFrame(TYPED[1:], schema=HEADER, orient="row")),
}


@pytest.mark.parametrize("wanted", [None, [" FLOW", "temp  °c"]], ids=["all", "wanted"])
@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_values(tmp_path, form, wanted):
    times, values = polled(opened(tmp_path, FORMS[form], wanted), 60, wanted or NAMES)
    assert_array_equal(times, utc(2025, 3, 14, 11, 58) + 60 * np.arange(6))
    assert_array_equal(values, VALUES)


def test_units_come_from_their_row_or_from_the_name(tmp_path):
    assert opened(tmp_path, FORMS["units below"]).units == {"Flow": "m3/h", "Temp °C": "°C"}
    recording = opened(tmp_path, "time,Flow [t/h]\n0,1\n1,2\n", ["flow"])
    assert recording.units == {"Flow [t/h]": "t/h"}


def test_what_is_left_out_is_said(tmp_path):
    assert 'Left out 3 lines above the data (line 1: "Mill 2 north")' in said(
        opened(tmp_path, FORMS["titles"])
    )
    assert '(line 8: "Total")' in said(opened(tmp_path, FORMS["totals"]))
    assert "recording.encoding" in said(opened(tmp_path, FORMS["code page"]))


def test_another_code_page_is_a_setting(tmp_path):
    content = "time;Расход\n0;1\n1;2\n".encode("cp1251")
    with pytest.raises(DataError, match=r"recording\.encoding"):
        opened(tmp_path, content, ["Расход"])
    assert opened(tmp_path, content, encoding="cp1251").columns == ["Расход"]


@pytest.mark.parametrize("word", ["Bad Input", "I/O Timeout", "#N/A", "NaN", "inf", "1e999", "about 3", ""])
def test_a_cell_without_a_number_is_unknown_at_once(tmp_path, word):
    recording = opened(tmp_path, f"time,a,b\n0,{word},1\n1,2,1\n2,{word},1\n3,4,1\n4,5,1\n")
    assert_array_equal(polled(recording, 1)[1][:, 0], [NAN, 2, NAN, 4, 5])


def test_switches_are_ones_and_zeros(tmp_path):
    recording = opened(tmp_path, "time,a\n0,True\n1,false\n2,ON\n3,Off\n")
    assert_array_equal(polled(recording, 1)[1][:, 0], [1, 0, 1, 0])


def test_a_state_s_word_among_measurements_is_not_zero(tmp_path):
    recording = opened(tmp_path, "time,running,flow\n0,Running,7.5\n1,Stopped,Off\n2,Bad,7\n")
    assert_array_equal(polled(recording, 1)[1], [[1, 7.5], [0, NAN], [NAN, 7]])
    assert '"stopped" was read as 0' in said(recording)


@pytest.mark.parametrize(("on", "off"), [("EIN", "AUS"), ("Marche", "Arrêt"), ("marcha", "paro")])
def test_states_are_read_in_other_languages(tmp_path, on, off):
    recording = opened(tmp_path, f"time,pump,flow\n0,{on},7.5\n1,{off},0.1\n2,{on},7\n")
    assert_array_equal(polled(recording, 1)[1][:, 0], [1, 0, 1])


def test_a_cell_in_another_unit_is_never_taken_for_the_usual_one(tmp_path):
    rows = "".join(f"{t},{t},2 {'mbar' if t == 1100 else 'bar'}\n" for t in range(1200))
    recording = opened(tmp_path, "time,a,p\n" + rows)
    assert recording.units["p"] == "bar"
    assert_array_equal(polled(recording, 1)[1][1099:1102, 1], [2, NAN, 2])


@pytest.mark.parametrize(
    ("heading", "good", "bad", "settings"),
    [
        ("Quality", "Good", "Uncertain", {}),
        ("Quality", "192", "0", {}),
        ("StatusCode", "0", "2150694912", {}),
        ("Validity", "1", "0", {}),
        ("Status", "", "U", {}),
        ("Questionable", "False", "True", {}),
        ("Quality", "3", "1", {"good_quality": [3]}),
    ],
)
def test_a_bad_quality_makes_a_fine_number_unknown(tmp_path, heading, good, bad, settings):
    rows = "".join(f"a,{t},{t},{bad if t == 2 else good}\n" for t in range(4))
    recording = opened(tmp_path, f"Tag,Time,Value,{heading}\n{rows}", **settings)
    assert_array_equal(polled(recording, 1)[1][:, 0], [0, 1, NAN, 3])


def test_a_quality_column_belongs_to_the_signal_that_it_names(tmp_path):
    recording = opened(
        tmp_path, "time,a,b,a.Quality,b_status\n0,1,1,Good,192\n1,2,2,Bad,192\n2,3,3,Good,24\n"
    )
    assert recording.columns == ["a", "b"]
    assert_array_equal(polled(recording, 1)[1], [[1, 1], [NAN, 2], [3, NAN]])


def test_signals_that_only_sound_like_qualities_or_tags_stay_signals(tmp_path):
    content = "time,pump,pump status,quality\n0,5,1,97.5\n1,0,0,96.1\n"
    assert opened(tmp_path, content).columns == ["pump", "pump status", "quality"]
    assert opened(tmp_path, "time,flow,mode\n0,5,Auto\n1,6,Manual\n2,7,Auto\n").columns == ["flow", "mode"]


def test_a_stop_in_the_logging_ends_every_value(tmp_path):
    rows = "a;0;1\na;10;2\n$RT_OFF$;12;0\na;30;3\na;40;4\n"
    recording = opened(tmp_path, "VarName;Time;VarValue\n" + rows, hold="1 h")
    assert recording.columns == ["a"]
    assert_array_equal(polled(recording, 10)[1][:, 0], [1, 2, NAN, 3, 4])


def test_a_file_with_no_header_and_no_times_keeps_its_first_row(tmp_path):
    recording = opened(tmp_path, "Runs of the small furnace\n\n -1.5  2\n 3  4e1\n")
    assert (recording.columns, recording.dated, recording.spacing) == (["column_1", "column_2"], False, None)
    times, values = polled(recording, 0.1)
    assert_array_equal(times, [0, 0.1])
    assert_array_equal(values, [[-1.5, 2], [3, 40]])


def test_a_row_with_a_cell_too_many_or_too_few_is_not_shifted(tmp_path):
    rows = [f"{t},1,2" for t in range(30)]
    rows[5], rows[9] = "5,1,5,2", "9,2"
    recording = opened(tmp_path, "time,a,b\n" + "\n".join(rows) + "\n")
    assert_array_equal(polled(recording, 1)[1], [[1, 2]] * 30)
    assert "2 lines without the table's 3 cells (line 7" in said(recording)


def test_the_decimal_mark_is_settled_by_a_late_row(tmp_path):
    rows = "".join(f"{t}\t1,250\n" for t in range(1500))
    assert polled(opened(tmp_path, f"time\ta\n{rows}1500\t0,5\n"), 1)[1][0, 0] == 1.25
    assert polled(opened(tmp_path, f"time\ta\n{rows}1500\t0.5\n"), 1)[1][0, 0] == 1250
    assert polled(opened(tmp_path, f"time\ta\n{rows}", decimal="point"), 1)[1][0, 0] == 1250


def test_a_workbook_keeps_every_digit_and_its_sheet_can_be_chosen(tmp_path):
    content = workbook(May=TYPED, June=[["time", "a"], [0, 1.234567890123e-12], [1, "Bad Input"], [2, 3]])
    with pytest.raises(DataError, match=r'"May", "June".*recording\.sheet'):
        opened(tmp_path, content)
    assert_array_equal(
        polled(opened(tmp_path, content, sheet="june"), 1)[1][:, 0], [1.234567890123e-12, NAN, 3]
    )


WRONG = {
    "empty": ("", "is empty"),
    "only a header": ("time,a\n", "no rows"),
    "binary": (np.random.default_rng(0).bytes(5000), "not a table"),
    "prose": ("Dear all,\nthe export follows on Monday.\n", "no rows of numbers"),
    "transposed": (text(zip(HEADER, *ROWS, strict=True)), "Transpose"),
    "only times": ("time\n2025-03-14 10:00\n2025-03-14 10:01\n", "no values"),
    "only bad values": ("time,a\n0,Bad\n1,Bad\n", 'no good number in "a"'),
    "cut in a row": (PLAIN[:-10], "line 7: the file is cut short"),
    "cut in a time": (PLAIN[:-22], "line 7: the file is cut short"),
    "cut UTF-16": (FORMS["UTF-16"][:-9], "cut short"),
    "cut gzip": (FORMS["gzip"][:-20], "cut short"),
    "cut workbook": (FORMS["workbook"][:-200], "damaged"),
    "cut Parquet": (FORMS["Parquet"][:-20], "cut short"),
    "commas for everything": (with_numbers(lambda v: str(v).replace(".", ","), ","), "semicolons"),
    "thousands or decimals": ("time\ta\n0\t1,234\n1\t1,250\n", "recording.decimal"),
    "thousands beside hundreds": ("time;a\n0;987\n1;1.023\n", "recording.decimal"),
    "both marks": ("time;a\n0;1,5\n1;2,5\n2;3.5\n", 'line 4: "3.5"'),
    "unknown quality codes": ("tag,time,value,quality\na,0,1,0\na,1,1,1\n", "good_quality"),
    "an open quotation mark": ('time,a\n0,1\n1,2\n2,"3\n3,4\n4,5\n', "line 4: a quotation mark"),
}


@pytest.mark.parametrize("case", WRONG)
def test_a_file_that_cannot_be_trusted_gets_one_clear_message(tmp_path, case):
    content, cause = WRONG[case]
    with pytest.raises(DataError) as error:
        opened(tmp_path, content)
    assert str(error.value).startswith(f"{tmp_path / 'export.csv'}: ")
    assert cause in str(error.value)
    assert "\n" not in str(error.value)


@pytest.mark.parametrize("form", ["plain", "long"])
def test_missing_columns_are_all_named_with_the_nearest_spelling(tmp_path, form):
    with pytest.raises(DataError, match=r'no column "flw" \(Did you mean "Flow"\?\) or "level"'):
        opened(tmp_path, FORMS[form], ["flw", "level"])


def test_two_columns_of_one_name_must_be_told_apart(tmp_path):
    content = "time,a,a,A\n0,1,2,3\n1,1,2,3\n"
    with pytest.raises(DataError, match="may be"):
        opened(tmp_path, content.replace("A", "b"), ["a"])
    assert_array_equal(polled(opened(tmp_path, content), 1, ["a#2", "A"])[1], [[2, 3]] * 2)


def test_the_public_exports(tmp_path):
    wincc = opened(tmp_path, public_data("historian/wincc-long.csv").read_bytes())
    times, values = polled(wincc, 300, ["HumExt_RCEa"])
    assert (times[0], values[0, 0], len(wincc.columns)) == (utc(2025, 11, 10, 11, 10, 57), 84.48712, 47)
    assert np.isnan(values[times == utc(2025, 11, 10, 12, 15, 57)]).all()
    wide = opened(tmp_path, public_data("historian/wide-three-headers.csv").read_bytes())
    times, values = polled(wide, 1, ["PIC401/PID1/PV.CV"])
    assert (times[0], len(times), values[1, 0]) == (utc(2017, 9, 12, 10), 200, 1.022325039)
    pairs = opened(tmp_path, public_data("historian/pairs-utf16.csv").read_bytes())
    assert_array_equal(polled(pairs, 0.5, ["TT6", "CV3"])[1][:3], [[295, NAN], [296, 64], [297, 64]])
