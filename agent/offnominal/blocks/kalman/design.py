"""What `design` says about a `kalman` block."""

import numpy as np
from scipy.linalg import solve_discrete_are

from offnominal.blocks.base import Context
from offnominal.blocks.kalman.block import filter_of, noise_of
from offnominal.blocks.kalman.settings import KalmanSettings
from offnominal.blocks.linear import observable_states
from offnominal.errors import listing
from offnominal.findings import Finding, Table, Text
from offnominal.settings import format_duration
from offnominal_kernels import Floats


def _poles(title: str, A: Floats, period: float) -> Table:
    rows = []
    for pole in sorted(np.linalg.eigvals(A), key=abs, reverse=True):
        size = abs(pole)
        if abs(size - 1) < 1e-12 or size > 1:
            lag = "unstable" if size > 1 + 1e-12 else "never settles"
        else:
            lag = format_duration(-period / np.log(size) if size else 0)
        rows.append([f"{pole if pole.imag else pole.real:.5g}", lag])
    return Table(title, ["Pole", "Time constant"], rows)


def design(settings: KalmanSettings, context: Context) -> list[Finding]:
    system = settings.system(context.period)
    A, C = system.A, system.C
    findings: list[Finding] = [_poles(f"The model at {format_duration(context.period)}", A, context.period)]
    hidden = [name for name, seen in zip(settings.states, observable_states(A, C), strict=True) if not seen]
    if hidden:
        findings.append(Text(f"The measurements don't determine {listing(hidden, 'and')}.", warning=True))
    else:
        findings.append(Text("Every state is observable."))
    if settings.learns() and context.name not in context.models:
        return [*findings, Text("The filter's own figures follow once `fit` has estimated its noise.")]
    designed = filter_of(settings, context.period, *noise_of(settings, context))
    try:
        P = solve_discrete_are(A.T, C.T, designed.Q, designed.R)
    except (np.linalg.LinAlgError, ValueError):
        text = (
            "The filter has no steady state: a state that never settles is unobserved, or has no noise in Q."
        )
        return [*findings, Text(text, warning=True)]
    K = np.linalg.solve(C @ P @ C.T + designed.R, C @ P).T
    sigmas = np.sqrt(np.maximum(np.diag(P - K @ C @ P), 0))
    header = ["State", "σ", *(f"Gain from {signal}" for signal in settings.measurements)]
    rows = [[name, sigma, *gains] for name, sigma, gains in zip(settings.states, sigmas, K, strict=True)]
    return [
        *findings,
        Table("The settled filter", header, rows),
        _poles("Its error", A - A @ K @ C, context.period),
    ]
