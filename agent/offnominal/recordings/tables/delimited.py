"""Text files: their encoding and separator, and their rows in batches of bounded size."""

import codecs
import csv
import gzip
import io
import os
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path

import numpy as np
import polars as pl

from offnominal.errors import DataError
from offnominal.recordings.live import STEP_MARK
from offnominal.recordings.notes import LINE, Notes, Tally, quoted
from offnominal.recordings.settings import RecordingSettings
from offnominal.recordings.tables.cells import Kind, kind_of

BLOCK = 1 << 21
"""Characters in a batch."""
HEAD_ROWS = 1000

SEPARATORS = {"tab": "\t", "semicolon": ";", "bar": "|", "comma": ",", "space": " "}
SEPARATOR_NAMES = {separator: name for name, separator in SEPARATORS.items()}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_CP1252 = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
_OWN_ROW = re.compile(r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d\.\d{6}Z(,(-?\d+[.e][-+e\d]+)?)*")
_STEP = re.compile(rf"^{STEP_MARK}([-+][0-9]{{1,11}}\.[0-9]+) s$", re.MULTILINE)


class DelimitedText:
    member = ""
    named = False
    share_read = 0.0

    def __init__(self, path: Path, zipped: bool, settings: RecordingSettings, notes: Notes) -> None:
        self._path, self._zipped, self._notes = path, zipped, notes
        with self._open() as file:
            start = file.read(4096)
            # This program writes UTF-8, whatever the code page of the plant's exports.
            own = start.startswith(b"time,") and _is_own(
                (start + file.read(1 << 18)).decode(errors="replace")
            )
        chosen = None if own else settings.encoding
        self._encoding = _encoding_of(start, chosen)
        self._guessed = chosen is None and self._encoding.startswith("utf-8")
        text = next(self._blocks(), "")
        if not text.strip():
            raise DataError("is empty. Export it again.")
        if len(re.findall(r"[\x00-\x08\x0e-\x19\x1c-\x1f]", text[:4096])) > len(text[:4096]) // 100:
            raise DataError(
                "is not a table. Use CSV or other delimited text, .xlsx or Parquet, plain, zipped or gzipped."
            )
        self.clock_steps: dict[int, float] = {}
        lines = text.split("\n", HEAD_ROWS)[:HEAD_ROWS]
        self.exact = _is_own(text)
        if self.exact:
            self.separator = ","
        elif settings.separator:
            self.separator = SEPARATORS[settings.separator]
        else:
            self.separator = _separator_of(lines)
        self.head: list[list[str]] = []
        self._ends = [0]
        cells = 0
        for end, row in _split(lines, self.separator):
            self.head.append(row)
            self._ends.append(end)
            if (cells := cells + len(row)) > 20_000 and len(self.head) >= 40:
                break
        if self.exact and not text.endswith("\n") and self._ends[-1] > text.count("\n"):
            self.head.pop()
        self.lines = [end + 1 for end in self._ends]
        self.description = f"text separated by {SEPARATOR_NAMES[self.separator]}s"
        if not self._guessed:
            self.description = f"{self._encoding.upper().removesuffix('-SIG')} {self.description}"
        if zipped:
            self.description = f"gzipped {self.description}"

    def _open(self) -> gzip.GzipFile | io.BufferedReader:
        return gzip.GzipFile(self._path) if self._zipped else self._path.open("rb")

    def _blocks(self) -> Iterator[str]:
        """Whole lines, and whole quoted cells."""
        errors = "surrogateescape" if self._guessed else "strict"
        with io.TextIOWrapper(self._open(), self._encoding, errors) as file:
            try:
                while text := file.read(BLOCK):
                    text += file.readline(8 * BLOCK)
                    if '"' in text and text.count('"') % 2:
                        for line in islice(file, 50):
                            text += line
                            if line.count('"') % 2:
                                break
                    if self._guessed and not text.isascii() and re.search("[\udc80-\udcff]", text):
                        self._notes.say(
                            "The text is not UTF-8, and was read as Windows code page 1252. "
                            "If names look wrong, set recording.encoding."
                        )
                        text = text.translate(_CP1252)
                    self.share_read = os.lseek(file.fileno(), 0, os.SEEK_CUR) / self._path.stat().st_size
                    # A power cut pads a file with zeros, and DOS ends one with a control-Z.
                    yield text.rstrip("\x00\x1a")
            except UnicodeError:
                raise DataError(
                    f"is cut short, or is not {self._encoding} throughout. "
                    "Export it again, or set recording.encoding."
                ) from None

    def rows(self) -> Iterator[tuple[int, list[str]]]:
        """Every row after its line, whatever its length."""
        line = 0
        for text in self._blocks():
            for end, row in _split(text.split("\n"), self.separator):
                yield line + end, row
            line += text.count("\n")

    def batches(self, start: int, width: int, used: Sequence[int]) -> Iterator[pl.DataFrame]:
        """The columns `used` of the rows from `head[start]` on, as text."""
        lengths = [len(row) for row in self.head[start:] if row and kind_of(row[0]) != Kind.TEXT]
        # Some programs leave out a row's empty cells at its end. Elsewhere a short row may be shifted.
        ragged = sum(length < width for length in lengths) > max(1, len(lengths) // 10)
        common = Counter(map(len, self.head[start:])).most_common(1)[0][0]
        line, skip, misfits = 1, self._ends[start], Tally()
        for text in self._blocks():
            if line == 1:
                text, line = "".join(text.split("\n", skip)[skip:]), skip + 1
            if text and not text.endswith("\n"):
                text = self._without_cut_line(text, line, 0 if ragged else width)
            if self.exact and "#" in text:
                for mark in _STEP.finditer(text):
                    self.clock_steps[line + text.count("\n", 0, mark.start())] = float(mark[1])
                text = _STEP.sub("", text)
            if text:
                table = self._parse_even(text, line, max(common, width), width, used)
                if table is None:
                    table = self._parse_uneven(text, line, width, ragged, used, misfits)
                yield table
                line += text.count("\n")
        if misfits.number > max(10, line / 10):
            raise DataError(
                f"is not one table: {misfits.number:,} lines don't have its {width} cells "
                f"({misfits.example}). If it is, set recording.separator or recording.data_row."
            )
        self._notes.count(
            f"Left out {{}} without the table's {width} cells", "line", misfits.number, misfits.example
        )

    def _without_cut_line(self, text: str, line: int, width: int) -> str:
        whole, end, last = text.rpartition("\n")
        where = f"line {line + text.count(end) if end else line}"
        if self.exact:
            self._notes.say(f"Left out the last line, which was cut short ({where}).")
            return whole + end
        row = next(_split([last], self.separator))[1]
        like_data = re.fullmatch(r'["\d][-\d.,:/ T"]*', last) or any(kind_of(c) == Kind.DATE for c in row[:3])
        like_data = like_data or (len(row) > 1 and kind_of(row[0]) != Kind.TEXT)
        if like_data and (len(row) < width or last.count('"') % 2):
            raise DataError(
                f"{where}: the file is cut short in the middle of a row: {quoted(last)}. "
                "Export or copy it again, or delete that line to use the rest."
            )
        return text + "\n"

    def _parse_even(
        self, text: str, line: int, fields: int, width: int, used: Sequence[int]
    ) -> pl.DataFrame | None:
        """The quick way, for a block in which every line has the same number of cells."""
        if self.separator == " ":
            return None
        data = text.encode()
        codes = np.frombuffer(data, np.uint8)
        ends = np.flatnonzero(codes == ord("\n"))
        separators = np.flatnonzero(codes == ord(self.separator))
        if (np.diff(np.searchsorted(separators, ends), prepend=0) != fields - 1).any():
            return None
        if b'"' in data:
            quotes = np.flatnonzero(codes == ord('"'))
            if b' "' in data or any((np.searchsorted(quotes, at) % 2).any() for at in (ends, separators)):
                return None
        spare = range(width, fields)
        try:
            table = pl.read_csv(
                data,
                has_header=False,
                separator=self.separator,
                schema={str(i): pl.String for i in range(fields)},
                columns=sorted({*used, *spare}),
            )
        except pl.exceptions.PolarsError:
            return None
        if len(table) != len(ends) or any(table[str(i)].null_count() < len(table) for i in spare):
            return None
        return table.with_columns(pl.Series(LINE, np.arange(line, line + len(table))))

    def _parse_uneven(
        self, text: str, line: int, width: int, ragged: bool, used: Sequence[int], misfits: Tally
    ) -> pl.DataFrame:
        rows, lines = [], []
        number = line
        for end, row in _split(text.split("\n")[:-1], self.separator):
            if line + end - number > 1 and max(cell.count(self.separator) for cell in row) >= max(
                width - 1, 1
            ):
                raise DataError(f"line {number}: a quotation mark is opened and not closed. Mend that line.")
            if len(row) == width or (len(row) > width and not "".join(row[width:]).strip()):
                rows.append(row)
                lines.append(number)
            elif len(row) < width and ragged:
                rows.append(row + [""] * (width - len(row)))
                lines.append(number)
            elif "".join(row).strip():
                misfits.add(1, f"line {number}: {quoted(self.separator.join(row))}")
            number = line + end
        columns = [pl.Series(str(i), [row[i] or None for row in rows], pl.String) for i in used]
        return pl.DataFrame([*columns, pl.Series(LINE, lines, pl.Int64)])


def _is_own(text: str) -> bool:
    """Whether the text begins as a recording of this program's does."""
    if not text.startswith("time,"):
        return False
    rows = [line.removesuffix("\r") for line in text.split("\n", 52)[1:-1] if not _STEP.match(line)][:50]
    return bool(rows) and all(map(_OWN_ROW.fullmatch, rows))


def _encoding_of(start: bytes, chosen: str | None) -> str:
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    for zeros, others, encoding in ((1, 0, "utf-16-le"), (0, 1, "utf-16-be")):
        if start[zeros::2].count(0) > len(start) / 3 and start[others::2].count(0) < len(start) / 50:
            return encoding
    return chosen or "utf-8"


def _split(lines: list[str], separator: str) -> Iterator[tuple[int, list[str]]]:
    """Each row, after the number of lines that have been read."""
    if separator == " ":
        lines = [line.replace("\t", " ").strip() for line in lines]
    reader = csv.reader((line + "\n" for line in lines), delimiter=separator, skipinitialspace=True)
    try:
        for row in reader:
            yield reader.line_num, row
    except csv.Error:
        raise DataError("has a cell of over 100,000 characters. Is a quotation mark left open?") from None


def _only_before_milliseconds(lines: list[str]) -> bool:
    """Whether semicolons part no cells, but stand only in times such as `10:00:00;250` between commas."""
    with_semicolon = [line for line in lines if ";" in line]
    return all(re.fullmatch(r"[^;]*,[^;]*\d:\d\d:\d\d;\d{3}(,[^;]*)?", line) for line in with_semicolon)


def _separator_of(lines: list[str]) -> str:
    """The one that cuts the most numbers and times out of the lines."""
    if declared := re.fullmatch(r'"?sep=([\t;|,])"?\s*', lines[0], re.IGNORECASE):
        return declared[1]
    filled = [line[:2000] for line in lines if re.search(r"\d", line)] or [lines[0][:2000]]
    sample = filled[len(filled) // 2 :][:20]
    scores: dict[str, tuple[int, int]] = {}
    for separator in SEPARATORS.values():
        if separator == ";" and _only_before_milliseconds(lines):
            continue
        rows = [next(_split([line], separator))[1] for line in sample]
        if sum(len(row) > 1 for row in rows) * 2 >= len(rows):
            kinds = Counter(kind_of(cell) for row in rows for cell in row)
            texts = kinds[Kind.TEXT]
            if separator != " " or not scores or (not texts and set(scores) == {","} and scores[","][1]):
                # Decimal commas cut a row into many numbers too, so a rarer separator counts for more.
                weight = 1 if separator == "," else 3
                scores[separator] = weight * (kinds.total() - texts), texts
    return max(scores, key=lambda separator: scores[separator][0], default=",")
