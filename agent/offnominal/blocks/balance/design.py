"""What `design` says about a `balance` block: its fault table, and what that cannot do."""

import numpy as np

from offnominal.blocks.balance.faults import Fault, fault_table, grouped, pattern_text
from offnominal.blocks.balance.settings import BalanceSettings
from offnominal.blocks.base import Context, Model
from offnominal.errors import listing
from offnominal.findings import Finding, Table, Text
from offnominal_kernels import Floats
from offnominal_kernels.diagnosis import ANY


def _least_shifts(model: Model) -> Floats:
    """For each residual, the lasting shift above which its CUSUM or one of its means reaches the limit."""
    cusums, shifts = model["cusums"], []
    for e, equation in enumerate(model["equations"].values()):
        span_limits = cusums["spans"][e]["limits"] if "spans" in cusums else []
        shifts.append(equation["sigma"] * min([cusums["slack"][e], *span_limits]))
    return np.array(shifts)


def _smallest(fault: Fault, model: Model) -> tuple[float, float] | tuple[None, None]:
    """The lasting sizes above which the fault fires its first residual, and all of them."""
    if not fault.sizes:
        return None, None
    sizes = np.array(fault.sizes)
    needed = _least_shifts(model)[sizes > 0] / sizes[sizes > 0]
    return float(needed.min()), float(needed.max())


def design(settings: BalanceSettings, context: Context) -> list[Finding]:
    model = context.models.get(context.name)
    equations = list(settings.equations)
    faults = fault_table(
        settings, [model["coefficients"][k] if model else 1.0 for k in settings.coefficients]
    )
    causes = grouped(faults)
    rows = [
        [code, fault.name, pattern_text(equations, cause.signs), *(_smallest(fault, model) if model else ())]
        for code, cause in enumerate(causes, 1)
        for fault in cause.faults
    ]
    header = ["Cause", "Fault", "Residuals (left − right)"]
    if model:
        header += ["Seen above", "In full above"]
    findings: list[Finding] = [Table("The fault table", header, rows)]

    unseen = [fault.name for fault in faults if not any(fault.signs)]
    for fault in faults if model else ():
        device = fault.name.removesuffix(" blocked")
        flows = model["devices"][device]["range"] if model and device in settings.devices else [np.inf]
        if model and (_smallest(fault, model)[0] or 0) > np.abs(flows).max():
            unseen.append(f"{fault.name} (its whole flow is within the noise)")
    if unseen:
        findings.append(Text(f"These cannot be detected: {listing(unseen, 'and')}.", warning=True))
    else:
        findings.append(Text("Every fault in the table can be detected."))

    alike = [
        [code, ", ".join(f.name for f in c.faults)] for code, c in enumerate(causes, 1) if len(c.faults) > 1
    ]
    findings.append(
        Table("Faults that cannot be told apart", ["Cause", "Faults"], alike)
        if alike
        else Text("Every fault has a pattern of its own.")
    )
    for vague in (cause for cause in causes if ANY in cause.signs):
        covered = [
            other.name
            for other in causes
            if other is not vague
            and all(ANY in pair or pair[0] == pair[1] for pair in zip(vague.signs, other.signs, strict=True))
        ]
        if covered:
            findings.append(Text(f"{vague.name} cannot always be told from: {'; '.join(covered)}."))
    if not model:
        text = "The smallest size of each fault that is seen follows after `fit`."
        if settings.coefficients:
            text += " Until then, coefficients are taken as positive, and codes may change."
        findings.append(Text(text))
    return findings
