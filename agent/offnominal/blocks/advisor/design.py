"""What `design` says about an `advisor`."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from offnominal.blocks.advisor.feedback import closed_loop, effort_for, instability, is_idle, law_at, sampled
from offnominal.blocks.advisor.operating import OperatingPoint, Settler
from offnominal.blocks.advisor.outlook import Outlook
from offnominal.blocks.advisor.problem import Problem
from offnominal.blocks.advisor.settings import AdvisorTarget
from offnominal.blocks.symbolic.linearisation import ask_for, figure, linearisation, modes_table, per_time
from offnominal.blocks.symbolic.tape import values_at
from offnominal.errors import listing
from offnominal.findings import Finding, Plot, Series, Table, Text
from offnominal.settings import format_duration


def _regime(problem: Problem, point: OperatingPoint) -> list[str]:
    """What holds at a point: which moves rest on a bound, and whether the targets are met."""
    if not point.found or point.outputs[-2] == 0:
        return ["the targets are out of reach"]
    found = []
    for name, value in zip(problem.moves, point.outputs, strict=False):
        low, high = values_at(problem.bounds[name], point.values)
        if value in (low, high):
            found.append(f"{name} at its {'low' if value == low else 'high'} bound")
    return found or ["no move at a bound"]


def _sweep(problem: Problem, settler: Settler, name: str) -> Iterator[Finding]:
    """How the steady moves change with one signal, from half its usual value to one and a half times that."""

    def at(value: float) -> OperatingPoint:
        return settler.at({**problem.nominal, name: value})

    grid = np.sort(problem.nominal[name] * np.linspace(0.5, 1.5, 40))
    points = [at(value) for value in grid]
    regimes = [_regime(problem, point) for point in points]
    edges, found = [grid[0]], [regimes[0]]
    for (low, high), (before, after) in zip(pairwise(grid), pairwise(regimes), strict=True):
        if before != after:
            for _ in range(20):
                middle = (low + high) / 2
                low, high = (middle, high) if _regime(problem, at(middle)) == before else (low, middle)
            edges.append(high)
            found.append(after)
    spans = pairwise([*edges, grid[-1]])
    rows = [[figure(a), figure(b), ", ".join(regime)] for (a, b), regime in zip(spans, found, strict=True)]
    yield Table(f"Critical values of {name}", ["From", "To", "In the steady state"], rows)
    # Labels that are close together would cover each other.
    apart = (grid[-1] - grid[0]) / 10
    marks = [
        (edge, figure(edge) if after - edge > apart else "") for edge, after in pairwise([*edges[1:], np.inf])
    ]
    for i, move in enumerate(problem.moves):
        line = Series("", grid, [point.outputs[i] for point in points])
        yield Plot(f"Steady {move}", [line], name, move, marks=marks)


def _wanted(target: AdvisorTarget) -> str:
    parts = {"": target.value, "at least ": target.low, "at most ": target.high}
    return ", ".join(f"{words}{formula}" for words, formula in parts.items() if formula)


def at_targets(problem: Problem) -> tuple[list[Finding], OperatingPoint | None]:
    if missing := problem.without_nominal():
        return ask_for(missing), None
    settler = Settler(problem)
    point = settler.at(problem.nominal)
    findings: list[Finding] = [Text(point.trouble, warning=True)] if point.trouble else []
    if not point.found:
        return findings, None
    values = values_at(list(problem.outputs.values()), point.values)
    targets = zip(problem.settings.targets.items(), values, strict=True)
    rows = [[name, _wanted(target), figure(value)] for (name, target), value in targets]
    findings.append(Table("The targets", ["Target", "Wanted", "In the steady state"], rows))
    findings += linearisation(problem.model, point.values, problem.moves, problem.period)
    for name in problem.read_signals():
        if problem.nominal.get(name) and name not in problem.moves:
            findings += _sweep(problem, settler, name)
    return findings, point


def _pace(problem: Problem) -> Iterator[Finding]:
    outlook = Outlook(problem)
    pace, period = outlook.pace, problem.period
    rows = [
        [name, format_duration(time * period)]
        for name, time in zip(problem.moves, pace.responses, strict=True)
    ]
    yield Table("The pace of the law predictive", ["Move", "Response"], rows)
    ahead, last = (format_duration(ticks * pace.tick * period) for ticks in (pace.knots[-1], pace.knots[-2]))
    changes = len(pace.knots) - 1
    yield Text(f"It looks {ahead} ahead, and plans {changes} changes of each move, the last after {last}.")
    if outlook.guessed and not problem.settings.response:
        advice = "Give `nominal` values, or a `response`"
        yield Text(f"This pace is a guess, since the operating point is not known. {advice}.", warning=True)


def _feedback(problem: Problem, point: OperatingPoint) -> Iterator[Finding]:
    law = problem.settings.law
    poles = closed_loop(problem, point, law_at(problem, point))
    rates = per_time(poles, problem.period, problem.model)
    yield modes_table(f"Under the law {law}, away from bounds", rates, problem.model)
    if trouble := instability(problem, poles):
        yield Text(f"The law {trouble}", warning=True)
    if law == "lqg":
        plant = sampled(problem, point)
        effort = effort_for(problem, plant)
        yield Text(f"Its effort is {effort:.3g}.")
        if is_idle(plant, effort):
            yield Text("With that effort it does next to nothing beyond steady_state.", warning=True)


def _timing(problem: Problem) -> Iterator[Finding]:
    if early := [name for name in problem.moves if not problem.source.trails(name)]:
        yield Text(
            f"{problem.settings.model} doesn't list {listing(early, 'and')} under `trailing`. A setpoint "
            "that follows a hint changes just after a sample, so the filter would be one sample out.",
            warning=True,
        )


def design(problem: Problem) -> list[Finding]:
    findings, point = ([], None) if problem.responses else at_targets(problem)
    if problem.settings.law == "predictive":
        findings += _pace(problem)
    elif point and problem.x:
        findings += _feedback(problem, point)
    caveat = "All this takes the model and its estimates as exact. `offnominal trial` closes the whole loop."
    return [*findings, *_timing(problem), Text(caveat)]
