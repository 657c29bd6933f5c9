"""A chart, once its healthy value, its scale and its limit are known."""

from collections.abc import Mapping, Sequence

import numpy as np

from offnominal.blocks.base import Block, Model, gap_samples
from offnominal.blocks.calibration.spans import NO_SPANS, span_tables
from offnominal.blocks.chart.settings import ChartSettings
from offnominal_kernels import Floats
from offnominal_kernels import chart as kernels
from offnominal_kernels.scores import CAP

METHODS = ("cusum", "ewma", "shewhart", "average", "difference", "range", "rising")
"""In the kernel's order."""
_DIRECTIONS = {"both": 0, "up": 1, "down": -1}


class ChartBlock(Block):
    longest_pause = float("inf")

    def __init__(self, settings: ChartSettings, period: float, values: Model) -> None:
        """`values` has healthy and limit, sigma unless the rule is relative, and may have clip and spans."""
        method, healthy, limit = settings.method, values["healthy"], values["limit"]
        scale = abs(healthy) if settings.relative else values["sigma"]
        direction = _DIRECTIONS[settings.direction]
        if method == "rising":
            # In multiples of the healthy value, whatever its sign, beyond that value itself.
            scale, direction = healthy, 1
            limit -= 1
        spans = values.get("spans", NO_SPANS) if settings.chooses_spans else NO_SPANS
        self._design = design = np.empty(kernels.MAX_GAP + 1)
        design[kernels.METHOD] = METHODS.index(method)
        design[kernels.CENTRE] = healthy
        design[kernels.SCALE] = scale
        design[kernels.LIMIT] = limit
        design[kernels.CEILING] = limit * (CAP if method == "cusum" else 10)
        design[kernels.SLACK] = settings.slack
        design[kernels.CLIP] = values.get("clip", kernels.HUGE)
        design[kernels.SPAN_CLIP] = spans["clip"]
        design[kernels.WEIGHT] = settings.weight
        design[kernels.DIRECTION] = direction
        design[kernels.WINDOW] = settings.samples_per_point(period)
        design[kernels.MAX_GAP] = gap_samples(settings.max_gap, period)
        self._memory = np.zeros(kernels.RECENT + settings.run)
        self._memory[kernels.GAP] = np.inf
        (self._span_design,), (self._span_state,) = span_tables([spans])
        self._signal, self._method, self._healthy = settings.signal.text, method, healthy
        self.state = {"memory": self._memory}
        if self._span_state.size:
            self.state["spans"] = self._span_state

    def step(self, times: Floats, x: Floats, y: Floats) -> None:
        kernels.chart(self._design, self._memory, self._span_design, self._span_state, x, y)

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

    def codes(self) -> Mapping[str, Mapping[int, str]]:
        return {"side": {-1: "low", 0: "none", 1: "high"}}
