"""Takes an alarm's condition apart, into the quantities and the limits that a plot should show."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from offnominal.engine import Engine
from offnominal.formula import Formula, signal
from offnominal.formula.postfix import COMPARISONS
from offnominal.formula.program import Program

_MOST_VIEWS = 3


@dataclass
class View:
    """One plot."""

    curves: dict[str, Formula]
    """By label."""
    limits: list[float] = field(default_factory=list)


def views_of(alarm: str, engine: Engine) -> list[View]:
    settings = engine.config.alarms[alarm]
    views: dict[object, View] = {}
    for condition in filter(None, (settings.when, settings.clear)):
        for view in _views(condition, engine):
            key = tuple(curve.steps for curve in view.curves.values())
            if key in views:
                views[key].limits += view.limits
            elif condition is settings.when:
                views[key] = view
    for view in views.values() if settings.deadband else ():
        # The alarm clears on the far side of its limit from the one that raises it.
        rises = (settings.when.steps[-1][0] in ("gt", "ge")) == bool(settings.when.operands()[0].names)
        view.limits += [limit + (settings.deadband or 0) * (-1 if rises else 1) for limit in view.limits]
    return list(views.values())[:_MOST_VIEWS]


def _views(condition: Formula, engine: Engine) -> Iterator[View]:
    operation = condition.steps[-1][0]
    if operation in ("and", "or", "not"):
        for operand in condition.operands():
            yield from _views(operand, engine)
    elif operation in COMPARISONS and condition.names:
        sides = dict(zip(("left", "right"), condition.operands(), strict=True))
        fixed = [side for side in sides.values() if not side.names]
        limits = Program(fixed, {})(np.zeros((1, 1)))[0].tolist() if fixed else []
        curves = {
            s.name or f"{at} side, from {', '.join(s.names[:4])}": s for at, s in sides.items() if s.names
        }
        yield View(curves, limits)
    elif scores := _scores_behind(condition.name, engine):
        yield from scores
    elif condition.names:
        yield View({condition.name or "condition": condition})


def _scores_behind(flag: str | None, engine: Engine) -> list[View]:
    """A block's `fault` says little. The outputs that it holds against limits say how close it was."""
    block = engine.config.block_of.get(flag or "")
    if block is None:
        return []
    limits = block_limits(block, engine)
    return [View({name: signal(name)}, lines) for name, lines in limits.items()]


def block_limits(block: str, engine: Engine) -> dict[str, list[float]]:
    """By signal."""
    limits = engine.blocks[block].limits()
    return {f"{block}.{output}" if output else block: list(lines) for output, lines in limits.items()}
