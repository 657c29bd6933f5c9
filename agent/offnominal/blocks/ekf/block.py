"""Lays a model and its Jacobians out for the filter's kernel, and words its faults."""

import numpy as np

from offnominal.blocks.base import Block, gap_samples
from offnominal.blocks.ekf.settings import EkfSettings
from offnominal.blocks.symbolic.equations import Equations
from offnominal.blocks.symbolic.graph import leaves
from offnominal.blocks.symbolic.tape import Tape
from offnominal_kernels import Floats
from offnominal_kernels import ekf_table as k
from offnominal_kernels.ekf import ekf
from offnominal_kernels.gaps import INFORMS, NEEDED, UNRELATED

_UNDEFINED = "divides by zero, overflows or leaves the domain of a function"
_FAULTS = {
    k.BAD_RATE: f"The rate or drift of {{state}} {_UNDEFINED}",
    k.BAD_MEASUREMENT: f"The formula for {{measurement}} {_UNDEFINED}",
    k.BAD_SETTING: "The start or the bounds of {state} cannot be computed, or the bounds cross",
    k.DIVERGED: "The estimate of {state} diverged",
    k.TOO_FAST: "{state} diverges, or changes too fast to be integrated at this sample period",
    k.SINGULAR: "The covariance turned singular at the measurement {measurement}",
    k.DISAGREES: "The model has diverged from {measurement}, which stays beyond max_innovation",
}


def _tape(model: Equations) -> Tape:
    graph, x, states = model.graph, model.variables, model.states.values()
    measured, derived = list(model.measured.values()), list(model.derived().values())
    sections = {
        k.START: [*(s.initial for s in states), *(s.sigma for s in states)],
        k.BOUNDS: [*(s.low for s in states), *(s.high for s in states)],
        k.RATES: model.rates,
        k.SLOPES: [*(s.drift for s in states), *graph.jacobian(model.rates, x)],
        k.MEASURE: [*measured, *model.noise.values(), *graph.jacobian(measured, x)],
        k.DERIVED: [*derived, *graph.jacobian(derived, x)],
    }
    return Tape([*x, *model.signals.values()], [sections[i] for i in sorted(sections)])


def _relations(settings: EkfSettings, model: Equations) -> Floats:
    """States × measurements: what losing a measurement means for a state."""
    behind = [model.behind([term]) for term in model.measured.values()]
    bears = np.array([[variable in seen for seen in behind] for variable in model.variables])
    # A state that no measurement sees is only as good as the filter around it.
    bears[~bears.any(axis=1)] = True
    kinds = [INFORMS if measurement.optional else NEEDED for measurement in settings.measurements.values()]
    return np.where(bears, kinds, float(UNRELATED))


class EkfBlock(Block):
    watched = "fault"

    def __init__(self, settings: EkfSettings, model: Equations, period: float) -> None:
        self._states, self._measurements = list(model.states), list(model.measured)
        n, m = len(model.states), len(model.measured)
        table = k.new_table(n, len(model.signals), m, len(model.derived()))
        f, _, saved = k.unpack(table)
        f.rules[k.PERIOD] = period / model.seconds
        f.rules[k.MAX_GAP] = gap_samples(settings.max_gap, period)
        f.rules[k.GATE] = settings.max_innovation
        f.parameter[:] = [rate.number == 0 for rate in model.rates]
        f.trailing[:] = [settings.trails(name) for name in model.signals]
        driving = leaves(t for s in model.states.values() for t in (s.rate, s.drift, s.low, s.high))
        f.driving[:] = [leaf in driving for leaf in model.signals.values()]
        f.relations[:, :m] = _relations(settings, model)
        saved.belief[:] = f.gaps.last[:] = np.nan
        f.gaps.age[:] = np.inf
        self.state = saved._asdict()
        tape = _tape(model)
        self._arrays = tape.code, tape.spans, tape.memory, table

    def step(self, times: Floats, x: Floats, y: Floats) -> None:
        ekf(*self._arrays, x, y)

    def explain(self, outputs: Floats) -> str:
        if not outputs[-1] > 0:
            return ""
        kind, place = divmod(int(outputs[-1]) - 1, 100)
        state, measurement = (names[place % len(names)] for names in (self._states, self._measurements))
        if 100 * kind == k.AT_BOUND:
            return (
                f"The estimate of {state} is held at its bound of {outputs[place]:.4g}, against measurements "
                "that put it beyond. It is wrong, and so may the other estimates be."
            )
        return (
            f"{_FAULTS[100 * kind].format(state=state, measurement=measurement)}. The filter restarts itself."
        )
