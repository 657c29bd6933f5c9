"""Lays predictive control out for its kernels, and chooses the block that a problem needs."""

import math

import numpy as np

from offnominal.blocks.advisor.block import AdvisorBlock
from offnominal.blocks.advisor.equations import matrix_of
from offnominal.blocks.advisor.feedback import checked_law
from offnominal.blocks.advisor.laws import at_rest, steady
from offnominal.blocks.advisor.outlook import Outlook
from offnominal.blocks.advisor.problem import Problem
from offnominal.blocks.responses.block import Predictor
from offnominal.blocks.responses.model import integrates
from offnominal.blocks.symbolic.graph import Term, leaves
from offnominal.errors import ConfigError, listing
from offnominal_kernels import Floats, planning, quadratic
from offnominal_kernels import predictive as k

HOMING, PREFERRING = 0.05, 0.25
"""What a move's distance from its steady value weighs against its effect, without and with a `prefer`."""
STRIDE = 5.0
"""In tolerances. An unstable nonlinear plant that is rushed further may pass a point of no return."""
CORRECTING_RESPONSES = 3
"""Corrections follow over this many responses, or the loop would chase them."""


def _plan(problem: Problem, outlook: Outlook) -> planning.Plan:
    pace, moves = outlook.pace, problem.settings.moves
    quantities, points = len(outlook.followed), len(pace.points)
    changes = len(moves) * (len(pace.knots) - 1)

    followed, limits = np.zeros((planning.FOLLOWED, quantities)), 2 * changes
    for i, each in enumerate(outlook.followed):
        followed[planning.GIVEN_WEIGHT, i] = each.weight
        followed[planning.HAS_VALUE, i] = each.has_value
        followed[planning.FIRST_LIMIT, i] = limits if each.has_limits else -1
        if each.has_limits:
            limits += points
    errors = points * sum(each.has_value for each in outlook.followed)

    per_move = np.zeros((planning.MOVES, len(moves)))
    per_move[planning.RESPONSE] = pace.responses / pace.tick
    per_move[planning.RATE] = [(move.max_rate or math.inf) * problem.period for move in moves.values()]
    per_move[planning.HOMING] = [PREFERRING if move.prefer else HOMING for move in moves.values()]
    vectors = np.zeros((planning.VECTORS, changes))
    vectors[planning.ONES] = 1.0
    # What an operator moved must have all but faded by the time of the next move.
    kept = (1 - 1 / pace.hold) ** 3 if pace.hold > pace.tick else 1 - pace.hold / pace.tick
    room = max(limits, quantities) + 1
    return planning.Plan(
        tick=pace.tick,
        hold=pace.hold,
        kept=kept,
        knots=pace.knots,
        points=pace.points,
        looks=pace.looks,
        steps=np.zeros((quantities, len(moves), pace.knots[-1] + 1)),
        followed=followed,
        moves=per_move,
        spans=np.zeros(points),
        forecasts=np.zeros((quantities, points)),
        errors=np.zeros(errors),
        effects=np.zeros((changes, errors)),
        stack=np.zeros((changes + limits, changes)),
        vectors=vectors,
        lagging=np.full(len(moves), np.nan),
        limits=np.zeros((quadratic.LIMITS, limits)),
        active=np.zeros(limits, dtype=np.int64),
        duals=np.zeros((quadratic.DUALS, limits)),
        factor=np.zeros((room, room)),
    )


def _goals(problem: Problem, outlook: Outlook) -> list[Term]:
    """Where each quantity will settle, or as much of the way there as a linearisation can be trusted for."""
    graph, goals = problem.graph, at_rest(problem, outlook.terms)
    if math.isinf(outlook.growth) or not leaves(outlook.slope_terms()):
        return goals
    for i, (each, now) in enumerate(zip(outlook.followed, problem.as_applied(outlook.terms), strict=True)):
        if each.has_value:
            stride = STRIDE / each.weight
            goals[i] = graph.apply("min", graph.apply("max", goals[i], now - stride), now + stride)
    return goals


def _situation(problem: Problem, outlook: Outlook) -> list[Term]:
    """As the kernel's `Situation`."""
    return [
        *problem.as_applied(outlook.terms),
        *_goals(problem, outlook),
        *problem.as_applied([each.low for each in outlook.followed]),
        *problem.as_applied([each.high for each in outlook.followed]),
        *problem.applied.values(),
        *steady(problem, problem.u),
        *(low for low, _ in problem.bounds.values()),
        *(high for _, high in problem.bounds.values()),
    ]


def _correcting(outlook: Outlook) -> float:
    return 1 / (CORRECTING_RESPONSES * max(outlook.pace.responses.max(), outlook.pace.hold))


class OnResponses(AdvisorBlock):
    """It follows the model by itself, since a forecast needs all that is in the delay lines."""

    def __init__(self, problem: Problem) -> None:
        assert problem.responses
        outlook, model = Outlook(problem), problem.responses
        super().__init__(problem, [], now=_situation(problem, outlook))
        matrix, plans = matrix_of(model, problem.fitted), problem.settings.law == "predictive"
        if not plans and (drifting := [name for name in problem.steered if integrates(matrix[name])]):
            raise ConfigError(
                f"law: steady_state never corrects {listing(drifting)}, which integrates. Use predictive."
            )
        # Its filter is no quicker than its moves, which would only hand noise on to them.
        predictor = Predictor(model, matrix, problem.period, outlook.pace.responses.min() * problem.period)
        self.filters = predictor.filters
        self.plan = _plan(problem, outlook)
        self.plan.steps[:] = outlook.steps_of_responses()
        planning.prepare(self.plan)
        behind, outputs = problem.model.behind(outlook.terms), len(matrix)
        blend = k.Blend(
            shares=outlook.shares[:, :outputs].copy(),
            used=np.flatnonzero([variable in behind for variable in problem.model.variables]),
            unknown=np.full(len(model.reads()), np.nan),
            scratch=np.zeros(max(outputs, len(self.plan.points))),
            plans=plans,
        )
        self.state |= {"lagging": self.plan.lagging, **predictor.state}
        self._parts = predictor.arrays, predictor.lookahead(self.plan.points * self.plan.tick), blend

    def step(self, times: Floats, x: Floats, y: Floats) -> None:
        k.advise_on_responses(self.arrays, self.plan, *self._parts, x, y)


class OnStates(AdvisorBlock):
    def __init__(self, problem: Problem) -> None:
        outlook = Outlook(problem)
        slopes, n = outlook.slope_terms(), len(outlook.moving)
        linearisation = problem.as_applied([*(state.rate for state in outlook.moving), *slopes])
        super().__init__(problem, [], _correcting(outlook), [*_situation(problem, outlook), *linearisation])
        self.plan = _plan(problem, outlook)
        self.state["lagging"] = self.plan.lagging
        self._model = k.Linearised(
            period=problem.period / problem.model.seconds,
            stepped=problem.model.stepped,
            slopes=np.full(len(slopes), np.nan),
            squares=np.zeros((k.SQUARES, n, n)),
            vectors=np.zeros((k.VECTORS, n)),
        )

    def step(self, times: Floats, x: Floats, y: Floats) -> None:
        k.advise_on_states(self.arrays, self.plan, self._model, x, y)


def block_for(problem: Problem) -> AdvisorBlock:
    if problem.responses:
        return OnResponses(problem)
    if problem.settings.law == "predictive":
        return OnStates(problem)
    correcting = _correcting(Outlook(problem)) if problem.corrections.count else 0.0
    return AdvisorBlock(problem, checked_law(problem), correcting)
