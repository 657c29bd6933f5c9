"""Finds the noise on a `pencil` block's inputs, and whether its figures need instrumental variables.

Noise misleads the filter in two ways. On an input, it makes the process look weaker and slower. And where
noise is much of the output's movement, the fixed noise terms hold the poles near their fitted values.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.linalg import toeplitz
from scipy.signal import lfilter

from offnominal.blocks.base import Model
from offnominal.blocks.pencil.block import PencilBlock, noise_moments, tracker_of
from offnominal.blocks.pencil.settings import MAX_INSTRUMENTS, PencilSettings
from offnominal.errors import DataError, listing
from offnominal.findings import Finding, Text
from offnominal.settings import format_duration
from offnominal_kernels import Floats
from offnominal_kernels import pencil_instruments as iv
from offnominal_kernels import pencil_parts as k

SIGNIFICANT = 12.0
"""The fall in χ² for which an input is taken to have noise. Chance gives it less than once in 1,000."""
MOST_HELD = 0.01
"""The share of a change in the poles that the filter may miss, in the direction that it sees best."""


class _Moments:
    """Those of all the training data, to be solved for any noise on the inputs."""

    def __init__(self, settings: PencilSettings, period: float, model: Model, x: Floats) -> None:
        inputs = len(settings.inputs)
        tracker = tracker_of(settings, period, model)
        level_memory = min(tracker.level_memory, tracker.memory)
        tracker = replace(tracker, memory=1e12, level_memory=level_memory, input_noise=np.zeros(inputs))
        self._block = PencilBlock(tracker)
        self._block.step(np.empty(0), np.ascontiguousarray(x), np.empty((len(x), k.DYNAMICS)))
        self._order = settings.order
        self._per_variance = np.array([noise_moments(tracker, unit) for unit in np.eye(inputs)])
        self.freedom = settings.instruments - settings.coefficients + 1
        self.rows = self._block.lines[iv.TALLY, iv.WEIGHT]

    def misfit(self, noise: Floats) -> float:
        block = self._block
        block.sums[iv.BIAS] = np.tensordot(noise, self._per_variance, axes=1)
        return iv.solve(block.sums, block.lines, block.estimate, self._order)

    def coefficients(self, noise: Floats) -> Floats:
        self.misfit(noise)
        return np.nan_to_num(self._block.estimate[self._order :, -1])

    def squared_errors(self, noise: Floats) -> float:
        weights = np.r_[1, -self.coefficients(noise)[1:]]
        of_rows = self._block.sums[iv.MOMENTS, -len(weights) :, -len(weights) :]
        return float(weights @ of_rows @ weights)


def _floor(signal: Floats) -> float:
    """The variance of the white part of a scaled signal that is otherwise slow, or 0 if it shows none.

    Half the mean squared change over k samples is a smooth curve in k, plus that variance.
    """
    halves = []
    for lag in (1, 2, 3):
        changes = np.abs(signal[lag:] - signal[:-lag])
        changes = changes[np.isfinite(changes)]
        if len(changes) < 100:
            return 0.0
        # Without steps and spikes.
        halves.append(np.mean(changes[changes <= 9 * np.median(changes)] ** 2) / 2)
    floor = 3 * halves[0] - 3 * halves[1] + halves[2]
    rest = 1 - floor
    slow = rest > 0.1 and halves[1] - halves[0] < rest / 4
    clear = floor > halves[0] * max(0.15, 16 / np.sqrt(len(changes)))
    return float(floor) if slow and clear else 0.0


def _variance_of(moments: _Moments, noise: Floats, j: int, floor: float, most: float) -> float:
    """Of the noise on input j, with the others as they are.

    A white `floor` is taken for noise unless the output follows it. Otherwise it is the output that must show
    how much of the input it doesn't follow.
    """

    def with_own(variance: float) -> Floats:
        tried = noise.copy()
        tried[j] = variance
        return tried

    # With all of an input's movement taken for noise, its gain and the errors grow without bound.
    most_errors = 2 * moments.squared_errors(with_own(0))

    def misfit(variance: float) -> float:
        if not moments.squared_errors(with_own(variance)) <= most_errors:
            return np.inf
        return moments.misfit(with_own(variance))

    grid = np.linspace(0, most, 21)
    best = min(grid, key=misfit)
    step = grid[1]
    for _ in range(6):
        step /= 2
        best = min(best, max(best - step, 0), min(best + step, most), key=misfit)
    # What misfit remains is the model's, and a difference must be far more than that.
    acceptable = misfit(best) + SIGNIFICANT * max(misfit(best) / moments.freedom, 1)
    for variance in (floor, 0.0):
        if misfit(variance) <= acceptable:
            return variance
    return float(best)


def _held(settings: PencilSettings, model: Model) -> float:
    """The share of the filter's knowledge of the poles that comes from the noise, not from the inputs."""
    places = (len(settings.inputs) + 1) * np.arange(1, settings.order + 1)
    denominator = np.r_[1, -np.array(model["coefficients"])[places]]
    if np.abs(np.roots(denominator)).max(initial=0) >= 1:
        return 0.0
    response = lfilter([1], denominator, np.r_[1, np.zeros(2000)])
    from_noise = toeplitz([response[lag:] @ response[: len(response) - lag] for lag in range(settings.order)])
    covariance = np.array(model["covariance"])[np.ix_(places, places)]
    return float(np.linalg.eigvals(model["samples"] * covariance @ from_noise).real.min())


def _affordable(settings: PencilSettings, period: float) -> bool:
    long_enough = settings.samples_remembered(period) >= settings.least_memory_for_noise - 1e-9
    return long_enough and settings.instruments <= MAX_INSTRUMENTS


def correction(settings: PencilSettings, period: float, model: Model, x: Floats) -> dict[str, Any]:
    """What the model gains if its figures need instruments: `input_noise`, and `corrected` coefficients."""
    # Order 0 is plain regression unless noise is typed.
    wanted = settings.noise or (settings.order and settings.inputs)
    if not wanted or not _affordable(settings, period):
        return {}
    names = [signal.text for signal in settings.inputs]
    scale = np.array(model["scale"])[1:]
    noise = (np.array([settings.noise.get(name, 0.0) for name in names]) / scale) ** 2
    # White noise alone would make the squared changes twice its variance.
    most = np.array(model["motion"])[1:] / 2
    for j, name in enumerate(names):
        if noise[j] > 1.5 * most[j]:
            raise DataError(
                f"the `noise` of {name} is {settings.noise[name]:g}, but its changes from sample to sample "
                f"allow at most {scale[j] * np.sqrt(most[j]):.3g}. Only white noise counts."
            )
    moments = _Moments(settings, period, model, x)
    if moments.rows >= iv.LEAST_ROWS * settings.instruments:
        floors = [_floor(x[:, 1 + j] / scale[j]) for j in range(len(names))]
        # In rounds, since each input's noise hides the others'.
        for _ in range(3):
            for j, name in enumerate(names):
                if name not in settings.noise and most[j] > 0:
                    noise[j] = _variance_of(moments, noise, j, floors[j], 1.1 * most[j])
    if not settings.noise and not noise.any() and _held(settings, model) < MOST_HELD:
        return {}
    return {"input_noise": noise, "corrected": moments.coefficients(noise)}


def describe_correction(settings: PencilSettings, period: float, model: Model) -> list[Finding]:
    if "input_noise" not in model:
        if not settings.order or not settings.inputs or _held(settings, model) < MOST_HELD:
            return []
        needed = format_duration(settings.least_memory_for_noise * period)
        text = (
            "The signals are so noisy that rates and poles may be biased. Correcting that takes a `memory` "
            f"of {needed}, and at most {MAX_INSTRUMENTS // (settings.order + 1 + iv.LONGER_LAGS)} inputs."
        )
        return [Text(text, warning=True)]
    sizes = np.sqrt(model["input_noise"]) * np.array(model["scale"])[1:]
    corrected, unknown = [], []
    for signal, size in zip(settings.inputs, sizes, strict=True):
        if signal.text in settings.noise:
            corrected.append(f"{size:.3g} on {signal.text} (typed)")
        elif size > 0:
            corrected.append(f"{size:.3g} on {signal.text} (found)")
        else:
            unknown.append(signal.text)
    text = "The signals are noisy, so rates, gains and poles come from instrumental variables."
    if corrected:
        text += f" They are corrected for noise of {listing(corrected, 'and')}."
    if len(corrected) > len(settings.noise):
        text += " If what was found is real movement, type the true `noise`, which may be 0."
    if unknown:
        text += (
            f" No noise can be told from the movement of {listing(unknown, 'and')}. If there is some, the "
            "gain reads low until it is typed under `noise`."
        )
    return [Text(text)]
