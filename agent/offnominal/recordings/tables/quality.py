"""Quality columns. Each maker has its own codes, and 0 is good in one and bad in the next."""

import re

import numpy as np
import polars as pl
from numpy.typing import NDArray

from offnominal.errors import DataError
from offnominal.recordings.notes import LINE, Notes, first_of, quoted, some
from offnominal.recordings.tables.cells import words_of
from offnominal.recordings.tables.columns import Column
from offnominal.recordings.tables.headings import BAD_HINTS, GOOD_HINTS

_GOOD_WORDS = re.compile(r"good.*|g|ok|valid|normal|gut|bon|true")
_SET = (1, "true", "yes", "y", "t")
_CLEAR = (0, "false", "no", "n", "f")
_OPC_CLASSIC_GOOD = range(192, 220)
_OPC_CLASSIC = {*range(0, 36, 4), *range(64, 92, 4), 192, 216}
_OPC_UA_UNCERTAIN = 0x40000000


def _code(cell: str) -> int | None:
    if match := re.fullmatch(
        r"(-?[0-9]{1,10})(?:[.,]0*(?:e\+?0+)?)?|(0x[0-9a-f]{1,8})", cell.strip().lower()
    ):
        return int(match[1]) if match[1] else int(match[2], 16)
    return None


def plain_entry(entry: str) -> str | int:
    """What two spellings of one quality have in common."""
    code = _code(entry)
    return entry.strip().lower() if code is None else code


def looks_like_quality(column: Column, named: bool) -> bool:
    """Whether its entries may be qualities. `named` says that its heading alone makes that likely."""
    entries = {cell.lower() for cell in column.sample}
    if any(re.match("good|bad|uncertain", entry) for entry in entries):
        return all(_code(entry) is not None or not re.match(r"[-\d]", entry) for entry in entries)
    codes = {_code(entry) for entry in entries}
    if None in codes:
        return named and not any(re.match(r"[-\d]", entry) for entry in entries)
    if named:
        return len(codes) <= 8
    return bool(column.name) and 192 in codes and len(codes) <= 6


def holds_qualities(column: Column) -> bool:
    """Whether its entries are OPC's words or codes, whatever its heading."""
    if not 0 < column.distinct <= 12:
        return False
    entries = set(map(plain_entry, set(column.sample)))
    if 192 in entries:
        return entries <= _OPC_CLASSIC
    return "good" in entries and all(isinstance(entry, str) for entry in entries)


def is_flag(column: Column) -> bool:
    """Whether it is true or false, under a heading that says which of those is good."""
    if column.distinct > 4 or not (column.hints_at(GOOD_HINTS) or column.hints_at(BAD_HINTS)):
        return False
    return all(plain_entry(cell) in (*_SET, *_CLEAR) for cell in set(column.sample))


def marks_bad(column: Column) -> bool:
    return column.hints_at(BAD_HINTS) or "questionable" in " ".join(column.headings)


class Quality:
    def __init__(self, column: Column, good: list[str] | None, notes: Notes) -> None:
        self.column, self._notes = column, notes
        self._listed = None if good is None else set(map(plain_entry, good))
        self._codes = {code for cell in set(column.sample) if (code := _code(cell)) is not None}
        self._assumed: int | None = None
        """The code that was taken as good only because there was no other."""

    def bad_rows(self, batch: pl.DataFrame) -> NDArray[np.bool_]:
        cells = batch[self.column.key].cast(pl.String)
        entries = [entry for entry in cells.unique().to_list() if entry and entry.strip()]
        self._codes |= {code for entry in entries if (code := _code(entry)) is not None}
        if self._assumed is not None and not self._is_good(str(self._assumed)):
            raise self._undecided()
        bad = cells.is_in([entry for entry in entries if not self._is_good(entry)]).fill_null(False)
        if bad.any():
            sentence = "Read {} as unknown, for a quality that is not good"
            self._notes.count(sentence, "value", int(bad.sum()), first_of(batch[LINE], cells, bad))
        return bad.to_numpy()

    def _is_good(self, entry: str) -> bool:
        plain, heading = plain_entry(entry), " ".join(self.column.headings)
        if self._listed is not None:
            return plain in self._listed
        if marks_bad(self.column):
            return plain in _CLEAR
        flag = "valid" in heading or self.column.hints_at(GOOD_HINTS)
        if isinstance(plain, str):
            return bool(_GOOD_WORDS.fullmatch(plain)) or (flag and plain in _SET)
        if flag:
            return plain == 1
        if any(code in _OPC_CLASSIC_GOOD for code in self._codes):
            return plain in _OPC_CLASSIC_GOOD
        if re.search("status ?code", heading) or max(self._codes) >= _OPC_UA_UNCERTAIN:
            return 0 <= plain < _OPC_UA_UNCERTAIN
        if len(self._codes) == 1 and not words_of(self.column.name).startswith("opc"):
            self._notes.say(f"A quality that is {plain} throughout was taken as good.")
            self._assumed = plain
            return True
        raise self._undecided()

    def _undecided(self) -> DataError:
        codes = some([str(code) for code in sorted(self._codes)])
        return DataError(
            f"the quality column {quoted(self.column.title)} holds {codes}, "
            "and nothing says which is good. List the good ones, as in recording: {good_quality: [0]}."
        )
