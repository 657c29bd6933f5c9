"""Lays a model and its Jacobians out for the filter's kernel, and words its faults."""

import numpy as np

from offnominal.blocks.base import Block, gap_samples
from offnominal.blocks.ekf.settings import EkfSettings
from offnominal.blocks.symbolic.equations import Equations
from offnominal.blocks.symbolic.graph import leaves
from offnominal.blocks.symbolic.tape import Tape
from offnominal_kernels import Floats, integration
from offnominal_kernels import ekf as k

_UNDEFINED = "divides by zero, overflows or leaves the domain of a function"
_FAULTS = {
    integration.BAD_RATE: f"The rate or drift of {{state}} {_UNDEFINED}",
    integration.BAD_MEASUREMENT: f"The formula for {{measurement}} {_UNDEFINED}",
    integration.BAD_SETTING: "The start or the bounds of {state} cannot be computed, or the bounds cross",
    integration.DIVERGED: "The estimate of {state} diverged",
    integration.TOO_FAST: "{state} diverges, or changes too fast to be integrated at this sample period",
    integration.SINGULAR: "The covariance turned singular at the measurement {measurement}",
    integration.DISAGREES: "The model has diverged from {measurement}, which stays beyond max_innovation",
}


def _tape(model: Equations) -> Tape:
    graph, x, states = model.graph, model.variables, model.states.values()
    measured, derived = list(model.measured.values()), list(model.derived().values())
    sections = {
        integration.START: [*(s.initial for s in states), *(s.sigma for s in states)],
        integration.BOUNDS: [*(s.low for s in states), *(s.high for s in states)],
        integration.RATES: model.rates,
        integration.SLOPES: [*(s.drift for s in states), *graph.jacobian(model.rates, x)],
        integration.MEASURE: [*measured, *model.noise.values(), *graph.jacobian(measured, x)],
        integration.DERIVED: [*derived, *graph.jacobian(derived, x)],
    }
    return Tape([*x, *model.signals.values()], [sections[i] for i in sorted(sections)])


def _roles(settings: EkfSettings, model: Equations) -> Floats:
    """For each column of x, what it is to the filter and then to each state."""
    p, n = len(model.signals), len(model.states)
    roles = np.zeros((p + len(model.measured), k.BEARS + n))
    driving = leaves(t for s in model.states.values() for t in (s.rate, s.drift, s.low, s.high))
    roles[:p, k.TRAILING] = [name in settings.trailing for name in model.signals]
    roles[:p, k.NEEDED] = [leaf in driving for leaf in model.signals.values()]
    roles[p:, k.NEEDED] = [not measurement.optional for measurement in settings.measurements.values()]
    bears = roles[p:, k.BEARS :]
    for row, term in zip(bears, model.measured.values(), strict=True):
        behind = model.behind([term])
        row[:] = [variable in behind for variable in model.variables]
    # A state that no measurement sees is only as good as the filter around it.
    bears[:, ~bears.any(axis=0)] = 1
    return roles


class EkfBlock(Block):
    watched = "fault"

    def __init__(self, settings: EkfSettings, period: float) -> None:
        model = settings.equations()
        self._states, self._measurements = list(model.states), list(model.measured)
        n, tape, roles = len(model.states), _tape(model), _roles(settings, model)
        max_gap = gap_samples(settings.max_gap, period)
        parameters = [rate.number == 0 for rate in model.rates]
        rules = np.array(
            [period / model.seconds, max_gap, settings.max_innovation, len(model.signals), *parameters]
        )
        belief = np.full((n + 2, n), np.nan)
        gaps, status = np.tile([np.nan, np.inf, 0.0], (len(roles), 1)), np.zeros(3)
        scratch = np.zeros((5, n)), np.zeros((4, n, n))
        self.state = {"belief": belief, "gaps": gaps, "status": status}
        self._arrays = tape.code, tape.spans, tape.memory, rules, roles, belief, gaps, status, *scratch

    def step(self, times: Floats, x: Floats, y: Floats) -> None:
        k.ekf(*self._arrays, x, y)

    def explain(self, outputs: Floats) -> str:
        if not outputs[-1] > 0:
            return ""
        kind, place = divmod(int(outputs[-1]) - 1, 100)
        state, measurement = (names[place % len(names)] for names in (self._states, self._measurements))
        return (
            f"{_FAULTS[100 * kind].format(state=state, measurement=measurement)}. The filter restarts itself."
        )
