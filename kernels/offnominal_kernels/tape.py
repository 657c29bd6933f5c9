"""Runs a model's equations and their derivatives as straight-line code.

A model is data to this one kernel, so no model is ever compiled and none can run code of its own.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from offnominal_kernels import Floats, Ints, kernel, step
from offnominal_kernels.formula import ADD, DIV, IF, MUL, SUB, _binary, _unary

# Unsigned, which spares every access the test for a negative index.
Code = NDArray[np.uint32]

# `b if a else c` is when(a, b) + when(not a, c), so that no operation has three operands.
COPY, WHEN, FINITE = range(IF + 1, IF + 4)
# A section's row of `spans`: its lines of code, and where in memory its results begin.
FIRST, END, RESULTS = range(3)
# A line of code.
OPERATION, TARGET, LEFT, RIGHT = range(4)


class Program(NamedTuple):
    code: Code
    spans: Ints
    v: Floats
    """Its memory: the variables, and then each section's results and working values."""


@step
def _when(condition: float, value: float) -> float:
    if math.isnan(condition):
        return math.nan
    return value if condition != 0 else 0.0


@kernel
def run(code: Code, first: int, end: int, v: Floats) -> None:
    """For each line [operation, target, a, b] in the range: v[target] = v[a] operation v[b]."""
    for line in range(first, end):
        op = code[line, OPERATION]
        a, b = v[code[line, LEFT]], v[code[line, RIGHT]]
        if op == MUL:
            value = a * b
        elif op == ADD:
            value = a + b
        elif op == SUB:
            value = a - b
        elif op == DIV:
            value = a / b if b != 0 else math.nan
        elif op == COPY:
            value = a
        elif op == WHEN:
            value = _when(a, b)
        elif op == FINITE:
            value = a if math.isfinite(a) else 0.0
        else:
            value = _unary(np.int64(op), a) if op < ADD else _binary(np.int64(op), a, b)  # type: ignore[arg-type]
            value = value if math.isfinite(value) else math.nan
        v[code[line, TARGET]] = value


@step
def evaluate(program: Program, section: int) -> None:
    """Work out a section's results from the variables as they stand."""
    run(program.code, program.spans[section, FIRST], program.spans[section, END], program.v)
