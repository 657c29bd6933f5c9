"""Least squares on the errors of a simulation, or of the filter's predictions."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence

import numpy as np
from scipy.ndimage import median_filter
from scipy.optimize import least_squares

from offnominal.blocks.ekf.fitting.predictors import Follower, Simulator
from offnominal.blocks.ekf.fitting.stretches import MOST_VALUES, Stretch
from offnominal.blocks.ekf.settings import EkfSettings
from offnominal_kernels import Floats

VAGUE = 1000.0
"""A guess counts as known within so many times its size. That only decides what the data leave open."""
NUDGE = 1e-5
"""The relative step of the differences that give the slopes."""
SPIKE = 8.0
"""Standard deviations, from the errors around it, at which a value is left out."""
MOST_STEPS = 256


class Search(ABC):
    """Its variables z begin with the constants. The residuals are the errors, then a prior for each of z."""

    def __init__(self, settings: EkfSettings, stretches: Sequence[Stretch]) -> None:
        unknowns = settings.unknowns.values()
        self.guess = np.array([unknown.fit for unknown in unknowns])
        self.low, self.high = np.array([unknown.limits for unknown in unknowns]).T
        self.sizes = np.where(self.guess != 0, np.abs(self.guess), np.minimum(self.high - self.low, 1.0))
        self.measured = np.vstack([stretch.measured for stretch in stretches])
        self.stretch_of = np.repeat(np.arange(len(stretches)), [len(s.times) for s in stretches])
        self.used = np.isfinite(self.measured)
        """Rows × measurements."""
        for column in self.used.T:
            rows = np.flatnonzero(column)
            column[:] = False
            column[rows[:: len(rows) * len(self.used.T) // MOST_VALUES + 1]] = True
        self.scales = self._rms(self.measured - np.nanmean(self.measured, axis=0))
        """Of each measurement's errors."""
        self.spikes = 0

    @abstractmethod
    def expected(self, z: Floats) -> Floats:
        """Rows × measurements."""

    def start(self, values: Floats) -> Floats:
        return values

    def values(self, z: Floats) -> Floats:
        return z[: len(self.guess)]

    def _rms(self, errors: Floats) -> Floats:
        found = np.sqrt(np.mean(errors**2, axis=0, where=self.used))
        return np.asarray(np.maximum(found, 1e-7 * np.nanmax(np.abs(self.measured), axis=0) + 1e-300))

    def errors(self, z: Floats) -> Floats:
        """Of the values that are used, in their scales."""
        return np.asarray(((self.expected(z) - self.measured) / self.scales)[self.used])

    def residuals(self, z: Floats) -> Floats:
        beyond = z[len(self.guess) :]
        found = np.concatenate([self.errors(z), (self.values(z) - self.guess) / (VAGUE * self.sizes), beyond])
        return np.where(np.abs(found) < 1e100, found, np.nan)

    def _slope(self, z: Floats, change: Floats) -> Floats:
        """Of the errors, along a small change. One-sided near a bound, or where the model ends."""
        count = len(self.guess)
        ends = []
        for moved in (z + change, z - change):
            within = ((self.low <= moved[:count]) & (moved[:count] <= self.high)).all()
            ends.append(self.errors(moved) if within else np.full(self.used.sum(), np.nan))
        ahead, behind = ends
        if np.isfinite(ahead).all() and np.isfinite(behind).all():
            return (ahead - behind) / 2
        here = self.errors(z)
        return np.nan_to_num(ahead - here if np.isfinite(ahead).all() else here - behind, posinf=0, neginf=0)

    def _data_slopes(self, z: Floats) -> Iterator[Floats]:
        for j, value in enumerate(self.values(z)):
            change = np.zeros(len(z))
            change[j] = NUDGE * max(abs(value), 0.01 * self.sizes[j])
            yield self._slope(z, change) / change[j]

    def slopes(self, z: Floats) -> Floats:
        """Residuals × variables."""
        priors = np.ones(len(z))
        priors[: len(self.guess)] = 1 / (VAGUE * self.sizes)
        return np.vstack([np.column_stack(list(self._data_slopes(z))), np.diag(priors)])

    def descend(self, z: Floats, patience: int) -> tuple[Floats, bool]:
        """The nearest minimum, and whether it was reached within so many tries."""
        units, low, high = np.ones(len(z)), np.full(len(z), -np.inf), np.full(len(z), np.inf)
        count = len(self.guess)
        units[:count] = np.maximum(np.abs(self.values(z)), 0.01 * self.sizes)
        units[:count][self.values(z) == 0] = self.sizes[self.values(z) == 0]
        low[:count], high[:count] = self.low, self.high
        # The shift puts the start at 1, which SciPy takes for the reach of its first step.
        shift = z / units - 1 / np.sqrt(len(z))
        found = least_squares(
            lambda w: self.residuals((w + shift) * units),
            z / units - shift,
            lambda w: self.slopes((w + shift) * units) * units,
            bounds=(low / units - shift, high / units - shift),
            ftol=1e-7,
            max_nfev=patience,
        )
        return np.clip((found.x + shift) * units, low, high), found.status > 0

    def misfit(self, z: Floats) -> float:
        """Whatever the scales: the mean logarithm of the measurements' RMS errors. Infinite if undefined."""
        found = np.log(self._rms(self.expected(z) - self.measured)).mean()
        return float(found) if np.isfinite(found) and np.isfinite(self.residuals(z)).all() else np.inf

    def reweigh(self, z: Floats) -> None:
        """Leave out spikes, and weigh each measurement by the errors that remain."""
        errors = self.expected(z) - self.measured
        for own, used in zip(errors.T, self.used.T, strict=True):
            rows = np.flatnonzero(used)
            apart = np.abs(own[rows] - median_filter(own[rows], 7, mode="mirror"))
            usual = np.quantile(np.abs(own[rows] - np.median(own[rows])), 0.9) / 1.645
            spikes = rows[apart > SPIKE * usual]
            if len(spikes) < 0.05 * len(rows):
                used[spikes] = False
                self.spikes += len(spikes)
        self.scales = self._rms(errors)


class BySimulation(Search):
    """After the constants, z holds how many sigmas from `initial` each stretch's states begin."""

    def __init__(self, settings: EkfSettings, stretches: Sequence[Stretch], period: float) -> None:
        super().__init__(settings, stretches)
        self.simulator = Simulator(settings, stretches, period)
        self._shape = len(stretches), len(settings.states)

    def start(self, values: Floats) -> Floats:
        return np.concatenate([values, np.zeros(self._shape).ravel()])

    def expected(self, z: Floats) -> Floats:
        initial, sigma = self.simulator.priors(self.values(z))
        return self.simulator(self.values(z), initial + sigma * z[len(self.guess) :].reshape(self._shape))

    def _data_slopes(self, z: Floats) -> Iterator[Floats]:
        yield from super()._data_slopes(z)
        # One run serves a state's start in all stretches, since each moves only its own errors.
        stretches, n = self._shape
        by_state = []
        for a in range(n):
            change = np.zeros(len(z))
            change[len(self.guess) + a :: n] = NUDGE
            by_state.append(self._slope(z, change) / NUDGE)
        owner = self.stretch_of[np.nonzero(self.used)[0]]
        for stretch in range(stretches):
            for slope in by_state:
                yield np.where(owner == stretch, slope, 0.0)

    def refine(self, z: Floats) -> bool:
        """Integrate in the fewest steps that more would not change. Returns whether there are such."""
        self.simulator.steps = 1
        coarse = self.errors(z)
        while self.simulator.steps < MOST_STEPS:
            self.simulator.steps *= 2
            fine = self.errors(z)
            if np.sqrt(np.mean((fine - coarse) ** 2)) < max(0.1 / np.sqrt(len(fine)), 2e-3):
                self.simulator.steps //= 2
                return True
            coarse = fine
        return False


class ByPrediction(Search):
    def __init__(self, settings: EkfSettings, stretches: Sequence[Stretch], period: float) -> None:
        super().__init__(settings, stretches)
        self.follower = Follower(settings, stretches, period)
        # The first innovations say more about `initial` than about the constants.
        for stretch in range(len(stretches)):
            heard = np.flatnonzero((self.stretch_of == stretch) & np.isfinite(self.measured).any(axis=1))
            self.used[heard[: min(len(settings.states), len(heard) // 2)]] = False

    def expected(self, z: Floats) -> Floats:
        return self.follower(z)
