"""The evidence of an `expected` block in words, and in the plant's units."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from offnominal.blocks.expected.model import Limits
from offnominal.blocks.expected.settings import ExpectedSettings
from offnominal.errors import listing
from offnominal_kernels import Floats
from offnominal_kernels.expected import monitor as k

_MOST_NAMED = 3


class Reading(NamedTuple):
    name: str
    expected: float
    deviation: float
    score: float


def quantity(value: float, unit: str | None) -> str:
    return f"{float(f'{value:.3g}'):g} {unit or ''}".rstrip()


def _sentence(reading: Reading, unit: str | None, conditions: str) -> str:
    if math.isnan(reading.deviation):
        return f"{reading.name} was last seen away from its expected value"
    # Two digits of the deviation, and the other two numbers to the same place.
    size = abs(reading.deviation) or 1.0
    decimals = min(max(1 - math.floor(math.log10(size)), 1 if size < 100 else 0), 12)
    form = f".{decimals}f" if size < 1e9 else ".3g"
    measured = f"{reading.expected + reading.deviation:{form}} {unit or ''}".rstrip()
    side = "above" if reading.deviation >= 0 else "below"
    return (
        f"{reading.name} is {measured}, {abs(reading.deviation):{form}} {side} "
        f"the {reading.expected:{form}} expected {conditions}"
    )


def _is_lost(reading: Reading) -> bool:
    return math.isnan(reading.deviation) and not math.isnan(reading.expected)


def _why_unknown(settings: ExpectedSettings, outputs: Floats, readings: Sequence[Reading]) -> str:
    if math.isnan(outputs[k.OUTSIDE]):
        return "not all of its given signals are known"
    if outputs[k.OUTSIDE]:
        name = settings.given_names[int(outputs[k.UNFAMILIAR]) - 1]
        return f"{name} is outside the range that it has learned, which is no fault"
    unjudged = [reading for reading in readings if math.isnan(reading.score)]
    if lost := [reading.name for reading in unjudged if _is_lost(reading)]:
        return f"no good value of {listing(lost, 'and')}"
    return f"waiting for {listing([reading.name for reading in unjudged], 'and')} to settle after a start"


def explain(settings: ExpectedSettings, units: Mapping[str, str], outputs: Floats) -> str:
    rows = outputs[k.SUMMARY :].reshape(-1, k.PER_SIGNAL)
    readings = [Reading(name, *row) for name, row in zip(settings.watched_names, rows.tolist(), strict=True)]
    if math.isnan(outputs[k.SCORE]):
        return _why_unknown(settings, outputs, readings)
    ranked = sorted((r for r in readings if not math.isnan(r.score)), key=lambda reading: -reading.score)
    named = [reading for reading in ranked if reading.score >= 1] or ranked[:1]
    conditions = "in these conditions"
    if len(settings.given) <= _MOST_NAMED and all(signal.name for signal in settings.given):
        conditions = f"at this {listing(settings.given_names, 'and')}"
    sentences = [_sentence(reading, units.get(reading.name), conditions) for reading in named[:_MOST_NAMED]]
    if others := [reading.name for reading in named[_MOST_NAMED:]]:
        sentences.append(f"also {listing(others, 'and')}")
    return "; ".join(sentences)


def blunt_limits(settings: ExpectedSettings, limits: Sequence[Limits], units: Mapping[str, str]) -> list[str]:
    """A warning for each signal in which a deviation that matters would raise no alarm."""
    found = []
    for name, own in zip(settings.watched_names, limits, strict=True):
        if own.lasting > own.matters:
            unit = units.get(name)
            found.append(
                f"A deviation of {quantity(own.matters, unit)} in {name} will not be found: the given "
                f"signals explain it so loosely that its limit is {quantity(own.lasting, unit)}. Something "
                "that drives it may be missing from `given`, such as the ambient temperature, or the data "
                "were not all healthy."
            )
    return found
