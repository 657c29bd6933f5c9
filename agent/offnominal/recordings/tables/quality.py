"""Quality columns. Each maker has its own codes, and 0 is good in one and bad in the next."""

import re

import numpy as np
import polars as pl
from numpy.typing import NDArray

from offnominal.errors import DataError
from offnominal.recordings.notes import LINE, Notes, first_of, quoted, some
from offnominal.recordings.tables.cells import words_of
from offnominal.recordings.tables.header import Column

_GOOD_WORDS = re.compile(r"good.*|g|ok|valid|normal|gut|bon|true")
_OPC_CLASSIC_GOOD = range(192, 220)
_OPC_UA_UNCERTAIN = 0x40000000


def _code(cell: str) -> int | None:
    if match := re.fullmatch(
        r"(-?[0-9]{1,10})(?:[.,]0*(?:e\+?0+)?)?|(0x[0-9a-f]{1,8})", cell.strip().lower()
    ):
        return int(match[1]) if match[1] else int(match[2], 16)
    return None


def looks_like_quality(column: Column, named: bool) -> bool:
    """Whether its entries are qualities. `named` says that its heading alone makes that likely."""
    entries = {cell.lower() for cell in column.sample}
    if any(re.match("good|bad|uncertain", entry) for entry in entries):
        return all(_code(entry) is not None or not re.match(r"[-\d]", entry) for entry in entries)
    codes = {_code(entry) for entry in entries}
    if None in codes:
        return named and not any(re.match(r"[-\d]", entry) for entry in entries)
    if named:
        return len(codes) <= 8
    return bool(column.name) and 192 in codes and len(codes) <= 6


class Quality:
    def __init__(self, column: Column, good: list[str] | None, notes: Notes) -> None:
        self._column, self._notes = column, notes
        self._listed = None if good is None else {self._plain(entry) for entry in good}
        self._codes = {code for cell in column.sample if (code := _code(cell)) is not None}

    @staticmethod
    def _plain(entry: str) -> str | int:
        code = _code(entry)
        return entry.strip().lower() if code is None else code

    def bad_rows(self, batch: pl.DataFrame) -> NDArray[np.bool_]:
        cells = batch[str(self._column.at)].cast(pl.String)
        entries = [entry for entry in cells.unique().to_list() if entry and entry.strip()]
        self._codes |= {code for entry in entries if (code := _code(entry)) is not None}
        bad = cells.is_in([entry for entry in entries if not self._is_good(entry)]).fill_null(False)
        if bad.any():
            sentence = "Read {} as unknown, for a quality that is not good"
            self._notes.count(sentence, "value", int(bad.sum()), first_of(batch[LINE], cells, bad))
        return bad.to_numpy()

    def _is_good(self, entry: str) -> bool:
        plain, heading = self._plain(entry), " ".join(self._column.headings)
        if self._listed is not None:
            return plain in self._listed
        if "questionable" in heading:
            return plain in (0, "false")
        if isinstance(plain, str):
            return bool(_GOOD_WORDS.fullmatch(plain))
        if "valid" in heading:
            return plain == 1
        if any(code in _OPC_CLASSIC_GOOD for code in self._codes):
            return plain in _OPC_CLASSIC_GOOD
        if re.search("status ?code", heading) or max(self._codes) >= _OPC_UA_UNCERTAIN:
            return 0 <= plain < _OPC_UA_UNCERTAIN
        if len(self._codes) == 1 and not words_of(self._column.name).startswith("opc"):
            self._notes.say(f"A quality that is {plain} throughout was taken as good.")
            return True
        codes = some([str(code) for code in sorted(self._codes)])
        raise DataError(
            f"the quality column {quoted(self._column.name)} holds {codes}, "
            "and nothing says which is good. List the good ones, as in recording: {good_quality: [0]}."
        )
