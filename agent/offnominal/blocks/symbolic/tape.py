"""Terms of a graph to the arrays that the tape kernel runs."""

from collections.abc import Mapping, Sequence

import numpy as np

from offnominal.blocks.symbolic.graph import Term, ancestry
from offnominal_kernels import Floats, formula, tape


class Tape:
    """Memory begins with the variables. Each section runs by itself and leaves its results side by side."""

    def __init__(self, variables: Sequence[Term], sections: Sequence[Sequence[Term]]) -> None:
        memory = [np.nan] * len(variables)
        code: list[tuple[int, int, int, int]] = []
        spans = []
        for results in sections:
            first, offset = len(code), len(memory)
            memory += [0.0] * len(results)
            place = {term: offset + i for i, term in enumerate(results)}
            place |= {term: i for i, term in enumerate(variables)}
            for term in ancestry(results):
                if term not in place and term.op != "leaf":
                    place[term] = len(memory)
                    memory.append(0.0)
                if term.number is not None:
                    memory[place[term]] = term.number
                elif term.operands:
                    op = getattr(formula, term.op.upper(), None) or getattr(tape, term.op.upper())
                    code.append((op, place[term], place[term.operands[0]], place[term.operands[-1]]))
            for target, term in enumerate(results, offset):
                if term.number is not None:
                    memory[target] = term.number
                elif place[term] != target:
                    code.append((tape.COPY, target, place[term], place[term]))
            spans.append((first, len(code), offset))
        self.code = np.array(code, dtype=np.uint32).reshape(-1, 4)
        self.spans = np.array(spans, dtype=np.int64)
        self.memory = np.array(memory, dtype=np.float64)


def values_at(terms: Sequence[Term], point: Mapping[Term, float]) -> Floats:
    """For work at start-up. `point` must hold every variable of the terms."""
    made = Tape(list(point), [terms])
    made.memory[: len(point)] = list(point.values())
    tape.run(made.code, 0, len(made.code), made.memory)
    return made.memory[len(point) : len(point) + len(terms)]


def slopes_at(terms: Sequence[Term], variables: Sequence[Term], point: Mapping[Term, float]) -> Floats:
    """The Jacobian, terms × variables."""
    entries = terms[0].graph.jacobian(terms, variables) if terms else []
    return values_at(entries, point).reshape(len(terms), len(variables))
