"""Packs a bank of models into the few arrays that its kernel takes."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from offnominal.blocks.base import Block, Model, gap_samples
from offnominal.blocks.calibration import default_rate
from offnominal.blocks.linear import System
from offnominal.blocks.modes.settings import ModesSettings
from offnominal_kernels import Floats, Ints
from offnominal_kernels import modes as k
from offnominal_kernels.modes_models import RING


@dataclass(frozen=True)
class Bank:
    """Times are in samples."""

    systems: Mapping[str, System]
    offsets: Sequence[float]
    delays: Ints
    """Modes × inputs."""
    sigma: float
    correlation: float
    by_likelihood: bool
    false_switches: float
    smoothing: float
    tolerance: float
    settle: float
    max_gap: int

    @property
    def threshold(self) -> float:
        """By Siegmund's approximation, a CUSUM with threshold h runs over 5 eʰ samples to a false alarm."""
        return max(math.log((len(self.systems) - 1) / (5 * self.false_switches)), 3.0)


def steady_states(system: System) -> Floats:
    """States × inputs."""
    return np.asarray(np.linalg.solve(np.eye(len(system.A)) - system.A, system.B), float)


class ModesBlock(Block):
    watched = "mode"

    def __init__(self, bank: Bank) -> None:
        self._names = list(bank.systems)
        models = list(bank.systems.values())
        n = max(len(model.A) for model in models)
        p = models[0].D.shape[1]
        systems = np.zeros((len(models), 2 * n + 2, n + p + 1))
        rules = np.zeros(k.MAX_GAP + 1)
        memory = np.zeros(k.INPUTS + 2 * p)
        rows = np.zeros((len(models), k.STATES + 2 * n))
        history = np.zeros((RING + bank.delays.max(initial=0) + 1, p + 1))
        packed, _, gaps = k.unpack(systems, rules, memory, rows)
        for i, model in enumerate(models):
            own = len(model.A)
            packed.A[i, :own, :own] = model.A
            packed.B[i, :own] = model.B
            packed.C[i, :own] = model.C[0]
            packed.D[i] = model.D[0]
            packed.steady[i, :own] = steady_states(model)
        packed.offset[:] = bank.offsets
        packed.delays[:] = bank.delays
        rules[k.LIKELIHOOD] = bank.by_likelihood
        rules[k.SIGMA] = bank.sigma
        rules[k.CORRELATION] = bank.correlation
        rules[k.THRESHOLD] = bank.threshold
        rules[k.WEIGHT] = -math.expm1(-1 / bank.smoothing)
        rules[k.TOLERANCE] = bank.tolerance
        rules[k.SETTLE] = bank.settle
        rules[k.MAX_GAP] = bank.max_gap
        memory[k.GAP] = gaps.age[:] = np.inf
        self.arrays = systems, rules, memory, rows, history
        self.state = {"memory": memory, "bank": rows}
        if bank.delays.any():
            self.state["history"] = history

    def step(self, times: Floats, x: Floats, y: Floats) -> None:
        k.modes(*self.arrays, x, y)

    def explain(self, outputs: Floats) -> str:
        errors = outputs[k.EACH + k.ITS_ERROR :: k.PER_MODE]
        if outputs[k.NO_MODE] == 1:
            if np.isnan(errors).any():
                return "no mode fits"
            i = int(np.abs(errors).argmin())
            side = "above" if errors[i] > 0 else "below"
            return f"no mode fits: the output is {abs(errors[i]):.4g} {side} the nearest, {self._names[i]}"
        return "" if np.isnan(outputs[k.MODE]) else f"the mode is {self._names[int(outputs[k.MODE]) - 1]}"

    def limits(self) -> Mapping[str, Sequence[float]]:
        return {"misfit": [1.0]}

    def codes(self) -> Mapping[str, Mapping[int, str]]:
        return {"mode": dict(enumerate(self._names, start=1))}


def bank_of(settings: ModesSettings, period: float, model: Model) -> Bank:
    """`model` has whatever is left to `fit`."""
    smoothing = settings.smoothing / period if settings.smoothing else 30
    # A model has `delays` only if `fit` found any.
    found = model.get("delays", {})
    offsets = []
    delays = np.zeros((len(settings.modes), len(settings.inputs)), np.int64)
    for i, (name, mode) in enumerate(settings.modes.items()):
        offsets.append(model["offsets"][name] if mode.learns else mode.offset or 0)
        for j, typed in enumerate(settings.typed_delays(name, period)):
            if typed is not None:
                delays[i, j] = typed
            elif name in found:
                delays[i, j] = found[name][j]
    return Bank(
        systems=settings.systems(period),
        offsets=offsets,
        delays=delays,
        sigma=settings.sigma or model["sigma"],
        correlation=model.get("correlation", 0) if settings.correlation is None else settings.correlation,
        by_likelihood=settings.rule == "likelihood",
        false_switches=(settings.false_switches or default_rate(period)) * period,
        smoothing=smoothing,
        tolerance=settings.tolerance,
        settle=6 * smoothing if settings.settle is None else settings.settle / period,
        max_gap=gap_samples(settings.max_gap, period),
    )
