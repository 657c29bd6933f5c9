"""Opens a file by what it holds, whatever it is called: text, a workbook, Parquet or a zip of one."""

import shutil
import tempfile
import weakref
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Protocol

import fastexcel
import polars as pl

from offnominal.errors import DataError, suggestion
from offnominal.recordings.notes import LINE, Notes, quoted, some
from offnominal.recordings.settings import RecordingSettings
from offnominal.recordings.tables.cells import Kind, key_of, kind_of
from offnominal.recordings.tables.delimited import HEAD_ROWS, DelimitedText
from offnominal.recordings.tables.sections import Sections, has_sections

_BATCH_CELLS = 400_000
_ZIP = b"PK\x03\x04"


class Source(Protocol):
    description: str
    member: str
    """Its name in the archive that holds it, if any."""
    head: list[list[str]]
    """The first rows, from which the layout is worked out."""
    lines: list[int]
    """The line on which each of them begins."""
    separator: str
    """Empty where cells are stored apart."""
    named: bool
    """The first row is known to be the header."""
    exact: bool
    """Written by this program: nothing is held over, and a line without its end is unfinished."""
    share_read: float
    clock_steps: dict[int, float]
    """By how many seconds the recorder's clock was stepped, by line, as far as the file has been read."""

    def batches(self, start: int, width: int, used: Sequence[int]) -> Iterator[pl.DataFrame]:
        """The rows from `head[start]` on. Columns are named by their position, and there is `LINE`."""


def open_source(path: Path, settings: RecordingSettings, notes: Notes) -> Source:
    if path.is_dir():
        raise DataError("is a folder. Name a file in it.")
    if path.exists() and not path.is_file():
        raise DataError("is a pipe or a device. Save the recording to a file first.")
    if (member := _choose_member(path, settings.member)) is not None:
        return _unpacked(path, member, settings, notes)
    return _open_table(path, settings, notes)


def _open_table(path: Path, settings: RecordingSettings, notes: Notes) -> Source:
    with path.open("rb") as file:
        mark = file.read(4)
    if mark == b"PAR1":
        return Parquet(path)
    if mark in (_ZIP, b"\xd0\xcf\x11\xe0"):
        return Workbook(path, settings.sheet, notes)
    text = DelimitedText(path, mark[:2] == b"\x1f\x8b", settings, notes)
    if text.exact:
        return text
    if settings.layout == "sections" or (settings.layout is None and has_sections(text.head)):
        return Sections(text, notes)
    return text


def _choose_member(path: Path, chosen: str | None) -> str | None:
    """None unless the file is an archive. A workbook is a zip file too."""
    with path.open("rb") as file:
        if file.read(4) != _ZIP or not zipfile.is_zipfile(file):
            return None
    with zipfile.ZipFile(path) as archive:
        names = [name for name in archive.namelist() if not name.endswith("/")]
    if {"[Content_Types].xml", "mimetype", "xl/workbook.xml"} & set(names):
        return None
    names = [name for name in names if not Path(name).name.startswith(".")]
    if chosen is None:
        if len(names) != 1:
            raise DataError(
                f"is an archive of {some(names) or 'nothing'}. Name the file to read with recording.member."
            )
        return names[0]
    for name in names:
        if key_of(chosen) in (key_of(name), key_of(Path(name).name)):
            return name
    raise DataError(f"has no file {quoted(chosen)} for recording.member. {suggestion(chosen, names)}")


def _unpacked(path: Path, member: str, settings: RecordingSettings, notes: Notes) -> Source:
    copy = tempfile.NamedTemporaryFile()  # noqa: SIM115
    try:
        with zipfile.ZipFile(path) as archive, archive.open(member) as packed:
            shutil.copyfileobj(packed, copy)
        copy.flush()
        source = _open_table(Path(copy.name), settings, notes)
    except RuntimeError:
        copy.close()
        raise DataError("is an archive with a password or an unusual compression. Unpack it.") from None
    except BaseException:
        copy.close()
        raise
    weakref.finalize(source, copy.close)
    source.member = member
    return source


def _head_of(table: pl.DataFrame) -> list[list[str]]:
    rows = min(HEAD_ROWS, max(40, 20_000 // max(table.width, 1)))
    return [list(row) for row in table.head(rows).select(pl.all().cast(pl.String).fill_null("")).rows()]


class Parquet:
    description = "Parquet"
    member = separator = ""
    named = True
    exact = False
    share_read = 0.0

    def __init__(self, path: Path) -> None:
        self.clock_steps: dict[int, float] = {}
        table = pl.scan_parquet(path, glob=False)
        schema = table.collect_schema()
        self._table = table.select(_plain(pl.nth(i), t).alias(str(i)) for i, t in enumerate(schema.dtypes()))
        self.head = [schema.names(), *_head_of(self._table.head(HEAD_ROWS).collect())]
        self.lines = list(range(len(self.head)))

    def batches(self, start: int, width: int, used: Sequence[int]) -> Iterator[pl.DataFrame]:
        table = self._table.select(map(str, used)).with_row_index(LINE, 1)
        size = _BATCH_CELLS // len(used) + 1
        rows = self._table.select(pl.len()).collect().item()
        for offset in range(0, rows, size):
            self.share_read = offset / rows
            yield table.slice(offset, size).collect()


def _plain(column: pl.Expr, dtype: pl.DataType) -> pl.Expr:
    """Floats, or text as a CSV file would have it."""
    if isinstance(dtype, pl.Datetime):
        return column.dt.to_string("%Y-%m-%dT%H:%M:%S%.f" + ("%:z" if dtype.time_zone else ""))
    if isinstance(dtype, pl.Duration):
        return column.dt.total_microseconds() / 1e6
    if isinstance(dtype, pl.Time):
        return column.dt.to_string("%H:%M:%S%.f")
    if dtype.is_float():
        return column.cast(pl.Float64)
    if dtype.is_nested() or dtype == pl.Binary:
        return pl.when(column.is_not_null()).then(pl.lit("not a number"))
    return column.cast(pl.String)


class Workbook:
    member = separator = ""
    named = exact = False
    share_read = 1.0

    def __init__(self, path: Path, sheet: str | None, notes: Notes) -> None:
        self.clock_steps: dict[int, float] = {}
        try:
            book = fastexcel.read_excel(path.read_bytes())
            sheet = _choose_sheet(book, sheet)
            texts, numbers = (_load(book, sheet, numeric) for numeric in (False, True))
        except fastexcel.FastExcelError:
            raise DataError(
                "is a damaged or protected workbook, or a damaged archive. Save or copy it again."
            ) from None
        if others := [name for name in book.sheet_names if name != sheet]:
            notes.say(f"Left out the other sheets: {some(others)}.")
        self.description = f"workbook, sheet {quoted(sheet)}"
        self._table = pl.DataFrame(
            _in_full(text, number).alias(str(i))
            for i, (text, number) in enumerate(zip(texts, numbers, strict=True))
        )
        self.head = _head_of(self._table)
        self.lines = list(range(1, len(self.head) + 1))

    def batches(self, start: int, width: int, used: Sequence[int]) -> Iterator[pl.DataFrame]:
        table = self._table.select(map(str, used)).with_row_index(LINE, 1).slice(start)
        return table.iter_slices(_BATCH_CELLS // len(used) + 1)


def _load(book: fastexcel.ExcelReader, sheet: str, numeric: bool, rows: int | None = None) -> pl.DataFrame:
    return book.load_sheet(
        sheet, header_row=None, skip_rows=0, n_rows=rows, dtypes="float" if numeric else "string"
    ).to_polars()


def _in_full(text: pl.Series, number: pl.Series) -> pl.Series:
    """As text a number loses digits, and a time of day gains a date; as a number all else is lost."""
    rounded = (text.cast(pl.Float64, strict=False) != number).fill_null(False)
    return number.cast(pl.String).zip_with(rounded, text.str.strip_prefix("1899-12-31 "))


def _choose_sheet(book: fastexcel.ExcelReader, chosen: str | None) -> str:
    names = book.sheet_names
    if chosen is not None:
        for name in names:
            if key_of(name) == key_of(chosen):
                return name
        raise DataError(f"has no sheet {quoted(chosen)}. {suggestion(chosen, names)}")
    if len(names) == 1:
        return names[0]
    tables = []
    for name in names:
        rows = _load(book, name, False, 100).fill_null("").rows()
        if sum(sum(kind_of(c) not in (Kind.TEXT, Kind.EMPTY) for c in row[:20]) > 1 for row in rows) > 1:
            tables.append(name)
    if len(tables) != 1:
        found = (
            f"has data in several sheets: {some(tables)}" if tables else "has no sheet that looks like data"
        )
        raise DataError(f"{found}. Name the one to read with recording.sheet.")
    return tables[0]
