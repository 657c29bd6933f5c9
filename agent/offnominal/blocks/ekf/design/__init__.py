"""What `design` says about an `ekf` block."""

from dataclasses import replace

import numpy as np
from scipy.optimize import least_squares

from offnominal.blocks.base import BlockSettings, Context
from offnominal.blocks.ekf.design.sensitivity import sensitivity
from offnominal.blocks.ekf.settings import EkfSettings
from offnominal.blocks.symbolic.equations import Equations
from offnominal.blocks.symbolic.graph import Term, leaves
from offnominal.blocks.symbolic.linearisation import ask_for, linearisation
from offnominal.blocks.symbolic.tape import slopes_at, values_at
from offnominal.findings import Finding, Text
from offnominal_kernels import Floats


def design(
    settings: EkfSettings, context: Context, advisor: tuple[str, BlockSettings] | None
) -> list[Finding]:
    """`advisor` is the block that steers it, with its name."""
    fitted = context.models.get(context.name)
    if settings.learns() and fitted is None:
        return [
            Text("Its constants are not fitted yet, so their guesses stand in."),
            *_alone(settings, context),
        ]
    if advisor:
        # Targets settle the operating point better than initial values do.
        name, block = advisor
        its_context = replace(context, name=name)
        if findings := block.at_targets(its_context):
            return [
                Text(f"The operating point is where {name} would settle it."),
                *findings,
                *sensitivity(settings, fitted, block.operating_point(its_context) or {}, context.period),
            ]
    return _alone(settings, context)


def _alone(settings: EkfSettings, context: Context) -> list[Finding]:
    """At the steady state nearest to its initial values."""
    fitted = context.models.get(context.name)
    model = settings.equations(fitted)
    used = leaves([*model.rates, *model.measured.values(), *(s.initial for s in model.states.values())])
    if missing := [
        name for name, leaf in model.signals.items() if leaf in used and name not in settings.nominal
    ]:
        return ask_for(missing)
    at = {leaf: settings.nominal.get(name, np.nan) for name, leaf in model.signals.items()}
    at |= dict(zip(model.variables, values_at([s.initial for s in model.states.values()], at), strict=True))
    rest = _rest(model, at)
    where = "the steady state found from" if rest else "not a steady state, since none was found near"
    inputs = {name: leaf for name, leaf in model.signals.items() if leaf in leaves(model.rates)}
    point = settings.nominal | {name: (rest or at)[state.variable] for name, state in model.states.items()}
    return [
        Text(f"The operating point is {where} the initial values.", warning=not rest),
        *linearisation(model, rest or at, inputs, context.period),
        *sensitivity(settings, fitted, point, context.period),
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
