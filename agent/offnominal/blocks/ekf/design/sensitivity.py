"""What a wrong number in the model does to the estimates, and whether `nis` would show it.

A filter's deviations cover noise and drift, and take the equations for exact. Where it is free to, it
explains a wrong number by a wrong state, and then agrees with every measurement.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import expm

from offnominal.blocks.base import Model
from offnominal.blocks.ekf.settings import EkfSettings
from offnominal.blocks.linear import SECONDS, sampled_noise
from offnominal.blocks.symbolic.equations import Equations
from offnominal.blocks.symbolic.graph import Term
from offnominal.blocks.symbolic.tape import slopes_at, values_at
from offnominal.findings import Finding, Table, Text
from offnominal.formula import Formula
from offnominal_kernels import Floats

SHARE = 0.1
"""By which a typed number is taken to be off."""
SAMPLES = 1000
NOTABLE, MISLEADING = 3.0, 10.0
"""Errors of an estimate, in its standard deviations."""
SHOWN = 10


@dataclass(frozen=True)
class Number:
    label: str
    value: float
    error: float


class Effect(NamedTuple):
    """Of a wrong number, on the state that it puts off most."""

    label: str
    error: float
    state: str
    shift: float
    sigmas: float
    shows: str


def _with_numbers(settings: EkfSettings, fitted: Model | None) -> tuple[Equations, dict[Term, Number]]:
    """The model with a variable for each number in its rates and measurements."""
    model = Equations(settings.time_unit, SECONDS[settings.time_unit])
    graph, numbers = model.graph, {}
    for name, unknown in settings.unknowns.items():
        value = unknown.fit if fitted is None else fitted["values"][name]
        error = SHARE * value if fitted is None else fitted["sigmas"][name]
        model.named[name] = graph.leaf("unknown", name)
        numbers[model.named[name]] = Number(name, value, error)

    def read(where: str, formula: Formula) -> Term:
        def visit(op: str, value: Any, operands: Sequence[Term]) -> Term:
            if op == "load":
                return model.meaning(value)
            if op != "constant":
                if op == "pow" and operands[1] in own:
                    operands = [operands[0], graph.constant(own.pop(operands[1]).value)]
                return graph.apply(op, *operands)
            # Within a formula, 0 and 1 are mostly a part of its form, as exponents are.
            if formula.names and value in (0, 1):
                return graph.constant(value)
            leaf = graph.leaf("number", where, object())
            label = where if len(formula.steps) == 1 else f"{value:g} in {where}"
            own[leaf] = Number(label, value, SHARE * value)
            return leaf

        own: dict[Term, Number] = {}
        term = formula.fold(visit)
        numbers.update(own)
        return term

    return settings.read_into(model, read), numbers


def _follow(model: Equations, at: Mapping[Term, float], numbers: Mapping[Term, Number], time: float) -> Any:
    """The linearised filter after SAMPLES: its deviations, and what each wrong number adds to x and `nis`."""
    n, states = len(model.states), model.states.values()
    slopes = slopes_at([*model.rates, *model.measured.values()], [*model.variables, *numbers], at)
    slopes[:, n:] *= [number.error for number in numbers.values()]
    drifts = values_at([state.drift for state in states], at)
    sigmas = values_at([state.sigma for state in states], at)
    noise = values_at(list(model.noise.values()), at)
    if not all(np.isfinite(part).all() for part in (slopes, drifts, sigmas, noise)):
        return None
    A, H, misread = slopes[:n, :n], slopes[n:, :n], slopes[n:, n:]
    both = expm(np.block([[A, np.eye(n)], [np.zeros((n, 2 * n))]]) * time)
    F, pushed = both[:n, :n], both[:n, n:] @ slopes[:n, n:]
    Q, R, P = sampled_noise(A, np.diag(drifts**2), time), np.diag(noise**2), np.diag(sigmas**2)
    errors = np.zeros((n, len(numbers)))
    for _ in range(SAMPLES):
        errors, P = F @ errors + pushed, F @ P @ F.T + Q
        S, innovations = H @ P @ H.T + R, H @ errors + misread
        K = np.linalg.solve(S, H @ P).T
        rest = np.eye(n) - K @ H
        errors, P = errors - K @ innovations, rest @ P @ rest.T + K @ R @ K.T
    added: Floats = (innovations * np.linalg.solve(S, innovations)).sum(axis=0)
    return np.sqrt(np.diag(P)), np.abs(errors), added


def sensitivity(
    settings: EkfSettings, fitted: Model | None, point: Mapping[str, float], period: float
) -> list[Finding]:
    """`point` has the value of each state and signal."""
    model, numbers = _with_numbers(settings, fitted)
    at = {leaf: point.get(name, np.nan) for name, leaf in model.signals.items()}
    at |= {state.variable: point.get(name, np.nan) for name, state in model.states.items()}
    at |= {leaf: number.value for leaf, number in numbers.items()}
    try:
        with np.errstate(all="ignore"):
            found = _follow(model, at, numbers, period / model.seconds)
    except np.linalg.LinAlgError:
        found = None
    if found is None or not all(np.isfinite(part).all() for part in found):
        return []
    sigmas, errors, added = found
    # To take up such errors is what a parameter is for.
    moving = np.array([rate.number != 0 for rate in settings.equations().rates])
    judged = moving if moving.any() else ~moving
    ratios = np.where(judged[:, None], errors / (sigmas[:, None] + 1e-300), 0.0)
    names = list(model.states)
    rows: list[Effect] = []
    for j, number in enumerate(numbers.values()):
        a = int(ratios[:, j].argmax())
        if ratios[a, j] > NOTABLE:
            shows = "yes" if added[j] > len(model.measured) else "no"
            rows.append(Effect(number.label, abs(number.error), names[a], errors[a, j], ratios[a, j], shows))
    if not rows:
        return [
            Text(f"No single number that is {SHARE:.0%} off puts a state off by over {NOTABLE:g} sigmas.")
        ]
    rows.sort(key=lambda row: -row.sigmas)
    header = ["Number", "If off by", "Puts off", "By", "In its sigmas", "nis doubles"]
    findings: list[Finding] = [Table("If a number in the model is wrong", header, rows[:SHOWN])]
    for label, _, state, _, ratio, shows in rows:
        if ratio > MISLEADING and shows == "no":
            text = (
                f"{state}_sigma takes the model for exact. An error in {label} puts {state} off by "
                f"{ratio:.0f} sigmas, and nis would not show it. Make a number that is not known so well a "
                "state, with a sigma and a drift, or measure something more."
            )
            return [*findings, Text(text, warning=True)]
    return findings
