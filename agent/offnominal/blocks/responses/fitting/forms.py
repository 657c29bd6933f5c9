"""Chooses the form of each response: the simplest one that no richer form clearly beats."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from offnominal.blocks.linear import SECONDS
from offnominal.blocks.responses.fitting.estimate import Estimate
from offnominal.blocks.responses.fitting.noise import Noise
from offnominal.blocks.responses.fitting.record import Record
from offnominal.blocks.responses.model import Response, as_given, time_unit
from offnominal.blocks.responses.settings import ResponseSettings
from offnominal_kernels import Floats

FIRST_ORDER = ("gain", "lag", "delay")
CLEAR = 15.0
"""The deviance by which a richer form must win. Its search has several tries at chance."""
MATERIAL = 0.03
"""And the share of the squared error that it must remove, or a long record would justify any form."""
MORE_CERTAIN = 0.85
"""A trend must bring the variance of the gains down to this share."""
MOST_BENDS = 3
TOO_ALIKE = 0.8
"""An input of whose movement the others explain more than this share is never said to have no effect."""


def clearly_better(richer: Estimate, simpler: Estimate) -> bool:
    """Whether it gains more than noise or a wandering load could account for."""
    exact = simpler.squares <= 1e-12 * np.var(richer.record.measured) * len(richer.residual)
    if exact or richer.squares > (1 - MATERIAL) * simpler.squares:
        return False
    return simpler.noise.deviance - richer.noise.deviance > CLEAR


def explained_by_others(record: Record, name: str, others: list[str]) -> float:
    """The share of an input's movement that is a blend of other inputs' movements."""
    levels = record.background(degree=0, fading=0.0)
    own = levels.removed(record.input(name))
    if not others or not own.any():
        return 0.0
    blend = levels.removed(np.column_stack([record.input(other) for other in others]))
    blend = blend / np.maximum(np.linalg.norm(blend, axis=0), 1e-300)
    rest = own - blend @ np.linalg.lstsq(blend, own)[0]
    return float(1 - rest @ rest / (own @ own))


def _starts(response: Response, free: tuple[str, ...], period: float) -> Iterator[Response]:
    """Ways to read a first-order fit as a response with a second lag or a lead."""
    lag, delay = max(response.lag, period), response.delay
    from_delay = delay if "delay" in free else 0.0
    guesses = [
        {"lag2": max(delay / 2, lag / 10), "delay": delay - from_delay / 2},
        {"lag": 0.7 * lag, "lag2": 0.4 * lag, "delay": delay - min(from_delay, 0.2 * lag)},
    ]
    if "lead" in free:
        guesses = [
            {
                "lag2": max(delay / 2, lag / 5),
                "lead": -max(delay, lag / 2),
                "delay": delay - 0.9 * from_delay,
            },
            {"lag2": lag / 3, "lead": -lag / 3, "delay": delay - from_delay / 2},
            {"lag": 4 * lag, "lag2": lag, "lead": 6 * lag},
            {"lag": 20 * lag, "lag2": 2 * lag, "lead": 30 * lag},
            {"lag": 2 * lag, "lag2": lag / 4, "lead": lag},
        ]
    for guess in guesses:
        yield replace(response, **{figure: value for figure, value in guess.items() if figure in free})


def _best_of_form(estimate: Estimate, name: str, free: tuple[str, ...], first_order: Response) -> Estimate:
    starts = _starts(first_order, free, estimate.record.period)
    tries = [estimate.with_response(name, start, free).refined(name, evaluations=20) for start in starts]
    return min(tries, key=lambda each: each.squares).refined()


def _first_order(record: Record, entries: Mapping[str, ResponseSettings | None], fading: float) -> Estimate:
    row = {name: as_given(entry) if entry else Response(0.0) for name, entry in entries.items()}
    free = {name: tuple(entry.to_fit()) if entry else FIRST_ORDER for name, entry in entries.items()}
    # An integrating response with no gain yet must already have its slope in the background.
    row = {name: replace(each, gain=each.gain or 1.0) for name, each in row.items()}
    sought = [name for name in entries if free[name]]
    simple = {name: [figure for figure in figures if figure in FIRST_ORDER] for name, figures in free.items()}
    estimate = Estimate(record, row, simple, fading)
    for place, name in enumerate(sought):
        estimate = estimate.searched(name, unknown=sought[place + 1 :])
    estimate = estimate.refined()
    for name in sought:
        again = estimate.searched(name).refined()
        estimate = min(estimate, again, key=lambda each: each.squares)
    for name in sought:
        if not set(free[name]) <= set(FIRST_ORDER):
            estimate = _best_of_form(estimate, name, free[name], estimate.row[name])
    return estimate


def _with_fading_start(estimate: Estimate) -> Estimate:
    """The start dies out with the lag of one of the responses, which in turn is fitted better for it."""
    for _ in range(3):
        lags = {max(response.lags[0], estimate.record.period) for response in estimate.row.values()}
        tries = [replace(estimate, fading=lag) for lag in sorted(lags)]
        estimate = min(tries, key=lambda each: each.squares).refined()
    return estimate


def _gain_variances(estimate: Estimate, noise: Noise) -> Floats:
    variances = np.diag(noise.covariance(estimate.slopes(estimate.figures)))
    return variances[[figure == "gain" for _, figure in estimate.figures]]


def _with_drift(estimate: Estimate) -> Estimate:
    """With a slow trend in the background, where that makes the gains clearly more certain.

    It may not bend within a few settling times, or it would take over the inputs' own work.
    """
    settling = max(response.settling for response in estimate.row.values()) + estimate.record.period
    plain, best, least = _gain_variances(estimate, estimate.noise), estimate, MORE_CERTAIN
    if not len(plain) or not plain.all():
        return estimate
    for degree in range(1, min(int(estimate.record.span / (3 * settling)), MOST_BENDS) + 1):
        drifting = replace(estimate, degree=degree)
        share = float(np.mean(_gain_variances(drifting, estimate.noise) / plain))
        if share < least:
            best, least = drifting, MORE_CERTAIN * share
    return best.refined()


def _integrating(estimate: Estimate, name: str) -> Estimate:
    """Integrating, if it shows no sign of settling and fits as well."""
    record = estimate.record
    if estimate.row[name].lag < record.span / 4:
        return estimate
    ramp = Response(1.0, per=SECONDS[time_unit(record.span / 20)])
    other = replace(estimate, fading=0.0).with_response(name, ramp, FIRST_ORDER).searched(name).refined()
    if estimate.row[name].lag < record.span:
        return other if clearly_better(other, estimate) else estimate
    return estimate if clearly_better(estimate, other) else other


def _enriched(estimate: Estimate, name: str) -> Estimate:
    first_order = estimate.row[name]
    extras = [("lead",)] if first_order.per else [("lag2",), ("lag2", "lead")]
    chosen = estimate
    for extra in extras:
        richer = _best_of_form(estimate, name, (*FIRST_ORDER, *extra), first_order)
        # A lead can pair with a lag that outlasts the data, and then only mimics a drift.
        outlasts = richer.row[name].lags[0] > max(estimate.record.span / 4, 1.5 * first_order.lag)
        if not outlasts and clearly_better(richer, chosen):
            chosen = richer
    return chosen


def _without(estimate: Estimate, name: str) -> Estimate:
    """Without a response that noise could have made, since its lag and dead time would be arbitrary."""
    others = [other for other in estimate.row if other != name and estimate.row[other].gain]
    if not others or explained_by_others(estimate.record, name, others) > TOO_ALIKE:
        return estimate
    simpler = estimate.with_response(name, Response(0.0), ()).refined()
    if simpler.squares > 2 * estimate.squares or clearly_better(estimate, simpler):
        return estimate
    return simpler


def best_estimate(record: Record, entries: Mapping[str, ResponseSettings | None]) -> Estimate:
    estimate = _first_order(record, entries, fading=0.0)
    open_forms = [name for name, entry in entries.items() if entry is None]
    unsettled = _with_fading_start(estimate)
    if clearly_better(unsettled, estimate):
        afresh = _with_fading_start(_first_order(record, entries, unsettled.fading))
        estimate = min(unsettled, afresh, key=lambda each: each.squares)
    for name in open_forms:
        estimate = _integrating(estimate, name)
    estimate = _with_drift(estimate)
    for name in open_forms:
        estimate = _enriched(estimate, name)
    # What one response lacked may have hidden what another lacks, or have passed for an unsettled start.
    if any(len(estimate.free[name]) > len(FIRST_ORDER) for name in open_forms):
        for name in open_forms[:-1]:
            if len(estimate.free[name]) == len(FIRST_ORDER):
                estimate = _enriched(estimate, name)
    if estimate.fading:
        at_rest = replace(estimate, fading=0.0).refined()
        estimate = estimate if clearly_better(estimate, at_rest) else at_rest
    for name in open_forms:
        estimate = _without(estimate, name)
    return estimate
