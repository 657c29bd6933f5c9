"""Draws one plot or surface as SVG. Titles and legends are left to the page, where long names can wrap."""

import io
import warnings
from zoneinfo import ZoneInfo

import matplotlib as mpl
import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from offnominal.findings import Plot, Series, Surface
from offnominal.offline.report.cells import printable
from offnominal.offline.report.thinning import outline, spread
from offnominal.recordings.live import Floats
from offnominal.recordings.times.clock import Clock

# Red is kept for limits and alarms. The rest can be told apart with any colour vision.
_COLOURS = ("#1f6fb2", "#e08a00", "#12896b", "#9a5fb5", "#56b4e9", "#7a5c3a", "#5f6b76", "#b0a400")
_RED, _INK = "#c8352b", "#4a5560"
_STYLE = {
    "font.size": 9,
    "text.parse_math": False,
    "svg.fonttype": "none",
    "svg.hashsalt": "offnominal",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": "#aab2ba",
    "axes.labelcolor": _INK,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-4, 7),
    "axes.grid": True,
    "grid.color": "#e8ebee",
    "xtick.color": _INK,
    "ytick.color": _INK,
}
_DATE_FORMATS = (
    ["%Y", "%b", "%d %b", "%H:%M", "%H:%M", "%H:%M:%S.%f"],
    ["", "%Y", "%Y", "%Y-%m-%d", "%Y-%m-%d", "%Y-%m-%d"],
    ["", "%Y", "%d %b", "%d %b", "%H:%M", "%H:%M:%S.%f"],
)
"""For ticks years to seconds apart: a tick, the note at the axis's end, and a tick at a round time."""
_HUGE = 1e150
"""Beyond this, laying out an axis overflows."""
_DAY = 86400.0


def colour_of(place: int) -> str:
    return _COLOURS[place % len(_COLOURS)]


def picture(finding: Plot | Surface, clock: Clock | None) -> bytes:
    wide = isinstance(finding, Plot) and finding.over_time
    width, height = (11.0, 2.1) if wide else (5.4, 3.4)
    # Glyphs that matplotlib's font lacks, and axes with nothing on them, are no concern of the user's.
    with mpl.rc_context(), warnings.catch_warnings(action="ignore"):
        mpl.rcdefaults()
        mpl.rcParams.update(_STYLE)  # type: ignore[arg-type]
        figure = Figure((width, height), layout=None if wide else "constrained")
        axes = figure.add_subplot()
        if wide:
            # Fixed margins put one time at one place in all the trends of a page.
            figure.subplots_adjust(0.075, 0.21, 0.985, 0.92)
        axes.set_xlabel(_label(finding.x_label))
        axes.set_ylabel(_label(finding.y_label))
        if isinstance(finding, Surface):
            _draw_surface(figure, axes, finding)
        else:
            _draw_plot(axes, finding, clock if wide and clock and clock.dated else None)
        figure.savefig(svg := io.BytesIO(), format="svg", dpi=150, metadata={"Date": None, "Creator": None})
    return svg.getvalue()


def _label(text: str, most: int = 60) -> str:
    return printable(text if len(text) <= most else text[: most - 1] + "…")


def _numbers(values: ArrayLike, log: bool = False) -> Floats:
    numbers = np.asarray(values, dtype=np.float64).ravel()
    shown = np.isfinite(numbers) & (numbers > 0 if log else True)
    return np.where(shown, numbers.clip(-_HUGE, _HUGE), np.nan)


def _draw_plot(axes: Axes, plot: Plot, calendar: Clock | None) -> None:
    unit = _DAY if calendar else 1.0
    for place, series in enumerate(plot.series):
        _draw_series(axes, plot, series, colour_of(place), unit)
    _look_past_the_bands(axes, plot)
    for limit in _numbers(plot.limits, plot.log_y):
        axes.axhline(limit, color=_RED, linewidth=1, linestyle=(0, (5, 3)))
    if len(plot.spans):
        spans = [(start / unit, (end - start) / unit) for start, end in plot.spans]
        # The edge keeps a stretch that is shorter than a pixel in sight.
        axes.broken_barh(
            spans, (0, 1), transform=axes.get_xaxis_transform(), color="#f8dcd9", linewidth=0.8, zorder=0
        )
    for x, label in plot.marks:
        axes.axvline(x / unit, color=_INK, linewidth=0.8, linestyle=":")
        axes.text(x / unit, 1.01, _label(label), transform=axes.get_xaxis_transform(), ha="center", size=8)
    for axis, log, set_scale in (
        (axes.xaxis, plot.log_x, axes.set_xscale),
        (axes.yaxis, plot.log_y, axes.set_yscale),
    ):
        if log and np.isfinite(axis.get_data_interval()).all():
            set_scale("log")
            # The usual labels are mathtext.
            axis.set_major_formatter("{x:g}")
            low, high = axis.get_data_interval()
            axis.set_minor_formatter("{x:g}" if high < 10 * low else "")
    if plot.over_time:
        _time_axis(axes, plot, calendar, unit)


def _look_past_the_bands(axes: Axes, plot: Plot) -> None:
    """A filter's band is vast at its first samples, and would flatten the line in it."""
    bands = [series for series in plot.series if series.style == "band" and series.top is not None]
    lines = [_numbers(series.y) for series in plot.series if series.style != "band"]
    if not bands or not lines or plot.log_y:
        return
    edges = [
        np.nanquantile(_numbers(e), [0.02, 0.98]).ravel()
        for b in bands
        for e in (b.y, b.top)
        if e is not None
    ]
    shown = np.concatenate([*lines, *edges, _numbers(plot.limits), [np.nan]])
    low, high = np.nanmin(shown), np.nanmax(shown)
    if high > low:
        axes.set_ylim(low - 0.05 * (high - low), high + 0.05 * (high - low))


def _time_axis(axes: Axes, plot: Plot, calendar: Clock | None, unit: float) -> None:
    times = np.concatenate([np.empty(0), *(_numbers(series.x) for series in plot.series)])
    if not len(times := times[np.isfinite(times)]):
        return
    if not plot.log_x:
        margin = 1.0 if times.min() == times.max() else 0.0
        axes.set_xlim((times.min() - margin) / unit, (times.max() + margin) / unit)
    if calendar:
        zone = ZoneInfo(calendar.zone or "UTC")
        locator = dates.AutoDateLocator(zone, minticks=4, maxticks=12)  # type: ignore[no-untyped-call]
        axes.xaxis.set_major_locator(locator)
        formatter = dates.ConciseDateFormatter(locator, zone, *_DATE_FORMATS)  # type: ignore[no-untyped-call]
        axes.xaxis.set_major_formatter(formatter)
    axes.set_xlabel(_label(plot.x_label) or ((calendar.zone or "") if calendar else "seconds"))


def _draw_series(axes: Axes, plot: Plot, series: Series, colour: str, unit: float) -> None:
    y = _numbers(series.y, plot.log_y and series.style != "band")
    if np.asarray(series.x).dtype.kind in "US":
        x = np.arange(len(y), dtype=np.float64)
        names = [_label(str(name), 24) for name in np.ravel(series.x)]
        axes.set_xticks(x, names, rotation=45, ha="right", rotation_mode="anchor")
    else:
        x = _numbers(series.x, plot.log_x) / unit
    along = np.log(x) if plot.log_x else x
    if series.style == "points":
        kept = spread(along, np.log(y) if plot.log_y else y)
        many = len(kept) > 200
        size, alpha = (2.5, 0.5) if many else (5, 1)
        axes.plot(x[kept], y[kept], "o", ms=size, mew=0, color=colour, alpha=alpha, rasterized=many)
    elif series.style == "band":
        top = np.zeros_like(y) if series.top is None else _numbers(series.top)
        kept = outline(along, y, top)
        axes.fill_between(x[kept], y[kept], top[kept], color=colour, alpha=0.22, linewidth=0)
    elif series.style == "bars":
        _draw_bars(axes, x, y, colour, [s for s in plot.series if s.style == "bars"], series)
    else:
        kept = outline(along, y)
        x, y = x[kept], y[kept]
        style = "steps-post" if series.style == "steps" else "default"
        axes.plot(x, y, color=colour, linewidth=0.8 if len(x) > 400 else 1.3, drawstyle=style)
        known = np.pad(np.isfinite(y), 1)
        if (alone := known[1:-1] & ~known[:-2] & ~known[2:]).any():
            axes.plot(x[alone], y[alone], "o", ms=2.5, mew=0, color=colour)


def _draw_bars(axes: Axes, x: Floats, y: Floats, colour: str, group: list[Series], series: Series) -> None:
    if len(x) > 120:
        kept = outline(x, y)
        axes.vlines(x[kept], 0, y[kept], color=colour, linewidth=1.2)
    else:
        steps = np.diff(np.unique(x[np.isfinite(x)]))
        width = 0.8 * (steps.min() if len(steps) else 1) / len(group)
        place = next(i for i, other in enumerate(group) if other is series)
        axes.bar(x + (place - (len(group) - 1) / 2) * width, y, width, color=colour)
    if np.array_equal(y, y.round(), equal_nan=True):
        axes.yaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))


def _draw_surface(figure: Figure, axes: Axes, surface: Surface) -> None:
    x, y = _numbers(surface.x), _numbers(surface.y)
    z = _numbers(surface.z).reshape(len(y), len(x))
    axes.grid(False)
    if min(z.shape) > 1 and np.isfinite(z).any():
        figure.colorbar(axes.contourf(x, y, z, 12, cmap="viridis", alpha=0.85)).outline.set_visible(False)
    if surface.points is not None:
        across, up = map(_numbers, surface.points)
        kept = spread(across, up)
        axes.plot(across[kept], up[kept], "o", ms=2, mew=0, color="black", alpha=0.45, rasterized=True)
