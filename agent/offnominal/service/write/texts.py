"""What `write_text` says."""

import math

from offnominal.config import Output
from offnominal.engine import Engine

_CUT = "..."


def text_for(output: Output, engine: Engine) -> str:
    """Empty unless the alarm is active, or the hint valid."""
    config, name = engine.config, output.name
    value = float(engine.latest[engine.columns[name]])
    if output.section == "alarms":
        holds, message = value == 1, config.alarms[name].message
    else:
        holds, message = math.isfinite(value), config.hints[name].message
    if not holds:
        return ""
    words = " ".join((message or name).split())
    if explanation := " ".join(engine.explanation(name).split()):
        words = f"{words.rstrip('.:')}: {explanation}"
    return cut(words, output.target.options.max_length)


def cut(text: str, length: int) -> str:
    """A PLC counts a string's length in bytes. No character is split."""
    encoded = text.encode(errors="replace")
    if len(encoded) <= length:
        return encoded.decode()
    return encoded[: length - len(_CUT)].decode(errors="ignore").rstrip() + _CUT
