"""Tries a fitted `modes` block on labelled data, and says what would help if it does poorly."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy.signal import lfilter

from offnominal.blocks.base import Model
from offnominal.blocks.modes.block import Bank, bank_of
from offnominal.blocks.modes.labels import (
    LEAST_SAMPLES,
    UNLABELLED,
    errors_in,
    labels_of,
    own_errors,
    run,
    typical,
    unsettled_labels_of,
)
from offnominal.blocks.modes.settings import ModesSettings
from offnominal.blocks.training import Training
from offnominal.errors import listing
from offnominal.findings import Finding, Plot, Series, Text
from offnominal.settings import format_duration
from offnominal_kernels import Floats, Ints
from offnominal_kernels import modes as k

LEAST_RIGHT = 0.9
"""The share of samples in which the mode must be right: of all labelled ones, and of each mode's settled."""
MOST_MISFIT = 0.05
INPUT_LAGS = (1, 3, 9, 27, 81)
"""The time constants, in samples, with which an error may follow an input."""


def _switches(codes: Floats | Ints) -> int:
    return int(np.count_nonzero(np.diff(codes)))


def _plural(count: int) -> str:
    return f"{count} switch" if count == 1 else f"{count} switches"


@dataclass(frozen=True)
class Trial:
    settings: ModesSettings
    bank: Bank
    period: float
    times: Floats
    x: Floats
    y: Floats
    labels: Ints
    settled: Ints
    """The labels without the time that follows each change."""

    @classmethod
    def of(cls, settings: ModesSettings, training: Training, model: Model) -> "Trial":
        bank = bank_of(settings, training.period, model)
        data = training.joined(bank.max_gap + 1)
        y = run(bank, data.x)
        labels = unsettled_labels_of(settings, data.x)
        settled = labels_of(settings, data.x, bank.settle)
        missing = np.isnan(y[:, k.EACH + k.ITS_ERROR])
        labels[missing] = UNLABELLED
        settled[missing] = UNLABELLED
        return cls(settings, bank, training.period, data.times, data.x, y, labels, settled)

    def right(self, rows: Ints) -> float:
        """The share of these labels that it names. An unknown mode is not right."""
        labelled = rows != UNLABELLED
        return float(np.mean(self.y[labelled, k.MODE] == rows[labelled] + 1))

    def tried(self) -> dict[str, float]:
        """For each mode with settled samples, the share of them that is right."""
        return {
            name: self.right(np.where(self.settled == i, i, UNLABELLED))
            for i, name in enumerate(self.settings.modes)
            if (self.settled == i).sum() >= LEAST_SAMPLES
        }

    def switches(self) -> int:
        mode = self.y[:, k.MODE]
        return _switches(mode[np.isfinite(mode)])

    def true_switches(self) -> int:
        if all(mode.when for mode in self.settings.modes.values()):
            return _switches(self.labels[self.labels != UNLABELLED])
        # Where no label holds, the process is in one of the modes without a `when`.
        return _switches(self.labels[np.isfinite(self.y[:, k.EACH + k.ITS_ERROR])])

    def misfit(self) -> float:
        judged = np.isfinite(self.y[:, k.NO_MODE])
        return float(self.y[judged, k.NO_MODE].mean()) if judged.any() else 1.0

    def faults(self) -> list[str]:
        found = []
        if (self.labels != UNLABELLED).any():
            if self.right(self.labels) < LEAST_RIGHT:
                found.append("it is too seldom right")
            elif weak := [name for name, share in self.tried().items() if share < LEAST_RIGHT]:
                found.append(f"it often misses {listing(weak, 'and')}")
            if self.switches() > 1.5 * self.true_switches() + 1:
                found.append("it switches too often")
        elif self.switches() > max(len(self.x) / max(self.bank.settle, LEAST_SAMPLES), 3):
            found.append("it switches faster than the process can `settle`")
        if self.misfit() > MOST_MISFIT:
            found.append("too often no mode fits")
        return found

    def summary(self, which: str) -> Text:
        text = f"{which}, it makes {_plural(self.switches())}"
        if (self.labels != UNLABELLED).any():
            text += f" where the labels have {self.true_switches()}. "
            text += f"It names the labelled mode in {self.right(self.labels):.1%} of samples"
        if (self.settled != UNLABELLED).any():
            text += f", and in {self.right(self.settled):.1%} of settled ones"
        text += f". In {self.misfit():.1%} of samples no mode fits."
        if faults := self.faults():
            text += f" That is poor: {'; '.join(faults)}. {' '.join(_remedies(self))}"
        return Text(text, warning=bool(faults))

    def plots(self) -> list[Finding]:
        series = [Series("mode", self.times, self.y[:, k.MODE], "steps")]
        if (self.labels != UNLABELLED).any():
            codes = np.where(self.labels != UNLABELLED, self.labels + 1, np.nan)
            series.append(Series("label", self.times, codes))
        errors = [
            Series(name, self.times, errors_in(self.y)[:, i])
            for i, name in enumerate(list(self.settings.modes)[:8])
        ]
        return [Plot("Each mode's error", errors, over_time=True), Plot("The mode", series, over_time=True)]


def _follows(error: Floats, signal: Floats) -> bool:
    """Whether the recent past of a signal explains much of an error, in rows that it was not fitted on."""
    known = np.flatnonzero(np.abs(signal) < k.ABSURD)
    rows = np.flatnonzero(np.isfinite(error))
    if len(rows) < 3 * LEAST_SAMPLES:
        return False
    moves = np.interp(np.arange(len(signal)), known, signal[known] - signal[known[0]])
    lagged = [lfilter([1 / lag], [1, 1 / lag - 1], moves) for lag in INPUT_LAGS]
    past = np.column_stack([np.ones(len(signal)), *lagged])
    first, second = np.array_split(rows, 2)
    weights = np.linalg.lstsq(past[first], error[first], rcond=None)[0]
    return bool(np.var(error[second] - past[second] @ weights) < 0.7 * np.var(error[second]))


def _remedies(trial: Trial) -> list[str]:
    settings, bank = trial.settings, trial.bank
    names = list(settings.modes)
    errors = errors_in(trial.y)
    own = own_errors(errors, trial.settled)
    found = []

    mismodelled = {}
    for i, name in enumerate(names):
        if (trial.settled == i).any():
            error = typical(np.where(trial.settled == i, own, np.nan))
            inputs = [s.text for j, s in enumerate(settings.inputs) if _follows(error, trial.x[:, 1 + j])]
            if inputs:
                mismodelled[name] = inputs
    if mismodelled:
        followed = list(dict.fromkeys(signal for each in mismodelled.values() for signal in each))
        found.append(
            f"The error of {listing(list(mismodelled), 'and')} should be noise, but follows "
            f"{listing(followed, 'and')}: correct the model's gain, lag or `delays`, for each mode apart if "
            "they differ."
        )
    shifted = [
        name
        for i, name in enumerate(names)
        if name in trial.tried() and name not in mismodelled
        if abs(np.nanmedian(own[trial.settled == i])) > bank.sigma
    ]
    if shifted:
        found.append(
            f"The level of {listing(shifted, 'and')} is off by more than `sigma`: add the signal that moves "
            "it as an input, or fit on data that cover its range."
        )
    complete = errors[np.isfinite(errors).all(axis=1)]
    if len(complete):
        gaps = {
            (names[a], names[b]): np.median(np.abs(complete[:, a] - complete[:, b])) / bank.sigma
            for a, b in combinations(range(min(len(names), 30)), 2)
        }
        closest = min(gaps, key=lambda pair: gaps[pair])
        if gaps[closest] < 4:
            found.append(
                f"{listing(closest, 'and')} are only {gaps[closest]:.1f} sigmas apart: lessen the error with "
                "a better model or another input, or make them one mode."
            )
    tried = trial.tried()
    if tried and min(tried.values()) >= LEAST_RIGHT:
        found.append(
            f"It goes wrong mostly within `settle` ({format_duration(bank.settle * trial.period)}) of a "
            "change, as when the process passes one mode on its way to another: give alarms an `on_delay`."
        )
    if bank.by_likelihood:
        found.append("Fewer `false_switches`, or `rule: nearest`, make it steadier but slower.")
    else:
        found.append("A longer `smoothing` makes it steadier but slower.")
    return found
