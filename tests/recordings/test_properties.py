"""Any bytes give a recording or a clear error, and any sound table gives its own numbers."""

import contextlib
import itertools
from datetime import datetime, timedelta

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from offnominal.errors import DataError, UserError
from offnominal.recordings.reader import Grid
from offnominal.recordings.tables import delimited
from tests.recordings.support import opened, polled, utc
from tests.recordings.test_forms import FORMS

CELLS = [
    *["", " ", "time", "Date", "tag", "value", "quality", "a", "Good", "$RT_OFF$", '"', '"x,y"', "²", "٣"],
    *["0", "1", "-2.5", "1,5", "1.234", "192", "1e308", "-1e308", "1e-320", "nan", "45000.5", "1741957509"],
    *["2025-03-14 10:00:00", "2025-10-26 02:30:00", "0001-01-01", "9999-12-31T23:59:59Z", "2025-03-14"],
    *["03/04/2025 10:00", "13/13/2025", "2025-03-14 10:00+99:99", "10:00:00", "99:99", "20250314"],
]
SETTINGS = st.sampled_from(
    [
        {},
        {},
        {"time_zone": "Europe/Berlin", "date_order": "year-first", "empty_cells": "held"},
        {"time_column": "a", "decimal": "comma", "good_quality": ["1"]},
        {"time_unit": "excel", "encoding": "cp1251"},
    ]
)


@st.composite
def odd_tables(draw):
    pools = draw(st.lists(st.lists(st.sampled_from(CELLS), min_size=1, max_size=3), min_size=1, max_size=4))
    rows = draw(st.lists(st.lists(st.sampled_from(CELLS[:8]), min_size=len(pools), max_size=4), max_size=2))
    rows += draw(st.lists(st.tuples(*map(st.sampled_from, pools)), min_size=1, max_size=6))
    separator = draw(st.sampled_from(",;\t "))
    return "".join(separator.join(row) + "\n" for row in rows).encode()


@st.composite
def damaged_files(draw):
    content = FORMS[draw(st.sampled_from(list(FORMS)))]
    content = content if isinstance(content, bytes) else content.encode()
    start = draw(st.integers(0, len(content)))
    patch = draw(st.one_of(st.binary(max_size=3), st.sampled_from(CELLS).map(str.encode)))
    return content[:start] + patch + content[start + draw(st.sampled_from([0, 1, 5, 40, 10**6])) :]


@settings(max_examples=250)
@given(st.one_of(odd_tables(), damaged_files(), st.binary()), SETTINGS, st.sampled_from([None, ["a"], []]))
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_any_file_gives_a_result_or_one_clear_line(tmp_path, content, options, wanted):
    try:
        recording = opened(tmp_path, content, wanted, **options)
        columns = recording.columns if wanted is None else wanted
        for window in itertools.islice(recording.polls({"m": Grid(60, columns, [None] * len(columns))}), 2):
            times, values = window["m"]
            assert np.isfinite(times).all() and not np.isinf(values).any()
        assert recording.notes and recording.format_time(recording.end) is not None
    except DataError as error:
        assert str(error).startswith(str(tmp_path)) and "\n" not in str(error)


@settings(max_examples=40)
@given(st.one_of(st.sampled_from(CELLS), st.text(max_size=20)), st.sampled_from(["0", "2025-03-14 10:00"]))
def test_any_typed_time_gives_a_time_or_a_clear_error(tmp_path, typed, first):
    with contextlib.suppress(UserError):
        assert np.isfinite(opened(tmp_path, f"time,a\n{first},1\n").parse_time(typed))


@settings(max_examples=50)
@given(
    rows=st.lists(st.tuples(*[st.one_of(st.none(), st.floats(-1e9, 1e9))] * 2), max_size=30),
    separator=st.sampled_from([",", ";", "\t"]),
    comma=st.booleans(),
    form=st.sampled_from(
        ["%Y-%m-%dT%H:%M:%S", "%d.%m.%Y %H:%M:%S", "%m/%d/%Y %I:%M:%S %p", "%d-%b-%y %H:%M:%S"]
    ),
    encoding=st.sampled_from(["utf-8", "utf-16", "cp1252"]),
    long=st.booleans(),
    shuffle=st.one_of(st.none(), st.randoms()),
    block=st.sampled_from([400, 1 << 20]),
)
def test_any_sound_table_gives_its_own_numbers(
    tmp_path, monkeypatch, rows, separator, comma, form, encoding, long, shuffle, block
):
    monkeypatch.setattr(delimited, "BLOCK", block)
    rows = [(0.5, 0.25), *rows]
    mark = "," if comma and separator != "," else "."
    lines = []
    for i, row in enumerate(rows):
        time = (datetime(2025, 3, 14, 23, 59) + timedelta(seconds=10 * i)).strftime(form)
        cells = ["Bad Input" if value is None else repr(value).replace(".", mark) for value in row]
        lines += [["é", time, cells[0]], ["b", time, cells[1]]] if long else [[time, *cells]]
    if shuffle:
        shuffle.shuffle(lines)
    header = ["Tag", "Time", "Value"] if long else ["Time", "é", "b"]
    content = "".join(separator.join(line) + "\r\n" for line in [header, *lines]).encode(encoding)
    times, values = polled(opened(tmp_path, content), 10, ["é", "b"])
    assert_array_equal(times, utc(2025, 3, 14, 23, 59) + 10 * np.arange(len(rows)))
    assert_array_equal(values, np.array(rows, dtype=float))
