"""What `design` says about a model at an operating point: its slopes, its modes and what can be reached."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from offnominal.blocks.symbolic.equations import Equations
from offnominal.blocks.symbolic.graph import Term, leaves
from offnominal.blocks.symbolic.tape import slopes_at, values_at
from offnominal.errors import listing
from offnominal.findings import Finding, Table, Text
from offnominal.settings import format_duration
from offnominal_kernels import Floats

Point = Mapping[Term, float]


def figure(value: float) -> str:
    return f"{value + 0.0:.5g}" if np.isfinite(value) else "-"


def ask_for(names: Sequence[str]) -> list[Finding]:
    example = ", ".join(f"{name}: …" for name in names)
    return [Text(f"The operating point needs the usual inputs. Add `nominal: {{{example}}}`.", warning=True)]


def modes_table(title: str, rates: Any, model: Equations) -> Table:
    """`rates` are eigenvalues per time unit."""
    rows, small = [], 1e-7 * np.abs(rates[np.isfinite(rates)]).max(initial=0)
    for rate in sorted(rates, key=lambda rate: -rate.real):
        real, imag = (0.0 if abs(part) <= small else part for part in (rate.real, rate.imag))
        lag = "unstable" if real > 0 else format_duration(-model.seconds / real) if real else "never settles"
        rows.append([f"{real:.5g}" + f"{imag:+.5g}j" * bool(imag), lag])
    return Table(title, [f"Eigenvalue, per {model.time_unit}", "Time constant"], rows)


def per_time(poles: Any, period: float, model: Equations) -> Any:
    return np.log(np.where(poles == 0, 1e-300, poles).astype(complex)) * model.seconds / period


def reached(A: Floats, B: Floats) -> Floats:
    """An orthonormal basis, in columns, of the states that B reaches through A."""
    A = A / (np.abs(A).max(initial=0) or 1)
    basis, fresh = np.zeros((len(A), 0)), B / (np.abs(B).max(initial=0) or 1)
    while fresh.size and basis.shape[1] < len(A):
        for _ in range(2):
            fresh = fresh - basis @ (basis.T @ fresh)
        directions, sizes, _ = np.linalg.svd(fresh, full_matrices=False)
        basis = np.hstack([basis, directions[:, sizes > 1e-8]])
        fresh = A @ directions[:, sizes > 1e-8]
    return basis


def _reach(what: str, A: Floats, B: Floats, names: Sequence[str], means: str) -> Text:
    """The rank and conditioning of [B, AB, …]. For observability, A and C come transposed."""
    basis, n = reached(A, B), len(A)
    rank, A = basis.shape[1], A / (np.linalg.norm(A, 2) or 1)
    if not rank:
        return Text(f"{what}: rank 0 of {n}.", warning=True)
    blocks = [np.linalg.matrix_power(A, power) @ B for power in range(n)]
    sizes = np.linalg.svd(np.hstack(blocks), compute_uv=False)
    text = f"{what}: rank {rank} of {n}, condition number {sizes[0] / max(sizes[rank - 1], 1e-300):.3g}."
    if rank == n:
        return Text(text)
    rest = np.linalg.svd(basis)[0][:, rank:]
    hidden = [name for name, row in zip(names, rest, strict=True) if np.abs(row).max() > 1e-3]
    slowest = float(np.linalg.eigvals(rest.T @ A @ rest).real.max())
    fate = "dies out by itself" if slowest < -1e-7 else "does not die out while the inputs stand still"
    blend = f"a blend of {listing(hidden, 'and')}" if len(hidden) > n - rank else listing(hidden, "and")
    return Text(f"{text} The {means} miss {blend}, whose error {fate}.", warning=slowest >= -1e-7)


def linearisation(
    model: Equations, at: Point, inputs: Mapping[str, Term], period: float
) -> Iterator[Finding]:
    named = {name: term for name, term in model.named.items() if leaves([term])}
    rows = [
        [name, "state" if name in model.states else kind, figure(value)]
        for kind, terms in (("let", named), ("input", model.signals), ("measurement", model.measured))
        for name, value in zip(terms, values_at(list(terms.values()), at), strict=True)
    ]
    yield Table("The operating point", ["Name", "Kind", "Value"], rows)

    names, n = list(model.states), len(model.states)
    slopes = slopes_at([*model.rates, *model.measured.values()], [*model.variables, *inputs.values()], at)
    if not np.isfinite(slopes).all():
        yield Text("The model has no derivative there, or needs more values under `nominal`.", warning=True)
        return
    moving = [i for i, rate in enumerate(model.rates) if rate.number != 0]
    labels = [*(f"d {name}/dt" for name in names), *model.measured]
    shown = [*moving, *range(n, len(labels))]
    for title, header, part in (("A above C", names, slopes[:, :n]), ("B above D", inputs, slopes[:, n:])):
        if header:
            rows = [[labels[i], *(f"{value + 0.0:.4g}" for value in part[i])] for i in shown]
            yield Table(f"The linearisation, per {model.time_unit}: {title}", ["", *header], rows)
    if moving:
        rates = np.linalg.eigvals(slopes[np.ix_(moving, moving)])
        yield modes_table(
            "Its eigenvalues", per_time(1 + rates * period, period, model) if model.stepped else rates, model
        )

    # Each quantity is taken relative to its own size, or the figures would depend on the units.
    sigmas = np.nan_to_num(values_at([state.sigma for state in model.states.values()], at))
    sizes = np.maximum(np.abs([at[variable] for variable in model.variables]), sigmas)
    sizes[sizes == 0] = 1
    A, B, C = slopes[:n, :n] * sizes / sizes[:, None], slopes[:n, n:] / sizes[:, None], slopes[n:, :n] * sizes
    B, C = (m / np.maximum(np.linalg.norm(m, axis=0), 1e-300) for m in (B, C.T))
    core, moving_names = np.ix_(moving, moving), [names[i] for i in moving]
    if 0 < len(moving) < n:
        yield _reach(
            "Observability with the parameters known", A[core].T, C[moving], moving_names, "measurements"
        )
    yield _reach("Observability", A.T, C, names, "measurements")
    if moving and inputs:
        yield _reach("Controllability", A[core], B[moving], moving_names, "inputs")
