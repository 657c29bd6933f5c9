"""An advisor's own model as a plant, and the ways in which a real one may differ from it."""

import math
import warnings
from collections import deque
from dataclasses import dataclass, replace

import numpy as np
from scipy.integrate import ODEintWarning, odeint

from offnominal.blocks.advisor.equations import matrix_of
from offnominal.blocks.responses.block import Predictor
from offnominal.blocks.symbolic.tape import Tape
from offnominal.offline.closed_loop.stage import Stage
from offnominal_kernels import Floats, responses, tape

RATES, SHOWN = range(2)


@dataclass(frozen=True)
class Variant:
    """Times are in samples."""

    title: str
    every: int
    """How often the hints are taken up."""
    gains: tuple[float, ...] = (1.0,)
    """What each move does, as a multiple of what the model says. They repeat if there are more moves."""
    lag: float = 0.0
    """Between each move and the plant."""
    delay: int = 0
    lag_factor: float = 1.0
    """For the lags of responses."""
    delay_factor: float = 1.0
    is_exact: bool = False


class Actuators:
    """From the setpoints in force to what acts on the plant during the next sample."""

    def __init__(self, variant: Variant, rest: Floats) -> None:
        self._rest, self._gains = rest, np.resize(variant.gains, len(rest))
        self._line, self._position = deque([rest] * variant.delay), rest
        self._kept = math.exp(-1 / variant.lag) if variant.lag else 0.0
        self._mean_kept = variant.lag * (1 - self._kept)

    def act(self, setpoints: Floats) -> Floats:
        self._line.append(setpoints)
        wanted = self._line.popleft()
        behind = self._position - wanted
        self._position = wanted + self._kept * behind
        mean_position = wanted + self._mean_kept * behind
        applied: Floats = self._rest + self._gains * (mean_position - self._rest)
        return applied


class ModelPlant:
    """`states` and `moves` are views of its tape's memory."""

    def __init__(self, stage: Stage) -> None:
        problem, model = stage.problem, stage.problem.model
        self._problem = problem
        self.measurements = list(model.states if problem.responses else model.measured)
        sensed = model.variables if problem.responses else list(model.measured.values())
        variables = list(dict.fromkeys([*model.variables, *problem.u, *stage.start]))
        rates = [] if problem.responses else model.rates
        self._tape = Tape(variables, [rates, [*sensed, *stage.outlook.terms]])
        memory, n = self._tape.memory, len(model.states)
        memory[: len(variables)] = [stage.start[variable] for variable in variables]
        self.states, self.moves = memory[:n], memory[n : n + len(problem.u)]
        self._rates = memory[self._tape.spans[RATES, tape.RESULTS] :][:n]
        shown = memory[self._tape.spans[SHOWN, tape.RESULTS] :]
        self._readings, self._quantities = (
            shown[: len(sensed)],
            shown[len(sensed) :][: len(stage.outlook.terms)],
        )
        self._start = self.states.copy()
        self._is_content = np.array([state.low.number == 0 for state in model.states.values()])

    def _run(self, section: int) -> None:
        first, end, _ = self._tape.spans[section]
        tape.run(self._tape.code, first, end, self._tape.memory)

    def show(self) -> tuple[Floats, Floats]:
        """The measurements, and the quantities that the advisor follows."""
        self._run(SHOWN)
        return self._readings.copy(), self._quantities.copy()

    def _rate(self, states: Floats, time: float) -> Floats:
        # A content that has run out stays at zero. Other bounds are the advisor's to keep, not the plant's.
        self.states[:] = np.where(self._is_content, np.maximum(states, 0), states)
        self._run(RATES)
        return np.where(self._is_content & (states <= 0), np.maximum(self._rates, 0), self._rates)

    def advance(self, moves: Floats) -> None:
        self.moves[:] = moves
        time, states = self._problem.period / self._problem.model.seconds, self.states.copy()
        if self._problem.model.stepped:
            self.states[:] = states + time * self._rate(states, 0.0)
            return
        try:
            with warnings.catch_warnings(action="error", category=ODEintWarning):
                self.states[:] = odeint(self._rate, states, [0, time], rtol=1e-6, atol=1e-9, h0=time)[-1]
        except ODEintWarning:
            self.states[:] = np.nan


class ResponsesPlant(ModelPlant):
    def __init__(self, stage: Stage, variant: Variant) -> None:
        super().__init__(stage)
        problem, settings = stage.problem, stage.problem.responses
        assert settings
        matrix = matrix_of(settings, problem.fitted)
        for row in matrix.values():
            for name, response in row.items():
                lag, delay = response.lag * variant.lag_factor, response.delay * variant.delay_factor
                row[name] = replace(response, lag=lag, delay=delay)
        self._predictor = Predictor(settings, matrix, problem.period).arrays
        self._inputs = np.zeros(len(settings.inputs))
        self._places = [settings.inputs.index(name) for name in problem.moves]
        self._unmeasured = np.full(len(matrix), np.nan)
        self.advance(stage.rest)

    def advance(self, moves: Floats) -> None:
        self.moves[:] = self._inputs[self._places] = moves
        responses.follow(self._predictor, self._inputs, self._unmeasured, np.empty(len(self.states)))
        self.states[:] = self._start + self._predictor.beliefs[:, responses.SIMULATED]


def plant_for(stage: Stage, variant: Variant) -> ModelPlant:
    return ResponsesPlant(stage, variant) if stage.problem.responses else ModelPlant(stage)
