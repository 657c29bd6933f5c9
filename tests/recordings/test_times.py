from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from offnominal.errors import DataError, UserError
from offnominal.recordings.settings import RecordingSettings
from tests.recordings.support import opened, polled, said, utc

START = utc(2025, 3, 14, 13, 5, 9)


def table(times, heading="Time"):
    return f"{heading};a\n" + "".join(f"{time};{i}\n" for i, time in enumerate(times))


@pytest.mark.parametrize(
    ("written", "late"),
    [
        ("2025-03-14T13:05:09", 0),
        ("2025-03-14 13:05:09.250", 0.25),
        ("2025-03-14T13:05:09.1234567Z", 0.123457),
        ("2025-03-14T14:05:09+01:00", 0),
        ("2025-03-14 07:35:09 -0530", 0),
        ("2025-03-14 14:05:09 CET", 0),
        ("2025-03-14 13:05:09 UTC", 0),
        ("2025/3/14 13:05", -9),
        ("14/03/2025 13:05:09", 0),
        ("14.03.25 13:05:09,5", 0.5),
        ("3/14/2025 1:05:09 PM", 0),
        ("3/14/2025 12:05:09 AM", -13 * 3600),
        ("3/14/2025, 12:05:09 p.m.", -3600),
        ("14-Mar-25 13:05:09", 0),
        ("14 März 2025 13:05:09", 0),
        ("March 14, 2025 1:05:09 PM", 0),
        ("Fri, 14 Mar 2025 13:05:09 GMT", 0),
        ("20250314130509", 0),
        ("20250314T130509Z", 0),
        ("2025-03-14", -47109),
        ("1741957509", 0),
        ("1741957509250", 0.25),
        ("1741957509000000000", 0),
    ],
)
def test_every_spelling_of_a_time(tmp_path, written, late):
    recording = opened(tmp_path, table([written]))
    assert recording.dated
    assert recording.start == pytest.approx(START + late, abs=1e-6, rel=0)


@pytest.mark.parametrize(("decimals", "period"), [(5, 1), (10, 1), (4, 60), (6, 3600), (8, 0.1)])
def test_rounded_serial_days_map_row_for_row(tmp_path, decimals, period):
    times = [f"{45730.5 + i * period / 86400:.{decimals}f}" for i in range(200)]
    ticks, values = polled(opened(tmp_path, table(times)), period)
    assert ticks[0] == utc(2025, 3, 14, 12)
    assert_array_equal(values[:, 0], np.arange(200))


@pytest.mark.parametrize("period", [1, 180, 0.1, 0.01])
def test_seconds_that_look_like_serial_days_stay_seconds(tmp_path, period):
    recording = opened(tmp_path, table(f"{45000 + i * period:.2f}" for i in range(20)))
    assert (recording.dated, recording.format_time(recording.start)) == (False, 45000)


@pytest.mark.parametrize(
    ("heading", "settings", "spacing"),
    [("Time (min)", {}, 120), ("time_ms", {}, 0.002), ("t", {}, 2), ("Time", {"time_unit": "h"}, 7200)],
)
def test_plain_numbers_count_what_their_heading_says(tmp_path, heading, settings, spacing):
    assert opened(tmp_path, table([0, 2, 4], heading), **settings).spacing == pytest.approx(spacing)


def test_a_temperature_called_t_is_no_time(tmp_path):
    assert not opened(tmp_path, "T,a\n20,1\n21,1\n22,1\n", ["T"]).timed
    assert not opened(tmp_path, "time,a\n20,1\n21,1\n", time_column="none").timed
    assert opened(tmp_path, "a,clock\n1,0\n1,5\n", time_column="Clock").spacing == 5


def test_times_of_day_run_on_past_midnight(tmp_path):
    recording = opened(tmp_path, table(["23:59:58", "23:59:59", "00:00:00", "00:00:01"]))
    assert_array_equal(polled(recording, 1)[0], [86398, 86399, 86400, 86401])


def test_an_ambiguous_date_needs_the_setting(tmp_path):
    content = table(["03/04/2025 10:00", "03/04/2025 10:01"])
    with pytest.raises(DataError, match=r'"03/04/2025 10:00" may .* recording\.date_order'):
        opened(tmp_path, content)
    assert opened(tmp_path, content, date_order="day-first").start == utc(2025, 4, 3, 10)
    assert opened(tmp_path, content, date_order="month-first").start == utc(2025, 3, 4, 10)


@pytest.mark.parametrize(
    ("form", "order"), [("%d/%m/%Y %H:%M", "day-first"), ("%m/%d/%Y %H:%M", "month-first")]
)
@pytest.mark.parametrize("hours", [30, 2000])
def test_later_rows_settle_the_order_of_a_date(tmp_path, form, order, hours):
    moments = [datetime(2025, 4, 3) + timedelta(hours=i) for i in range(hours)]
    recording = opened(tmp_path, table(moment.strftime(form) for moment in moments))
    assert recording.start == utc(2025, 4, 3)
    assert f"Dates are {order}" in said(recording)


@pytest.mark.parametrize(
    ("times", "cause"),
    [
        (["01/04/2025", "02/04/2025", "03/04/2025"], "recording.date_order"),
        (["25-03-14 10:00", "25-03-14 10:01"], "year-first"),
        (["13/04/2025 10:00", "14/04/2025 10:00", "04/15/2025 10:00"], 'line 4: "04/15/2025 10:00"'),
        (["2025-03-14 10:00Z", "2025-03-14 10:01"], "recording.time_zone"),
        (["2025-03-14 10:00 CST", "2025-03-14 10:01 CST"], "recording.time_zone"),
        (["45000.5", "45001.0", "45001.5"], "recording.time_unit"),
        (["noon", "teatime"], "not a time"),
        (["20:51.9", "20:52.4", "20:52.9"], "not a time"),
        (["1970-01-01 00:00:00", *(f"2025-03-14 10:0{i}:00" for i in range(5))], "such as 1970-01-01"),
    ],
)
def test_times_in_doubt_are_refused(tmp_path, times, cause):
    with pytest.raises(DataError) as error:
        opened(tmp_path, table(times))
    assert cause in str(error.value)


def test_a_date_that_does_not_exist_is_left_out_and_said(tmp_path):
    recording = opened(tmp_path, table(["2025-02-27", "2025-02-28", "2025-02-30", "2025-03-01"]))
    assert_array_equal(polled(recording, 86400)[1][:, 0], [0, 1, 3])
    assert 'line 4: "2025-02-30"' in said(recording)


def local_rows(zone, day, minutes):
    moments = [datetime(*day, tzinfo=UTC) + timedelta(minutes=m) for m in range(-360, 720, minutes)]
    return [(m.astimezone(ZoneInfo(zone)).strftime("%Y-%m-%d %H:%M:%S"), i) for i, m in enumerate(moments)]


@pytest.mark.parametrize("minutes", [1, 30, 60])
@pytest.mark.parametrize("arrange", [list, reversed, sorted])
@pytest.mark.parametrize(
    ("zone", "day"), [("Europe/Berlin", (2025, 10, 26)), ("America/Chicago", (2025, 11, 2))]
)
def test_the_repeated_hour_needs_a_zone_and_then_loses_nothing(tmp_path, zone, day, arrange, minutes):
    rows = local_rows(zone, day, minutes)
    content = "time,a\n" + "".join(f"{time},{i}\n" for time, i in arrange(rows))
    with pytest.raises(DataError, match=r"come twice.*recording\.time_zone"):
        opened(tmp_path, content)
    ticks, values = polled(opened(tmp_path, content, time_zone=zone), minutes * 60)
    assert ticks[0] == utc(*day) - 6 * 3600
    assert_array_equal(values[:, 0], np.arange(len(rows)))


@pytest.mark.parametrize("by_tag", [False, True])
def test_the_repeated_hour_in_a_long_file(tmp_path, by_tag):
    rows = [(tag, *row) for row in local_rows("Europe/Berlin", (2025, 10, 26), 10) for tag in "ab"]
    rows = sorted(rows, key=lambda row: row[0]) if by_tag else rows
    content = "tag,time,value\n" + "".join(f"{tag},{time},{i}\n" for tag, time, i in rows)
    values = polled(opened(tmp_path, content, time_zone="Europe/Berlin"), 600)[1]
    assert_array_equal(values.T, [np.arange(108)] * 2)


def test_the_skipped_hour_is_a_gap_until_the_zone_is_known(tmp_path):
    content = table(time for time, _ in local_rows("Europe/Berlin", (2025, 3, 30), 1))
    assert "recording.time_zone" in said(opened(tmp_path, content))
    assert_allclose(
        polled(opened(tmp_path, content, time_zone="Europe/Berlin"), 60)[1][:, 0], np.arange(1080)
    )
    with pytest.raises(DataError, match="skipped by the clocks"):
        opened(tmp_path, table(["2025-03-30 02:30"]), time_zone="Europe/Berlin")


@pytest.mark.parametrize(
    ("written", "settings", "shown"),
    [
        ("2025-03-14 13:05:09", {}, "2025-03-14T13:05:09.000000"),
        ("2025-03-14 13:05:09+02:00", {}, "2025-03-14T11:05:09.000000Z"),
        ("2025-03-14 13:05:09", {"time_zone": "Asia/Kolkata"}, "2025-03-14T13:05:09.000000+05:30"),
    ],
)
def test_times_go_back_out_as_they_came_and_can_be_typed(tmp_path, written, settings, shown):
    recording = opened(tmp_path, table([written]), **settings)
    assert recording.format_time(recording.start) == shown
    assert recording.clock.column(np.array([recording.start])).to_list() == [shown]
    assert recording.parse_time(shown) == recording.parse_time("2025-03-14 13:05:09") == recording.start
    for wrong in ("yesterday", "03/04/2025", "400", ""):
        with pytest.raises(UserError, match="begins at 2025-03-14"):
            recording.parse_time(wrong)


def test_seconds_are_typed_as_numbers_or_durations(tmp_path):
    recording = opened(tmp_path, table([0, 1]))
    assert [recording.parse_time(text) for text in ("400", "2 min", "01:00:00")] == [400, 120, 3600]
    with pytest.raises(UserError, match="Give seconds"):
        recording.parse_time("nan")


def test_a_misspelt_zone_gets_the_nearest():
    with pytest.raises(ValueError, match="Europe/Berlin"):
        RecordingSettings(time_zone="Europe/Berln")
