"""What `fit` finds for an `expected` block, as it stands in the model file."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, fields
from typing import Any, Self

import numpy as np

from offnominal_kernels import Floats


@dataclass(frozen=True)
class Timing:
    """In samples."""

    lags: Sequence[float]
    """Time constants. Every signal of a block has as many, and the bumps take the first."""
    settle: float
    """How long the signal is not judged after a long stop."""


@dataclass(frozen=True)
class Limits:
    """In the signal's unit."""

    matters: float
    scatter: float
    """The robust σ of single deviations, on data that were not fitted."""
    sudden: float
    brief: float
    lasting: float


@dataclass(frozen=True)
class Regression:
    """The weights, and the sums that they solve, as the kernel has them."""

    weights: Floats
    products: Floats
    moments: Floats
    low: Floats
    high: Floats


@dataclass(frozen=True)
class Basis:
    """The features that all watched signals share, before each signal's lags."""

    mean: Floats
    scale: Floats
    centres: Floats
    """Bumps × given signals, standardised."""
    penalty: Floats


@dataclass(frozen=True)
class Window:
    buckets: int
    bucket: int
    """Samples in each."""

    @property
    def samples(self) -> int:
        return self.buckets * self.bucket


@dataclass(frozen=True)
class Model:
    basis: Basis
    window: Window
    warm_up: int
    """Samples after a long stop in which only a sudden deviation counts."""
    timings: Sequence[Timing]
    regressions: Sequence[Regression]
    limits: Sequence[Limits]
    """These three have an entry for each watched signal."""

    def as_json(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> Self:
        return cls(
            Basis(**_arrays(Basis, stored["basis"])),
            Window(**stored["window"]),
            stored["warm_up"],
            [Timing(**entry) for entry in stored["timings"]],
            [Regression(**_arrays(Regression, entry)) for entry in stored["regressions"]],
            [Limits(**entry) for entry in stored["limits"]],
        )


def _arrays(kind: type[Basis | Regression], stored: Mapping[str, Any]) -> dict[str, Floats]:
    return {field.name: np.array(stored[field.name], dtype=np.float64) for field in fields(kind)}


def rate_of(lag: float) -> float:
    """The share of the way that a first-order lag goes in one sample."""
    return -math.expm1(-1 / lag) if lag else 1.0


def settling_rate(settle: float) -> float:
    """Settling takes three time constants."""
    return rate_of(settle / 3)
