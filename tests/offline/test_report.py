import base64
import re
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pytest

from offnominal.findings import Plot, Series, Surface, Table, Text
from offnominal.offline.report.cells import spelt
from offnominal.offline.report.html import write_report
from offnominal.offline.report.terminal import show
from offnominal.offline.report.thinning import COLUMNS, outline, spread
from offnominal.recordings.times.clock import Clock

ODD = '<script>"x"</script> $\\frac{$ [bold] 流量\x1b\x00'


def drawn(tmp_path, *findings, clock=None, title="Report"):
    write_report(path := tmp_path / "report.html", title, {title: findings}, clock)
    page = path.read_text(encoding="utf-8")
    pictures = [ElementTree.fromstring(base64.b64decode(p)) for p in re.findall(r'base64,([^"]+)"', page)]
    return page, [" ".join(picture.itertext()) for picture in pictures]


def test_a_user_s_words_stay_text_and_nothing_is_fetched(tmp_path):
    plot = Plot(ODD, [Series(ODD, [ODD, "b"], [1, 2], "bars")] * 2, ODD, ODD, marks=[(1, ODD)])
    page, (words,) = drawn(tmp_path, Text(ODD), Table(ODD, [ODD], [[ODD]]), plot, title=ODD)
    tags, parser = [], HTMLParser()
    parser.handle_starttag = lambda tag, attributes: tags.append((tag, dict(attributes)))
    parser.feed(page)
    assert not {"script", "link"} & {tag for tag, _ in tags}
    assert all(a[key].startswith(("#", "data:")) for _, a in tags for key in {"src", "href"} & set(a))
    assert words.count(ODD[:-2]) == 3


def test_series_with_little_or_nothing_to_show_are_drawn(tmp_path):
    styles = ["line", "steps", "points", "bars", "band"]
    plots = [
        Plot("p", [Series("s", np.arange(len(y)), y, s, y) for s in styles], over_time=log, log_y=log)
        for y in ([], [0], [np.nan, np.inf], [-1e308, 1e308])
        for log in (False, True)
    ]
    flat = Surface("s", [0, 1], [0, 1], np.ones((2, 2)), points=([0.5], [0.5]))
    assert len(drawn(tmp_path, *plots, flat, clock=Clock(True))[1]) == 9


def test_times_are_shown_on_the_recording_s_clock(tmp_path):
    plot = Plot("p", [Series("s", 1741946400 + np.arange(3600), np.ones(3600))], over_time=True)
    (words,) = drawn(tmp_path, plot, clock=Clock(True, "Asia/Tokyo"))[1]
    assert "19:30" in words and "2025-03-14" in words


def test_thinning_keeps_every_spike_and_every_gap():
    x, y = np.arange(200_000.0), np.random.default_rng(0).normal(size=200_000)
    y[[777, 150_001]], y[100_000] = (50, -50), np.nan
    x[100_001:] += 1e5
    kept = outline(x, y)
    assert {777, 100_000, 150_001} <= set(kept) and len(kept) <= 4 * COLUMNS
    assert {777, 150_001} <= set(kept := spread(x, y)) and len(kept) < 10_000


@pytest.mark.parametrize(
    ("value", "text"),
    [(None, "–"), (np.nan, "–"), (1 / 3, "0.3333"), (123456.0, "123,500"), (12345, "12,345"), (True, "yes")],
)
def test_numbers_have_four_significant_digits(value, text):
    assert spelt(value) == text


def test_a_terminal_gets_aligned_tables_and_no_control_characters(capsys):
    show(
        [Text(ODD, warning=True), Table("Fit", ["signal", "%"], [["a", 5.0], ["flow", 77.25]]), Plot("p", [])]
    )
    assert capsys.readouterr().out.splitlines() == [
        f"Warning: {ODD[:-2]}  ",
        "Fit",
        "  signal      %",
        "  a           5",
        "  flow    77.25",
    ]
