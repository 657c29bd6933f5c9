"""What the lines above a table say about it: the time between its rows, and the names of numbered tags."""

import re
from itertools import pairwise

from offnominal.recordings.tables.cells import words_of
from offnominal.recordings.tables.headings import TAG_WORDS, parts_of

_SECONDS = {"ns": 1e-9, "us": 1e-6, "μs": 1e-6, "ms": 1e-3, "msec": 1e-3, "s": 1.0, "sec": 1.0, "min": 60.0}
_HERTZ = {"hz": 1.0, "khz": 1e3}
_LABEL = re.compile(
    r"(?:(?P<delta>delta [xt])|(?:sampl(?:e|ing)|scan|log(?:ging)?) ?(?:time|period|interval|rate|frequency)"
    r"|interval|dt|abtastzeit)(?: (?P<unit>\w+))?"
)
_TIME_UNIT = re.compile(r"(time|x)( axis)? ?(units?|base)( label)? (?P<unit>ns|us|ms|s|min|h)\b")
_AMOUNT = re.compile(r"(?P<number>[0-9]+(?:[.,][0-9]+)?(?:[eE][-+]?[0-9]{1,2})?) ?(?P<unit>\w*)")


def stated_periods(above: list[list[str]]) -> set[float]:
    """The seconds that lines such as `Sample Period:, 100 ms` or `SampleTime[ms], 10` give."""
    periods = set()
    for row in above:
        cells = [part.strip() for cell in row for part in re.split("[:=]", cell) if part.strip()]
        label = None
        for cell, following in pairwise([*cells, ""]):
            if not (amount := _AMOUNT.fullmatch(cell)):
                label = _LABEL.fullmatch(parts_of(cell))
            elif label and (number := float(amount["number"].replace(",", "."))):
                unit = words_of(amount["unit"] or label["unit"] or following)
                if unit in _SECONDS:
                    periods.add(number * _SECONDS[unit])
                elif unit in _HERTZ:
                    periods.add(1 / (number * _HERTZ[unit]))
                elif label["delta"] and not amount["unit"] and not label["unit"]:
                    periods.add(number)
    return periods


def stated_time_unit(above: list[list[str]]) -> str | None:
    """The unit that a line such as `Time unit: ms` gives."""
    for row in above:
        if match := _TIME_UNIT.match(parts_of(" ".join(row))):
            return match["unit"]
    return None


def find_legend(above: list[list[str]], heading: str) -> dict[str, str]:
    """Names by number, from a table with a column of names and one like the tag column's `heading`."""
    ending = words_of(heading).replace(" ", "")
    for i, row in enumerate(above):
        words = [words_of(cell).replace(" ", "") for cell in row]
        numbers = [at for at, word in enumerate(words) if ending and word.endswith(ending)]
        names = [at for at, word in enumerate(words) if TAG_WORDS.fullmatch(word) and at not in numbers]
        if numbers and names:
            entries = [entry for entry in above[i + 1 :] if len(entry) > max(numbers[0], names[0])]
            return {e[numbers[0]]: e[names[0]] for e in entries if e[numbers[0]].isdigit() and e[names[0]]}
    return {}
