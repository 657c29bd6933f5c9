"""Packs a fitted network into arrays, and steps it: residuals, then their CUSUMs, then the diagnosis."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from offnominal.blocks.balance.faults import Cause, pattern_text
from offnominal.blocks.balance.network import Network
from offnominal.blocks.balance.settings import SUMMARY
from offnominal.blocks.base import Block, Model
from offnominal.blocks.calibration import Cusums
from offnominal.errors import listing
from offnominal_kernels import Floats, Ints
from offnominal_kernels import balance as k

TUNING = ("sigma", "floor", "by_level", "by_unrest", "calm", "noise")
"""An equation's entries in the model, in the order of the kernel's columns."""
MAX_NAMED = 6


def term_arrays(ranges: Floats) -> tuple[Floats, Floats]:
    """The kernel's `terms` and `trends`, from [low, high] of each device and signal."""
    terms = np.zeros((len(ranges) + 1, 5))
    terms[:-1, [k.LOW, k.HIGH]] = ranges
    terms[-1, [k.LOW, k.HIGH, k.VALUE]] = 1.0
    return terms, np.tile([0.0, 0.0, np.inf], (len(terms), 1))


def _maps(network: Network, model: Model) -> tuple[Ints, Floats, Floats]:
    maps = [model["devices"][device.name] for device in network.devices]
    layout = np.zeros((len(maps), 3, 2), dtype=np.int64)
    nodes = np.zeros((len(maps), 3, max((len(axis) for m in maps for axis in m["nodes"]), default=0)))
    values = np.zeros((len(maps), max((np.size(m["values"]) for m in maps), default=0)))
    for d, (device, fitted) in enumerate(zip(network.devices, maps, strict=True)):
        values[d, : np.size(fitted["values"])] = np.ravel(fitted["values"])
        for a, (column, axis) in enumerate(zip(device.columns, fitted["nodes"], strict=True)):
            layout[d, a] = len(maps) + column, len(axis)
            nodes[d, a, : len(axis)] = axis
    return layout, nodes, values


class BalanceBlock(Block):
    # After longer, its delay lines would be too far out of step.
    longest_pause = 300.0
    watched = "cause"

    def __init__(self, network: Network, causes: Sequence[Cause], model: Model, max_gap: int) -> None:
        self._equations, self._causes = network.equations, causes
        count, q = len(network.devices), len(network.equations)
        terms, trends = term_arrays(
            np.array([model["devices"][device.name]["range"] for device in network.devices] + model["ranges"])
        )
        terms[count:-1, k.DELAY] = model["delays"]
        weights = network.weights([model["coefficients"][name] for name in network.coefficients])
        self._tuning = np.array([[model["equations"][e][key] for key in TUNING] for e in network.equations])
        self._table = np.array([[cause.signs, cause.sizes] for cause in causes])
        self._wait = 2.0 * model["memory"]
        first = len(SUMMARY) + count + q
        scores, self._sides = range(first, first + q), range(first + q, first + 2 * q)
        self._cusums = Cusums(model["cusums"], scores, scores=scores, sides=self._sides, max_gap=max_gap)
        self._verdict = np.zeros(3)
        carried = {
            "history": np.full((max(model["delays"]) + 1, len(network.signals)), np.nan),
            "newest": np.zeros(1, dtype=np.int64),
            "trends": trends,
            "averages": np.tile([0.0, 0.0, np.inf], (q, 1)),
        }
        arguments: tuple[Any, ...] = (
            *_maps(network, model),
            *(weights, self._tuning, terms, *carried.values(), float(model["memory"]), float(max_gap)),
        )
        self._residuals: Callable[..., None] = partial(k.residuals, *arguments)
        self.state = {**carried, "cusums": self._cusums.state, "verdict": self._verdict}

    def step(self, times: Floats, x: Floats, y: Floats) -> None:
        self._residuals(x, y)
        self._cusums.step(y, y)
        k.diagnose(self._table, self._tuning, self._verdict, self._wait, y)

    def candidates(self, outputs: Floats) -> list[Cause]:
        """The causes that a row leaves possible, the best first. Empty if no single fault explains it."""
        if not abs(outputs[1]) > 0:
            return []
        chosen, row = int(abs(outputs[1])) - 1, np.array([outputs], dtype=float)
        if outputs[1] > 0:
            return [self._causes[chosen]]
        misfits = [k.misfit(self._table, self._tuning, row, 0, c) for c in range(len(self._causes))]
        ranked = sorted(range(len(misfits)), key=lambda c: (c != chosen, misfits[c]))
        return [self._causes[c] for c in ranked if misfits[c] < k.RULED_OUT]

    def explain(self, outputs: Floats) -> str:
        fault, cause, outside, _ = outputs[: len(SUMMARY)]
        if np.isnan(fault):
            return "No balance can be worked out."
        sides = outputs[self._sides.start : self._sides.stop]
        sentences = [f"Out of balance: {pattern_text(self._equations, np.nan_to_num(sides).tolist())}."]
        names = [candidate.name for candidate in self.candidates(outputs)]
        if not fault:
            sentences = ["The balances hold."]
        elif cause > 0:
            sentences.append(f"Cause {cause:.0f}: {names[0]}.")
        elif names:
            more = [f"and {len(names) - MAX_NAMED} more"] * (len(names) > MAX_NAMED)
            sentences.append(f"Not certain. Candidates, best first: {'; '.join(names[:MAX_NAMED] + more)}.")
        else:
            nearest = self._causes[int(-cause) - 1].name
            sentences.append(f"No single fault in the table explains that. The nearest is {nearest}.")
        if unknown := [name for name, side in zip(self._equations, sides, strict=True) if np.isnan(side)]:
            sentences.append(f"Not checked for want of a signal: {listing(unknown, 'and')}.")
        if outside == 1:
            sentences.append("A signal is outside the range seen in fitting.")
        return " ".join(sentences)

    def limits(self) -> Mapping[str, Sequence[float]]:
        return {f"{name}_score": (-1.0, 1.0) for name in self._equations}
