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
    """Seconds. A frequency stands for its period. Only zero may go without a unit."""
    if value in (0, "0") and value is not False:
        return 0.0
    match = re.fullmatch(rf"\s*({_NUMBER})\s*([A-Za-z]+)\s*", value) if isinstance(value, str) else None
    seconds = math.inf
    if match and match[2].lower() == "hz" and float(match[1]) > 0:
        seconds = 1 / float(match[1])
    elif match and match[2].lower() in _SECONDS:
        seconds = float(match[1]) * _SECONDS[match[2].lower()]
    if not seconds <= _LONGEST:
        raise ValueError(f"{show(value)} is not a duration. Give a number and a unit ({_UNITS}), or Hz.")
    return seconds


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
    for unit, least in (("d", 2 * _DAY), ("h", 7200), ("min", 120), ("s", 1)):
        if abs(seconds) >= least:
            return f"{seconds / _SECONDS[unit]:.4g} {unit}"
    return f"{seconds * 1000:.4g} ms" if seconds else "0 s"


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
