import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from offnominal.settings import format_duration, parse_duration


@pytest.mark.parametrize(
    ("seconds", "text"),
    [
        (0, "0 s"),
        (0.02, "20 ms"),
        (90, "90 s"),
        (209, "3 min 29 s"),
        (179.7, "3 min"),
        (7199.8, "2 h"),
        (18_610, "5 h 10 min"),
        (172_790, "2 d"),
        (194_400, "2 d 6 h"),
        (1e9, "11574 d"),
        (-209, "-3 min 29 s"),
        (math.inf, "inf d"),
    ],
)
def test_long_durations_are_written_in_whole_units(seconds, text):
    assert format_duration(seconds) == text


@given(st.floats(1e-3, 1e10))
def test_what_is_printed_can_be_typed(seconds):
    assert parse_duration(format_duration(seconds)) == pytest.approx(seconds, rel=0.011)


@pytest.mark.parametrize("text", ["29 s 3 min", "3 min 3 min", "3 min 29", "5 Hz 1 s", "1 h 5 m", "1 x 1 s"])
def test_two_parts_need_a_larger_and_then_a_smaller_unit(text):
    with pytest.raises(ValueError, match="is not a duration"):
        parse_duration(text)
