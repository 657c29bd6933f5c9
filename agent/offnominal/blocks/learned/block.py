"""Packs a fitted monitor into the arrays of its kernel, and words its outputs."""

from collections.abc import Mapping, Sequence

import numpy as np

from offnominal.blocks.base import Block, Model
from offnominal.errors import listing
from offnominal_kernels import Floats
from offnominal_kernels import learned_parts as k
from offnominal_kernels.learned import monitor


def _unit(rows: Floats) -> Floats:
    return np.asarray(rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-300))


class LearnedBlock(Block):
    longest_pause = float("inf")

    def __init__(self, model: Model, names: Sequence[str], max_gap: int, max_missing: int) -> None:
        m, G = len(names), np.array(model["filter"], float)
        charts = np.column_stack([model["span"], model["base"], model["limit"]]).astype(float)
        signals = np.zeros((k.RULES + 1, max(m, k.RULE_COUNT)))
        signals[: k.RULES, :m] = [model[key] for key in ("centre", "scale", "weight")]
        signals[k.RULES, [k.MAX_GAP, k.MAX_MISSING]] = max_gap, max_missing
        window, doubt = np.zeros((k.WINDOW_ROWS, len(G))), np.zeros((len(G), len(G)))
        memory = np.zeros((k.MEAN + len(charts) - k.MEANS, m))
        status = np.zeros(k.SCORES + len(charts))
        memory[k.GAP] = status[k.UNSCORED] = np.inf
        status[k.ESTIMATES] = k.AFRESH
        work = np.zeros((k.WORK_ROWS, len(G)))
        G = np.ascontiguousarray(np.vstack([G, _unit(G[:m]), _unit(G.reshape(-1, m, m).sum(axis=0))]))
        self._arrays = G, signals, charts, window, doubt, memory, status, work
        self._names = names
        self.state = {"window": window, "doubt": doubt, "memory": memory, "status": status}

    def step(self, times: Floats, x: Floats, y: Floats) -> None:
        monitor(*self._arrays, x, y)

    def explain(self, outputs: Floats) -> str:
        score, _, *top, missing = outputs
        if np.isnan(missing):
            return "none of its signals is known"
        if np.isnan(score) and not missing:
            return "it needs a few samples in succession to start"
        parts = []
        if names := [self._names[int(place) - 1] for place in top if place > 0]:
            parts.append(f"score {score:.3g}, mostly from {listing(names, 'and')}")
        if missing:
            parts.append(f"{missing:.0f} of its {len(self._names)} signals unknown")
        return ", with ".join(parts)

    def limits(self) -> Mapping[str, Sequence[float]]:
        return {"score": [1.0]}

    def codes(self) -> Mapping[str, Mapping[int, str]]:
        places = {0: "none"} | dict(enumerate(self._names, start=1))
        return {f"top_{place + 1}": places for place in range(k.TOP)}
