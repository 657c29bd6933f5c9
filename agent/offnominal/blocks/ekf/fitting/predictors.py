"""Two ways to say what the sensors should have read, given values for the unknown constants."""

from collections.abc import Sequence

import numpy as np

from offnominal.blocks.ekf.block import EkfBlock
from offnominal.blocks.ekf.fitting.stretches import Stretch
from offnominal.blocks.ekf.settings import EkfSettings
from offnominal.blocks.symbolic.tape import Tape
from offnominal_kernels import Floats, tape
from offnominal_kernels import ekf_table as k
from offnominal_kernels.ekf_simulation import simulate


def _with_constants(values: Floats, inputs: Floats) -> Floats:
    return np.hstack([np.broadcast_to(values, (len(inputs), len(values))), inputs])


class Simulator:
    """The model alone, from an initial state for each stretch."""

    def __init__(self, settings: EkfSettings, stretches: Sequence[Stretch], period: float) -> None:
        model, count = settings.open_equations(), len(settings.unknowns)
        states = model.states.values()
        sections = {
            k.START: [*(s.initial for s in states), *(s.sigma for s in states)],
            k.BOUNDS: [*(s.low for s in states), *(s.high for s in states)],
            k.RATES: model.rates,
            k.SLOPES: [],
            k.MEASURE: list(model.measured.values()),
            k.DERIVED: [],
        }
        self._tape = Tape(
            [*model.variables, *model.signals.values()], [sections[i] for i in sorted(sections)]
        )
        self._table = k.new_table(len(states), len(model.signals), len(model.measured), 0)
        self._filter = k.unpack(self._table)[0]
        self._filter.rules[k.PERIOD] = period / model.seconds
        trailing = [settings.trails(name) for name in list(model.signals)[count:]]
        self._inputs, self._acting = [], []
        for stretch in stretches:
            following = np.vstack([stretch.inputs[1:], stretch.inputs[-1:]])
            self._inputs.append(_with_constants(np.zeros(count), stretch.inputs))
            self._acting.append(
                _with_constants(np.zeros(count), np.where(trailing, following, stretch.inputs))
            )
        self.steps = 1
        """Of the integration, in each sample."""

    def priors(self, values: Floats) -> tuple[Floats, Floats]:
        """Stretches × states: `initial` and `sigma`."""
        program = tape.Program(self._tape.code, self._tape.spans, self._tape.memory)
        model = k.model_of(program, self._filter.rules)
        initial, sigma = [], []
        for inputs in self._inputs:
            # A signal that only a start needs may be missing at first.
            model.u[:] = inputs[np.isfinite(inputs).argmax(axis=0), np.arange(inputs.shape[1])]
            model.u[: len(values)] = values
            tape.evaluate(program, k.START)
            initial.append(model.initial.copy())
            sigma.append(model.sigma.copy())
        return np.array(initial), np.array(sigma)

    def __call__(self, values: Floats, starts: Floats) -> Floats:
        """The rows of all stretches × measurements."""
        arrays = self._tape.code, self._tape.spans, self._tape.memory, self._table
        found = []
        for inputs, acting, start in zip(self._inputs, self._acting, starts, strict=True):
            inputs[:, : len(values)] = acting[:, : len(values)] = values
            self._filter.x[:] = start
            found.append(np.empty((len(inputs), len(self._filter.refused))))
            simulate(*arrays, self.steps, inputs, acting, found[-1])
        return np.vstack(found)


class Follower:
    """The block's own filter, which predicts one sample ahead and so cannot stray far from the data."""

    def __init__(self, settings: EkfSettings, stretches: Sequence[Stretch], period: float) -> None:
        self._model = settings.open_equations()
        # A poor guess would have it refuse the very measurements that correct the guess.
        self._block = EkfBlock(settings.model_copy(update={"max_innovation": 1e9}), self._model, period)
        self._fresh = {key: array.copy() for key, array in self._block.state.items()}
        self._stretches = stretches
        self._estimates = len(self._model.states) + len(self._model.derived())

    def _outputs(self, values: Floats, stretch: Stretch) -> Floats:
        for key, array in self._block.state.items():
            array[...] = self._fresh[key]
        x = _with_constants(values, np.hstack([stretch.inputs, stretch.measured]))
        y = np.empty((len(x), 2 * self._estimates + len(self._model.measured) + 2))
        self._block.step(stretch.times, x, y)
        return y

    def __call__(self, values: Floats) -> Floats:
        """The rows of all stretches × measurements."""
        first, m = 2 * self._estimates, len(self._model.measured)
        return np.vstack(
            [s.measured - self._outputs(values, s)[:, first : first + m] for s in self._stretches]
        )

    def growth(self, values: Floats) -> float:
        """The natural logarithm of the most by which a simulation would magnify an error within a stretch."""
        model, n = self._model, len(self._model.states)
        slopes = Tape(
            [*model.variables, *model.signals.values()], [model.graph.jacobian(model.rates, model.variables)]
        )
        first = slopes.spans[0, tape.RESULTS]
        most = 0.0
        for stretch in self._stretches:
            points = np.hstack(
                [self._outputs(values, stretch)[:, :n], _with_constants(values, stretch.inputs)]
            )
            rates = []
            for point in points[:: len(points) // 200 + 1]:
                slopes.memory[: len(point)] = point
                tape.run(slopes.code, 0, len(slopes.code), slopes.memory)
                A = slopes.memory[first : first + n * n].reshape(n, n)
                rates.append(np.linalg.eigvals(A).real.max() if np.isfinite(A).all() else 0.0)
            duration = (stretch.times[-1] - stretch.times[0]) / model.seconds
            grown = np.cumsum([0.0, *rates]) * duration / len(rates)
            most = max(most, float((grown - np.minimum.accumulate(grown)).max()))
        return most
