"""Durations (`20 ms`, `300 Hz`) and rates (`0.05 / min`), held in seconds and per second."""

import math
import re
from typing import Annotated, Any

from pydantic import AfterValidator, PlainValidator, WithJsonSchema

from offnominal.settings.base import show

_DAY = 86400.0
_SPELLINGS = {
    1e-3: "ms millisecond milliseconds",
    1.0: "s sec secs second seconds",
    60.0: "min mins minute minutes",
    3600.0: "h hr hrs hour hours",
    _DAY: "d day days",
    7 * _DAY: "week weeks",
    30 * _DAY: "month months",
    365 * _DAY: "year years",
}
_SECONDS = {word: seconds for seconds, words in _SPELLINGS.items() for word in words.split()}
_UNITS = "ms, s, min, h, d, week, month or year"
_NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
_LONGEST = 1000 * 365 * _DAY


def parse_duration(value: Any) -> float:
    """Seconds, from `90 s` or `1 min 30 s`. A frequency stands for its period. Only zero needs no unit."""
    if value in (0, "0") and value is not False:
        return 0.0
    seconds = _seconds_in(value) if isinstance(value, str) else math.inf
    if not seconds <= _LONGEST:
        raise ValueError(f"{show(value)} is not a duration. Give a number and a unit ({_UNITS}), or Hz.")
    return seconds


def _seconds_in(text: str) -> float:
    """Infinite if the text is no duration."""
    part = rf"\s*({_NUMBER})\s*([A-Za-z]+)"
    match = re.fullmatch(rf"{part}(?:{part})?\s*", text)
    if not match:
        return math.inf
    amount, unit, rest, rest_unit = match.groups()
    if unit.lower() == "hz" and float(amount) > 0 and rest is None:
        return 1 / float(amount)
    size = _SECONDS.get(unit.lower())
    if size is None:
        return math.inf
    if rest is None:
        return float(amount) * size
    rest_size = _SECONDS.get(rest_unit.lower(), math.inf)
    if rest_size >= size:
        return math.inf
    return float(amount) * size + float(rest) * rest_size


def parse_rate(value: Any) -> float:
    """Per second, from `1 / month`, `0.05 / min` or `2 per 8 h`."""
    pattern = rf"\s*({_NUMBER})\s*(?:/|per)\s*({_NUMBER})?\s*([A-Za-z]+)\s*"
    match = re.fullmatch(pattern, value) if isinstance(value, str) else None
    if match and (span := float(match[2] or 1) * _SECONDS.get(match[3].lower(), 0)) > 0:
        rate = float(match[1]) / span
        if 0 < rate < math.inf:
            return rate
    raise ValueError(
        f'{show(value)} is not a rate. Give an amount above zero per time ({_UNITS}), such as "2 / min".'
    )


def format_duration(seconds: float) -> str:
    """`20 ms`, `90 s`, `3 min 29 s`, `5 h 10 min` or `2 d 6 h`, all of which `parse_duration` reads."""
    if seconds < 0:
        return f"-{format_duration(-seconds)}"
    if seconds == 0:
        return "0 s"
    if seconds < 1:
        return f"{seconds * 1000:.4g} ms"
    if seconds < 120:
        return f"{seconds:.4g} s"
    if round(seconds, 0) < 7200:
        return _in_two_units(seconds, "min", "s")
    if round(seconds / 60, 0) < 48 * 60:
        return _in_two_units(seconds, "h", "min")
    if seconds < 100 * _DAY:
        return _in_two_units(seconds, "d", "h")
    return f"{round(seconds / _DAY, 0):.6g} d"


def _in_two_units(seconds: float, large: str, small: str) -> str:
    whole, rest = divmod(round(seconds / _SECONDS[small]), round(_SECONDS[large] / _SECONDS[small]))
    return f"{whole} {large} {rest} {small}" if rest else f"{whole} {large}"


def _above_zero(seconds: float) -> float:
    if seconds <= 0:
        raise ValueError("expected a duration above zero.")
    return seconds


Duration = Annotated[
    float,
    PlainValidator(parse_duration),
    WithJsonSchema({"type": ["string", "integer"], "format": "duration"}),
]
Period = Annotated[Duration, AfterValidator(_above_zero)]
Rate = Annotated[float, PlainValidator(parse_rate), WithJsonSchema({"type": "string", "format": "rate"})]
