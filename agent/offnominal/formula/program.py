"""Postfix steps to the arrays that the kernel runs."""

from collections.abc import Mapping, Sequence
from itertools import accumulate

import numpy as np

from offnominal.formula.postfix import ARITY, Formula
from offnominal_kernels import Floats
from offnominal_kernels import formula as machine


class Program:
    """Reads signals from their `columns` of one table, and stores each formula in a column of another."""

    def __init__(self, formulas: Sequence[Formula], columns: Mapping[str, int]) -> None:
        code, depth = [], 0
        constants: list[float] = []
        for target, formula in enumerate(formulas):
            depth = max(depth, *accumulate(1 - ARITY[op] for op, _ in formula.steps))
            for op, value in formula.steps:
                code.append(
                    (getattr(machine, op.upper()), columns[value] if op == "load" else len(constants))
                )
                if op == "constant":
                    constants.append(value)
            code.append((machine.STORE, target))
        self.width = len(formulas)
        self.code = np.array(code, dtype=np.int64).reshape(-1, 2)
        self.memory = np.array(constants + [0.0] * depth, dtype=np.float64)

    def __call__(self, table: Floats) -> Floats:
        """The results for each row, in a new array. The per-sample path calls the kernel itself."""
        results = np.empty((len(table), self.width))
        machine.evaluate(self.code, self.memory, np.ascontiguousarray(table, dtype=np.float64), results)
        return results
