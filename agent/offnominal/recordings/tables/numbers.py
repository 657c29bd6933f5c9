"""Text to numbers, with either decimal mark and with thousands grouped."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence

import polars as pl

from offnominal.errors import DataError
from offnominal.recordings.notes import Notes, quoted
from offnominal.recordings.settings import RecordingSettings
from offnominal.recordings.tables.cells import STATES
from offnominal.recordings.tables.units import CellUnit, rescaled, strip_unit

_OTHER = {".": ",", ",": "."}
_EITHER = r"^[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}$"
_LOOSE = re.compile(r"[-+]?[0-9]+[.,]?[0-9]*([eE][-+]?[0-9]{1,2})?")
_SETTLE = "Set recording.decimal to point or comma."


def _grouped(mark: str) -> str:
    return rf"^[-+]?[1-9][0-9]{{0,2}}(?:[{_OTHER[mark]}' ][0-9]{{3}})+(?:[{mark}][0-9]*)?$"


def _proves(cells: pl.Series, mark: str) -> pl.Series:
    """The cells that are numbers with this decimal mark and not with the other."""
    plain = cells.str.contains(rf"^[-+]?[0-9]*[{mark}][0-9]+(?:[eE][-+]?[0-9]+)?$")
    grouped = cells.str.contains(_grouped(mark)) & cells.str.contains("[.,]")
    return ((plain | grouped) & ~cells.str.contains(_EITHER)).fill_null(False)


def _cleaned(cells: pl.Series) -> pl.Series:
    cells = cells.str.normalize("NFKC").str.strip_chars().str.replace("−", "-", literal=True)
    return cells.str.replace(r"^\(([0-9.,' ]+)\)$|^([0-9.,' ]+)-$", "-${1}${2}")


def loose_numbers(cells: Iterable[str]) -> list[float]:
    """Good enough to tell what a column is for, before its decimal mark is known."""
    return [float(cell.replace(",", ".")) for cell in cells if _LOOSE.fullmatch(cell)]


def find_decimal_mark(
    sample: Sequence[str],
    whole_file: Callable[[], Iterator[pl.Series]],
    separator: str,
    settings: RecordingSettings,
    notes: Notes,
) -> str:
    """Looks beyond the sample only if it must. A column with proof of the other mark still gets that."""
    if settings.decimal:
        return "," if settings.decimal == "comma" else "."
    doubtful, hundreds = None, False
    for part in (iter([pl.Series(sample, dtype=pl.String)]), whole_file()):
        for cells in part:
            if separator in (",", "") and not cells.str.contains(",", literal=True).any():
                return "."
            cells = _cleaned(cells)
            points, commas = (int(_proves(cells, mark).sum()) for mark in ".,")
            if points or commas:
                return "." if points >= commas else ","
            if (either := cells.filter(cells.str.contains(_EITHER))).len():
                doubtful = doubtful or str(either[0])
                # 987 beside 1.023 is how a count in thousands looks.
                hundreds = hundreds or cells.str.contains(r"^[5-9][0-9]{2}$").any()
    if doubtful is None:
        return "."
    mark = "," if "," in doubtful else "."
    if hundreds or (mark == "," and separator != ";"):
        raise DataError(f"{quoted(doubtful)} may be a decimal or may count thousands. {_SETTLE}")
    notes.say(
        f"Numbers such as {doubtful} were read as decimals. If they count thousands, set recording.decimal."
    )
    return mark


class Numbers:
    """Reads one column."""

    def __init__(
        self,
        sample: Sequence[str],
        mark: str,
        chosen: bool,
        notes: Notes,
        unit: CellUnit | None = None,
        mixed: bool = False,
    ) -> None:
        """`unit` follows each number. A `mixed` column holds the values of several tags."""
        self.mark = mark
        self._chosen = chosen
        self._notes = notes
        self._unit = unit
        # Among measurements, `Off` says that there is none, and must not become zero.
        self._states = mixed or all(number in (0, 1) for number in loose_numbers(sample[:50]))
        if not chosen and _OTHER[mark] in "".join(sample):
            cells = _cleaned(pl.Series(sample, dtype=pl.String))
            if _proves(cells, _OTHER[mark]).sum() > _proves(cells, mark).sum():
                self.mark = _OTHER[mark]
        if self.mark == ",":
            notes.say("Numbers have decimal commas.")

    @property
    def manner(self) -> tuple[object, ...]:
        """The same for columns that are read alike."""
        return self.mark, self._unit, self._states

    def read(self, cells: pl.Series, where: Callable[[int], str]) -> tuple[pl.Series, pl.Series]:
        """The numbers, null where there is none; and which cells held something else.

        `where` says where in the file the cell at a place is.
        """
        if cells.dtype != pl.String:
            return cells, pl.repeat(False, len(cells), eager=True)
        powers = None
        if self._unit:
            cells, powers = strip_unit(cells, self._unit)
        plain = cells
        if self.mark == ",":
            plain = cells.str.replace(".", "?", literal=True).str.replace(",", ".", literal=True)
        numbers = plain.cast(pl.Float64, strict=False)
        odd = numbers.is_null() & cells.is_not_null()
        if odd.any():
            places = odd.arg_true()
            rest = _cleaned(cells.gather(places))
            numbers.scatter(places, self._read_odd(rest, lambda at: where(places[at])))
            odd.scatter(places, rest != "")
        if powers is not None:
            numbers = rescaled(numbers, powers)
        return numbers, odd & numbers.is_null()

    def _read_odd(self, cells: pl.Series, where: Callable[[int], str]) -> pl.Series:
        mark, other = self.mark, _OTHER[self.mark]
        if not self._chosen and (mixed := _proves(cells, other)).any():
            raise DataError(
                f"{where(mixed.arg_true()[0])} has another decimal mark than the rest. "
                "Mend it, or set recording.decimal to read such cells as unknown."
            )
        bare = cells.str.replace_all(f"[{other}' ]", "").zip_with(cells.str.contains(_grouped(mark)), cells)
        numbers = bare.str.replace(other, "?", literal=True).str.replace(",", ".", literal=True)
        numbers = numbers.cast(pl.Float64, strict=False)
        if not self._states:
            return numbers
        states = cells.str.to_lowercase().replace_strict(STATES, default=None, return_dtype=pl.Float64)
        for word in cells.filter(states.is_not_null()).str.to_lowercase().unique(maintain_order=True):
            if word not in ("true", "false"):
                self._notes.say(f"{quoted(word)} was read as {STATES[word]:g}.")
        return numbers.fill_null(states)
