"""An advisor's status, in words."""

import math
from collections.abc import Iterator

from offnominal.blocks.advisor.problem import Problem
from offnominal.blocks.advisor.settings import number_in
from offnominal.errors import listing
from offnominal_kernels import advisor as k

STATUSES = {
    k.FINE: "fine",
    k.UNREACHABLE: "out of reach",
    k.SINGULAR: "ill-conditioned",
    k.NO_SOLUTION: "no solution found",
    k.BAD_MODEL: "a formula is undefined",
    k.BAD_BOUNDS: "bounds cross",
    k.HUNTING: "hunting",
}
_TROUBLES = {
    k.SINGULAR: "The problem is ill-conditioned: the moves cannot steer the targets independently here.",
    k.NO_SOLUTION: "The search for the moves does not settle. The model may have no steady state here.",
    k.BAD_MODEL: "The model or a target divides by zero, overflows or leaves the domain of a function.",
    k.BAD_BOUNDS: "A low bound is above its high bound, or cannot be computed.",
    k.HUNTING: "The moves swing from bound to bound, so the loop is unstable. Check the model's `trailing`, "
    "choose a longer `response`, and run `offnominal trial`.",
}


def _side(flag: float) -> str:
    return "high" if flag > 0 else "low"


def _obstacles(problem: Problem, advice: k.Advice, missed: list[str]) -> Iterator[str]:
    for name, flag, value in zip(problem.moves, advice.binding, advice.steady, strict=True):
        if abs(flag) > 0:
            move = problem.settings.moves[name]
            if move.enable and value != number_in(move.bounds[int(flag > 0)]):
                yield f"{name} is held at {value:.5g}"
            else:
                yield f"{name} is at its {_side(flag)} bound of {value:.5g}"
    limited, flags = list(problem.limits), iter(advice.limits)
    for name, flag in zip(limited, flags, strict=False):
        target = problem.settings.targets[name]
        if abs(flag) > 0 and (target.value or name not in missed):
            yield f"{name} is at its {_side(flag)} limit of {target.high if flag > 0 else target.low}"
    for name, flag in zip(problem.reported_states(), flags, strict=True):
        if abs(flag) > 0:
            state = problem.model.states[name]
            bound = (state.high if flag > 0 else state.low).number
            yield f"{name} is at its {_side(flag)} bound" + ("" if bound is None else f" of {bound:.5g}")


def explanation(problem: Problem, advice: k.Advice, status: float) -> str:
    if math.isfinite(status) and status > k.UNREACHABLE:
        return _TROUBLES[int(status)]
    if advice.reachable[0] != 0:
        return ""
    errors = zip(problem.settings.targets.items(), advice.shortfalls, strict=True)
    missed = {name: error for (name, target), error in errors if abs(error) > target.tolerance}
    short = [f"{name} would settle {abs(error):.3g} too {_side(error)}" for name, error in missed.items()]
    text = listing(short, "and") if short else "no steady state was found within the bounds"
    if obstacles := list(_obstacles(problem, advice, list(missed))):
        text += f", because {listing(obstacles, 'and')}"
    elif short:
        text += ", though no move is at a bound"
    return f"The targets cannot be reached: {text}."
