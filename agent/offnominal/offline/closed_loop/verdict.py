"""Whether a run oscillates, runs away or breaks a limit."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from offnominal.blocks.advisor.problem import BOUND_TOLERANCE
from offnominal.blocks.symbolic.tape import values_at
from offnominal.offline.closed_loop.loop import PHASES, Run
from offnominal.offline.closed_loop.stage import UPSET, Stage
from offnominal_kernels import Floats

FAR = 3 * UPSET
"""In tolerances. No upset of a trial takes a sound loop this far, or leaves it there."""
NOTICEABLE_MOVE = 0.02
"""As a share of its range: for a move, what a tolerance is for a target."""
DYING = 0.3
"""An oscillation counts as dying out if it falls to this share in a third of a phase."""


@dataclass(frozen=True)
class Watched:
    """A target or a bounded state."""

    name: str
    tolerance: float
    wanted: Floats
    """For each sample, or NaN."""
    low: float
    high: float


def watched(stage: Stage) -> list[Watched]:
    problem, steps, found = stage.problem, stage.steps(), []
    stepped = np.arange(len(PHASES) * stage.phase) >= stage.phase
    for (name, target), followed in zip(
        problem.settings.targets.items(), stage.outlook.followed, strict=False
    ):
        now, low, high = values_at([followed.term, followed.low, followed.high], stage.start)
        wanted = np.full(len(stepped), np.nan)
        if target.value:
            value = now - values_at([problem.errors[name]], stage.start)[0] * target.tolerance
            wanted = value + steps[name] * stepped
        found.append(Watched(name, target.tolerance, wanted, low, high))
    for name in problem.watched:
        state = problem.model.states[name]
        now, low, high = values_at([state.variable, state.low, state.high], stage.start)
        size = max(abs(value) for value in (now, low, high) if np.isfinite(value)) or 1.0
        found.append(Watched(name, BOUND_TOLERANCE * size, np.full(len(stepped), np.nan), low, high))
    return found


def _to_and_fro(values: Floats) -> float:
    """How far it goes against its overall direction."""
    return float(np.abs(np.diff(values)).sum() - abs(values[-1] - values[0])) / 2


def _oscillates(values: Floats) -> bool:
    """Given in tolerances."""
    _, middle, last = map(_to_and_fro, np.array_split(values, 3))
    return last > FAR or last > max(1, DYING * middle)


def _runs_away(errors: Floats) -> bool:
    """Given in tolerances, from where the advisor expects the target to settle."""
    first, side = abs(errors[0]), np.sign(errors[0]) or 1
    strays = (side * errors).max() > 2 * first + 2 * FAR or (-side * errors).max() > max(first, 2 * FAR)
    return bool(strays or abs(errors[-1]) > max(FAR, 1.2 * abs(errors[len(errors) // 2])))


def _stays_off(errors: Floats) -> bool:
    return bool(abs(errors[-1]) > max(FAR, 0.9 * abs(errors[len(errors) // 2])))


def _furthest(run: Run, rows: slice) -> str:
    """The measurement that has changed most for its size, and how far it gets."""

    def change(name: str) -> float:
        column = run.measurements[name]
        return float(np.ptp(column[rows]) / (np.abs(column).max() or 1))

    name = max(run.measurements, key=change)
    column = run.measurements[name][rows]
    return f"{name} reaches {column[np.abs(column - column[0]).argmax()]:.4g}"


def _in_phase(stage: Stage, run: Run, phase: int, all_watched: list[Watched]) -> Iterator[str]:
    """The worst first."""
    rows, outputs = slice(phase * stage.phase, (phase + 1) * stage.phase), stage.problem.settings.outputs()
    advice, late = run.advice[rows], slice(2 * stage.phase // 3, None)
    columns = list(zip(all_watched, run.quantities[rows].T, strict=True))
    for each, values in columns:
        if np.isfinite(each.wanted[0]):
            shortfall = np.nan_to_num(advice[-1, outputs.index(f"{each.name}_shortfall")])
            errors = (values - each.wanted[rows] - shortfall) / each.tolerance
            if _runs_away(errors):
                yield f"{each.name} runs away ({_furthest(run, rows)})"
            elif _stays_off(errors) and not _oscillates(errors):
                yield f"{each.name} stays {abs(errors[-1]):.0f} tolerances off"
    for each, values in columns:
        if _oscillates(values / each.tolerance):
            yield f"{each.name} oscillates between {values[late].min():.4g} and {values[late].max():.4g}"
    for name, values, size in zip(stage.problem.moves, run.moves[rows].T, stage.ranges, strict=True):
        if _oscillates(values / (NOTICEABLE_MOVE * size or 1)):
            yield f"{name} oscillates between {values[late].min():.4g} and {values[late].max():.4g}"
    if np.isnan(advice[late, 0]).any():
        yield "the hints become unknown"
    for each, values in columns:
        beyond = np.maximum(values - each.high, each.low - values)
        # A load or a wrong model may take it over for a while. The advisor's own moves may not.
        own_doing = (
            phase == 1 and stage.problem.errors and run.variant.is_exact and beyond[0] <= each.tolerance
        )
        judged = slice(None) if own_doing else late
        if beyond[judged].max() > each.tolerance:
            worst = values[judged][beyond[judged].argmax()]
            yield f"{each.name} breaks its limit of {np.clip(worst, each.low, each.high):.5g}, at {worst:.5g}"


def failure(stage: Stage, run: Run) -> str:
    """The cause, or nothing if the run passes."""
    all_watched, complete = watched(stage), len(run.moves) // stage.phase
    for phase in range(complete):
        for cause in _in_phase(stage, run, phase, all_watched):
            return f"{cause} {PHASES[phase]}. {run.said[phase]}".strip()
    if complete < len(PHASES):
        return f"the plant runs away ({_furthest(run, slice(None))}) {PHASES[complete]}."
    return ""
