"""Each kind of model that an advisor takes, as equations."""

import math
from collections.abc import Collection

import numpy as np

from offnominal.blocks.base import Model
from offnominal.blocks.ekf.settings import EkfSettings
from offnominal.blocks.kalman.settings import KalmanSettings
from offnominal.blocks.linear import SECONDS
from offnominal.blocks.responses.model import Matrix, Response, integrates, responses_of
from offnominal.blocks.responses.settings import ResponsesSettings
from offnominal.blocks.symbolic.equations import Equations, StateTerms
from offnominal.blocks.symbolic.graph import Term

ModelSettings = EkfSettings | KalmanSettings | ResponsesSettings


def _unbounded(model: Equations, name: str, rate: Term, initial: float, sigma: float) -> StateTerms:
    constants = map(model.graph.constant, (initial, sigma, 0, -math.inf, math.inf))
    return StateTerms(model.named[name], rate, *constants)


def _linear(settings: KalmanSettings, period: float) -> Equations:
    model = Equations(settings.time_unit, SECONDS[settings.time_unit], stepped=not settings.is_continuous)
    graph, system, n = model.graph, settings.written(*settings.sizes), len(settings.states)
    # Inputs are read first, since a signal in them may have the name of a state.
    inputs = [model.read(formula) for formula in settings.inputs]
    model.named = {name: graph.leaf("state", name) for name in settings.states}
    both, change = [*model.named.values(), *inputs], np.hstack([system.A, system.B])
    if model.stepped:
        change = (change - np.eye(*change.shape)) / period
    initial = settings.x0 or [0.0] * n
    sigmas = np.sqrt(np.diag(settings.P0)) if settings.P0 else np.ones(n)
    rates = graph.product(change, both)
    for name, rate, x0, sigma in zip(settings.states, rates, initial, sigmas, strict=True):
        model.states[name] = _unbounded(model, name, rate, x0, sigma)
    readings = graph.product(np.hstack([system.C, system.D]), both)
    model.measured = dict(zip(map(str, settings.measurements), readings, strict=True))
    return model


def matrix_of(settings: ResponsesSettings, fitted: Model | None) -> Matrix:
    """Until they are fitted, it is only known which responses there are."""
    if fitted is None and settings.learns():
        return {output: dict.fromkeys(row, Response(1.0)) for output, row in settings.responses.items()}
    return responses_of(settings, fitted)


def _settling(settings: ResponsesSettings, fitted: Model | None, moves: Collection[str]) -> Equations:
    """Equations that are right only about where responses settle. Their forecasts come from delay lines.

    Of each output the kernel gives the estimate, and its `pull`: how far it has still to go if the inputs
    stay, or the slope that it ends up with if it integrates. A move counts from the value that it has now.
    """
    model = Equations("s", 1.0)
    graph = model.graph
    model.signals = {name: graph.leaf("signal", name) for name in settings.inputs}
    model.named = {output: graph.leaf("state", output) for output in settings.responses}
    for output, row in matrix_of(settings, fitted).items():
        rate = graph.leaf("pull", output)
        if not integrates(row):
            rate = rate + graph.leaf("estimate", output) - model.named[output]
        for name, response in row.items():
            if name in moves and bool(response.per) == integrates(row):
                change = model.signals[name] - graph.leaf("present", name)
                rate = rate + change * (response.gain / (response.per or 1))
        size = sum(abs(response.gain) for response in row.values())
        model.states[output] = _unbounded(model, output, rate, 0.0, size)
    return model


def equations_of(
    settings: ModelSettings, period: float, fitted: Model | None, moves: Collection[str]
) -> Equations:
    if isinstance(settings, EkfSettings):
        return settings.equations(fitted)
    if isinstance(settings, KalmanSettings):
        return _linear(settings, period)
    return _settling(settings, fitted, moves)
