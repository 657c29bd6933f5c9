"""The stages that run a block, and plain formulas, on a scan's table."""

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np

from offnominal.blocks.base import Block, BlockSettings
from offnominal.engine.stage import Call, Event
from offnominal.formula import Formula
from offnominal.formula.program import Program
from offnominal_kernels import Floats
from offnominal_kernels.formula import evaluate
from offnominal_kernels.table import changes, gate, scatter


def gather(program: Program, table: Floats) -> tuple[Floats, Call]:
    """A buffer for the program's results, and the call that fills it."""
    x = np.empty((len(table), program.width))
    return x, partial(evaluate, program.code, program.memory, table, x)


def applies_column(block: str) -> str:
    return f"while:{block}"


class FormulaStage:
    def __init__(self, formulas: Mapping[str, Formula], columns: Mapping[str, int]) -> None:
        self._program = Program(list(formulas.values()), columns)
        self._first = columns[next(iter(formulas))]

    def bind(self, times: Floats, table: Floats, events: list[Event]) -> Sequence[Call]:
        x, fill = gather(self._program, table)
        return [fill, partial(scatter, x, table, self._first)]


class BlockStage:
    def __init__(self, name: str, settings: BlockSettings, block: Block, columns: Mapping[str, int]) -> None:
        self._name, self._block = name, block
        self._program = Program(settings.reads(), columns)
        self._outputs = list(settings.outputs())
        self._first = columns[settings.signals(name)[0]]
        self._applies = columns.get(applies_column(name))
        self._last_code = np.zeros(1)
        self.state = {**block.state, **({"watched": self._last_code} if block.watched else {})}

    def bind(self, times: Floats, table: Floats, events: list[Event]) -> Sequence[Call]:
        x, fill = gather(self._program, table)
        y = np.empty((len(table), len(self._outputs)))
        step: list[Call] = [partial(self._block.step, times, x, y)]
        if self._applies is not None:
            step = [partial(gate, x, table, self._applies), *step, partial(gate, y, table, self._applies)]
        calls: list[Call] = [fill, *step, partial(scatter, y, table, self._first)]
        if self._block.watched is None:
            return calls
        column, rows = self._outputs.index(self._block.watched), np.empty(len(table), dtype=np.int64)

        def watch() -> None:
            for i in range(changes(y, column, self._last_code, rows)):
                row = y[rows[i]]
                state = "unknown" if np.isnan(row[0]) else "normal"
                events.append(
                    Event(float(times[rows[i]]), "block", self._name, state, detail=self._block.explain(row))
                )

        return [*calls, watch]
