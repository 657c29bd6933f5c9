"""The nonlinear laws. Each is a list of misfits, in tolerances, that the moves should bring to zero."""

from collections.abc import Iterator

from offnominal.blocks.advisor.problem import Problem
from offnominal.blocks.symbolic.graph import Term, leaves
from offnominal.errors import listing
from offnominal.settings import Mistake

MAX_DEGREE = 4


def steady(problem: Problem, variables: list[Term]) -> list[Term]:
    """The variables that hold the steady values of these states or moves."""
    return [problem.graph.leaf("steady", variable) for variable in variables]


def at_rest(problem: Problem, terms: list[Term]) -> list[Term]:
    """What the terms come to in the steady state."""
    variables = problem.variables
    return problem.graph.substitute(terms, dict(zip(variables, steady(problem, variables), strict=True)))


def direct_errors(problem: Problem) -> list[Term]:
    """The errors of the targets that a move sets at once, such as a flow."""
    return [error for error in problem.errors.values() if problem.is_direct(error)]


def linearised(problem: Problem, target: str) -> tuple[Term, int]:
    """(1 + τ d/dt)ʳ applied to a target's error, and r, the first derivative in which a move appears.

    For r = 1 its zero is u = (L_g h)⁻¹ (K·error − L_f h) with K = 1/τ (Deng 2002, §6.2).
    """
    model, misfit, degree = problem.model, problem.errors[target], 0
    tau = problem.settings.time_constant(problem.period, target) / model.seconds
    flow = dict(zip(model.variables, model.rates, strict=True))
    while not problem.is_direct(misfit) and degree <= MAX_DEGREE:
        misfit, degree = misfit + problem.graph.derivative([misfit], flow)[0] * tau, degree + 1
    return misfit, degree


def linearising(problem: Problem) -> list[Term]:
    """Where a limit keeps a target out of reach, the law aims at what can be reached."""
    misfits = [linearised(problem, target)[0] for target in problem.errors]
    if not problem.all_limits:
        return misfits
    graph, resting = problem.graph, []
    for limit in problem.all_limits:
        settled = steady(problem, [limit.slack])[0]
        resting += [graph.apply("le", settled, limit.low), graph.apply("ge", settled, limit.high)]
    shortfalls = at_rest(problem, list(problem.errors.values()))
    held_back = graph.total(resting)
    pairs = zip(misfits, shortfalls, strict=True)
    return [misfit - graph.apply("when", held_back, shortfall) for misfit, shortfall in pairs]


def state_weights(problem: Problem) -> list[Term]:
    """Tolerances per unit of each state. One that no target feels at once counts a tenth of itself as one."""
    graph, n, weights = problem.graph, len(problem.x), []
    slopes = graph.jacobian(list(problem.errors.values()), problem.x)
    for i, variable in enumerate(problem.x):
        felt = graph.apply("sqrt", graph.total(slope * slope for slope in slopes[i::n]))
        unfelt = graph.apply("div", 10, graph.apply("max", graph.apply("abs", variable), 1))
        weights.append(graph.apply("if", graph.apply("gt", felt, 0), felt, unfelt))
    return at_rest(problem, weights)


def switching(problem: Problem, robust: bool) -> list[Term]:
    """f + g u = −dx/τ (Deng 2002, §5.1.2).

    The robust form (§7.1.3) asks this of the worst gain that each uncertain move may have, which switches
    with the sign of dx. Within the boundary layer it blends from one extreme to the other.
    """
    graph, settings, q = problem.graph, problem.settings, len(problem.u)
    tau = settings.time_constant(problem.period) / problem.model.seconds
    g, misfits = graph.jacobian(problem.rates, problem.u), []
    for i, (goal, weight) in enumerate(zip(steady(problem, problem.x), state_weights(problem), strict=True)):
        error, rate = (problem.x[i] - goal) * weight, problem.rates[i]
        if robust:
            doubt = graph.total(
                graph.apply("abs", gain * u) * move.uncertainty
                for gain, u, move in zip(g[i * q :], problem.u, settings.moves.values(), strict=False)
            )
            side = graph.apply("sign", error)
            if settings.boundary:
                side = graph.apply("min", graph.apply("max", error / settings.boundary, -1), 1)
            rate = rate + side * doubt
        misfits.append(error + rate * weight * tau)
    return [*misfits, *direct_errors(problem)]


def _forecast_mistakes(problem: Problem) -> Iterator[Mistake]:
    if not problem.responses or problem.settings.law != "predictive":
        return
    for name, term in problem.outputs.items():
        if leaves(problem.graph.jacobian([term], [*problem.model.variables, *problem.u])):
            why = "must be a weighted sum of outputs and inputs, since a responses model is linear"
            yield Mistake(("targets", name, "of"), f"{why}.")


def law_mistakes(problem: Problem) -> Iterator[Mistake]:
    settings = problem.settings
    if settings.law in ("steady_state", "predictive"):
        yield from _forecast_mistakes(problem)
    elif problem.responses:
        yield Mistake("law", f"{settings.law} needs a model with states. Use predictive or steady_state.")
    elif not problem.errors:
        yield Mistake("law", f"{settings.law} needs a target with a value. Use predictive or steady_state.")
    elif settings.law == "linearising":
        for target in problem.errors:
            if linearised(problem, target)[1] > MAX_DEGREE:
                why = f"no move appears in its first {MAX_DEGREE} derivatives"
                yield Mistake(("targets", target), f"{why}, so it cannot be linearised. Use the law lqg.")
    elif not problem.x:
        yield Mistake("law", "no state lies between the moves and the targets. Use steady_state.")
    elif settings.law.endswith("switching"):
        wanted = len(problem.x) + len(direct_errors(problem))
        if remote := [name for name, state in problem.steered.items() if not problem.is_direct(state.rate)]:
            why = f"switching needs a move in the rate of every state, and {listing(remote, 'and')} has none"
            yield Mistake("law", f"{why}. Use linearising or lqg.")
        elif wanted > len(leaves([*problem.rates, *problem.errors.values()]) & set(problem.u)):
            why = f"switching needs {wanted} moves here, one for each state and for each target set at once"
            yield Mistake("law", f"{why}. Use linearising or lqg.")
        if settings.law == "robust_switching" and not any(m.uncertainty for m in settings.moves.values()):
            yield Mistake("law", "robust_switching needs the `uncertainty` of at least one move.")
