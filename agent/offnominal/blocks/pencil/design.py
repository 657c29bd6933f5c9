"""What the fitted model of a `pencil` block says about the process."""

import numpy as np
from scipy.signal import lfilter

from offnominal.blocks.base import Context, Model
from offnominal.blocks.pencil.settings import PencilSettings
from offnominal.findings import Finding, Plot, Series, Table, Text
from offnominal.settings import format_duration


def describe(settings: PencilSettings, period: float, model: Model) -> list[Finding]:
    """From all of the training data, and without the test of whether they determine each figure."""
    by_lag = np.reshape(model.get("corrected", model["coefficients"]), (settings.order + 1, -1))
    denominator = np.r_[1, -by_lag[1:, 0]]
    scale = np.array(model["scale"])
    numerators = (by_lag[:, 1:] * scale[0] / scale[1:]).T
    with np.errstate(all="ignore"):
        poles = sorted(np.log(np.roots(denominator).astype(complex)), key=lambda pole: -pole.real)
        gains = numerators.sum(axis=1) / denominator.sum()
    rows = [[f"pole_{i + 1}", -pole.real / period, abs(pole.imag) / period] for i, pole in enumerate(poles)]
    findings: list[Finding] = []
    if rows:
        findings.append(Table("Poles", ["Pole", "Decay (1/s)", "Frequency (rad/s)"], rows))
    if not settings.inputs:
        return findings
    table = Table(
        "Gains", ["Input", "Gain"], [[s.text, g] for s, g in zip(settings.inputs, gains, strict=True)]
    )
    if not poles:
        return [table]
    samples = int(np.clip(5 / max(abs(poles[0].real), 1e-9), 10, 2000))
    series = [
        Series(
            signal.text,
            settings.delays.get(signal.text, 0) + period * np.arange(samples),
            lfilter(numerator, denominator, np.full(samples, size)),
            "steps",
        )
        for signal, numerator, size in zip(settings.inputs, numerators, scale[1:], strict=True)
    ]
    title = "Response to a step of one standard deviation"
    return [table, *findings, Plot(title, series, "Seconds", str(settings.output))]


def design(settings: PencilSettings, context: Context) -> list[Finding]:
    memory = settings.samples_remembered(context.period)
    size = Text(
        f"The filter has {settings.order + settings.coefficients} states, "
        f"and remembers {memory:,.0f} samples ({format_duration(memory * context.period)})."
    )
    if context.name not in context.models:
        return [size, Text("Its gains, rates and poles follow once `fit` has run.")]
    return [size, *describe(settings, context.period, context.model)]
