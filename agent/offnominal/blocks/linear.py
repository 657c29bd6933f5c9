"""A linear model as users write it: matrices or a transfer function, discrete or continuous."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BeforeValidator, Field, WithJsonSchema

from offnominal.settings import Mistake, Number, Settings
from offnominal.settings.base import about_quotes, show
from offnominal_kernels import Floats

SECONDS = {"s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}


def _rows(value: Any) -> Any:
    if hint := about_quotes(value):
        raise ValueError(f"expected a matrix or a number, found {show(value)}.{hint}")
    return [[value]] if isinstance(value, int | float) else value


Matrix = Annotated[
    list[list[Number]],
    BeforeValidator(_rows),
    WithJsonSchema({"type": ["array", "number"], "format": "matrix"}),
]
Polynomial = Annotated[list[Number], Field(min_length=1, max_length=21)]


def shape_mistakes(
    key: str, matrix: Sequence[Sequence[float]], rows: int, columns: int, meaning: str
) -> Iterator[Mistake]:
    def words(count: int, widths: Sequence[int]) -> str:
        return f"{count} row{'s' * (count != 1)} of {' and '.join(map(str, dict.fromkeys(widths))) or 0}"

    if len(matrix) != rows or any(len(row) != columns for row in matrix):
        found = words(len(matrix), [len(row) for row in matrix])
        yield Mistake(key, f"expected {words(rows, [columns])} ({meaning}), found {found}.")


@dataclass(frozen=True)
class System:
    """x⁺ = A x + B u, y = C x + D u, at one sample period."""

    A: Floats
    B: Floats
    C: Floats
    D: Floats


class LinearModel(Settings):
    A: Matrix | None = None
    """States × states. Default: each state is a random walk."""
    B: Matrix | None = None
    """States × inputs. Default: zero."""
    C: Matrix | None = None
    """Measurements × states. Default: the identity, where they are equally many."""
    D: Matrix | None = None
    """Measurements × inputs. Default: zero."""
    continuous: Annotated[bool, Field(strict=True)] = False
    """Whether A and B give rates of change. They are then discretised with inputs held between samples."""
    numerator: Polynomial | None = None
    """Instead of matrices, a transfer function in s from one input to one output, highest power first."""
    denominator: Polynomial | None = None
    """Its denominator. The first state is the dynamic part of the output. One state more than its degree adds
    an offset to the output, as the last state."""
    time_unit: Literal["s", "min", "h", "d"] = "s"
    """The unit of time of a continuous model or a transfer function."""

    @property
    def is_continuous(self) -> bool:
        return self.continuous or self.denominator is not None

    def model_mistakes(self, n: int, p: int, m: int) -> Iterator[Mistake]:
        """For n states, p inputs and m measurements."""
        if self.numerator is not None or self.denominator is not None:
            yield from self._transfer_mistakes(n, p, m)
            return
        if "time_unit" in self.model_fields_set and not self.continuous:
            yield Mistake("time_unit", "applies only with `continuous: true` or a transfer function.")
        if self.C is None and m != n:
            yield Mistake("C", f"required, since there are {n} states and {m} measurements.")
        if p and self.B is None and self.D is None:
            yield Mistake("B", "inputs need B or D.")
        sizes = {"states": n, "inputs": p, "measurements": m}
        for key, rows, columns in (
            ("A", "states", "states"),
            ("B", "states", "inputs"),
            ("C", "measurements", "states"),
            ("D", "measurements", "inputs"),
        ):
            if (matrix := getattr(self, key)) is not None:
                yield from shape_mistakes(key, matrix, sizes[rows], sizes[columns], f"{rows} × {columns}")

    def _transfer_mistakes(self, n: int, p: int, m: int) -> Iterator[Mistake]:
        for key in "ABCD":
            if getattr(self, key) is not None:
                yield Mistake(key, "give either matrices or a transfer function.")
        if self.numerator is None or self.denominator is None:
            yield Mistake("numerator" if self.denominator else "denominator", "required, and missing.")
            return
        order = len(self.denominator) - 1
        if self.denominator[0] == 0:
            yield Mistake("denominator", "its first coefficient may not be 0.")
        if len(self.numerator) > order + 1:
            yield Mistake("numerator", f"its degree may be at most the denominator's, which is {order}.")
        if (p, m) != (1, 1):
            yield Mistake("numerator", f"takes one input and one measurement, found {p} and {m}.")
        if n not in (order, order + 1):
            yield Mistake("states", f"expected {order} names, or {order + 1} with an offset, found {n}.")

    def written(self, n: int, p: int, m: int) -> System:
        """The matrices before any discretisation."""
        if self.numerator is None or self.denominator is None:
            defaults = np.eye(n) * (not self.continuous), np.zeros((n, p)), np.eye(m, n), np.zeros((m, p))
            given = zip((self.A, self.B, self.C, self.D), defaults, strict=True)
            return System(
                *(default if matrix is None else np.array(matrix, float) for matrix, default in given)
            )
        # The observer form, so that the first state is in the measurement's unit.
        order = len(self.denominator) - 1
        a = np.array(self.denominator) / self.denominator[0]
        b = np.pad(self.numerator, (order + 1 - len(self.numerator), 0)) / self.denominator[0]
        A, B, C = np.zeros((n, n)), np.zeros((n, 1)), np.zeros((1, n))
        A[:order, :order] = np.eye(order, k=1)
        A[:order, 0], B[:order, 0] = -a[1:], b[1:] - b[0] * a[1:]
        C[0, 0] = C[0, order:] = 1
        return System(A, B, C, b[:1].reshape(1, 1))

    def discrete(self, n: int, p: int, m: int, period: float) -> System:
        system = self.written(n, p, m)
        if not self.is_continuous:
            return system
        from scipy.linalg import expm

        rates = np.block([[system.A, system.B], [np.zeros((p, n + p))]])
        with np.errstate(all="ignore"):
            step = expm(rates * period / SECONDS[self.time_unit])
        return System(step[:n, :n], step[:n, n:], system.C, system.D)


def sampled_noise(A: Floats, intensity: Floats, time: float) -> Floats:
    """The covariance that white noise of this intensity adds to dx/dt = A x within `time` (Van Loan 1978)."""
    from scipy.linalg import expm

    # The method overflows for fast poles, so it takes a short step, which is then doubled.
    n, doublings = len(A), max(0, int(np.ceil(np.log2(max(np.abs(A).sum(axis=0).max() * time, 1)))))
    both = expm(np.block([[-A, intensity], [np.zeros((n, n)), A.T]]) * time / 2.0**doublings)
    step = both[n:, n:].T
    Q: Floats = step @ both[:n, n:]
    for _ in range(doublings):
        Q, step = Q + step @ Q @ step.T, step @ step
    return (Q + Q.T) / 2


def observable_states(A: Floats, C: Floats) -> Any:
    """For each state, whether the measurements determine it."""
    shifted = A - np.eye(len(A))
    shifted = shifted / (np.abs(shifted).max() or 1)
    basis = np.zeros((0, len(A)))
    fresh = C / np.maximum(np.linalg.norm(C, axis=1, keepdims=True), 1e-300)
    while len(fresh) and len(basis) < len(A):
        for _ in range(2):
            fresh = fresh - fresh @ basis.T @ basis
        _, sizes, directions = np.linalg.svd(fresh, full_matrices=False)
        basis = np.vstack([basis, directions[sizes > 1e-10]])
        fresh = directions[sizes > 1e-10] @ shifted
    return (basis**2).sum(axis=0) > 1 - 1e-12
