"""The healthy data that a block learns from."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from offnominal.errors import DataError, listing
from offnominal.settings import format_duration
from offnominal_kernels import Floats


@dataclass(frozen=True)
class Run:
    """One recording, a row per sample. What is bad, excluded or outside `while` is NaN."""

    times: Floats
    x: Floats


@dataclass(frozen=True)
class Training:
    runs: Sequence[Run]
    """In order of time where the recordings are dated, otherwise as they were given."""
    columns: Sequence[str]
    period: float

    def joined(self, gap: int = 1) -> Run:
        """All runs in one, with `gap` unknown rows between them so that no lag reaches across."""
        times: list[Floats] = []
        x: list[Floats] = []
        for run in self.runs:
            if x:
                times.append(np.full(gap, np.nan))
                x.append(np.full((gap, len(self.columns)), np.nan))
            times.append(run.times)
            x.append(run.x)
        if not x:
            return Run(np.empty(0), np.empty((0, len(self.columns))))
        return Run(np.concatenate(times), np.concatenate(x))

    def split(self, share: float = 0.7, by: Sequence[int] | None = None) -> tuple["Training", "Training"]:
        """The earlier data to fit on and the later to validate on, counting rows where `by` are known."""
        counts = [np.cumsum(self._known(run, by)) for run in self.runs]
        wanted = round(share * sum(count[-1] for count in counts if len(count)))
        earlier, later = [], []
        for run, count in zip(self.runs, counts, strict=True):
            cut = int(np.searchsorted(count, wanted, side="right"))
            if cut > 0:
                earlier.append(Run(run.times[:cut], run.x[:cut]))
            if cut < len(count):
                later.append(Run(run.times[cut:], run.x[cut:]))
            wanted -= count[-1] if len(count) else 0
        return Training(earlier, self.columns, self.period), Training(later, self.columns, self.period)

    def require(self, rows: int, columns: Sequence[int] | None = None, moving: bool = True) -> None:
        """Refuse data with fewer complete rows than this, or in which one of the columns never changes."""
        chosen = list(range(len(self.columns)) if columns is None else columns)
        x = self.joined().x[:, chosen]
        known = np.isfinite(x)
        if absent := [self.columns[c] for i, c in enumerate(chosen) if not known[:, i].any()]:
            raise DataError(f"no good value of {listing(absent, 'and')} is left to learn from.")
        if (found := int(known.all(axis=1).sum())) < rows:
            raise DataError(
                f"too little data: {found:,} samples have every signal good, and it takes at least "
                f"{rows:,} ({format_duration(rows * self.period)})."
            )
        low, high = np.nanmin(x, axis=0), np.nanmax(x, axis=0)
        still = high - low <= 1e-12 * np.maximum(abs(low), abs(high))
        if moving and still.any():
            names = listing([self.columns[c] for c in np.array(chosen)[still]], "and")
            raise DataError(f"{names} never {'change' if still.sum() > 1 else 'changes'} in this data.")

    @staticmethod
    def _known(run: Run, columns: Sequence[int] | None) -> Floats:
        return np.asarray(np.isfinite(run.x if columns is None else run.x[:, list(columns)]).all(axis=1))
