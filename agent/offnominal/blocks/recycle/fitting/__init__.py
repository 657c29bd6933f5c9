"""From a recording to the model file."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from offnominal.blocks.base import Fitted
from offnominal.blocks.recycle.block import WEAKEST
from offnominal.blocks.recycle.fitting import adequacy, report
from offnominal.blocks.recycle.fitting.choice import searched, smoother, stride_for, thinned
from offnominal.blocks.recycle.fitting.drift import fit_bias
from offnominal.blocks.recycle.fitting.estimate import Estimate, autoregression
from offnominal.blocks.recycle.fitting.record import Record, prepare
from offnominal.blocks.recycle.fitting.search import Brief, with_forward_pole, without_outliers
from offnominal.blocks.recycle.fitting.tuning import Runner, tuned
from offnominal.blocks.recycle.fitting.validation import validation
from offnominal.blocks.recycle.model import Process
from offnominal.blocks.recycle.settings import RecycleSettings
from offnominal.blocks.training import Training
from offnominal.findings import Text
from offnominal_kernels import Floats
from offnominal_kernels.recycle import TIMING

SEARCHED_ROWS = 30_000
"""A longer record is searched in its liveliest parts. The coefficients come from all of it."""
SMOOTH = (
    "The data show no clear delay and order for each signal, so it fitted smooth responses, without a "
    "recycle. They serve for prediction, but their delays are no dead times."
)


def brief_of(settings: RecycleSettings, period: float) -> Brief:
    given = None if settings.rules_out_recycle else settings.recycle_delay
    return Brief(
        len(settings.inputs),
        settings.multiplied(),
        round((settings.max_delay or 0) / period),
        {
            settings.names.index(name): round(delay / period)
            for name, delay in settings.forward_delays.items()
        },
        None if given is None else round(given / period),
        not settings.rules_out_recycle,
    )


def _with_lead(record: Record, least: int, wanted: int) -> Record:
    """Leave out the start of each stretch, but beyond `least` rows no more than a fifth of the results."""
    affordable = int(np.quantile(record.unbroken[record.sampled], 0.2)) if len(record.sampled) else 0
    return replace(record, lead=max(least, min(wanted, affordable)))


def estimate_process(settings: RecycleSettings, training: Training) -> tuple[Estimate, Record, list[Text]]:
    """The estimate, the record of all results that are no outliers, and remarks."""
    period, names, output = training.period, settings.names, settings.output.text
    for column in range(len(training.columns)):
        training.require(1, [column], moving=False)
    brief, whole = brief_of(settings, period), prepare(settings, training)
    reach = max(brief.forward_delays(k)[-1] for k in range(len(names)))
    if (longest := max(reach, brief.max_delay, brief.recycle or 0, 1)) == brief.max_delay:
        adequacy.require_length(whole, longest, "max_delay", period)
    else:
        adequacy.require_length(whole, longest, "the longest delay", period)
    adequacy.require_excitation(whole, names, brief.inputs)
    whole = _with_lead(whole, reach, 2 * longest + 10)
    adequacy.require_results(whole, len(names) + len(brief.products), output, period)

    piece = max(2000, 15 * longest)
    spacing = int(np.median(np.diff(whole.rows)))
    lively = whole.liveliest(max(SEARCHED_ROWS, 4 * piece, 2000 * spacing), piece)
    found, stride = searched(lively, brief)
    effects = adequacy.judge_effects(found, brief, names, output, period)
    if smooth := smoother(found, lively, brief, effects.are_clear):
        found, stride = smooth, stride_for(lively)
        remarks = [Text(SMOOTH, warning=True)]
    else:
        remarks = effects.require()
    remarks += adequacy.interpolation_warnings(whole, output)
    process = found.process
    if process.loop:
        adequacy.require_length(whole, process.loop.delay, "the loop's delay", period)
    whole = _with_lead(
        whole, max(path.delay for path in process.paths), process.memory(0.01, 20 * longest + 200)
    )
    clean = without_outliers(found, whole).record
    if outliers := len(whole.values) - len(clean.values):
        remarks.append(Text(f"Results left out as outliers: {outliers:,}."))
    if stride > 1:
        text = f"{output} is sampled much faster than it moves, so one result in {stride} was fitted."
        remarks.append(Text(text))
    # A smooth model tames outliers by itself, and they may be the moves that tell most.
    fitted = thinned(whole if smooth else clean, stride)
    found = replace(with_forward_pole(found), record=fitted).improved(steps=40).improved(steps=40)
    return found.centred(), clean, remarks


def recycle_gain(process: Process) -> float:
    """Gr = Q/P, for the first input."""
    return process.loop_gain / process.paths[0].gain if process.loop else 0.0


def uncertainty(estimate: Estimate) -> report.Uncertainty:
    """Gives the standard deviations of any function of the process, to first order (as in equation 26)."""
    process, values = estimate.process, estimate.process.coefficients()
    covariance = estimate.covariance()
    sigmas = np.sqrt(np.maximum(np.diag(covariance), 1e-300))
    steps = np.minimum(1e-3 * sigmas, 1e-7 * np.maximum(abs(values), 1e-3 * sigmas))
    moved = [process.with_coefficients(values + step) for step in np.diag(steps)]

    def deviations(function: Callable[[Process], Any]) -> Floats:
        centre = np.atleast_1d(function(process))
        slopes = np.array(
            [(function(other) - centre) / step for other, step in zip(moved, steps, strict=True)]
        )
        return np.asarray(np.sqrt(np.maximum(((covariance @ slopes) * slopes.conj()).sum(axis=0).real, 0)))

    return deviations


def _spectra(estimate: Estimate) -> dict[str, Any]:
    """Autoregressions of the inputs and of the paper's noise H e, from which `design` works."""
    record = estimate.record
    inputs = [
        autoregression(x, min(10, len(x) // 20), 1e-3 * x.std())
        for x in record.known[: estimate.process.inputs]
    ]
    # Results that are far apart see any noise as white.
    noise = (
        replace(estimate, noise_returns=True).noise if record.is_dense else (np.ones(1), estimate.noise[1])
    )
    keys = ("whitener", "variance")
    return {
        "inputs": [dict(zip(keys, each, strict=True)) for each in inputs],
        "noise": dict(zip(keys, noise, strict=True)),
    }


def _usual_move(estimate: Estimate) -> float:
    """Of the inputs' effect around a sample. What moves up to this do to a result is in the fitted noise."""
    process, record = estimate.process, estimate.record
    looped = [k for k in range(len(process.paths)) if process.is_looped(k)]
    z = np.sum([process.effect(k, process.source(k, record.signals)) for k in looped], axis=0)
    moves = z.take(record.rows + TIMING, mode="clip") - z.take(record.rows - TIMING, mode="clip")
    return 2 * float(moves.std())


def model_of(
    settings: RecycleSettings, estimate: Estimate, record: Record, deviations: report.Uncertainty
) -> dict[str, Any]:
    """`record` has every result, of which the estimate may have been fitted to a part."""
    process, on_all = estimate.process, replace(estimate, record=record)
    first, longest = process.paths[0], max(part.delay for part in process.parts)
    sigmas = deviations(lambda p: np.array([path.gain for path in p.paths]))
    return {
        "forward_delay": first.delay,
        "recycle_delay": process.loop.delay - first.delay if process.loop else 0,
        "forward_gain": first.gain,
        "recycle_gain": recycle_gain(process),
        "forward_gain_sigma": float(sigmas[0]),
        "recycle_gain_sigma": float(deviations(recycle_gain)[0]),
        **process.saved(settings.names),
        "gain_sigmas": sigmas,
        "centres": record.centres,
        "ranges": np.ptp(record.known, axis=1),
        "warm_up": process.memory(0.25, 4 * longest + 100),
        "results": {
            "range": float(np.ptp(record.values)),
            "repeats": record.repeats,
            "usual_move": _usual_move(on_all),
            "overdue": max(10, 3 * int(np.quantile(np.diff(record.sampled), 0.9))),
        },
        "bias": fit_bias(on_all),
        "spectra": _spectra(on_all),
    }


def fit(settings: RecycleSettings, training: Training) -> Fitted:
    estimate, record, remarks = estimate_process(settings, training)
    deviations = uncertainty(estimate)
    runner, moved = Runner(settings, training, record), settings.adjusted
    model = tuned(runner, estimate, model_of(settings, estimate, record, deviations))
    if (
        settings.target
        and not abs(estimate.process.paths[moved].gain) > WEAKEST * model["gain_sigmas"][moved]
    ):
        text = (
            f"The gain of {settings.names[moved]} is too uncertain for a hint, so the block won't run "
            "with a target."
        )
        remarks.append(Text(text, warning=True))
    writer = report.Report(
        settings, training, brief_of(settings, training.period), estimate, model, deviations
    )
    checks = validation(runner, runner.held_back(estimate, model))
    return Fitted(model, [*writer.summary(), *remarks, *checks, *writer.pictures()])
