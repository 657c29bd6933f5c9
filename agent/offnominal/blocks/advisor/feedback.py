"""Chooses an advisor's law, designs the linear ones (Deng 2002, ch. 8), and checks the closed loop."""

import warnings
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from offnominal.blocks.advisor.laws import linearising, state_weights, steady, switching
from offnominal.blocks.advisor.operating import OperatingPoint, Settler
from offnominal.blocks.advisor.problem import Problem
from offnominal.blocks.symbolic.graph import Term
from offnominal.blocks.symbolic.linearisation import reached
from offnominal.blocks.symbolic.tape import slopes_at, values_at
from offnominal.errors import ConfigError
from offnominal_kernels import Floats
from offnominal_kernels.advisor import INDIFFERENT

DOUBLINGS = 20
QUICKER = 5
"""Without a `response`, `lqg` takes this many times less than the plant would by itself, or 10 samples."""


@dataclass(frozen=True)
class Sampled:
    """x⁺ = A x + B u and errors = C x + D u about the operating point.

    States and errors are in tolerances and moves in ranges, so that ranks and norms mean something.
    """

    A: Floats
    B: Floats
    C: Floats
    D: Floats
    x_unit: Floats
    u_unit: Floats


def one_sample(problem: Problem, slopes: Floats) -> Floats:
    """From [A, B] of the rates to the square matrix that carries [x, u] through a sample."""
    change = np.zeros((slopes.shape[1], slopes.shape[1]))
    change[: len(slopes)] = slopes * problem.period / problem.model.seconds
    if problem.model.stepped:
        return np.eye(len(change)) + change
    from scipy.linalg import expm

    with np.errstate(all="ignore"):
        step: Floats = expm(change)
    if not np.isfinite(step).all():
        raise ConfigError("the model grows beyond any number within one sample. Check signs and time_unit.")
    return step


def sampled(problem: Problem, point: OperatingPoint) -> Sampled:
    n, at = len(problem.x), point.values
    x_unit = 1 / values_at(state_weights(problem), at)
    u_unit = values_at([high - low for low, high in problem.bounds.values()], at)
    slopes = slopes_at([*problem.rates, *problem.errors.values()], [*problem.x, *problem.u], at)
    slopes = slopes * np.concatenate([x_unit, u_unit])
    step = one_sample(problem, slopes[:n] / x_unit[:, None])
    return Sampled(step[:n, :n], step[:n, n:], slopes[n:, :n], slopes[n:, n:], x_unit, u_unit)


def _placed(problem: Problem, plant: Sampled) -> tuple[Floats, Floats]:
    """The gain, and the metric by which a bounded move comes nearest to it: the same next state."""
    from scipy.linalg import null_space, orth
    from scipy.signal import place_poles

    # Targets that are set at once take their moves first, and the poles are placed with what is left.
    settings, direct = problem.settings, np.abs(plant.D).any(axis=1)
    first = np.linalg.pinv(plant.D[direct]) @ plant.C[direct]
    spare = null_space(plant.D[direct]) if direct.any() else np.eye(len(problem.u))
    A, B = plant.A - plant.B @ first, plant.B @ spare
    basis = reached(A - np.eye(len(A)), B)
    size, metric = basis.shape[1], np.vstack([plant.B, plant.D[direct]])
    if not size:
        raise ConfigError("law: the targets that are set at once leave no move to place poles with. Use lqg.")
    inputs = orth(basis.T @ B, 1e-8)
    if settings.poles is None:
        # A pole cannot be placed more often than there are independent moves, so repeats are spread a little.
        spread = 1 + 0.2 * (np.arange(size) // inputs.shape[1])
        poles = np.exp(-spread * problem.period / settings.time_constant(problem.period))
    elif len(settings.poles) != size:
        raise ConfigError(
            f"poles: expected {size}, one for each state that it steers, found {len(settings.poles)}."
        )
    elif max(map(settings.poles.count, settings.poles)) > inputs.shape[1]:
        raise ConfigError(
            f"poles: at most {inputs.shape[1]} may be equal, as many as there are independent moves."
        )
    else:
        poles = np.exp(np.array(settings.poles) * problem.period / problem.model.seconds)
    try:
        # Its only warning is that the most robust of the valid gains was not found.
        with warnings.catch_warnings(action="ignore"):
            gain = place_poles(basis.T @ A @ basis, inputs, poles).gain_matrix
    except ValueError:
        raise ConfigError("poles: they cannot be placed at this sample period. Choose slower ones.") from None
    return first + spare @ np.linalg.pinv(basis.T @ B, 1e-8) @ inputs @ gain @ basis.T, metric


def _optimal(plant: Sampled, effort: float) -> tuple[Floats, Floats]:
    """The gain with the least Σ |errors|² + |effort · u|², and the metric of what departing from it costs."""
    from scipy.linalg import solve_discrete_are

    A, B, C, D = plant.A, plant.B, plant.C, plant.D
    Q, R = C.T @ C + 1e-9 * np.eye(len(A)), D.T @ D + effort**2 * np.eye(B.shape[1])
    try:
        P = solve_discrete_are(A, B, Q, R, s=C.T @ D)
        cost = R + B.T @ P @ B
        return np.linalg.solve(cost, B.T @ P @ A + D.T @ C), np.linalg.cholesky(cost).T
    except (np.linalg.LinAlgError, ValueError):
        why = "since the moves don't reach a mode that never settles"
        raise ConfigError(f"law: lqg has no solution, {why}.") from None


def _recovery(plant: Sampled, gain: Floats) -> float:
    """In samples, the time constant that a step of the slowest target's value seems to die out with.

    It is twice the sum of the squared error, which a dead time or an inverse response lengthens too.
    """
    n, targets = len(plant.A), len(plant.C)
    rest = np.block([[plant.A - np.eye(n), plant.B], [plant.C, plant.D]])
    starts = np.linalg.lstsq(rest, np.vstack([np.zeros((n, targets)), np.eye(targets)]))[0][:n]
    loop, errors = plant.A - plant.B @ gain, plant.C - plant.D @ gain
    total = errors.T @ errors
    with np.errstate(all="ignore"):
        for _ in range(DOUBLINGS):
            total, loop = total + loop.T @ total @ loop, loop @ loop
        slowest = float(np.diag(starts.T @ total @ starts).max())
    return 2 * slowest if np.isfinite(slowest) else np.inf


def _keeps_pace(plant: Sampled, gains: dict[float, Floats], samples: float) -> float:
    """The gentlest effort whose slowest pole keeps up with a time constant, as far as any does."""
    speeds = {}
    for effort, gain in gains.items():
        slowest = np.abs(np.linalg.eigvals(plant.A - plant.B @ gain)).max()
        speeds[effort] = -np.log(np.clip(slowest, 1e-300, 1))
    wanted = min(1 / samples, 0.8 * max(speeds.values()))
    return max(effort for effort, speed in speeds.items() if speed >= wanted)


def effort_for(problem: Problem, plant: Sampled) -> float:
    """As given, or the gentlest with which both the poles and the targets keep up with `response`.

    No fixed default would do: with tight tolerances it gives a gain that holds only very near its point. Nor
    do the poles alone, since a slow one that no gain shifts would excuse every other.
    """
    settings = problem.settings
    if settings.effort:
        return settings.effort
    gains = {}
    for effort in np.logspace(-1, 4, 41).tolist():
        with suppress(ConfigError):
            gains[effort] = _optimal(plant, effort)[0]
    if not gains:
        return 1.0
    samples = settings.time_constant(problem.period) / problem.period
    for_poles = _keeps_pace(plant, gains, samples)
    times = {effort: _recovery(plant, gain) for effort, gain in gains.items()}
    unavoidable = min(times.values())
    if not np.isfinite(unavoidable):
        return for_poles
    if not settings.response:
        left_alone = _recovery(plant, np.zeros(plant.B.T.shape)) - unavoidable
        samples = min(samples, max(left_alone / QUICKER, 2))
    return min(for_poles, max(effort for effort, time in times.items() if time <= unavoidable + samples))


def is_idle(plant: Sampled, effort: float) -> bool:
    """Whether the targets recover hardly faster under this effort than with no feedback."""
    return _recovery(plant, _optimal(plant, effort)[0]) > 0.9 * _recovery(plant, np.zeros(plant.B.T.shape))


def law_at(problem: Problem, point: OperatingPoint | None) -> list[Term]:
    """The misfits of the chosen law. The linear ones are u = u* − K (x − x*), designed at `point`."""
    law, graph = problem.settings.law, problem.graph
    if law in ("steady_state", "predictive"):
        return []
    if law == "linearising":
        return linearising(problem)
    if law.endswith("switching"):
        return switching(problem, robust=law == "robust_switching")
    if point is None or not point.found:
        raise ConfigError(
            f"law: {law} needs an operating point, and there is none. {point and point.trouble}"
        )
    plant = sampled(problem, point)
    gain, metric = _placed(problem, plant) if law == "poles" else _optimal(plant, effort_for(problem, plant))
    # Rows that depend on each other would look like an ill-conditioned problem.
    _, sizes, directions = np.linalg.svd(metric, full_matrices=False)
    metric = (sizes[:, None] * directions)[sizes > 1e-8 * sizes[0]]
    both = [*problem.x, *problem.u]
    departures = [now - goal for now, goal in zip(both, steady(problem, both), strict=True)]
    return graph.product(np.hstack([metric @ gain / plant.x_unit, metric / plant.u_unit]), departures)


def closed_loop(problem: Problem, point: OperatingPoint, law: list[Term]) -> Any:
    """The poles, per sample, of the plant under the law while no bound is in the way."""
    plant, n, q = sampled(problem, point), len(problem.x), len(problem.u)
    slopes = slopes_at(law, [*problem.x, *problem.u], point.values) * np.concatenate(
        [plant.x_unit, plant.u_unit]
    )
    by_moves = np.vstack([slopes[:, n:], INDIFFERENT * np.eye(q)])
    gain = np.linalg.lstsq(by_moves, np.vstack([slopes[:, :n], np.zeros((q, n))]))[0]
    return np.linalg.eigvals(plant.A - plant.B @ gain)


def instability(problem: Problem, poles: Any) -> str:
    if np.abs(poles).max(initial=0) < 1 + 1e-6:
        return ""
    why = {
        "steady_state": "has no feedback, and the plant is unstable",
        "linearising": "makes the plant unstable, as it does where a target first responds the wrong way",
    }.get(problem.settings.law, "leaves the plant unstable")
    return f"{problem.settings.law} {why} at its operating point. Use lqg, or a longer `response`."


def checked_law(problem: Problem) -> list[Term]:
    """Refuses feedback that is unstable at the operating point, if the nominal values give one."""
    if problem.settings.law == "steady_state":
        return []
    point = None if problem.without_nominal() else Settler(problem).at(problem.nominal)
    law = law_at(problem, point)
    if law and point and point.found and (trouble := instability(problem, closed_loop(problem, point, law))):
        raise ConfigError(f"law: {trouble}")
    return law
