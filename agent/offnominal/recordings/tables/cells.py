"""What one cell looks like."""

import re
import unicodedata
from enum import Enum

from offnominal.recordings.live import FORMULA_STARTS

# The patterns are written so that both Python and polars can run them.
_MONTH = r"[0-9]{1,2}|[^\W\d_]{3,10}"
DATE = rf"(?P<a>[0-9]{{4}}|{_MONTH})[-/. ]+(?P<b>{_MONTH})[-/., ]+(?P<c>[0-9]{{4}}|[0-9]{{1,2}})"
CLOCK = (
    r"(?P<hour>[0-9]{1,3})[:.](?P<minute>[0-9]{2})(?:[:.](?P<second>[0-9]{2})(?:[.,:;](?P<part>[0-9]{1,9}))?)?"
    r"(?: *(?P<half>[AaPp])\.? ?[Mm]\.?)?"
)
_PLACE = r" [A-Z][A-Za-z_/]+| \(.+\)"
"""May follow an offset, to which it adds nothing."""
ZONE = (
    r"(?P<zone>[A-Z]{1,5})? ?"
    rf"(?:(?P<sign>[-+])(?P<hours>[0-9]{{1,2}}):?(?P<minutes>[0-9]{{2}})?(?:{_PLACE})?)?"
)
_WEEKDAY = r"[A-Za-z]{3,9}, |(?:Mon|Tue|Wed|Thu|Fri|Sat|Sun)[a-z]* "
STAMP = rf"^(?:{_WEEKDAY}|L?DT#)?{DATE}(?:(?:[T_, ]+|[-:]){CLOCK} ?{ZONE}(?: [A-Z]{{3,5}}|\[.+\])?)?$"
YEAR_LAST = r"^(?:[A-Za-z]{3} )?([A-Za-z]{3} +[0-9]{1,2}) ([0-9]{1,2}:[0-9:.]+(?: \S+)?) ([0-9]{4})$"
"""As C and Java print a time: the month and day, the time of day and perhaps a zone, and the year."""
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
_STATE_PAIRS = (
    "yes no",
    "running stopped",
    "open closed",
    "wahr falsch",
    "ein aus",
    "ja nein",
    "vrai faux",
    "marche arrêt",
    "oui non",
    "verdadero falso",
    "marcha paro",
)
STATES = SWITCHES | {
    word: float(1 - place) for pair in _STATE_PAIRS for place, word in enumerate(pair.split())
}
"""These may as well be a column's name, so they don't count as numbers while the header is looked for."""

_PLAIN = re.compile(r"-?[0-9]{1,13}(?:[.,][0-9]+)?(?:[eE][-+]?[0-9]+)?")
NUMBER = re.compile(r"\(?[-+−]?(?:\d+(?:[.,' ]\d{3})*[.,]?\d*|[.,]\d+)(?:[eE][-+]?\d+)?[-)]?")
_NO_VALUE = re.compile(r"|[-+]?(nan|inf|infinity)|#?n/?a|null|none|[-?]+|#[a-z/0]+[!?]")


class Kind(Enum):
    EMPTY = "empty"
    NUMBER = "number"
    DATE = "date"
    """With or without a time of day."""
    CLOCK = "time of day"
    TEXT = "text"


TIME_KINDS = (Kind.DATE, Kind.CLOCK)


def kind_of(cell: str) -> Kind:
    if _PLAIN.fullmatch(cell):
        return Kind.NUMBER
    cell = unicodedata.normalize("NFKC", cell).strip()
    if len(cell) > 80:
        return Kind.TEXT
    if _NO_VALUE.fullmatch(cell.lower()):
        return Kind.EMPTY
    if len(cell) >= 14 and re.match(COMPACT + r"([.,][0-9]+)?(Z|[-+][0-9:]+)?$", cell):
        return Kind.DATE
    if NUMBER.fullmatch(cell) or cell.lower() in SWITCHES:
        return Kind.NUMBER
    if cell[0].isalpha():
        cell = re.sub(YEAR_LAST, r"\1 \3 \2", cell)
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


def split_unit(name: str) -> tuple[str, str]:
    """`Flow [m3/h]` gives `Flow` and `m3/h`."""
    match = re.fullmatch(r"(.+?) ?(?:\[(\D.{0,11})\]|\((\D.{0,11})\))", name)
    return (match[1], match[2] or match[3]) if match else (name, "")
