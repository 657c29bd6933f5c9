"""Fits an `expected` block, tries it on later data, and says what it found."""

from offnominal.blocks.base import Context, Fitted
from offnominal.blocks.expected.fitting.estimate import FEWEST_ROWS, Estimator
from offnominal.blocks.expected.fitting.report import findings
from offnominal.blocks.expected.settings import ExpectedSettings
from offnominal.blocks.training import Training

_BETWEEN_RECORDINGS = 86400.0
"""Seconds of stop that are taken to lie between two of them."""


def fit(settings: ExpectedSettings, context: Context, training: Training) -> Fitted:
    given = range(len(settings.given))
    training.require(FEWEST_ROWS, given)
    for place in range(len(settings.given), len(training.columns)):
        training.require(FEWEST_ROWS, [*given, place], moving=False)
    longest = max(len(run.times) for run in training.runs)
    whole = training.joined(max(1, min(round(_BETWEEN_RECORDINGS / training.period), longest // 4)))
    estimate = Estimator(settings, context, whole.x).estimate()
    return Fitted(estimate.model.as_json(), findings(settings, context, whole, estimate))
