"""What `design` says about a `modes` block: how well its modes can be told apart."""

from itertools import combinations

import numpy as np

from offnominal.blocks.base import Context
from offnominal.blocks.modes.block import Bank, bank_of, steady_states
from offnominal.blocks.modes.settings import ModesSettings, same_system
from offnominal.findings import Finding, Table, Text
from offnominal.settings import format_duration


def separation(settings: ModesSettings, bank: Bank, period: float) -> list[Finding]:
    """The modes, and how long it takes to tell apart the closest of those with equal gains."""
    names, models = list(bank.systems), list(bank.systems.values())
    gains = [(model.C @ steady_states(model) + model.D)[0] for model in models]
    rows = [
        [name, float(offset), ", ".join(f"{gain:.5g}" for gain in own) or None]
        for name, offset, own in zip(names, bank.offsets, gains, strict=True)
    ]
    findings: list[Finding] = [Table("Modes", ["Mode", "Offset", "Steady gains"], rows)]
    if bank.delays.any():
        delays = [
            [name, *(format_duration(float(delay * period)) for delay in own)]
            for name, own in zip(names, bank.delays, strict=True)
        ]
        findings.append(Table("Dead times", ["Mode", *(signal.text for signal in settings.inputs)], delays))
    findings.append(
        Text(f"The noise has a sigma of {bank.sigma:.4g} and a correlation of {bank.correlation:.2f}.")
    )
    gaps = sorted(
        (abs(bank.offsets[a] - bank.offsets[b]) / bank.sigma, a, b)
        for a, b in combinations(range(len(names)), 2)
        if np.allclose(gains[a], gains[b])
    )
    for gap, a, b in gaps[:3]:
        evidence = min(gap**2 * (1 - bank.correlation) / (1 + bank.correlation) / 2, bank.threshold / 4)
        samples = bank.threshold / max(evidence, 1e-9)
        time = f"about {format_duration(samples * period)}" if samples < 1e6 else "for ever"
        text = f"{names[a]} and {names[b]} are {gap:.3g} sigmas apart. "
        if same_system(models[a], models[b]) and np.array_equal(bank.delays[a], bank.delays[b]):
            text += f"The likelihood rule takes {time} to tell."
        else:
            text += f"While the inputs are still, the likelihood rule takes {time} to tell."
        findings.append(Text(text, warning=samples > 1000))
    return findings


def design(settings: ModesSettings, context: Context) -> list[Finding]:
    if settings.learns() and context.name not in context.models:
        return [Text("How well the modes can be told apart follows once `fit` has run.")]
    bank = bank_of(settings, context.period, context.models.get(context.name, {}))
    return separation(settings, bank, context.period)
