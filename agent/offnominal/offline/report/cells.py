"""How a value in a table, or a user's own words, are spelt."""

import math
from numbers import Integral, Real

import numpy as np

DASH = "–"


def printable(text: str) -> str:
    """Control characters would steer a terminal, and are not allowed in a picture."""
    return "".join(c if c.isprintable() or c == "\n" else " " for c in text)


def is_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def spelt(value: object) -> str:
    if value is None:
        return DASH
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, Integral):
        return f"{int(value):,}"
    if isinstance(value, Real):
        number = float(value) + 0.0
        if math.isnan(number):
            return DASH
        return f"{float(f'{number:.4g}'):,.0f}" if 999.95 <= abs(number) < 1e9 else f"{number:.4g}"
    return printable(str(value))
