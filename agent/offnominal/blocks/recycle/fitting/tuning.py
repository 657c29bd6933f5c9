"""What is learned by running the block over the record: its gate, an analyser's trend, and its band."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from offnominal.blocks.base import Model
from offnominal.blocks.recycle.block import RecycleBlock
from offnominal.blocks.recycle.fitting.estimate import Estimate
from offnominal.blocks.recycle.fitting.record import BRIDGED, Record
from offnominal.blocks.recycle.settings import RecycleSettings
from offnominal.blocks.training import Training
from offnominal_kernels import Floats, Ints
from offnominal_kernels import recycle as k

WIDER_GATES = (2.0, 4.0, 8.0, 16.0)
TREND_LAGS = 6
WORTHWHILE = 0.95
"""A wider gate or a trend has to bring the error under this share of what it was."""
COVERED = 0.98
"""The share of results that two sigmas are made to hold. On new data, outliers included, it is less."""
NARROWEST = 0.1
LAB_MARGIN = 1.15
"""The same few results chose the model's form, and they miss most of what happens between them."""


@dataclass(frozen=True)
class Trial:
    """The block's outputs over a record, and the results that it is judged on."""

    y: Floats
    rows: Ints
    values: Floats

    @property
    def errors(self) -> Floats:
        return np.asarray(self.values - self.y[self.rows, k.PREDICTION])

    def band_scale(self) -> float:
        """The factor on `sigma` at which the band holds its share of the results."""
        return float(np.quantile(abs(self.errors) / self.y[self.rows, k.SIGMA], COVERED)) / 2


def rms(errors: Floats) -> float:
    return float(np.sqrt(np.mean(errors**2)))


class Runner:
    """Runs models over the training data. `record` holds the results that are no outliers."""

    def __init__(self, settings: RecycleSettings, training: Training, record: Record) -> None:
        # The gate is sized for the default, since `outlier_sigmas` may change without a new fit.
        usual = RecycleSettings.model_fields["outlier_sigmas"].default
        self.settings = settings.model_copy(update={"target": None, "limits": None, "outlier_sigmas": usual})
        self.joined, self.period, self.record = training.joined(BRIDGED + 1), training.period, record
        self.lag = round(settings.lab_delay / self.period)

    def run(self, model: Model, first_row: int = 0) -> Trial:
        y = np.empty((len(self.joined.x), len(k.OUTPUTS)))
        block = RecycleBlock(self.settings, model, self.period)
        block.step(self.joined.times, np.ascontiguousarray(self.joined.x), y)
        rows, values = self.record.rows, self.record.values[self.record.used]
        judged = (rows >= first_row) & np.isfinite(y[rows, k.PREDICTION])
        return Trial(y, rows[judged], values[judged])

    def held_back(self, estimate: Estimate, model: Model) -> Trial:
        """On the last 30 % of the results, with coefficients from the rest."""
        own = estimate.record
        cut = own.used[int(0.7 * len(own.used))]
        earlier = replace(estimate, record=own.only(np.arange(cut))).improved(steps=40).centred()
        return self.run({**model, **earlier.process.saved(self.settings.names)}, int(own.sampled[cut]))


def _gate(runner: Runner, model: Model) -> float:
    """An output that really jumps, as an analyser's may, must not be taken for blunders."""
    best, least = 1.0, rms(runner.run(model).errors)
    for gate in WIDER_GATES:
        error = rms(runner.run({**model, "gate": gate}).errors)
        if error < WORTHWHILE * least:
            best, least = gate, error
    return best


def _trend(runner: Runner, model: Model) -> list[float]:
    """The weights by which an analyser's latest innovations foretell what the prediction still misses."""
    if not runner.record.repeats or runner.settings.lab_time:
        return []
    trial = runner.run(model)
    innovations = np.where(trial.y[:, k.REJECTED] == 0, np.nan_to_num(trial.y[:, k.LATEST_RESIDUAL]), 0.0)
    # A late result is taken before the prediction is made, and one of this very sample after it.
    newest = trial.rows if runner.lag else trial.rows - 1
    past = innovations.take(newest[:, None] - np.arange(TREND_LAGS), mode="clip")
    weights = np.linalg.lstsq(past, trial.errors)[0]
    left = rms(trial.errors - past @ weights) * (1 + TREND_LAGS / len(past))
    return weights.tolist() if left < WORTHWHILE * rms(trial.errors) else []


def tuned(runner: Runner, estimate: Estimate, model: Model) -> dict[str, Any]:
    found = {**model, "band": 1.0}
    if not len(runner.run(found).rows):
        return found
    found["gate"] = _gate(runner, found)
    found["trend"] = _trend(runner, found)
    trials = [runner.run(found), runner.held_back(estimate, found)]
    scales = [trial.band_scale() for trial in trials if len(trial.rows)]
    if runner.record.repeats:
        found["band"] = max(*scales, NARROWEST)
    else:
        # Lab results are too few to show that the band may be narrower than the filter says.
        found["band"] = LAB_MARGIN * max(*scales, 1.0)
    return found
