"""Questions the byte order of a float, by what the same registers would give in the other orders."""

import math
from collections.abc import Sequence

from offnominal.connections.modbus.address import ModbusAddress

_REARRANGED = {
    "ABCD": ("CDAB", "DCBA", "BADC"),
    "CDAB": ("ABCD", "BADC", "DCBA"),
    "BADC": ("DCBA", "CDAB", "ABCD"),
    "DCBA": ("BADC", "ABCD", "CDAB"),
}
"""The other orders, beginning with the one that has the words swapped."""
_CREDIBLE = 1e-7, 1e10
_USUAL = 1e-4, 1e8
_ERRATIC, _STEADY = 1e4, 2.0
"""Ratios of the largest magnitude to the smallest. In the wrong order, noise lands in the exponent."""


def _within(numbers: Sequence[float], magnitudes: tuple[float, float]) -> bool:
    return all(number == 0 or magnitudes[0] <= abs(number) <= magnitudes[1] for number in numbers)


def _spread(numbers: Sequence[float]) -> float:
    sizes = [abs(number) for number in numbers if number]
    return max(sizes) / min(sizes) if sizes else 1.0


def likelier_order(address: ModbusAddress, values: Sequence[float], bounds: Sequence[float] | None) -> str:
    """A question for the user, or nothing. `values` are as read, and `bounds` is the tag's `range`."""
    if address.encoding.family != "float" or not values:
        return ""
    raws = [(value - address.offset) / address.scale for value in values]
    low, high = bounds or (-math.inf, math.inf)
    try:
        wires = [address.reordered(address.encoding.pack(raw)) for raw in raws]
    except OverflowError:
        return ""
    absurd = not _within(raws, _CREDIBLE) or not any(low <= value <= high for value in values)
    for order in _REARRANGED[address.order]:
        other = address.model_copy(update={"order": order})
        others = [other.encoding.unpack(other.reordered(wire)) for wire in wires]
        scaled = [raw * address.scale + address.offset for raw in others]
        if not _within(others, _USUAL) or not all(low <= value <= high for value in scaled):
            continue
        if absurd or (_spread(raws) > _ERRATIC and _spread(others) < _STEADY):
            what = "words" if order == _REARRANGED[address.order][0] else "bytes"
            readings = f"reads {values[-1]:.7g}, and with `order: {order}` it would read {scaled[-1]:.7g}"
            return f"{readings}. Are its {what} swapped?"
    return ""
