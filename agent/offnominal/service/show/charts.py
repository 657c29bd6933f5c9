"""Draws a trend for the status page, as SVG."""

import math
import time
from collections.abc import Callable, Iterator, Mapping
from html import escape
from itertools import groupby

import numpy as np

from offnominal.service.show.tables import number
from offnominal.service.show.trends import Expected, Trend
from offnominal_kernels import Floats

_WIDTH, _HEIGHT, _MARGIN = 600, 100, 8
_LEAST_STEPS = 30
_MOST_LABELS = 6

Height = Callable[[float], float]
"""From a value to its y in the picture."""


def chart(trend: Trend) -> str:
    if trend.codes is None:
        latest, scale, drawing = _quantity(trend)
    else:
        latest, scale, drawing = _coded(trend, trend.codes)
    name = escape(trend.name)
    return (
        f"<figure><figcaption><span>{name}</span><b>{latest}</b></figcaption>"
        f'<div class="scale">{_spans(scale)}</div>'
        f'<svg viewBox="0 0 {_WIDTH} {_HEIGHT}" role="img" aria-label="{name}" preserveAspectRatio="none">'
        f'{drawing}</svg><div class="axis">{_spans(_clock_times(trend))}</div></figure>'
    )


def _spans(texts: list[str]) -> str:
    return "".join(f"<span>{escape(text)}</span>" for text in texts)


def _last(values: Floats) -> float:
    return float(values[-1]) if len(values) else math.nan


def _quantity(trend: Trend) -> tuple[str, list[str], str]:
    """The latest value, the labels of the scale, and the drawing."""
    latest = "<i>unknown</i>"
    if math.isfinite(_last(trend.values)):
        latest = f"{number(_last(trend.values))} <small>{escape(trend.unit)}</small>"
    expected = trend.expected
    if expected and math.isfinite(_last(expected.values)):
        latest += f' <small class="key">expected {number(_last(expected.values))}</small>'

    in_view = _finite(trend.values)
    if in_view:
        # The nearest limit is always in view, since the distance to it is what a reader looks for.
        present = in_view[-1]
        in_view += sorted(trend.limits, key=lambda limit: abs(limit - present))[:1]
    if expected:
        for offset in (0.0, -expected.below, expected.above):
            in_view += _finite(expected.values + offset)
    if not in_view:
        return latest, [], ""

    low, high = min(in_view), max(in_view)
    height = _between(low, high)
    limits = "".join(f"M0,{height(limit)}H{_WIDTH}" for limit in trend.limits if low <= limit <= high)
    drawing = f'<path class="limit" d="{limits}"/><path class="line" d="{_line(trend.values, height)}"/>'
    if expected:
        band, line = _band(expected, height), _line(expected.values, height)
        drawing = f'<path class="band" d="{band}"/>{drawing}<path class="expected" d="{line}"/>'
    scale = [number(high), number(low)] if high > low else [number(low)]
    return latest, scale, drawing


def _coded(trend: Trend, codes: Mapping[int, str]) -> tuple[str, list[str], str]:
    """Each code that has occurred gets a level of its own, and its name on the scale."""

    def name(code: float) -> str:
        return codes.get(round(code)) or number(code)

    latest = escape(name(_last(trend.values))) if math.isfinite(_last(trend.values)) else "<i>unknown</i>"
    seen = sorted(set(_finite(trend.values)))
    by_rank = _between(0, len(seen) - 1)
    heights = {code: by_rank(rank) for rank, code in enumerate(seen)}
    labelled = seen if len(seen) <= _MOST_LABELS else [seen[0], seen[-1]]
    steps = _line(trend.values, heights.__getitem__, stepped=True)
    return latest, [name(code) for code in reversed(labelled)], f'<path class="line" d="{steps}"/>'


def _finite(values: Floats) -> list[float]:
    found: list[float] = values[np.isfinite(values)].tolist()
    return found


def _between(low: float, high: float) -> Height:
    def height(value: float) -> float:
        # In halves, so that no difference overflows.
        share = (value / 2 - low / 2) / (high / 2 - low / 2) if high / 2 > low / 2 else 0.5
        y = _HEIGHT - _MARGIN - share * (_HEIGHT - 2 * _MARGIN)
        return round(min(max(y, 0), _HEIGHT), 1)

    return height


def _steps(values: Floats) -> int:
    return max(len(values) - 1, _LEAST_STEPS)


def _stretches(values: Floats) -> Iterator[list[tuple[float, float]]]:
    """Each unbroken run of known values, with their x. The latest is at the right edge."""
    xs = _WIDTH - np.arange(len(values))[::-1] * _WIDTH / _steps(values)
    points = zip(xs.round(1).tolist(), values.tolist(), strict=True)
    for known, stretch in groupby(points, key=lambda point: math.isfinite(point[1])):
        if known:
            yield list(stretch)


def _line(values: Floats, height: Height, stepped: bool = False) -> str:
    path = []
    for (x, value), *rest in _stretches(values):
        # A stroke of no length shows a lone value as a dot.
        path.append(f"M{x},{height(value)}h0")
        for x, value in rest:
            path.append(f"H{x}V{height(value)}" if stepped else f"L{x},{height(value)}")
    return "".join(path)


def _band(expected: Expected, height: Height) -> str:
    """A side with no limit reaches the edge of the picture."""
    if math.isinf(expected.below) and math.isinf(expected.above):
        return ""
    path = []
    for stretch in _stretches(expected.values):
        upper = [f"{x},{height(value + expected.above)}" for x, value in stretch]
        lower = [f"{x},{height(value - expected.below)}" for x, value in reversed(stretch)]
        path.append(f"M{'L'.join(upper + lower)}Z")
    return "".join(path)


def _clock_times(trend: Trend) -> list[str]:
    """At the left edge, the middle and the right edge. The zone is named again if it changed on the way."""
    span = _steps(trend.values) * trend.step
    if span < 3600:
        form = "%H:%M:%S"
    elif span < 86400:
        form = "%H:%M"
    else:
        form = "%d %b %H:%M"
    *earlier, end = (time.localtime(trend.end - share * span) for share in (1.0, 0.5, 0.0))
    labels = [time.strftime(form if at.tm_zone == end.tm_zone else f"{form} %Z", at) for at in earlier]
    return [*labels, time.strftime(f"{form} %Z", end)]
