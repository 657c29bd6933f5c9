"""What predictive control follows, and the pace that the model sets for it."""

import math
from dataclasses import dataclass, replace

import numpy as np

from offnominal.blocks.advisor.equations import matrix_of
from offnominal.blocks.advisor.feedback import one_sample
from offnominal.blocks.advisor.operating import Settler
from offnominal.blocks.advisor.pace import RESPONSES_AHEAD, SHARE_OF_LAG, Pace, Shape, pace_for, shape_of
from offnominal.blocks.advisor.problem import Problem
from offnominal.blocks.responses.model import Response
from offnominal.blocks.symbolic.graph import Term
from offnominal.blocks.symbolic.tape import slopes_at, values_at
from offnominal_kernels import Floats

MOST_TICKS, MOST_FIXED_TICKS = 256, 4096
"""In a plan whose step responses are worked out at every sample, and in one where they are fixed."""
NO_TOLERANCE = 1e-30
"""The weight of a state's bounds, which the kernel raises to the least that any quantity has."""
UNKNOWN_RESPONSE = 10
"""In samples, for a nonlinear model whose operating point isn't known."""
FILTERED = 2.0
"""A filter with states may pass any noise, so their responses count as this much slower."""


@dataclass(frozen=True)
class Followed:
    """A target, or a state with bounds."""

    term: Term
    weight: float
    has_value: bool
    low: Term
    high: Term

    @property
    def has_limits(self) -> bool:
        return (self.low.number, self.high.number) != (-math.inf, math.inf)


def _followed(problem: Problem) -> list[Followed]:
    found, open_sides = [], (problem.graph.constant(-math.inf), problem.graph.constant(math.inf))
    for name, target in problem.settings.targets.items():
        limit = problem.limits.get(name)
        low, high = (limit.low, limit.high) if limit else open_sides
        found.append(Followed(problem.outputs[name], 1 / target.tolerance, bool(target.value), low, high))
    for name in problem.watched:
        state = problem.states[name]
        found.append(Followed(state.variable, NO_TOLERANCE, False, state.low, state.high))
    return found


def _shape(response: Response, period: float) -> Shape:
    hesitation, settling = response.hesitation / period, response.settling / period
    if response.per:
        return Shape(abs(response.gain) * period / response.per, hesitation, math.inf, settling)
    longer, shorter = response.lags
    lag = max(longer + shorter / 2 - max(response.lead, 0), shorter)
    return Shape(abs(response.gain), hesitation, lag / period, settling)


class Outlook:
    def __init__(self, problem: Problem) -> None:
        self._problem, self.followed = problem, _followed(problem)
        self.terms = [each.term for each in self.followed]
        behind = problem.model.behind(self.terms)
        self.moving = [s for s in problem.states.values() if s.variable in behind and s.rate.number != 0]
        """The states that a forecast carries forward."""
        self.guessed = False
        """Whether the pace is a guess, for want of an operating point."""
        self.growth = math.inf
        """The samples in which an unstable model grows e-fold."""
        settings, period = problem.settings, problem.period
        settler = Settler(problem)
        start = settler.start(problem.nominal)
        spans = values_at([high - low for low, high in problem.bounds.values()], start)
        if problem.responses:
            self.shares = slopes_at(self.terms, [*problem.model.variables, *problem.u], start)
            """Quantities × the model's outputs and then the moves."""
            shapes, most_ticks = self._shapes_of_responses(), MOST_FIXED_TICKS
        else:
            point = settler.at(problem.nominal, guess=True)
            shapes, most_ticks = self._shapes_of_states(point.values if point.found else start), MOST_TICKS
        response = settings.response / period if settings.response else None
        if self.guessed:
            response = response or UNKNOWN_RESPONSE
        weights = np.array([each.weight for each in self.followed])
        hold = round((settings.every or period) / period)
        spans[~(spans > 0)] = np.nan
        self.pace: Pace = pace_for(shapes, weights, spans, response, hold, most_ticks, self.growth)

    def _responses(self, quantity: int, move: str) -> list[tuple[float, Response]]:
        """The responses that make up a quantity's response to a move, each with its share."""
        assert self._problem.responses
        rows = matrix_of(self._problem.responses, self._problem.fitted).values()
        pairs = zip(self.shares[quantity], rows, strict=False)
        return [(share, row[move]) for share, row in pairs if share and move in row]

    def _shapes_of_responses(self) -> list[list[Shape]]:
        """A sum of responses takes the shape of its largest part."""
        outputs, period = len(self._problem.model.states), self._problem.period
        shapes: list[list[Shape]] = [[] for _ in self.followed]
        for i, row in enumerate(shapes):
            for j, move in enumerate(self._problem.moves):
                parts = [Shape(abs(self.shares[i, outputs + j]))]
                for share, response in self._responses(i, move):
                    parts.append(_shape(replace(response, gain=share * response.gain), period))
                row.append(max(parts, key=lambda part: (math.isinf(part.lag) and part.size > 0, part.size)))
        return shapes

    def steps_of_responses(self) -> Floats:
        """Quantities × moves × ticks."""
        problem, outputs = self._problem, len(self._problem.model.states)
        times = np.arange(self.pace.knots[-1] + 1) * self.pace.tick * problem.period
        steps = np.zeros((len(self.followed), len(problem.u), len(times)))
        for i in range(len(self.followed)):
            for j, move in enumerate(problem.moves):
                steps[i, j, 1:] = self.shares[i, outputs + j]
                for share, response in self._responses(i, move):
                    steps[i, j] += share * response.step(times)
        return steps

    def slope_terms(self) -> list[Term]:
        """[[A, B], [C, D]], row by row."""
        variables = [*(state.variable for state in self.moving), *self._problem.u]
        return self._problem.graph.jacobian([*(state.rate for state in self.moving), *self.terms], variables)

    def _shapes_of_states(self, at: dict[Term, float]) -> list[list[Shape]]:
        problem, n = self._problem, len(self.moving)
        slopes = values_at(self.slope_terms(), at).reshape(n + len(self.terms), -1)
        if not np.isfinite(slopes).all():
            self.guessed = True
            unknown = Shape(1.0, 0.0, UNKNOWN_RESPONSE, 3 * RESPONSES_AHEAD * UNKNOWN_RESPONSE)
            return [[unknown] * len(problem.u) for _ in self.terms]
        step = one_sample(problem, slopes[:n])
        sizes = np.abs(np.linalg.eigvals(step[:n, :n]))
        if sizes.max(initial=0) > 1 + 1e-5:
            self.growth = 1 / math.log(sizes.max())
            return self._shapes_while_growing(step, slopes[n:])
        dying = sizes[(sizes < 1 - 1e-7) & (sizes > 0)]
        longest = 8 * (-1 / np.log(dying)).max(initial=1.0) + 2 * n + 10
        times = np.unique(np.geomspace(1, longest, 120).round()).astype(int)
        curves = np.array([slopes[n:] @ np.linalg.matrix_power(step, time)[:, n:] for time in times])
        # What is left of terms that cancel is no response.
        curves[np.abs(curves) < 1e-10 * np.abs(curves).max(axis=(0, 2), keepdims=True)] = 0
        shapes = [
            [shape_of(times.astype(float), curve) for curve in row] for row in curves.transpose(1, 2, 0)
        ]
        return [[replace(shape, lag=FILTERED * shape.lag) for shape in row] for row in shapes]

    def _shapes_while_growing(self, step: Floats, reading: Floats) -> list[list[Shape]]:
        """Only the time of growth counts."""
        later = np.linalg.matrix_power(step, math.ceil(2 * self.growth))[:, len(self.moving) :]
        lag = self.growth / SHARE_OF_LAG
        return [[Shape(abs(size), 0.0, lag, 4 * self.growth) for size in row] for row in reading @ later]
