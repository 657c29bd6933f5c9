"""Lays an advisor's two problems out for its kernel, and words its status."""

from collections.abc import Sequence

import numpy as np

from offnominal.blocks.advisor.laws import steady
from offnominal.blocks.advisor.problem import Problem
from offnominal.blocks.base import Block
from offnominal.blocks.symbolic.graph import Term, leaves
from offnominal.blocks.symbolic.tape import Tape
from offnominal.errors import listing
from offnominal_kernels import Floats
from offnominal_kernels import advisor as k
from offnominal_kernels.least_squares import BEFORE

_FAILURES = {
    k.SINGULAR: "The problem is ill-conditioned: the moves cannot steer the targets independently here.",
    k.NO_SOLUTION: "The search for the moves does not settle. The model may have no steady state here.",
    k.BAD_MODEL: "The model or a target divides by zero, overflows or leaves the domain of a function.",
    k.BAD_BOUNDS: "A low bound is above its high bound, or cannot be computed.",
}


def _setup(problem: Problem) -> list[Term]:
    """The solver's low, high, scale, anchor and weight of every state and move, then the tolerances."""
    graph, boxes = problem.graph, []
    indifferent = graph.constant(k.INDIFFERENT)
    for state in problem.steered.values():
        usual = abs(state.initial.number or 0) + (state.sigma.number or 0) or 1
        scale = graph.apply("max", graph.apply("abs", state.variable), usual)
        boxes.append([state.low, state.high, scale, state.variable, indifferent])
    for name, (low, high) in problem.bounds.items():
        scale = graph.apply("if", graph.apply("gt", high, low), high - low, graph.apply("abs", high) + 1)
        weight = graph.constant(k.PREFERRED) if name in problem.preferred else indifferent
        boxes.append([low, high, scale, problem.preferred.get(name, problem.applied[name]), weight])
    terms = [term for row in zip(*boxes, strict=True) for term in row]
    terms += [graph.constant(target.tolerance) for target in problem.settings.targets.values()]
    return graph.substitute(terms, dict(zip(problem.u, problem.applied.values(), strict=True)))


class AdvisorBlock(Block):
    watched = "status"

    def __init__(self, problem: Problem, law: Sequence[Term]) -> None:
        """Without a law's misfits, the moves are their steady values."""
        graph, both = problem.graph, [*problem.x, *problem.u]
        self._settings, count = problem.settings, len(both)
        sought = [graph.leaf("sought", i) for i in range(count)]

        def section(misfits: Sequence[Term], variables: Sequence[Term]) -> list[Term]:
            terms = graph.substitute(misfits, dict(zip(variables, sought, strict=False)))
            return [*terms, *graph.jacobian(terms, sought[: len(variables)])]

        at_rest = section([*problem.rates, *problem.errors.values()], both)
        variables = [*sought, *steady(problem, both), *problem.columns]
        tape = Tape(variables, [_setup(problem), at_rest, section(law, problem.u)])
        needs_steady = not law or not leaves(law).isdisjoint(steady(problem, both))
        sizes = np.array(
            [len(problem.x), len(problem.u), len(problem.errors), len(law), needs_steady], np.int64
        )
        memory = np.array([0.0, 0.0, *[np.nan] * count])
        rows = max(len(problem.x) + len(problem.errors), len(law)) + count
        scratch = np.zeros((BEFORE + 1, count)), np.zeros((3, count + 1, rows))
        self.state = {"memory": memory}
        self._arrays = tape.code, tape.spans, tape.memory, sizes, memory, *scratch
        self.steady_state = tape.memory[count : 2 * count]
        """The steered states and the moves at which the last row would settle."""

    def step(self, times: Floats, x: Floats, y: Floats) -> None:
        k.advise(*self._arrays, x, y)

    def explain(self, outputs: Floats) -> str:
        if outputs[-1] > k.UNREACHABLE:
            return _FAILURES[int(outputs[-1])]
        if outputs[-2] != 0:
            return ""
        moves, targets = self._settings.moves, self._settings.targets
        steady_values, sides = outputs[len(moves) : 3 * len(moves)].reshape(2, -1)
        short = [
            f"{name} would settle {abs(error):.3g} too {'high' if error > 0 else 'low'}"
            for (name, target), error in zip(targets.items(), outputs[3 * len(moves) : -2], strict=True)
            if abs(error) > target.tolerance
        ]
        binding = [
            f"{name} is at its {'high' if side > 0 else 'low'} bound of {value:.5g}"
            for name, side, value in zip(moves, sides, steady_values, strict=True)
            if abs(side) > 0
        ]
        what = listing(short, "and") if short else "no steady state was found within the bounds"
        why = (
            f", because {listing(binding, 'and')}"
            if binding
            else ", though no move is at a bound" * bool(short)
        )
        return f"The targets cannot be reached: {what}{why}."
