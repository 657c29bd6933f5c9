"""What one cell looks like, and what the usual column headings mean."""

import re
import unicodedata
from collections import Counter
from enum import Enum

from offnominal.recordings.live import FORMULA_STARTS

# The patterns are written so that both Python and polars can run them.
_MONTH = r"[0-9]{1,2}|[^\W\d_]{3,10}"
DATE = rf"(?P<a>[0-9]{{4}}|{_MONTH})[-/. ]+(?P<b>{_MONTH})[-/., ]+(?P<c>[0-9]{{4}}|[0-9]{{1,2}})"
CLOCK = (
    r"(?P<hour>[0-9]{1,3})[:.](?P<minute>[0-9]{2})(?:[:.](?P<second>[0-9]{2})(?:[.,:](?P<part>[0-9]{1,9}))?)?"
    r"(?: *(?P<half>[AaPp])\.? ?[Mm]\.?)?"
)
ZONE = r"(?P<zone>[A-Z]{1,5})? ?(?:(?P<sign>[-+])(?P<hours>[0-9]{1,2}):?(?P<minutes>[0-9]{2})?)?"
STAMP = rf"^(?:[A-Za-z]{{3,9}}, )?{DATE}(?:[T_, ]+{CLOCK} ?{ZONE}(?: [A-Z]{{3,5}}|\[.+\])?)?$"
COMPACT = r"^((?:19|20)[0-9]{2})(0[1-9]|1[0-2])([0-3][0-9])[T_ ]?([0-2][0-9]):?([0-5][0-9]):?([0-5][0-9])"

_MONTH_NAMES = (
    "jan january januar janv janvier ene enero gen jän",
    "feb february februar fév févr février febrero fev",
    "mar march mär märz mrz mars marzo mrt",
    "apr april avr avril abr abril",
    "may mai mayo mag mei maj",
    "jun june juni juin junio giu",
    "jul july juli juil juillet julio lug",
    "aug august aoû août ago agosto",
    "sep sept september septembre septiembre set",
    "oct october okt oktober octobre octubre ott out",
    "nov november novembre noviembre",
    "dec december dez dezember déc décembre dic diciembre",
)
MONTHS = {name: i + 1 for i, names in enumerate(_MONTH_NAMES) for name in names.split()}
SWITCHES = {"true": 1.0, "false": 0.0, "on": 1.0, "off": 0.0}
STATES = SWITCHES | {
    word: float(1 - place)
    for pair in ("yes no", "running stopped", "open closed", "wahr falsch", "vrai faux", "verdadero falso")
    for place, word in enumerate(pair.split())
}
"""These may as well be a column's name, so they don't count as numbers while the header is looked for."""

_NUMBER = re.compile(r"\(?[-+−]?(?:\d+(?:[.,' ]\d{3})*[.,]?\d*|[.,]\d+)(?:[eE][-+]?\d+)?[-)]?")
_WITH_UNIT = re.compile(r"[-+]?[0-9][0-9.,]*\s?((?:[%°º]|[^\W\d_eE])\S{0,9})")
_NO_VALUE = re.compile(r"|[-+]?(nan|inf|infinity)|#?n/?a|null|none|[-?]+|#[a-z/0]+[!?]")
_UNIT = re.compile(
    r"[\[(].*[\])]|%.{0,4}|[°º] ?[cfk]|deg ?[cfk]?|-|.{1,6}/.{1,4}|[cfk]|(m|k|h)?(bar|pa|psi)[ag]?|"
    r"[mkµ]?(a|v|w|m|g|s|l|n|j|hz|nm|wh)|cm|m[23]|t|h|min|sec|rpm|ppm|ph|gpm|ft|in|lb|units?|[hmsdy:./ -]{5,}"
)

_TIME = (
    r"(date ?(and )?)?time( ?(stamp|string))?|dates?|stamp|epoch|elapsed|seconds|secs?|minutes|hours|"
    r"datum|(uhr)?zeit(stempel)?|temps|heure|horodatage|fecha|hora|tiempo|tijd|tid|aika"
)
_TIME_EXTRAS = (
    r"utc|gmt|local|unix|posix|epoch|excel|serial|elapsed|sample|source|event|in|ms|s|secs?|seconds|"
    r"mins?|minutes|h|hrs?|hours|d|days|us|ns|milliseconds"
)
TIME_WORDS = re.compile(rf"(({_TIME_EXTRAS}) ?)?({_TIME})( ({_TIME}))?( ({_TIME_EXTRAS}))*")
SHORT_TIME_WORDS = re.compile(rf"(t|ts)( ({_TIME_EXTRAS}))?")
TAG_WORDS = re.compile(
    r"(tag|var|variable|signal|point|pi point|item|sensor|parameter|channel|node|metric|field|measurement)"
    r"( ?(name|id|path|index))?|name|id|messstelle"
)
VALUE_WORDS = re.compile(r"((var|tag|num|float|real) ?)?(value|val)( ?y)?|wert|messwert|valeur|valor|reading")
QUALITY_WORDS = re.compile(
    r"((opc|data|value) ?)?(quality|qualität|qualité|calidad|qual|q|validity|valid|questionable|status)"
    r"( ?code)?"
)


class Kind(Enum):
    EMPTY = "empty"
    NUMBER = "number"
    DATE = "date"
    """With or without a time of day."""
    CLOCK = "time of day"
    TEXT = "text"


def kind_of(cell: str) -> Kind:
    cell = unicodedata.normalize("NFKC", cell).strip()
    if len(cell) > 80:
        return Kind.TEXT
    if _NO_VALUE.fullmatch(cell.lower()):
        return Kind.EMPTY
    if len(cell) >= 14 and re.match(COMPACT + r"([.,][0-9]+)?(Z|[-+][0-9:]+)?$", cell):
        return Kind.DATE
    if _NUMBER.fullmatch(cell) or cell.lower() in SWITCHES:
        return Kind.NUMBER
    if (stamp := re.match(STAMP, cell)) and all(
        p.isdigit() or p.lower() in MONTHS for p in stamp.group(1, 2)
    ):
        return Kind.DATE
    return Kind.CLOCK if ":" in cell and re.fullmatch(f"{CLOCK} ?{ZONE}", cell) else Kind.TEXT


def tidy(name: str) -> str:
    """A name without stray spaces, or the apostrophe that keeps a spreadsheet from running it."""
    name = " ".join(re.sub("[\ufeff\u200b\x00]", "", name).split())
    return name[1:] if name[:1] == "'" and name[1:].startswith(FORMULA_STARTS) else name


def key_of(name: str) -> str:
    """What two spellings of one name have in common."""
    return unicodedata.normalize("NFKC", tidy(name)).casefold()


def words_of(name: str) -> str:
    """`Time_ms` and `Time (ms)` both give `time ms`."""
    return " ".join(re.findall(r"[^\W_]+", key_of(name)))


def is_unit(cell: str) -> bool:
    return bool(_UNIT.fullmatch(key_of(cell)))


def unit_in(cells: list[str]) -> str:
    """The unit that most of these cells have behind their number, as in `12.5 %`."""
    found = Counter(match[1] for cell in cells if (match := _WITH_UNIT.fullmatch(cell)))
    unit, count = found.most_common(1)[0] if found else ("", 0)
    # Beside plain numbers or other endings, `500m` is more likely a prefix.
    alone = len(found) == 1 and not any(map(_NUMBER.fullmatch, cells))
    return unit if count * 2 > len(cells) and alone and is_unit(unit) else ""


def split_unit(name: str) -> tuple[str, str]:
    """`Flow [m3/h]` gives `Flow` and `m3/h`."""
    match = re.fullmatch(r"(.+?) ?(?:\[(\D.{0,11})\]|\((\D.{0,11})\))", name)
    return (match[1], match[2] or match[3]) if match else (name, "")
