"""The equations as matrices: which device, meter and coefficient stands where."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from offnominal.blocks.balance.equations import Term, terms_of
from offnominal.blocks.balance.settings import BalanceSettings
from offnominal.formula import Formula
from offnominal_kernels import Flags, Floats

DIRECTIONS = {"increasing": 1, "decreasing": -1, "free": 0}


def is_gain(signal: Formula) -> bool:
    return any(op in ("rate", "delta") for op, _ in signal.steps)


@dataclass(frozen=True)
class Device:
    name: str
    columns: tuple[int, ...]
    """Its signals, as columns of x."""
    directions: tuple[int, ...]
    nodes: int | None


class Network:
    """Residuals are `weights(coefficients) @ terms`. The terms are the devices' flows, the signals, and 1."""

    def __init__(
        self,
        devices: Mapping[str, tuple[Mapping[Formula, str], int | None]],
        coefficients: Sequence[str],
        equations: Mapping[str, Sequence[Term]],
    ) -> None:
        self.equations, self.coefficients = list(equations), list(coefficients)
        read = [signal for axes, _ in devices.values() for signal in axes]
        read += [term.measured for terms in equations.values() for term in terms if term.measured]
        self.signals = list({signal.steps: signal for signal in read}.values())
        column = {signal.steps: j for j, signal in enumerate(self.signals)}
        self.devices = [
            Device(name, tuple(column[s.steps] for s in axes), tuple(DIRECTIONS[d] for d in axes.values()), n)
            for name, (axes, n) in devices.items()
        ]
        self.stored = np.array([is_gain(signal) for signal in self.signals], dtype=bool)
        """Which signals are what a tank gains."""
        self.unknowns = [*devices, *coefficients]
        count = len(devices)
        self.fixed = np.zeros((len(equations), count + len(self.signals) + 1))
        """Equations × terms: the weights that are written out."""
        self.fitted = np.zeros((len(coefficients), *self.fixed.shape))
        """What each coefficient adds to them, per unit of its value."""
        for e, terms in enumerate(equations.values()):
            for term in terms:
                where = count + column[term.measured.steps] if term.measured else -1
                if term.unknown and term.unknown in devices:
                    self.fixed[e, self.unknowns.index(term.unknown)] += term.scale
                elif term.unknown:
                    self.fitted[self.coefficients.index(term.unknown), e, where] += term.scale
                else:
                    self.fixed[e, where] += term.scale

    def weights(self, coefficients: Sequence[float] | Floats) -> Floats:
        return np.asarray(self.fixed + np.tensordot(np.asarray(coefficients, float), self.fitted, 1))

    def used(self, e: int) -> Flags:
        """Which terms an equation has."""
        return np.asarray((self.fixed[e] != 0) | self.fitted[:, e].any(axis=0))

    def unknowns_of(self, e: int) -> list[int]:
        found = np.concatenate([self.fixed[e, : len(self.devices)] != 0, self.fitted[:, e].any(axis=1)])
        return [int(u) for u in np.flatnonzero(found)]

    def meters_of(self, e: int) -> list[int]:
        """The signals that are terms of their own in an equation."""
        return [int(j) for j in np.flatnonzero(self.used(e)[len(self.devices) : -1])]

    def stored_in(self, e: int) -> list[int]:
        """Those of them that are what a tank gains."""
        return [j for j in self.meters_of(e) if self.stored[j]]

    def anchors_of(self, e: int) -> list[int]:
        """The signals whose weight in an equation is given."""
        return [
            j for j in self.meters_of(e) if self.fixed[e, len(self.devices) + j] and self.signals[j].names
        ]

    def inputs_of(self, e: int) -> list[int]:
        return [j for u in self.unknowns_of(e) if u < len(self.devices) for j in self.devices[u].columns]

    def columns_of(self, e: int) -> list[int]:
        return list(dict.fromkeys([*self.meters_of(e), *self.inputs_of(e)]))

    def sequence(self) -> dict[int, list[int]]:
        """The equations in the order of fitting (§4.4), each with the unknowns that it is first to have.

        Those that neither a measured term nor an earlier equation's unknown anchors are left out.
        """
        done: dict[int, list[int]] = {}
        known: set[int] = set()
        waiting = {e: self.unknowns_of(e) for e in range(len(self.equations))}
        measured = {e: bool(self.anchors_of(e)) for e in waiting}
        while ready := [e for e, has in waiting.items() if measured[e] or known.intersection(has)]:
            e = min(ready, key=lambda e: (not measured[e], len(set(waiting[e]) - known)))
            done[e] = [u for u in waiting.pop(e) if u not in known]
            known.update(done[e])
        return done


def network_of(settings: BalanceSettings) -> Network:
    devices = {name: (device.of, device.nodes) for name, device in settings.devices.items()}
    equations = {
        name: terms_of(equation, settings.devices, settings.coefficients)
        for name, equation in settings.equations.items()
    }
    return Network(devices, settings.coefficients, equations)
