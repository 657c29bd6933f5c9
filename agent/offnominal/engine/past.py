"""The stage that gives one look-back, such as `delta(total)`, a column which every formula shares."""

import math
from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np

from offnominal.blocks.base import State
from offnominal.engine.blocks import gather
from offnominal.engine.stage import Call, Event
from offnominal.formula.postfix import LookBack
from offnominal.formula.program import Program
from offnominal_kernels import Floats, past
from offnominal_kernels.table import scatter


class PastStage:
    def __init__(self, call: LookBack, period: float, columns: Mapping[str, int]) -> None:
        self.call, self._period = call, period
        self._program = Program([call.argument], columns)
        self._column = columns[call.name]
        self.state = self._fresh()

    def _fresh(self) -> State:
        samples, counts = self.call.samples(self._period), np.zeros(2, dtype=np.int64)
        match self.call.function:
            case "delay":
                return {"ring": np.full(samples, np.nan), "counts": counts}
            case "mean":
                return {
                    "sums": np.zeros(samples),
                    "known": np.zeros(samples),
                    "lap": np.zeros(2),
                    "counts": counts,
                }
            case "held":
                return {"counts": counts}
        return {"last": np.full(1, np.nan)}

    def forget(self) -> None:
        for key, array in self._fresh().items():
            self.state[key][...] = array

    def bind(self, times: Floats, table: Floats, events: list[Event]) -> Sequence[Call]:
        x, fill = gather(self._program, table)
        y = np.empty_like(x)
        return [fill, self._step(x.reshape(-1), y.reshape(-1)), partial(scatter, y, table, self._column)]

    def _step(self, x: Floats, y: Floats) -> Call:
        state, seconds = self.state, self.call.seconds
        match self.call.function:
            case "delay":
                return partial(past.delay, x, state["ring"], state["counts"], y)
            case "mean":
                return partial(past.mean, x, state["sums"], state["known"], state["lap"], state["counts"], y)
            case "held":
                longest_gap = math.floor(seconds / self._period + 1e-9)
                return partial(past.held, x, state["counts"], self._period, longest_gap, y)
            case "rate":
                return partial(past.change, x, state["last"], seconds / self._period, y)
        return partial(past.change, x, state["last"], 1.0, y)
