"""What the usual column headings mean.

`..._WORDS` must match a whole heading, as `words_of` gives it. `..._HINTS` are weaker evidence, and are
searched for in a heading as `parts_of` gives it.
"""

import re
from functools import lru_cache

from offnominal.recordings.tables.cells import words_of

_TIME = (
    r"(date ?(and )?)?time( ?(stamp|string))?|dates?|(t ?)?stamp|epoch|elapsed|seconds|secs?|minutes|hours|"
    r"datum|(uhr)?zeit(stempel)?|temps|heure|horodatage|fecha|hora|tiempo|tijd|tid|aika"
)
_TIME_EXTRAS = (
    r"utc|gmt|local|unix|posix|epoch|excel|serial|elapsed|sample|source|event|in|ms|s|secs?|seconds|"
    r"mins?|minutes|h|hrs?|hours|d|days|us|ns|milliseconds"
)
TIME_WORDS = re.compile(rf"(({_TIME_EXTRAS}) ?)?({_TIME})( ({_TIME}))?( ({_TIME_EXTRAS}))*")
SHORT_TIME_WORDS = re.compile(rf"(t|ts)( ({_TIME_EXTRAS}))?")
AXIS_WORDS = re.compile(r"x ?value( \d+)?|[xt]( axis)? (ns|[uμ]s|ms|s|sec|min)|millis|micros")
"""The time axis of a trace."""
MILLISECOND_WORDS = re.compile(r"millitm|ms|msecs?|millis(ec(ond)?s?)?")
TIME_HINTS = re.compile(rf"\b({_TIME}|ts|clock|ticks?|millis|uptime|utc)\b|time(stamp)?\b")
EVENT_HINTS = re.compile(
    r"\b(last|next|previous|maint|service|install|creat|modif|updated|receiv|insert|export|upload|ingest|expir)"
    r"|calib|\breport|\b(due|batch|shift|date ?value)\b"
)
"""The time of something else than the row's measurements."""
SAME_ROW_HINTS = re.compile(r"\b(start|begin|local|utc|server|source)|\b(from|to|end|stop|gmt)(time)?\b")
"""One of several ways to tell the same row's time."""

TAG_WORDS = re.compile(
    r"(tag|var|variable|signal|point|pi point|item|sensor|parameter|channel|node|metric|field|measurement)"
    r"( ?(name|id|path|index))?|name|id|messstelle"
)
NAMES_LABEL = re.compile(r"(tag|signal|variable)( ?names?)?|tags|names?")
"""The first cell of the row of names, in a header whose rows each begin with a label."""
UNITS_LABEL = re.compile(r"(y |eng |engineering )?units?( label)?|eu|uom|einheit")
VALUE_WORDS = re.compile(r"((var|tag|num|float|real) ?)?(value|val)( ?y)?|wert|messwert|valeur|valor|reading")
_TYPE = r"int|integer|long|bool|boolean|double|dbl|float|numeric|analog|discrete"
TYPED_VALUE_WORDS = re.compile(rf"({_TYPE}) ?(value|val|v)|value ?({_TYPE})")
VALUE_HINTS = re.compile(r"\b(value|val)$")
QUALITY_WORDS = re.compile(
    r"((opc|data|value) ?)?(quality|qualität|qualité|calidad|qual|q|validity|valid|questionable|status)"
    r"( ?code)?"
)
GOOD_HINTS = re.compile(r"\b(is ?)?(good|ok|valid|validity)$")
"""A flag that is set where the value is good."""
BAD_HINTS = re.compile(r"\b(is ?)?(questionable|bad|invalid|suspect|uncertain)$")
SURE_QUALITY_HINTS = re.compile(r"(quality|integrity)( code)?$")
QUALITY_HINTS = re.compile(r"qual|integrity|status|\b(q|qc|flags?|sts)\b")
MACHINE_HINTS = re.compile(
    r"\b(machine|pump|turbine|wtg|wt|motor|engine|compressor|fan|inverter|meter|device|asset|equipment|unit|"
    r"line|station|site|plant|host|well|tank|reactor|boiler|chiller|sensor|node|source|location|tag|name|"
    r"serial|id|anlage|maschine)( ?(id|no|nr|number|name|key))?$"
)
NUMBERING_HINTS = re.compile(r"(\bid|\bno|\bnr|number)$")
REMARK_HINTS = re.compile(
    r"\b(comments?|remarks?|notes?|description|descriptor|annotat\w+|substituted|marker|internal|user\w*|"
    r"operator|(string|date|text) ?value)\b|^(table|result)$"
)
"""Columns that exports carry along, and that say nothing about a value's worth or owner."""


@lru_cache(maxsize=4096)
def parts_of(name: str) -> str:
    """As `words_of`, but `RawTime` gives `raw time`."""
    return words_of(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name))
