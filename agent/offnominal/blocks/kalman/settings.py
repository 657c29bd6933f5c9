"""The settings of a `kalman` block."""

from collections.abc import Iterator, Sequence
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BeforeValidator, Field, WithJsonSchema, WrapValidator

from offnominal.blocks.base import BlockSettings
from offnominal.blocks.linear import LinearModel, Matrix, System, shape_mistakes
from offnominal.blocks.steerable import Steerable
from offnominal.formula import Formula, Signal, SignalName
from offnominal.settings import Duration, Mistake, Name, Number
from offnominal.settings.base import about_quotes, show
from offnominal_kernels import Floats

MAX_STATES = 200


def _diagonal(value: Any) -> Any:
    if isinstance(value, list) and len(value) <= MAX_STATES and not any(isinstance(v, list) for v in value):
        return [[v if i == j else 0 for j in range(len(value))] for i, v in enumerate(value)]
    return value


def _or_fit(value: Any, validate: Any) -> Any:
    if isinstance(value, str) and value != "fit":
        raise ValueError(f'expected a matrix, its diagonal or `fit`, found "{value[:60]}".')
    return None if value == "fit" else validate(value)


def _listed(value: Any) -> Any:
    if hint := about_quotes(value):
        raise ValueError(f"expected a list or a number, found {show(value)}.{hint}")
    return [value] if isinstance(value, int | float) else value


Covariance = Annotated[Matrix, BeforeValidator(_diagonal)]
Noise = Annotated[
    Covariance,
    WrapValidator(_or_fit),
    WithJsonSchema({"type": ["array", "number", "string"], "format": "matrix or fit"}),
]


class KalmanSettings(LinearModel, Steerable, BlockSettings):
    """A Kalman filter on `x⁺ = A x + B u + w`, `y = C x + D u + v`. Outputs: each state, `<state>_sigma`,
    `<measurement>_innovation`, and `nis`, the normalised innovation squared."""

    type: Literal["kalman"]
    inputs: Annotated[list[Signal], Field(max_length=MAX_STATES)] = Field(default_factory=list)
    """The signals u."""
    measurements: Annotated[list[SignalName], Field(min_length=1, max_length=MAX_STATES)]
    """The signals y."""
    states: Annotated[list[Name], Field(min_length=1, max_length=MAX_STATES)]
    """The names of x. At most 200."""
    Q: Noise
    """The covariance of w per sample (per time unit if the model is continuous), its diagonal, or `fit`."""
    R: Noise
    """The covariance of v, its diagonal, or `fit`."""
    x0: Annotated[
        list[Number] | None, BeforeValidator(_listed, json_schema_input_type=list[float] | float | None)
    ] = None
    """The prior for the first sample. Default: zero."""
    P0: Covariance | None = None
    """Its covariance, or the diagonal of that. Default: very wide. With neither x0 nor P0, the first
    innovations, one for each state, are unknown."""
    max_gap: Duration | None = None
    """How long it predicts without a signal before what depends on that is unknown. Default: 10 samples."""

    beside_the_model = frozenset(["max_gap"])

    @property
    def sizes(self) -> tuple[int, int, int]:
        return len(self.states), len(self.inputs), len(self.measurements)

    def mistakes(self) -> Iterator[Mistake]:
        n, _, m = self.sizes
        yield from self.model_mistakes(*self.sizes)
        yield from self.trailing_mistakes([name for formula in self.inputs for name in formula.names])
        if self.x0 is not None and len(self.x0) != n:
            yield Mistake("x0", f"expected {n} values (states), found {len(self.x0)}.")
        for key, size, meaning in (("Q", n, "states"), ("R", m, "measurements"), ("P0", n, "states")):
            if (matrix := getattr(self, key)) is not None:
                wrong = list(shape_mistakes(key, matrix, size, size, f"{meaning} × {meaning}"))
                yield from wrong or _covariance_mistakes(key, np.array(matrix, float))

    def timing_mistakes(self, period: float) -> Iterator[Mistake]:
        if self.is_continuous and not np.isfinite(self.discrete(*self.sizes, period).A).all():
            yield Mistake(
                (), "the model grows beyond any number within one sample. Check signs and time_unit."
            )

    def reads(self) -> Sequence[Formula]:
        return [*self.inputs, *self.measurements]

    def outputs(self) -> Sequence[str]:
        innovations = [f"{signal.text.replace('.', '_')}_innovation" for signal in self.measurements]
        return [*self.states, *(f"{state}_sigma" for state in self.states), *innovations, "nis"]

    def learns(self) -> bool:
        return self.Q is None or self.R is None

    def system(self, period: float) -> System:
        return self.discrete(*self.sizes, period)


def _covariance_mistakes(key: str, matrix: Floats) -> Iterator[Mistake]:
    variances = np.diag(matrix)
    if (variances < 0).any() or (key == "R" and (variances == 0).any()):
        least = "above zero" if key == "R" else "zero or more"
        yield Mistake(key, f"its diagonal holds variances, which must be {least}; found {variances.min():g}.")
        return
    deviations = np.sqrt(np.where(variances > 0, variances, 1e-30))
    with np.errstate(all="ignore"):
        correlation = np.clip(matrix / deviations / deviations[:, None], -1e6, 1e6)
    if not np.allclose(correlation, correlation.T, atol=1e-8):
        yield Mistake(key, "a covariance must be symmetric.")
    elif np.linalg.eigvalsh(correlation)[0] < (1e-12 if key == "R" else -1e-8):
        yield Mistake(key, "is not a covariance: the entries off its diagonal are too large for those on it.")
