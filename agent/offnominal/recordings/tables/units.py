"""Units, as they stand in a header or behind each number of a column."""

import re
import unicodedata
from collections import Counter
from typing import NamedTuple

import polars as pl

from offnominal.recordings.tables.cells import NUMBER, key_of

_UNIT = re.compile(
    r"[\[(].*[\])]|%.{0,4}|[°º] ?[cfk]|deg ?[cfk]?|-|.{1,6}/.{1,4}|[cfk]|(m|k|h)?(bar|pa|psi)[ag]?|"
    r"[mkµ]?(a|v|w|m|g|s|l|n|j|hz|nm|wh)|cm|m[23]|t|h|min|sec|rpm|ppm|ph|gpm|ft|in|lb|units?|[hmsdy:./ -]{5,}"
)
_WITH_UNIT = re.compile(r"[-+]?[0-9][0-9.,]*\s?((?:[%°º]|[^\W\d_eE])\S{0,9})")
_POWERS = {"G": 9, "M": 6, "k": 3, "h": 2, "": 0, "m": -3, "µ": -6, "μ": -6}
_PREFIXED = re.compile(r"([GMkhmµμ]?)((?:Wh?|VA?|var|VAr|A|Hz|Pa|bar|g|m|l|L|J|Nm?|s|Ω)(?:/[a-z]+)?)")


class CellUnit(NamedTuple):
    """The unit that is written behind each number of a column."""

    unit: str
    converted: bool = False
    """Cells with another prefix, as kW beside W, are converted to it."""


def is_unit(cell: str) -> bool:
    return bool(_UNIT.fullmatch(key_of(cell)))


def base_of(unit: str) -> str:
    """`kW` gives `W`. Empty for a unit that takes no prefix."""
    match = _PREFIXED.fullmatch(unit)
    return match[2] if match else ""


def differ(one: str, other: str) -> bool:
    """Whether two units are more than spelt differently, as `°C` and `degC` or `m³/h` and `m3/h` are."""
    if base_of(one) and base_of(one) == base_of(other):
        return _POWERS[one.removesuffix(base_of(one))] != _POWERS[other.removesuffix(base_of(other))]
    return _plainly(one) != _plainly(other)


def _plainly(unit: str) -> str:
    letters = unicodedata.normalize("NFKC", unit.replace("º", "°")).casefold()
    return re.sub(r"[\s°^._]|deg(rees?)?|grad", "", letters)


def unit_in(cells: list[str]) -> CellUnit | None:
    """The unit that most of these cells have behind their number, as in `12.5 %`."""
    # Beside plain numbers, `500m` is more likely a prefix.
    if any(map(NUMBER.fullmatch, cells)):
        return None
    found = Counter(match[1] for cell in cells if (match := _WITH_UNIT.fullmatch(cell)))
    if found.total() * 2 <= len(cells):
        return None
    first = next(iter(found))
    if len(found) == 1:
        return CellUnit(first) if is_unit(first) or base_of(first) else None
    if base_of(first) and all(base_of(unit) == base_of(first) for unit in found):
        return CellUnit(base_of(first), converted=True)
    return None


def strip_unit(cells: pl.Series, unit: CellUnit) -> tuple[pl.Series, pl.Series | None]:
    """The cells without their unit, and the power of ten that converts each, if any are converted."""
    cells = cells.str.strip_chars()
    if not unit.converted:
        return cells.str.strip_suffix(unit.unit).str.strip_chars(), None
    base = base_of(unit.unit)
    ending = rf"\s*([{''.join(_POWERS)}]?){base}$"
    wanted = _POWERS[unit.unit.removesuffix(base)]
    powers = cells.str.extract(ending).replace_strict(_POWERS, default=wanted, return_dtype=pl.Int64)
    return cells.str.replace(ending, ""), powers - wanted


def rescaled(numbers: pl.Series, powers: pl.Series) -> pl.Series:
    """By way of text, so that 1.03 kW is exactly 1030 W."""
    exact = (numbers.cast(pl.String) + "e" + powers.cast(pl.String)).cast(pl.Float64, strict=False)
    return exact.fill_null(numbers * 10.0**powers)
