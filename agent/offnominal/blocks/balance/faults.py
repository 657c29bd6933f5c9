"""The fault table, derived from the equations, and the words for what the residuals say about it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from offnominal.blocks.balance.network import Network, network_of
from offnominal.blocks.balance.settings import BalanceSettings
from offnominal.errors import listing
from offnominal_kernels import Floats
from offnominal_kernels.diagnosis import ANY

SIGNS = {"high": 1.0, "low": -1.0, "any": float(ANY)}


@dataclass(frozen=True)
class Fault:
    name: str
    signs: tuple[float, ...]
    """Per equation: 1, −1, 0, or ANY where the residual may or may not move."""
    sizes: tuple[float, ...] | None = None
    """How far each residual moves for a unit of the fault, where the equations tell."""


@dataclass(frozen=True)
class Cause:
    """The faults that share a pattern. Its code is its place in the table, counted from 1."""

    faults: tuple[Fault, ...]

    @property
    def name(self) -> str:
        return listing(fault.name for fault in self.faults)

    @property
    def signs(self) -> tuple[float, ...]:
        return self.faults[0].signs

    @property
    def sizes(self) -> Floats:
        """The residuals' proportions, if all its faults agree on them. Otherwise zeros."""
        found = np.array([fault.sizes or np.zeros(len(self.signs)) for fault in self.faults])
        found /= np.maximum(found.max(axis=1, keepdims=True), 1e-300)
        return np.asarray(found[0]) if np.allclose(found, found[0]) else np.zeros(len(self.signs))


def _both_ways(names: tuple[str, str], signs: Floats, sizes: Floats | None) -> list[Fault]:
    known = None if sizes is None else tuple(abs(sizes).tolist())
    opposite = np.where(signs == ANY, ANY, 0.0 - signs)
    return [Fault(name, tuple(s.tolist()), known) for name, s in zip(names, (signs, opposite), strict=True)]


def derive(
    network: Network, weights: Floats, inflows: str | None, own: Mapping[str, Mapping[str, str]]
) -> list[Fault]:
    """Residuals are left minus right. A blocked device passes less than its map says."""
    count, equations = len(network.devices), range(len(network.equations))
    faults = []
    for d, device in enumerate(network.devices):
        names = f"{device.name} blocked", f"{device.name} passing"
        faults += _both_ways(names, np.sign(weights[:, d]), weights[:, d])
    meters = {j for e in equations for j in network.meters_of(e) if network.signals[j].names}
    for j in sorted(meters):
        if network.stored[j]:
            # A level that is off by a constant has the right rate.
            continue
        column = weights[:, count + j]
        signs, is_input = np.sign(column), False
        # A meter that is also a device's signal moves that device's map too.
        for d, device in enumerate(network.devices):
            if j in device.columns:
                is_input, direction = True, device.directions[device.columns.index(j)]
                for e in np.flatnonzero(weights[:, d]):
                    push = direction * np.sign(weights[e, d])
                    signs[e] = push if push and signs[e] in (0, push) else ANY
        names = f"{network.signals[j]} reads high", f"{network.signals[j]} reads low"
        faults += _both_ways(names, signs, None if is_input else column)
    for name, only in zip(network.equations, np.eye(len(equations)), strict=True):
        left, right = _both_ways((f"leak in {name}",) * 2, only, only)
        faults += {"left": [left], "right": [right], None: [left, right]}[inflows]
    for name, pattern in own.items():
        faults.append(Fault(name, tuple(SIGNS.get(pattern.get(e, ""), 0.0) for e in network.equations)))
    return faults


def grouped(faults: Sequence[Fault]) -> list[Cause]:
    """Leaves out the faults that move no residual."""
    by_pattern: dict[tuple[float, ...], list[Fault]] = {}
    for fault in faults:
        if any(fault.signs):
            by_pattern.setdefault(fault.signs, []).append(fault)
    return [Cause(tuple(alike)) for alike in by_pattern.values()]


def pattern_text(equations: Sequence[str], signs: Sequence[float]) -> str:
    words = {sign: word for word, sign in SIGNS.items()}
    return ", ".join(f"{name} {words[sign]}" for name, sign in zip(equations, signs, strict=True) if sign)


def fault_table(settings: BalanceSettings, coefficients: Sequence[float] | Floats) -> list[Fault]:
    network = network_of(settings)
    return derive(network, network.weights(coefficients), settings.inflows, settings.faults)
