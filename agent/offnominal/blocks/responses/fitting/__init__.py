"""Finds responses from step tests, one output at a time, by the error of their simulation."""

from dataclasses import asdict

import numpy as np

from offnominal.blocks.base import Fitted
from offnominal.blocks.responses.fitting.estimate import Estimate
from offnominal.blocks.responses.fitting.forms import best_estimate, explained_by_others
from offnominal.blocks.responses.fitting.record import Record, stretches_of
from offnominal.blocks.responses.fitting.report import Sigmas, findings_on
from offnominal.blocks.responses.settings import ResponsesSettings
from offnominal.blocks.training import Training
from offnominal.errors import DataError, listing
from offnominal.findings import Finding

MEASUREMENTS_PER_RESPONSE = 15
IN_STEP = 0.9999
"""Where other inputs explain this share of an input's movement, its effect cannot be told from theirs."""


def _checked_record(
    settings: ResponsesSettings, training: Training, output: str, sought: list[str]
) -> Record:
    stretches = stretches_of(settings, training, output)
    found, needed = sum(len(each.known) for each in stretches), MEASUREMENTS_PER_RESPONSE * len(sought)
    if found < needed:
        raise DataError(
            f"too little data: {output} has {found} good values with its inputs known, and needs {needed}."
        )
    record = Record(stretches, training.period)
    if not any(np.ptp(stretch.measured) for stretch in stretches):
        raise DataError(f"{output} never changes in this data.")
    if still := [name for name in sought if not record.moves(name)]:
        raise DataError(
            f"the data hold no move of {listing(still)}, so they don't determine the response of {output} "
            "to it. Step it, give the figures, or leave the response out."
        )
    in_step = [
        name
        for name in sought
        if explained_by_others(record, name, [other for other in sought if other != name]) > IN_STEP
    ]
    if in_step:
        raise DataError(
            f"{listing(in_step, 'and')} only ever move together, so the data don't determine which of them "
            f"moves {output}. Step each by itself, or give the figures of one."
        )
    return record


def _sigmas(estimate: Estimate) -> Sigmas:
    variances = np.diag(estimate.noise.covariance(estimate.slopes(estimate.figures)))
    found: Sigmas = {name: {} for name in estimate.row}
    for (name, figure), variance in zip(estimate.figures, variances, strict=True):
        found[name][figure] = float(np.sqrt(abs(variance)))
    return found


def fit_responses(settings: ResponsesSettings, training: Training) -> Fitted:
    responses, sigmas = {}, {}
    findings: list[Finding] = []
    for output, entries in settings.responses.items():
        sought = [name for name, entry in entries.items() if entry is None or entry.to_fit()]
        if sought:
            estimate = best_estimate(_checked_record(settings, training, output, sought), entries)
            responses[output] = {name: asdict(estimate.row[name]) for name in sought}
            sigmas[output] = _sigmas(estimate)
            findings += findings_on(output, estimate, sigmas[output], entries)
    return Fitted({"responses": responses, "sigmas": sigmas}, findings)
