"""What `design` says about an `advisor`."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from offnominal.blocks.advisor.feedback import closed_loop, effort_for, instability, law_at, sampled
from offnominal.blocks.advisor.operating import OperatingPoint, Settler
from offnominal.blocks.advisor.problem import Problem
from offnominal.blocks.symbolic.linearisation import ask_for, figure, linearisation, modes_table, per_time
from offnominal.blocks.symbolic.tape import values_at
from offnominal.findings import Finding, Plot, Series, Table, Text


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
        (edge, figure(edge) * bool(after - edge > apart)) for edge, after in pairwise([*edges[1:], np.inf])
    ]
    for i, move in enumerate(problem.moves):
        line = Series("", grid, [point.outputs[i] for point in points])
        yield Plot(f"Steady {move}", [line], name, move, marks=marks)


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
    rows = [[name, str(target.value), figure(value)] for (name, target), value in targets]
    findings.append(Table("The targets", ["Target", "Wanted", "In the steady state"], rows))
    findings += linearisation(problem.model, point.values, problem.moves, problem.period)
    for name in problem.read_signals():
        if problem.nominal.get(name) and name not in problem.moves:
            findings += _sweep(problem, settler, name)
    return findings, point


def design(problem: Problem) -> list[Finding]:
    findings, point = at_targets(problem)
    if point and problem.x:
        poles = closed_loop(problem, point, law_at(problem, point))
        rates = per_time(poles, problem.period, problem.model)
        findings.append(
            modes_table(f"Under the law {problem.settings.law}, away from bounds", rates, problem.model)
        )
        if problem.settings.law == "lqg":
            findings.append(Text(f"Its effort is {effort_for(problem, sampled(problem, point)):.3g}."))
        if trouble := instability(problem, poles):
            findings.append(Text(f"The law {trouble}", warning=True))
    return findings
