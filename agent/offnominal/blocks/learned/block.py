"""Packs a fitted monitor into the arrays of its kernel, and words its outputs."""

from collections.abc import Mapping, Sequence

import numpy as np

from offnominal.blocks.base import Block, Model
from offnominal.errors import listing
from offnominal_kernels import Floats
from offnominal_kernels import learned as kernels


def _unit(rows: Floats) -> Floats:
    return np.asarray(rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-300))


class LearnedBlock(Block):
    longest_pause = float("inf")

    def __init__(self, model: Model, names: Sequence[str], max_gap: int, max_missing: int) -> None:
        m, G = len(names), np.array(model["filter"], float)
        charts = np.column_stack([model["span"], model["base"], model["limit"]]).astype(float)
        signals = np.zeros((kernels.RULES + 1, max(m, 2)))
        signals[: kernels.RULES, :m] = [model[key] for key in ("centre", "scale", "weight")]
        signals[kernels.RULES, :2] = max_gap, max_missing
        window, doubt = np.zeros((kernels.GAIN + 1, len(G))), np.zeros((len(G), len(G)))
        memory = np.zeros((kernels.MEAN + len(charts) - kernels.MEANS, m))
        status = np.zeros(kernels.SCORES + len(charts))
        memory[kernels.GAP] = status[kernels.UNSCORED] = np.inf
        status[kernels.ESTIMATES] = -1
        G = np.ascontiguousarray(np.vstack([G, _unit(G[:m]), _unit(G.reshape(-1, m, m).sum(axis=0))]))
        self._arrays = G, signals, charts, window, doubt, memory, status, np.zeros((2, m))
        self._names = names
        self.state = {"window": window, "doubt": doubt, "memory": memory, "status": status}

    def step(self, times: Floats, x: Floats, y: Floats) -> None:
        kernels.monitor(*self._arrays, x, y)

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
