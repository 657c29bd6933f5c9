"""Lays an advisor's two problems out for its kernel."""

from collections.abc import Mapping, Sequence

import numpy as np

from offnominal.blocks.advisor.laws import steady
from offnominal.blocks.advisor.problem import Problem
from offnominal.blocks.advisor.wording import STATUSES, explanation
from offnominal.blocks.base import ADDED, Block
from offnominal.blocks.symbolic.graph import Term, leaves
from offnominal.blocks.symbolic.tape import Tape
from offnominal_kernels import Floats, Ints
from offnominal_kernels import advisor as k
from offnominal_kernels.least_squares import BEFORE

LIMIT_WEIGHT = 100.0
"""In the steady state, a tolerance beyond a limit weighs as much as this many tolerances off a value."""
SLACK_TOLERANCES = 300.0
"""How far a slack goes in one step of the search."""


def _boxes(problem: Problem) -> list[list[Term]]:
    """The solver's low, high, scale, anchor and weight of every variable."""
    graph, boxes = problem.graph, []
    indifferent = graph.constant(k.INDIFFERENT)
    for state in problem.settling.values():
        usual = abs(state.initial.number or 0) + (state.sigma.number or 0) or 1
        scale = graph.apply("max", graph.apply("abs", state.variable), usual)
        boxes.append([state.low, state.high, scale, state.variable, indifferent])
    for name, (low, high) in problem.bounds.items():
        scale = graph.apply("if", graph.apply("gt", high, low), high - low, graph.apply("abs", high) + 1)
        weight = graph.constant(k.PREFERRED) if name in problem.preferred else indifferent
        boxes.append([low, high, scale, problem.preferred.get(name, problem.applied[name]), weight])
    for limit in problem.all_limits:
        scale = graph.constant(SLACK_TOLERANCES * limit.tolerance)
        boxes.append([limit.low, limit.high, scale, limit.quantity, indifferent / LIMIT_WEIGHT])
    return boxes


def _setup(problem: Problem) -> list[Term]:
    """As the kernel's `Setup`."""
    targets = problem.settings.targets
    boxes = [term for row in zip(*_boxes(problem), strict=True) for term in row]
    units = [targets[name].tolerance for name in problem.errors]
    units += [limit.tolerance / LIMIT_WEIGHT for limit in problem.all_limits]
    allowed = [1.0] * len(problem.errors) + [LIMIT_WEIGHT] * len(problem.all_limits)
    return problem.as_applied([*boxes, *map(problem.graph.constant, [*units, *allowed]), *problem.u])


def _misfits(problem: Problem) -> list[Term]:
    beyond = [(each.quantity - each.slack) * (LIMIT_WEIGHT / each.tolerance) for each in problem.all_limits]
    return [*problem.errors.values(), *beyond]


def _sizes(problem: Problem, law: Sequence[Term]) -> Ints:
    sizes = np.zeros(k.SIZES, np.int64)
    sizes[k.STEERED], sizes[k.STATES] = len(problem.steered), len(problem.settling)
    sizes[k.MOVES], sizes[k.VARIABLES] = len(problem.u), len(problem.variables)
    sizes[k.MISFITS], sizes[k.TARGETS] = len(problem.errors) + len(problem.all_limits), len(problem.outputs)
    sizes[k.LAW_ROWS] = len(law)
    sizes[k.NEEDS_STEADY] = not law or not leaves(law).isdisjoint(steady(problem, problem.variables))
    sizes[k.NEEDED] = len(problem.columns)
    sizes[k.COLUMNS] = len(problem.columns) + len(problem.corrections.readings)
    sizes[k.CORRECTIONS] = problem.corrections.count
    # A target with both a value and limits falls short of its value, which comes first among the misfits.
    misfits = [*problem.errors, *problem.limits]
    flagged = [limit.slack for limit in problem.limits.values()]
    for name in problem.reported_states():
        flagged.append(
            problem.fences[name].slack if name in problem.fences else problem.states[name].variable
        )
    shown = [*map(misfits.index, problem.outputs), *map(problem.variables.index, flagged)]
    return np.concatenate([sizes, shown])


def _tape(problem: Problem, law: Sequence[Term], correcting: float, now: Sequence[Term]) -> Tape:
    graph = problem.graph
    sought = [graph.leaf("sought", i) for i in range(len(problem.variables))]

    def search(misfits: Sequence[Term], variables: Sequence[Term]) -> list[Term]:
        terms = graph.substitute(misfits, dict(zip(variables, sought, strict=False)))
        return [*terms, *graph.jacobian(terms, sought[: len(variables)])]

    at_rest = search(
        [*(state.rate for state in problem.settling.values()), *_misfits(problem)], problem.variables
    )
    carried = problem.corrections.leaves()
    if problem.responses:
        # See `equations._settling`. Only now that the search has its own variables can these be told apart.
        states = problem.model.states
        same = {graph.leaf("estimate", name): state.variable for name, state in states.items()}
        same |= {graph.leaf("present", name): applied for name, applied in problem.applied.items()}
        at_rest = graph.substitute(at_rest, same)
        carried = [*problem.model.variables, *(graph.leaf("pull", name) for name in states)]
    sections = {
        k.SETUP: _setup(problem),
        k.STEADY: at_rest,
        k.LAW: search(law, problem.u),
        k.CORRECT: problem.corrections.updates(problem.period, correcting),
        k.NOW: now,
    }
    read = [*problem.columns, *problem.corrections.readings]
    variables = [*sought, *steady(problem, problem.variables), *read, *carried]
    return Tape(variables, [sections[section] for section in sorted(sections)])


class AdvisorBlock(Block):
    watched = "status"

    def __init__(
        self, problem: Problem, law: Sequence[Term], correcting: float = 0.0, now: Sequence[Term] = ()
    ) -> None:
        """Without a law's misfits, the moves are their steady values.

        `correcting` is the share of its way that a correction goes in a sample, and `now` is for a plan.
        """
        self._problem = problem
        tape, sizes, count = (
            _tape(problem, law, correcting, now),
            _sizes(problem, law),
            len(problem.variables),
        )
        memory = np.full(k.WARM + len(problem.x) + len(problem.u), np.nan)
        memory[: k.WARM] = 0.0
        swings = np.zeros((len(problem.u), k.SWING))
        carried = np.full(len(problem.corrections.leaves()), np.nan)
        carried[: problem.corrections.count] = 0.0
        rows = max(sizes[k.STATES] + sizes[k.MISFITS], len(law)) + count
        box, work = np.zeros((BEFORE + 1, count)), np.zeros((3, count + 1, rows))
        self.state = {"memory": memory, f"{ADDED}swings": swings, f"{ADDED}carried": carried}
        self.arrays = k.Advisor(tape.code, tape.spans, tape.memory, sizes, memory, swings, carried, box, work)
        self.steady_state = tape.memory[count : 2 * count]
        """The values of `Problem.variables` at which the last row would settle."""

    def step(self, times: Floats, x: Floats, y: Floats) -> None:
        k.advise(*self.arrays, x, y)

    def explain(self, outputs: Floats) -> str:
        return explanation(self._problem, k.advice_of(self.arrays, outputs), outputs[-1])

    def codes(self) -> Mapping[str, Mapping[int, str]]:
        return {"status": STATUSES}
