"""What `fit` shows of a network: each equation's accuracy, and each map over the data that it came from."""

import numpy as np

from offnominal.blocks.balance.fitting.regression import Regression
from offnominal.blocks.balance.fitting.storage import DOUBTFUL, means_of_stretches, noise_share
from offnominal.blocks.base import Model
from offnominal.errors import listing
from offnominal.findings import Finding, Plot, Series, Surface, Table, Text
from offnominal.settings import format_duration
from offnominal_kernels import Flags, Floats

MAX_POINTS = 1500


def _storage_remarks(
    fit: Regression, e: int, weights: Floats, rows: Flags, residual: Floats, period: float
) -> list[Finding]:
    network, stretch, remarks = fit.network, fit.stretches[e], list[Finding]()
    if stretch > 1:
        text = f"{network.equations[e]} has storage, so it is fitted to means over"
        remarks.append(Text(f"{text} {format_duration(stretch * period)}, and its R² and σ are of those."))
    for j in network.stored_in(e):
        term = len(network.devices) + j
        for name, parts in zip(network.coefficients, network.fitted, strict=True):
            if parts[e, term] and noise_share(fit.x[rows, j], weights[term], residual, stretch) > DOUBTFUL:
                text = (
                    f"{network.signals[j]} is mostly noise in this data, so {name} comes out too small. "
                    "Write the tank's size in its place, or fit on data in which the level moves."
                )
                remarks.append(Text(text, warning=True))
    return remarks


def accuracy(
    fit: Regression, theta: Floats, used: Flags, held_out: Floats, model: Model, period: float
) -> list[Finding]:
    """R² is the share of one side's variance that the other explains, as in the paper's Table 7."""
    network, terms, residuals = fit.network, np.nan_to_num(fit.terms(theta)), fit.residuals(theta)
    weights = network.weights(fit.coefficients(theta))
    rows, remarks = [], list[Finding]()
    for e, name in enumerate(network.equations):
        kept = used[:, e]
        means = means_of_stretches(int(kept.sum()), fit.stretches[e])
        sides = [means @ (terms[kept] @ side(weights[e], 0)) for side in (np.minimum, np.maximum)]
        variance = max(np.var(side) for side in sides)
        fitted, unseen = (float(np.mean((means @ errors[kept, e]) ** 2)) for errors in (residuals, held_out))
        shares = [1 - error / max(variance, 1e-300) for error in (fitted, unseen)]
        dropped = int(np.isfinite(residuals[:, e]).sum() - kept.sum())
        rows.append([name, int(kept.sum()), dropped, shares[0], fitted**0.5, shares[1], unseen**0.5])
        remarks += _storage_remarks(fit, e, weights[e], kept, residuals[kept, e], period)
        if shares[1] < 0.5:
            text = f"{name} explains little of the data (R² {shares[1]:.2f}), so it sees only gross faults."
            remarks.append(Text(f"{text} Look for a missing term, signal or delay.", warning=True))
        if np.mean(residuals[kept, e]) ** 2 > 0.25 * fitted > 1e-12 * variance:
            text = f"{name} is off by {np.mean(residuals[kept, e]):.3g} on average."
            remarks.append(Text(f"{text} A coefficient would take that up.", warning=True))
    header = ["Equation", "Rows", "Unsteady", "R²", "σ", "R² held out", "σ held out"]
    findings: list[Finding] = [Table("Equations", header, rows)]
    if network.coefficients:
        findings.append(Table("Coefficients", ["Name", "Value"], list(model["coefficients"].items())))
    delays = zip(network.signals, model["delays"], strict=True)
    if late := [f"{signal} by {format_duration(delay * period)}" for signal, delay in delays if delay]:
        findings.append(Text(f"To line the signals up, it delays {listing(late, 'and')}."))
    ways = (
        fit.loose_constants(range(len(weights)), range(len(network.unknowns)))
        if network.unknowns
        else np.empty(0)
    )
    if loose := [name for name, row in zip(network.unknowns, ways, strict=True) if (abs(row) > 1e-9).any()]:
        text = f"The data give {listing(loose, 'and')} only up to constants that cancel in the residuals."
        findings.append(Text(text))
    return findings + remarks


def _map(fit: Regression, d: int, values: Floats, rows: Flags, left: Floats) -> list[Finding]:
    """`left` is what the rest of an equation leaves for this device in each of the rows."""
    device, grid = fit.network.devices[d], fit.grids[d]
    every = -(-int(rows.sum()) // MAX_POINTS)
    x, labels = fit.x[rows][::every, device.columns], [str(fit.network.signals[j]) for j in device.columns]
    if len(labels) == 1:
        series = [Series("data", x[:, 0], left[::every], "points"), Series("map", grid.nodes[0], values)]
        return [Plot(device.name, series, labels[0], device.name)]
    across, up = (np.linspace(axis[0], axis[-1], 40) for axis in grid.nodes[:2])
    mesh = np.column_stack([axis.ravel() for axis in np.meshgrid(across, up)])
    cuts = [(device.name, mesh, x)]
    if len(labels) == 3:
        thirds = np.array_split(x[np.argsort(x[:, 2])], 3)
        cuts = [
            (
                f"{device.name} at {labels[2]} = {at:.3g}",
                np.column_stack([mesh, np.full(len(mesh), at)]),
                part,
            )
            for part, at in ((part, np.median(part[:, 2])) for part in thirds)
        ]
    return [
        Surface(
            title,
            across,
            up,
            (grid.basis(at) @ values).reshape(40, 40),
            labels[0],
            labels[1],
            (near[:, 0], near[:, 1]),
        )
        for title, at, near in cuts
    ]


def pictures(fit: Regression, theta: Floats, used: Flags, held_out: Floats, times: Floats) -> list[Finding]:
    network, terms, residuals = fit.network, fit.terms(theta), fit.residuals(theta)
    findings: list[Finding] = []
    for d in range(len(network.devices)):
        e = int(np.flatnonzero(network.fixed[:, d])[0])
        left = (terms[:, d] - residuals[:, e] / network.fixed[e, d])[used[:, e]]
        findings += _map(fit, d, theta[fit.place([d])], used[:, e], left)
    for e, name in enumerate(network.equations):
        series = [
            Series("steady", times, np.where(used[:, e], held_out[:, e], np.nan)),
            Series("left out", times, np.where(used[:, e], np.nan, held_out[:, e])),
        ]
        findings.append(Plot(f"Residual of {name}, held out", series, over_time=True))
    return findings
