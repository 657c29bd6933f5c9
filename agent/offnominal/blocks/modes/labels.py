"""Runs a bank of models over training data, and says which mode each row is labelled with."""

import numpy as np

from offnominal.blocks.modes.block import Bank, ModesBlock
from offnominal.blocks.modes.settings import ModesSettings
from offnominal.errors import DataError
from offnominal_kernels import Floats, Ints
from offnominal_kernels import modes as k

UNLABELLED = -1
LEAST_SAMPLES = 30


def run(bank: Bank, x: Floats) -> Floats:
    width = 1 + bank.delays.shape[1]
    y = np.empty((len(x), k.EACH + k.PER_MODE * len(bank.systems)))
    ModesBlock(bank).step(np.empty(0), np.ascontiguousarray(x[:, :width]), y)
    return y


def errors_in(y: Floats) -> Floats:
    """Rows × modes, from the result of `run`."""
    return y[:, k.EACH + k.ITS_ERROR :: k.PER_MODE]


def own_errors(errors: Floats, labels: Ints) -> Floats:
    """In each row, the error of the mode that it is labelled with."""
    return np.where(labels != UNLABELLED, errors[np.arange(len(labels)), labels], np.nan)


def labels_of(settings: ModesSettings, x: Floats, settle: float) -> Ints:
    """Each row's mode, counted from 0. A row within `settle` of a change has none."""
    labelled = [i for i, mode in enumerate(settings.modes.values()) if mode.when]
    labels = np.full(len(x), UNLABELLED)
    names = list(settings.modes)
    for i, column in zip(labelled, x[:, len(settings.reads()) :].T, strict=True):
        holds = np.abs(column) > 0
        known = np.flatnonzero(np.isfinite(column))
        for start in known[1:][np.diff(holds[known].astype(int)) > 0]:
            holds[start : start + int(settle)] = False
        both = labels[holds & (labels != UNLABELLED)]
        if both.size:
            raise DataError(
                f"the `when` of {names[both[0]]} and {names[i]} both hold in {both.size:,} samples."
            )
        labels[holds] = i
    return labels


def unsettled_labels_of(settings: ModesSettings, x: Floats) -> Ints:
    """The same from the moment of each change. Where two overlap then, the later mode in the list counts."""
    labelled = [i for i, mode in enumerate(settings.modes.values()) if mode.when]
    labels = np.full(len(x), UNLABELLED)
    for i, column in zip(labelled, x[:, len(settings.reads()) :].T, strict=True):
        labels[np.abs(column) > 0] = i
    return labels


def typical(values: Floats, room: float = 0.0) -> Floats:
    """Without those far from the median, which are disturbances and not noise. `room` widens the bound."""
    distance = np.abs(values - np.nanmedian(values))
    spread = 1.4826 * np.nanmedian(distance) or np.nanmean(distance)
    return np.where(distance <= 5 * spread + room, values, np.nan)
