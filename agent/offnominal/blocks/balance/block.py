"""Packs a fitted network into arrays, and steps it: residuals, then their CUSUMs, then the diagnosis."""

from collections.abc import Mapping, Sequence

import numpy as np

from offnominal.blocks.balance.faults import Cause, pattern_text
from offnominal.blocks.balance.network import Network
from offnominal.blocks.base import ADDED, Block, Model
from offnominal.blocks.calibration import Cusums
from offnominal.blocks.calibration.spans import NO_SPANS, span_tables
from offnominal.errors import listing
from offnominal_kernels import Floats, diagnosis
from offnominal_kernels import balance as k

TUNING = ("sigma", "floor", "by_level", "by_unrest", "calm", "noise")
"""An equation's entries in the model, in the order of the kernel's columns."""
MOVED = 0.05
"""The plant has moved once a device's signal has changed by this share of its range."""
MAX_NAMED = 6


def term_arrays(network: Network, ranges: Floats) -> tuple[Floats, Floats, Floats]:
    """The kernel's `terms`, `trends` and `averages`, from [low, high] of each device and signal."""
    terms = np.zeros((len(ranges) + 1, k.GUESSED + 1))
    terms[:-1, [k.LOW, k.HIGH]] = ranges
    terms[len(network.devices) : -1, k.STORED] = network.stored
    terms[-1, [k.LOW, k.HIGH, k.VALUE]] = 1.0
    trends = np.zeros((len(terms), k.AGE + 1))
    trends[:, k.AGE] = np.inf
    averages = np.zeros((len(network.equations), k.MISSED + 1))
    averages[:, k.MISSED] = np.inf
    return terms, trends, averages


def move_tolerances(network: Network, ranges: Floats) -> Floats:
    """Equations × signals: the change at which the plant has moved. Infinite but for the devices' signals."""
    low, high = ranges[len(network.devices) :].T
    tolerances = np.full((len(network.equations), len(network.signals)), np.inf)
    for e, own in enumerate(tolerances):
        inputs = network.inputs_of(e)
        own[inputs] = MOVED * (high - low)[inputs]
    return tolerances


def _maps(network: Network, model: Model) -> k.Maps:
    fitted = [model["devices"][device.name] for device in network.devices]
    longest_axis = max((len(axis) for one in fitted for axis in one["nodes"]), default=0)
    most_values = max((np.size(one["values"]) for one in fitted), default=0)
    maps = k.Maps(
        layout=np.zeros((len(fitted), 3, 2), dtype=np.int64),
        nodes=np.zeros((len(fitted), 3, longest_axis)),
        values=np.zeros((len(fitted), most_values)),
    )
    for d, (device, one) in enumerate(zip(network.devices, fitted, strict=True)):
        maps.values[d, : np.size(one["values"])] = np.ravel(one["values"])
        for a, (column, axis) in enumerate(zip(device.columns, one["nodes"], strict=True)):
            maps.layout[d, a, k.TERM] = len(fitted) + column
            maps.layout[d, a, k.NODES] = len(axis)
            maps.nodes[d, a, : len(axis)] = axis
    return maps


class BalanceBlock(Block):
    # After longer, its delay lines would be too far out of step.
    longest_pause = 300.0
    watched = "cause"

    def __init__(self, network: Network, causes: Sequence[Cause], model: Model, max_gap: int) -> None:
        self._equations, self._causes = network.equations, causes
        count, q = len(network.devices), len(network.equations)
        ranges = np.array([*(model["devices"][d.name]["range"] for d in network.devices), *model["ranges"]])
        terms, trends, averages = term_arrays(network, ranges)
        terms[count:-1, k.DELAY] = model["delays"]
        weights = network.weights([model["coefficients"][name] for name in network.coefficients])
        self._tuning = np.array([[model["equations"][e][key] for key in TUNING] for e in network.equations])
        memory = float(model["memory"])
        equations = k.Equations(weights, self._tuning, terms, trends, averages, memory, float(max_gap))
        history = np.full((max(model["delays"]) + 1, len(network.signals)), np.nan)
        newest = np.zeros(1, dtype=np.int64)
        self._for_residuals = (*_maps(network, model), *equations, history, newest)

        self._cusums = Cusums(model["cusums"], max_gap)
        self._first_score = k.SUMMARY + count + q
        creep_design, creep_state = span_tables(model.get("creep", [NO_SPANS]))
        rests = np.zeros((q, len(network.signals), k.SAMPLES + 1))
        self._creeps = creep_state.size > 0
        self._for_creep = self._tuning, move_tolerances(network, ranges), rests, creep_design, creep_state

        self._table = np.array([[cause.signs, cause.sizes] for cause in causes])
        verdict = np.zeros(diagnosis.CERTAIN + 1)
        doubts = np.zeros((q, diagnosis.PENDING + 1))
        self._for_diagnosis = self._table, self._tuning, verdict, doubts, np.empty(len(causes)), 2 * memory

        self.state = {"history": history, "newest": newest, "trends": trends, "averages": averages}
        self.state |= {**self._cusums.state, "verdict": verdict, f"{ADDED}doubts": doubts}
        if self._creeps:
            self.state |= {"rests": rests, "creep": creep_state}

    def step(self, times: Floats, x: Floats, y: Floats) -> None:
        k.residuals(*self._for_residuals, x, y)
        self._cusums.step(y, self._first_score)
        if self._creeps:
            k.creep(*self._for_creep, x, y)
        diagnosis.diagnose(*self._for_diagnosis, y)

    def candidates(self, outputs: Floats) -> list[Cause]:
        """The causes that a row leaves possible, the best first. Empty if no single fault explains it."""
        code = outputs[k.CAUSE]
        if not abs(code) > 0:
            return []
        chosen = int(abs(code)) - 1
        if code > 0:
            return [self._causes[chosen]]
        misfits = np.empty(len(self._causes))
        diagnosis.misfits(self._table, self._tuning, np.array(outputs, dtype=float), misfits)
        ranked = sorted(range(len(misfits)), key=lambda c: (c != chosen, misfits[c]))
        return [self._causes[c] for c in ranked if misfits[c] < diagnosis.RULED_OUT]

    def explain(self, outputs: Floats) -> str:
        row = k.outputs(outputs, len(self._equations))
        fault, cause, outside, blind = row.summary
        if np.isnan(blind):
            return "No balance can be worked out."
        sides = row.sides
        sentences = [f"Out of balance: {pattern_text(self._equations, np.nan_to_num(sides).tolist())}."]
        names = [candidate.name for candidate in self.candidates(outputs)]
        if np.isnan(fault):
            sentences = ["A balance was broken when its signal was lost, and has not yet been seen to hold."]
        elif not fault:
            sentences = ["The balances hold."]
        elif cause > 0:
            sentences.append(f"Cause {cause:.0f}: {names[0]}.")
        elif names:
            if len(names) > MAX_NAMED:
                names[MAX_NAMED:] = [f"and {len(names) - MAX_NAMED} more"]
            sentences.append(f"Not certain. Candidates, best first: {'; '.join(names)}.")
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

    def codes(self) -> Mapping[str, Mapping[int, str]]:
        causes = {0: "none"}
        for code, cause in enumerate(self._causes, 1):
            causes[code] = cause.name
            causes[-code] = f"perhaps {cause.name}"
        sides = {-1: "low", 0: "in balance", 1: "high"}
        return {"cause": causes, **{f"{name}_side": sides for name in self._equations}}
