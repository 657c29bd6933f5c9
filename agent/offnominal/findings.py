"""What a fit, a design or a backtest has to say, as plain data. Terminals and reports draw it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from numpy.typing import ArrayLike


@dataclass(frozen=True)
class Text:
    text: str
    warning: bool = False


@dataclass(frozen=True)
class Table:
    """Floats are shown to four significant digits, and None or NaN as a dash."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[object]]


@dataclass(frozen=True)
class Series:
    """NaN leaves a gap. A `band` fills from `y` to `top`."""

    label: str
    x: ArrayLike
    y: ArrayLike
    style: Literal["line", "steps", "points", "bars", "band"] = "line"
    top: ArrayLike | None = None


@dataclass(frozen=True)
class Plot:
    title: str
    series: Sequence[Series]
    x_label: str = ""
    y_label: str = ""
    limits: Sequence[float] = ()
    """Horizontal lines."""
    marks: Sequence[tuple[float, str]] = ()
    """Vertical lines, with their labels."""
    spans: Sequence[tuple[float, float]] = ()
    """Shaded stretches of x."""
    over_time: bool = False
    """Whether x holds the times of a recording, in seconds. Such a plot takes the whole width."""
    log_x: bool = False
    log_y: bool = False


@dataclass(frozen=True)
class Surface:
    """Contours of `z`, of shape (len(y), len(x)), with `points` (x and y) scattered over them."""

    title: str
    x: ArrayLike
    y: ArrayLike
    z: ArrayLike
    x_label: str = ""
    y_label: str = ""
    points: tuple[ArrayLike, ArrayLike] | None = None


Finding = Text | Table | Plot | Surface
