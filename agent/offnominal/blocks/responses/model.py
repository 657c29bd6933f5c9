"""A response in figures: gain · (1 + lead s) · exp(−delay s) / ((1 + lag s)(1 + lag2 s)), perhaps over s."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from offnominal.blocks.base import Model
from offnominal.blocks.linear import SECONDS
from offnominal.blocks.responses.settings import FIGURES, ResponseSettings, ResponsesSettings
from offnominal_kernels import Floats
from offnominal_kernels.responses import FIRST_LAG, INPUT, INTEGRAL, PARTS, SECOND_LAG

APART = 1e-4
"""Equal lags are moved apart by this share, so that the response is a sum of exponentials."""


@dataclass(frozen=True)
class Response:
    """Times are in seconds."""

    gain: float
    lag: float = 0.0
    lag2: float = 0.0
    lead: float = 0.0
    delay: float = 0.0
    per: float = 0.0
    """The time in which an integrating response changes by its gain. It is 0 for one that settles."""

    @property
    def lags(self) -> tuple[float, float]:
        """The longer one first."""
        longer, shorter = max(self.lag, self.lag2), min(self.lag, self.lag2)
        return longer, min(shorter, longer * (1 - APART))

    @property
    def per_unit(self) -> str:
        return next(unit for unit, seconds in SECONDS.items() if seconds == self.per)

    @property
    def hesitation(self) -> float:
        """How long it takes to get going: the effective dead time, by the half rule of Skogestad (2003)."""
        longer, shorter = self.lags
        small_lags = longer / 2 + shorter if self.per else shorter / 2
        # By Padé's approximation, an inverse response is as bad as a dead time of twice its lead.
        lead = self.lead if self.lead > 0 else 2 * self.lead
        return self.delay + max(small_lags - lead, 0.0)

    @property
    def settling(self) -> float:
        """The time after which its dead time and lags have passed, all but 2 %."""
        return self.delay + 4 * (self.lag + self.lag2)

    def reading(self, times: ArrayLike) -> Floats:
        """Times × parts: what each part adds to the undelayed output that much later, if the input stays.

        The parts are the input through each lag by itself, its integral over seconds, and the input.
        """
        times = np.asarray(times, dtype=float)
        weights = np.zeros((*times.shape, PARTS))
        longer, shorter = self.lags
        for part, lag, other in ((FIRST_LAG, longer, shorter), (SECOND_LAG, shorter, longer)):
            if lag:
                share = (lag - self.lead) / (lag - other)
                weights[..., part] = np.exp(-times / lag) * (-share * lag / self.per if self.per else share)
        final: Floats | float = 1.0
        if self.per:
            weights[..., INTEGRAL] = 1 / self.per
            final = (times + self.lead - longer - shorter) / self.per
        weights[..., INPUT] = final - weights[..., FIRST_LAG] - weights[..., SECOND_LAG]
        return self.gain * weights

    def step(self, times: Floats) -> Floats:
        """The output at these times after a unit step."""
        since = times - self.delay
        return np.where(since > 0, self.reading(np.maximum(since, 0))[..., INPUT], 0.0)

    def whole_samples(self, period: float) -> int:
        """Of its dead time."""
        return int(self.delay / period + 1e-9)

    def kept(self, period: float) -> tuple[float, float]:
        """The share of its way that each lag has left after one sample."""
        first, second = (float(np.exp(-period / lag)) if lag else 0.0 for lag in self.lags)
        return first, second


Matrix = dict[str, dict[str, Response]]
"""By output, then by input."""


def as_given(entry: ResponseSettings) -> Response:
    """With 0 for the figures that are still to be fitted."""
    figures = {figure: 0.0 if figure in entry.to_fit() else getattr(entry, figure) for figure in FIGURES}
    return Response(**figures, per=SECONDS[entry.per] if entry.per else 0.0)


def responses_of(settings: ResponsesSettings, model: Model | None) -> Matrix:
    """`model` is what `fit` found, if the block learns."""
    found: Matrix = {}
    for output, row in settings.responses.items():
        found[output] = {}
        for name, entry in row.items():
            if entry and not entry.to_fit():
                found[output][name] = as_given(entry)
            else:
                assert model is not None
                found[output][name] = Response(**model["responses"][output][name])
    return found


def integrates(row: dict[str, Response]) -> bool:
    return any(response.per and response.gain for response in row.values())


def time_unit(seconds: float) -> str:
    """The unit in which a time of this size reads best."""
    return next((unit for unit in ("d", "h", "min") if seconds >= 3 * SECONDS[unit]), "s")
