"""A chart, once its healthy value, its scale and its limit are known."""

from collections.abc import Mapping, Sequence

import numpy as np

from offnominal.blocks.base import Block, gap_samples
from offnominal.blocks.chart.settings import ChartSettings
from offnominal_kernels import Floats
from offnominal_kernels import chart as kernels

METHODS = ("cusum", "ewma", "shewhart", "average", "difference", "range", "rising")
"""In the kernel's order."""
_SIDES = {"both": 0, "up": 1, "down": -1}


class ChartBlock(Block):
    longest_pause = float("inf")

    def __init__(self, settings: ChartSettings, period: float, values: Mapping[str, float]) -> None:
        """`values` has healthy and limit, sigma unless the rule is relative, and may have clip."""
        method, healthy, limit = settings.method, values["healthy"], values["limit"]
        scale, sides = abs(healthy) if settings.relative else values["sigma"], _SIDES[settings.direction]
        if method == "rising":
            scale, sides, limit = healthy, 1, limit - 1
        design = np.empty(kernels.MAX_GAP + 1)
        design[kernels.METHOD] = METHODS.index(method)
        design[kernels.CENTRE], design[kernels.SCALE], design[kernels.LIMIT] = healthy, scale, limit
        design[kernels.CEILING] = limit * (kernels.CAP if method == "cusum" else 10)
        design[kernels.SLACK], design[kernels.WEIGHT] = settings.slack, settings.weight
        design[kernels.CLIP], design[kernels.SIDES] = values.get("clip", kernels.HUGE), sides
        design[kernels.WINDOW] = settings.samples_per_point(period)
        design[kernels.MAX_GAP] = gap_samples(settings.max_gap, period)
        self._design, self._memory = design, np.zeros(kernels.RECENT + settings.run)
        self._memory[kernels.GAP] = np.inf
        self._signal, self._method, self._healthy = settings.signal.text, method, healthy
        self.state = {"memory": self._memory}

    def step(self, times: Floats, x: Floats, y: Floats) -> None:
        kernels.chart(self._design, self._memory, x, y)

    def explain(self, outputs: Floats) -> str:
        score, fault, side, _ = outputs
        if np.isnan(fault):
            return f"{self._signal} is unknown"
        if not fault:
            return ""
        if self._method in ("difference", "average"):
            return f"{self._signal} has {'risen' if side > 0 else 'fallen'} (score {score:.3g})"
        where = "above" if side > 0 else "below"
        return f"{self._signal} is {where} its healthy {self._healthy:.4g} (score {score:.3g})"

    def limits(self) -> Mapping[str, Sequence[float]]:
        return {"score": [1.0]}
