"""Postfix steps to the arrays that the kernel runs."""

from collections.abc import Mapping, Sequence
from itertools import accumulate

import numpy as np

from offnominal.formula.postfix import ARITY, Formula, Step
from offnominal_kernels import Floats
from offnominal_kernels import formula as machine


class Program:
    """Reads signals from their `columns` of one table, and stores each formula in a column of another.

    It has no memory. The engine gives each look-back a column; without one, the program is for a single row
    of a plant at rest.
    """

    def __init__(self, formulas: Sequence[Formula], columns: Mapping[str, int]) -> None:
        code: list[tuple[int, int]] = []
        constants: list[float] = []
        depth = 0
        self._at_rest = False
        for target, formula in enumerate(formulas):
            steps = self._steps(formula, columns)
            depth = max(depth, *accumulate(1 - ARITY[op] for op, _ in steps))
            for op, value in steps:
                if op == "load":
                    code.append((machine.LOAD, columns[value]))
                elif op == "constant":
                    code.append((machine.CONSTANT, len(constants)))
                    constants.append(value)
                else:
                    code.append((getattr(machine, op.upper()), 0))
            code.append((machine.STORE, target))
        self.width = len(formulas)
        self.code = np.array(code, dtype=np.int64).reshape(-1, 2)
        self.memory = np.concatenate([constants, np.zeros(depth)])

    def _steps(self, formula: Formula, columns: Mapping[str, int]) -> Sequence[Step]:
        if not formula.look_backs:
            return formula.steps
        if all(call.name in columns for call in formula.look_backs):
            return formula.rewritten(lambda call: [("load", call.name)]).steps
        self._at_rest = True
        return formula.at_rest().steps

    def __call__(self, table: Floats) -> Floats:
        """The results for each row, in a new array. The per-sample path calls the kernel itself."""
        if self._at_rest and len(table) > 1:
            raise ValueError("only the engine can run a formula that looks back over several samples")
        results = np.empty((len(table), self.width))
        machine.evaluate(self.code, self.memory, np.ascontiguousarray(table, dtype=np.float64), results)
        return results
