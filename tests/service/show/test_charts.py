import math
import re
import time

import numpy as np
import pytest

from offnominal.service.show.charts import chart
from offnominal.service.show.trends import Expected, Trend

NOON = 1_935_662_400.0
"""2031-05-04 12:00 in UTC."""


def trend(values, step=1.0, end=NOON, **more):
    return Trend("feed.mode", "", np.array(values, dtype=float), [], step, end, **more)


def texts(figure, part):
    return re.findall(r"<span>(.*?)</span>", re.search(f'<div class="{part}">(.*?)</div>', figure)[1])


def points(figure, kind):
    path = re.search(f'class="{kind}" d="(.*?)"', figure)[1]
    return [(float(x), float(y)) for x, y in re.findall(r"([\d.]+),([\d.]+)", path)]


@pytest.fixture
def central_europe(monkeypatch):
    monkeypatch.setenv("TZ", "CET-1CEST,M3.5.0,M10.5.0/3")
    time.tzset()
    yield
    monkeypatch.undo()
    time.tzset()


def test_the_axis_has_clock_times_and_names_each_zone_that_it_spans(central_europe):
    assert texts(chart(trend(range(601))), "axis") == ["13:50:00", "13:55:00", "14:00:00 CEST"]
    hourly = chart(trend(range(601), step=3600, end=NOON - 20 * 86400))
    assert texts(hourly, "axis") == ["20 Mar 13:00 CET", "02 Apr 02:00", "14 Apr 14:00 CEST"]


def test_a_code_is_shown_by_its_name():
    figure = chart(trend([1, 1, math.nan, 2], codes={1: "light", 2: "<heavy>", 3: "never seen"}))
    assert "<b>&lt;heavy&gt;</b>" in figure
    assert texts(figure, "scale") == ["&lt;heavy&gt;", "light"]


def test_measured_and_expected_share_a_scale_and_a_band_with_one_side_reaches_the_edge():
    figure = chart(trend([50, 60], expected=Expected(np.array([50.0, 50.0]), below=math.inf, above=4)))
    measured, expected, band = (points(figure, kind) for kind in ("line", "expected", "band"))
    assert measured[0] == expected[0]
    assert measured[1][1] < band[1][1] < expected[1][1] < band[2][1] == 100
    assert "expected 50" in figure


@pytest.mark.parametrize("values", [[], [math.nan], [math.inf, 1], [1e308, -1e308], [5, 5]])
@pytest.mark.parametrize("codes", [None, {}])
def test_odd_values_still_give_a_picture(values, codes):
    drawing = re.search("<svg.*</svg>", chart(trend(values, codes=codes)))[0]
    assert not re.search("nan|inf", drawing)
