"""What `design` says about an `ekf` or an `advisor`."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.optimize import least_squares

from offnominal.blocks.advisor.feedback import closed_loop, effort_for, instability, law_at, reached, sampled
from offnominal.blocks.advisor.operating import OperatingPoint, Settler
from offnominal.blocks.advisor.problem import Problem
from offnominal.blocks.base import Context
from offnominal.blocks.ekf.equations import Equations
from offnominal.blocks.ekf.graph import Term, leaves
from offnominal.blocks.ekf.settings import EkfSettings
from offnominal.blocks.ekf.tape import slopes_at, values_at
from offnominal.errors import listing
from offnominal.findings import Finding, Plot, Series, Table, Text
from offnominal.settings import format_duration
from offnominal_kernels import Floats

Point = Mapping[Term, float]


def _number(value: float) -> str:
    return f"{value + 0.0:.5g}" if np.isfinite(value) else "-"


def _ask_for(names: Sequence[str]) -> list[Finding]:
    example = ", ".join(f"{name}: …" for name in names)
    return [Text(f"The operating point needs the usual inputs. Add `nominal: {{{example}}}`.", warning=True)]


def _modes(title: str, rates: Any, model: Equations) -> Table:
    """`rates` are eigenvalues per time unit."""
    rows, small = [], 1e-7 * np.abs(rates[np.isfinite(rates)]).max(initial=0)
    for rate in sorted(rates, key=lambda rate: -rate.real):
        real, imag = (0.0 if abs(part) <= small else part for part in (rate.real, rate.imag))
        lag = "unstable" if real > 0 else format_duration(-model.seconds / real) if real else "never settles"
        rows.append([f"{real:.5g}" + f"{imag:+.5g}j" * bool(imag), lag])
    return Table(title, [f"Eigenvalue, per {model.time_unit}", "Time constant"], rows)


def _per_time(poles: Any, period: float, model: Equations) -> Any:
    return np.log(np.where(poles == 0, 1e-300, poles).astype(complex)) * model.seconds / period


def _reach(what: str, A: Floats, B: Floats, names: Sequence[str], means: str) -> Text:
    """The rank and conditioning of [B, AB, …]. For observability, A and C come transposed."""
    basis, n = reached(A, B), len(A)
    rank, A = basis.shape[1], A / (np.linalg.norm(A, 2) or 1)
    if not rank:
        return Text(f"{what}: rank 0 of {n}.", warning=True)
    blocks = [np.linalg.matrix_power(A, power) @ B for power in range(n)]
    sizes = np.linalg.svd(np.hstack(blocks), compute_uv=False)
    text = f"{what}: rank {rank} of {n}, condition number {sizes[0] / max(sizes[rank - 1], 1e-300):.3g}."
    if rank == n:
        return Text(text)
    rest = np.linalg.svd(basis)[0][:, rank:]
    hidden = [name for name, row in zip(names, rest, strict=True) if np.abs(row).max() > 1e-3]
    slowest = float(np.linalg.eigvals(rest.T @ A @ rest).real.max())
    fate = "dies out by itself" if slowest < -1e-7 else "does not die out while the inputs stand still"
    blend = f"a blend of {listing(hidden, 'and')}" if len(hidden) > n - rank else listing(hidden, "and")
    return Text(f"{text} The {means} miss {blend}, whose error {fate}.", warning=slowest >= -1e-7)


def _linearisation(
    model: Equations, at: Point, inputs: Mapping[str, Term], period: float
) -> Iterator[Finding]:
    named = {name: term for name, term in model.named.items() if leaves([term])}
    rows = [
        [name, "state" if name in model.states else kind, _number(value)]
        for kind, terms in (("let", named), ("input", model.signals), ("measurement", model.measured))
        for name, value in zip(terms, values_at(list(terms.values()), at), strict=True)
    ]
    yield Table("The operating point", ["Name", "Kind", "Value"], rows)

    names, n = list(model.states), len(model.states)
    slopes = slopes_at([*model.rates, *model.measured.values()], [*model.variables, *inputs.values()], at)
    if not np.isfinite(slopes).all():
        yield Text("The model has no derivative there, or needs more values under `nominal`.", warning=True)
        return
    moving = [i for i, rate in enumerate(model.rates) if rate.number != 0]
    labels = [*(f"d {name}/dt" for name in names), *model.measured]
    shown = [*moving, *range(n, len(labels))]
    for title, header, part in (("A above C", names, slopes[:, :n]), ("B above D", inputs, slopes[:, n:])):
        if header:
            rows = [[labels[i], *(f"{value + 0.0:.4g}" for value in part[i])] for i in shown]
            yield Table(f"The linearisation, per {model.time_unit}: {title}", ["", *header], rows)
    if moving:
        rates = np.linalg.eigvals(slopes[np.ix_(moving, moving)])
        yield _modes(
            "Its eigenvalues", _per_time(1 + rates * period, period, model) if model.stepped else rates, model
        )

    # Each quantity is taken relative to its own size, or the figures would depend on the units.
    sigmas = np.nan_to_num(values_at([state.sigma for state in model.states.values()], at))
    sizes = np.maximum(np.abs([at[variable] for variable in model.variables]), sigmas)
    sizes[sizes == 0] = 1
    A, B, C = slopes[:n, :n] * sizes / sizes[:, None], slopes[:n, n:] / sizes[:, None], slopes[n:, :n] * sizes
    B, C = (m / np.maximum(np.linalg.norm(m, axis=0), 1e-300) for m in (B, C.T))
    core, moving_names = np.ix_(moving, moving), [names[i] for i in moving]
    if 0 < len(moving) < n:
        yield _reach(
            "Observability with the parameters known", A[core].T, C[moving], moving_names, "measurements"
        )
    yield _reach("Observability", A.T, C, names, "measurements")
    if moving and inputs:
        yield _reach("Controllability", A[core], B[moving], moving_names, "inputs")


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
    rows = [[_number(a), _number(b), ", ".join(regime)] for (a, b), regime in zip(spans, found, strict=True)]
    yield Table(f"Critical values of {name}", ["From", "To", "In the steady state"], rows)
    # Labels that are close together would cover each other.
    apart = (grid[-1] - grid[0]) / 10
    marks = [
        (edge, _number(edge) * bool(after - edge > apart)) for edge, after in pairwise([*edges[1:], np.inf])
    ]
    for i, move in enumerate(problem.moves):
        line = Series("", grid, [point.outputs[i] for point in points])
        yield Plot(f"Steady {move}", [line], name, move, marks=marks)


def _at_targets(problem: Problem) -> tuple[list[Finding], OperatingPoint | None]:
    if missing := problem.without_nominal():
        return _ask_for(missing), None
    settler = Settler(problem)
    point = settler.at(problem.nominal)
    findings: list[Finding] = [Text(point.trouble, warning=True)] if point.trouble else []
    if not point.found:
        return findings, None
    values = values_at(list(problem.outputs.values()), point.values)
    targets = zip(problem.settings.targets.items(), values, strict=True)
    rows = [[name, str(target.value), _number(value)] for (name, target), value in targets]
    findings.append(Table("The targets", ["Target", "Wanted", "In the steady state"], rows))
    findings += _linearisation(problem.model, point.values, problem.moves, problem.period)
    for name in problem.read_signals():
        if problem.nominal.get(name) and name not in problem.moves:
            findings += _sweep(problem, settler, name)
    return findings, point


def analyse_advisor(problem: Problem) -> list[Finding]:
    findings, point = _at_targets(problem)
    if point and problem.x:
        poles = closed_loop(problem, point, law_at(problem, point))
        rates = _per_time(poles, problem.period, problem.model)
        findings.append(
            _modes(f"Under the law {problem.settings.law}, away from bounds", rates, problem.model)
        )
        if problem.settings.law == "lqg":
            findings.append(Text(f"Its effort is {effort_for(problem, sampled(problem, point)):.3g}."))
        if trouble := instability(problem, poles):
            findings.append(Text(f"The law {trouble}", warning=True))
    return findings


def analyse_model(
    settings: EkfSettings, context: Context, advisor: tuple[str, Callable[[float], Problem]] | None
) -> list[Finding]:
    """At the targets of its advisor, or else at the steady state nearest to its initial values."""
    if advisor:
        findings, point = _at_targets(advisor[1](context.period))
        if point:
            return [Text(f"The operating point is where {advisor[0]} would settle it."), *findings]
    model = settings.equations()
    used = leaves([*model.rates, *model.measured.values(), *(s.initial for s in model.states.values())])
    if missing := [
        name for name, leaf in model.signals.items() if leaf in used and name not in settings.nominal
    ]:
        return _ask_for(missing)
    at = {leaf: settings.nominal.get(name, np.nan) for name, leaf in model.signals.items()}
    at |= dict(zip(model.variables, values_at([s.initial for s in model.states.values()], at), strict=True))
    rest = _rest(model, at)
    where = "the steady state found from" if rest else "not a steady state, since none was found near"
    inputs = {name: leaf for name, leaf in model.signals.items() if leaf in leaves(model.rates)}
    return [
        Text(f"The operating point is {where} the initial values.", warning=not rest),
        *_linearisation(model, rest or at, inputs, context.period),
    ]


def _rest(model: Equations, at: dict[Term, float]) -> dict[Term, float] | None:
    moving = [state for state in model.states.values() if state.rate.number != 0]
    x, rates = [state.variable for state in moving], [state.rate for state in moving]
    if not moving:
        return at
    start = np.array([at[variable] for variable in x])
    sizes = np.where(start == 0, 1, np.abs(start))
    weights = np.abs(slopes_at(rates, x, at) * sizes).max(axis=1)
    weights[weights == 0] = 1

    def moved(values: Floats) -> dict[Term, float]:
        return at | dict(zip(x, values, strict=True))

    def misfit(values: Floats) -> Floats:
        # The slight pull to the start picks one of the many steady states that a tank has.
        return np.concatenate([values_at(rates, moved(values)) / weights, 1e-5 * (values - start) / sizes])

    if not np.isfinite(misfit(start)).all():
        return None
    found = least_squares(misfit, start, x_scale=sizes, ftol=1e-14, xtol=1e-14, gtol=1e-14, max_nfev=200)
    low, high = values_at([*(s.low for s in moving), *(s.high for s in moving)], moved(found.x)).reshape(
        2, -1
    )
    within = not ((found.x < low) | (found.x > high)).any()
    return moved(found.x) if within and np.abs(found.fun[: len(x)]).max() < 1e-6 else None
