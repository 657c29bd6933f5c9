"""The fitted process: delayed transfer functions, of which one may close a loop."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from offnominal_kernels import Floats
from offnominal_kernels.pipeline import respond

Complex = NDArray[np.complex128]
ONE, NONE = np.ones(1), np.zeros(0)


@dataclass(frozen=True, eq=False)
class Path:
    """q^−delay (b₀ + b₁q⁻¹ + …) / (1 + a₀q⁻¹ + …)."""

    delay: int
    b: Floats
    a: Floats

    @property
    def gain(self) -> float:
        return float(self.b.sum() / (1 + self.a.sum()))

    @property
    def size(self) -> int:
        return len(self.b) + len(self.a)

    def __call__(self, x: Floats, closed: bool = False) -> Floats:
        """Its response from rest, or that of the loop which it closes."""
        y = np.empty(len(x))
        respond(self.b, self.a, self.delay, closed, np.ascontiguousarray(x), y)
        return y

    def at(self, frequencies: Floats) -> Complex:
        """Its response at frequencies in radians per sample."""
        q = np.exp(-1j * frequencies)
        top, bottom = np.polyval(self.b[::-1], q), 1 + q * np.polyval(self.a[::-1], q)
        return np.asarray(np.exp(-1j * frequencies * self.delay) * top / bottom)

    def is_stable(self) -> bool:
        """By the reflection coefficients of its denominator."""
        a = self.a.tolist()
        while a:
            if not abs(k := a.pop()) < 0.99999:
                return False
            a = [(a[i] - k * a[-1 - i]) / (1 - k * k) for i in range(len(a))]
        return True

    def rise(self, share: float, longest: int) -> int:
        """Samples after its delay from which its step response stays within `share` of its gain."""
        return settling(replace(self, delay=0)(np.ones(longest + 1)), self.gain, share)

    def saved(self) -> dict[str, Any]:
        return {"delay": self.delay, "numerator": self.b.tolist(), "denominator": [1.0, *self.a.tolist()]}

    @classmethod
    def read(cls, saved: Mapping[str, Any]) -> "Path":
        b, a = (np.array(part, float) for part in (saved["numerator"], saved["denominator"][1:]))
        return cls(int(saved["delay"]), b, a)


def settling(step: Floats, final: float, share: float) -> int:
    outside = np.flatnonzero(abs(step - final) > share * abs(step).max())
    return int(outside[-1]) + 1 if len(outside) else 0


@dataclass(frozen=True, eq=False)
class Process:
    """How the output follows the signals: the inputs and then the disturbances, less their centres."""

    inputs: int
    paths: tuple[Path, ...]
    """One for each signal, and then one for each product."""
    products: tuple[tuple[int, ...], ...] = ()
    """The signals that each multiplies, every one at its own delay."""
    loop: Path | None = None
    """The paper's Q with the loop's delay, which is Gf·Gr."""
    offset: float = 0.0

    @property
    def signals(self) -> int:
        return len(self.paths) - len(self.products)

    @property
    def parts(self) -> tuple[Path, ...]:
        return (*self.paths, self.loop) if self.loop else self.paths

    @property
    def loop_gain(self) -> float:
        return self.loop.gain if self.loop else 0.0

    def factors(self, k: int) -> tuple[int, ...]:
        return (k,) if k < self.signals else self.products[k - self.signals]

    def is_looped(self, k: int) -> bool:
        """Whether the effect of path k returns with the recycle, as all but that of disturbances does."""
        return min(self.factors(k)) < self.inputs

    def with_part(self, k: int, part: Path) -> "Process":
        if k == len(self.paths):
            return replace(self, loop=part)
        return replace(self, paths=(*self.paths[:k], part, *self.paths[k + 1 :]))

    def coefficients(self) -> Floats:
        return np.concatenate([*(c for part in self.parts for c in (part.b, part.a)), [self.offset]])

    def with_coefficients(self, values: Floats) -> "Process":
        parts, start = [], 0
        for part in self.parts:
            middle, end = start + len(part.b), start + part.size
            parts.append(Path(part.delay, values[start:middle].copy(), values[middle:end].copy()))
            start = end
        loop = parts.pop() if self.loop else None
        return Process(self.inputs, tuple(parts), self.products, loop, float(values[-1]))

    def source(self, k: int, signals: Floats) -> Floats:
        """What enters path k, from signals × rows."""
        if k < self.signals:
            return np.asarray(signals[k])
        return np.asarray(
            np.prod([Path(self.paths[i].delay, ONE, NONE)(signals[i]) for i in self.factors(k)], 0)
        )

    def circulated(self, x: Floats) -> Floats:
        return self.loop(x, closed=True) if self.loop else x

    def effect(self, k: int, source: Floats) -> Floats:
        """On the output, of what enters path k."""
        direct = self.paths[k](source)
        return self.circulated(direct) if self.is_looped(k) else direct

    def simulate(self, signals: Floats) -> Floats:
        direct, looped = np.zeros((2, signals.shape[1]))
        for k, path in enumerate(self.paths):
            total = looped if self.is_looped(k) else direct
            total += path(self.source(k, signals))
        return np.asarray(direct + self.circulated(looped) + self.offset)

    def memory(self, share: float, longest: int) -> int:
        """Samples after which no more than `share` of any signal's effect is still to come."""
        times = [path.delay for path in self.paths]
        for k in range(self.signals):
            final = self.paths[k].gain
            if self.is_looped(k):
                final /= 1 - self.loop_gain
            times.append(settling(self.effect(k, np.ones(longest)), final, share))
        return max(times)

    def saved(self, names: Sequence[str]) -> dict[str, Any]:
        paths = [{"of": [names[i] for i in self.factors(k)], **p.saved()} for k, p in enumerate(self.paths)]
        return {"paths": paths, "loop": self.loop.saved() if self.loop else None, "offset": self.offset}

    @classmethod
    def read(cls, saved: Mapping[str, Any], inputs: int) -> "Process":
        names = [path["of"][0] for path in saved["paths"] if len(path["of"]) == 1]
        products = tuple(tuple(map(names.index, path["of"])) for path in saved["paths"][len(names) :])
        loop = Path.read(saved["loop"]) if saved["loop"] else None
        return cls(inputs, tuple(map(Path.read, saved["paths"])), products, loop, float(saved["offset"]))
