"""Lays responses out for their kernel, and designs the filter that follows what they leave out."""

import math
from dataclasses import dataclass
from statistics import fmean, geometric_mean

import numpy as np

from offnominal.blocks.base import Block, State, gap_samples
from offnominal.blocks.responses.model import Matrix, Response, integrates
from offnominal.blocks.responses.settings import ResponsesSettings
from offnominal_kernels import Floats, Ints
from offnominal_kernels import responses as k

FILTER_SHARE_OF_LAG, FILTER_SHARE_OF_DELAY = 0.2, 0.5
LEAST_FILTER_SAMPLES = 3
DRIFT_FILTERS = 2
"""A drift is learned over this many filter times."""


@dataclass(frozen=True)
class BiasFilter:
    """An unmeasured load is taken to be a step that reaches the output through a lag, as its inputs do."""

    time: float
    """The time constant with which the estimate follows the measurement."""
    load_lag: float
    """Infinite where the output integrates."""

    def gains(self, period: float) -> tuple[float, float, float]:
        """The drift that is kept per sample, and the shares of an innovation that go to bias and drift.

        They place the filter's two poles. The second only matters where a load is slower than the filter.
        """
        kept = math.exp(-period / self.load_lag)
        first = math.exp(-period / self.time)
        second = math.exp(-period / min(self.load_lag, DRIFT_FILTERS * self.time))
        to_bias = 1 - first * second / kept
        return kept, to_bias, 1 - to_bias + kept - first - second


def bias_filter(row: dict[str, Response], period: float, given: float | None, least: float) -> BiasFilter:
    """Quicker than the output's lags, but slow enough to ride out an error in its dead times."""
    acting = [response for response in row.values() if response.gain] or [Response(1.0)]
    if integrates(row):
        hesitation = fmean(response.hesitation for response in acting if response.per)
        return BiasFilter(given or max(hesitation, 2 * LEAST_FILTER_SAMPLES * period, least), math.inf)
    lag = geometric_mean([max(response.lag + response.lag2, period) for response in acting])
    hesitation = fmean(response.hesitation for response in acting)
    beyond_lag = FILTER_SHARE_OF_DELAY * (hesitation - lag)
    natural = max(FILTER_SHARE_OF_LAG * lag, beyond_lag, LEAST_FILTER_SAMPLES * period)
    return BiasFilter(given or max(natural, least), lag)


class Predictor:
    """The kernel's arrays for a set of responses."""

    def __init__(
        self, settings: ResponsesSettings, responses: Matrix, period: float, least_filter: float = 0.0
    ) -> None:
        self._period, inputs = period, settings.inputs
        self._responses = [response for row in responses.values() for response in row.values()]
        self.filters = [bias_filter(row, period, settings.filter, least_filter) for row in responses.values()]
        paths = np.zeros(len(self._responses), k.PATH)
        outputs = np.zeros(len(responses), k.OUTPUT)
        place = line_start = 0
        for output, row, following in zip(outputs, responses.values(), self.filters, strict=True):
            output["first_path"], output["end_path"] = place, place + len(row)
            output["integrates"] = integrates(row)
            output["drift_kept"], output["to_bias"], output["to_drift"] = following.gains(period)
            output["size"] = sum(abs(response.gain) for response in row.values())
            if integrates(row):
                output["reach"] = max(response.settling for response in row.values()) / period
            for name, response in row.items():
                path = paths[place]
                path["input"], path["trails"] = inputs.index(name), settings.trails(name)
                path["line_start"], path["length"] = line_start, response.whole_samples(period) + 1
                path["first_kept"], path["second_kept"] = response.kept(period)
                path["reading"] = response.reading(path["length"] * period - response.delay)
                # Far enough ahead for the lags to have passed.
                ahead = output["reach"] * period - response.delay if response.per else 20 * response.settling
                path["heading"] = response.reading(max(ahead, 0.0))
                path["slope"] = response.gain * period / response.per if response.per else 0.0
                place += 1
                line_start += path["length"]
        self.state: State = {
            "parts": np.zeros((len(paths), k.PARTS)),
            "lines": np.zeros(line_start),
            "clock": np.zeros(1, dtype=np.int64),
            "inputs": np.tile([np.nan, np.nan, np.nan, np.inf], (len(inputs), 1)),
            "beliefs": np.tile([0.0, 0.0, 0.0, np.inf], (len(outputs), 1)),
        }
        max_gap = gap_samples(settings.max_gap, period)
        self.arrays = k.Predictor(paths, outputs, period, max_gap, **self.state)

    def lookahead(self, samples: Ints) -> k.Lookahead:
        """For forecasts this many samples ahead."""
        times = samples * self._period
        readings = [response.reading(np.maximum(times - response.delay, 0)) for response in self._responses]
        drifts = [
            samples if kept == 1 else (1 - kept**samples) / (1 - kept)
            for kept in self.arrays.outputs["drift_kept"]
        ]
        return k.Lookahead(samples, np.array(readings), np.array(drifts, dtype=float))


class ResponsesBlock(Block):
    def __init__(self, settings: ResponsesSettings, responses: Matrix, period: float) -> None:
        predictor = Predictor(settings, responses, period)
        self.state, self._arrays = predictor.state, predictor.arrays

    def step(self, times: Floats, x: Floats, y: Floats) -> None:
        k.predict(self._arrays, x, y)
