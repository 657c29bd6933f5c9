"""From healthy data to a model: align the signals, keep what is steady, fit the maps, and set the limits."""

from typing import Any

import numpy as np

from offnominal.blocks.balance.block import move_tolerances
from offnominal.blocks.balance.fitting import report
from offnominal.blocks.balance.fitting.creep import fit_creep
from offnominal.blocks.balance.fitting.delays import find_delays, shifted
from offnominal.blocks.balance.fitting.maps import setpoint_nodes
from offnominal.blocks.balance.fitting.regression import Regression
from offnominal.blocks.balance.fitting.spread import Spread, fit_spread
from offnominal.blocks.balance.network import Network, network_of
from offnominal.blocks.balance.settings import BalanceSettings
from offnominal.blocks.base import Fitted
from offnominal.blocks.calibration import default_rate, evidence, fit_cusums
from offnominal.blocks.calibration.cusums import scores_of
from offnominal.blocks.calibration.spans import SHARE
from offnominal.blocks.calibration.wander import FAT_TAILS, THIN_TAILS, lagged
from offnominal.blocks.training import Run, Training
from offnominal.errors import DataError
from offnominal.findings import Finding, Text
from offnominal_kernels import Flags, Floats, Ints
from offnominal_kernels.balance import HUGE

LEAST_ROWS = 30


def _complete(network: Network, x: Floats) -> Flags:
    """Rows × equations."""
    columns = (network.columns_of(e) for e in range(len(network.equations)))
    return np.column_stack([np.isfinite(x[:, own]).all(axis=1) for own in columns])


def _require(network: Network, x: Floats, used: Flags, training: Training) -> None:
    for e, name in enumerate(network.equations):
        rows = np.where(used[:, [e]], x, np.nan) if used[:, e].any() else x
        try:
            part = Training([Run(np.zeros(len(x)), rows)], training.columns, training.period)
            part.require(LEAST_ROWS, [j for j in network.columns_of(e) if network.signals[j].names])
        except DataError as error:
            raise DataError(f"equation {name}: {error}") from None


def _plausible(network: Network, x: Floats) -> Flags:
    """The complete rows, without those few that lie so far out that they would stretch a whole grid."""
    low, high = np.nanquantile(x, [0.01, 0.99], axis=0)
    far = np.where(high > low, 3 * (high - low), np.inf)
    return _complete(network, np.where((x >= low - far) & (x <= high + far), x, np.nan))


def _errors(fit: Regression) -> Floats:
    return np.asarray(np.maximum(np.nanmean(abs(fit.residuals(fit.sequential)), axis=0), 1e-300))


def _refitted(network: Network, x: Floats, weights: Floats) -> Regression:
    """With a node per setpoint, except in equations whose error that would double."""
    full = Regression(network, x, weights)
    dwelling = [
        d
        for d, (device, grid) in enumerate(zip(network.devices, full.grids, strict=True))
        for j, count in zip(device.columns, grid.shape, strict=True)
        if not device.nodes
        and setpoint_nodes(x[weights[:, network.fixed[:, d] != 0].any(axis=1), j], count) is not None
    ]
    if not dwelling:
        return full
    coarse = Regression(network, x, weights, dwelling)
    is_worse = _errors(coarse) > 2 * _errors(full)
    kept = [d for d in dwelling if not network.fixed[is_worse, d].any()]
    return coarse if kept == dwelling else Regression(network, x, weights, kept)


def _aligned(network: Network, x: Floats, most: int) -> tuple[Regression, Ints]:
    """A first fit, with those delays that make it better."""

    def attempt(delays: Ints) -> Regression | None:
        moved = shifted(x, delays)
        used = _plausible(network, moved)
        return (
            Regression(network, moved, used.astype(float)) if used.sum(axis=0).min() >= LEAST_ROWS else None
        )

    delays = np.zeros(x.shape[1], dtype=np.int64)
    best = Regression(network, x, _plausible(network, x).astype(float))
    for equations, proposed in find_delays(network, x, most):
        if other := attempt(delays + proposed):
            ratios = (_errors(other) / _errors(best))[equations]
            if ratios.prod() < 0.95:
                best, delays = other, delays + proposed
    return best, delays


def _ranges(network: Network, terms: Floats, used: Flags) -> Floats:
    """[low, high] of each device and signal, over the rows that some equation of theirs was fitted to."""
    count, has = len(network.devices), np.zeros((len(network.equations), terms.shape[1] - 1), dtype=bool)
    for e, row in enumerate(has):
        row[:count] = network.used(e)[:count]
        row[count + np.array(network.columns_of(e))] = True
    # A signal whose weights cancel is in no equation, and may be anything.
    seen = [terms[used[:, has[:, t]].any(axis=1), t] for t in range(has.shape[1])]
    return np.array([[values.min(), values.max()] if len(values) else [-HUGE, HUGE] for values in seen])


def _levelled(fit: Regression, theta: Floats, used: Flags) -> Floats:
    """Devices in one sum can trade constants. Of all ways to, take the one that brings their least flows
    nearest to zero, each weighted by its range: a device that spans more gets more of what is left over."""
    network, count = fit.network, len(fit.network.devices)
    unknowns = range(len(network.unknowns))
    if not count or not (ways := fit.loose_constants(range(len(network.equations)), unknowns)).size:
        return theta
    low, high = _ranges(network, fit.terms(theta), used)[:count].T
    scale = 1 / np.sqrt(np.maximum(high - low, 1e-3 * (high - low).max() + 1e-200))
    shifts = ways @ np.linalg.lstsq(ways[:count] * scale[:, None], -low * scale)[0]
    return np.asarray(theta + np.repeat(shifts, [len(fit.place([u])) for u in unknowns]))


def _objections(fit: Regression) -> list[Finding]:
    """Refuses a direction that ruins its equation, and warns of one that only costs accuracy."""
    network, findings = fit.network, list[Finding]()
    for found in sorted(fit.objections(), key=lambda found: found.free / found.stated):
        device = network.devices[found.device]
        stated, other = "increasing", "decreasing"
        if device.directions[found.axis] < 0:
            stated, other = other, stated
        signal = network.signals[device.columns[found.axis]]
        is_reversed = found.reversed < 1.2 * found.free
        gain = 1 - np.sqrt((found.reversed if is_reversed else found.free) / found.stated)
        text = (
            f"the data contradict that {device.name} is {stated} in {signal}. As stated, "
            f"{network.equations[found.equation]} has R² {1 - found.stated:.3f}; with "
            f"`{other if is_reversed else 'free'}` its σ is {100 * gain:.0f} % less."
        )
        if found.stated > max(0.5, 2 * found.free):
            raise DataError(text)
        findings.append(Text(text[0].upper() + text[1:], warning=True))
    return findings


def _spread(fit: Regression, theta: Floats, used: Flags, residuals: Floats, memory: int) -> Spread:
    terms, weights = fit.terms(theta), fit.network.weights(fit.coefficients(theta))
    return fit_spread(fit.network, weights, terms, _ranges(fit.network, terms, used), residuals, memory)


def _steady_fit(fit: Regression, training: Training) -> tuple[Regression, Flags, int]:
    """Refitted without transitions and wild rows: the fit, the rows that it used, and the plant's memory."""
    network, x = fit.network, fit.x
    plausible = used = _plausible(network, x)
    has_storage = np.array([bool(network.stored_in(e)) for e in range(len(network.equations))])
    memory = 0
    for _ in range(2):
        theta = _levelled(fit, fit.sequential, used)
        residuals = fit.residuals(theta)
        spread = _spread(fit, theta, used, residuals, memory)
        memory = spread.memory
        weights = np.where(plausible, spread.row_weights(residuals, has_storage), 0.0)
        if ((weights > 0).sum(axis=0) < np.maximum(LEAST_ROWS, 0.5 * plausible.sum(axis=0))).any():
            break
        used = weights > 0
        _require(network, x, used, training)
        fit = _refitted(network, x, weights)
    return fit, used, memory


def _beyond_the_maps(fit: Regression, used: Flags) -> Flags:
    """Live, the charts widen where a map extrapolates. Such rows would only blunt them everywhere else."""
    beyond = fit.unfamiliar(used) & used
    enough_left = (used & ~beyond).sum(axis=0) >= np.maximum(LEAST_ROWS, used.sum(axis=0) / 2)
    return np.asarray(beyond & enough_left)


def _reach(residual: Floats, memory: int) -> float:
    """How far the mean of a healthy residual, given in σ, strays. Never less than 1."""
    return max(float(np.quantile(abs(lagged(residual, memory)), 0.995)), 1.0)


def _maps_of(fit: Regression, theta: Floats, ranges: Floats) -> dict[str, Any]:
    return {
        device.name: {
            "nodes": grid.nodes,
            "values": theta[fit.place([d])].reshape(grid.shape),
            "range": ranges[d],
        }
        for d, (device, grid) in enumerate(zip(fit.network.devices, fit.grids, strict=True))
    }


def fit(settings: BalanceSettings, training: Training) -> Fitted:
    network, period = network_of(settings), training.period
    count, q = len(network.devices), len(network.equations)
    most = 30 if settings.max_delay is None else int(settings.max_delay / period + 1e-9)
    run = training.joined(gap=max(4 * most, 11) if len(training.runs) > 1 else 1)
    x = np.where(abs(run.x) < HUGE, run.x, np.nan)
    _require(network, x, _complete(network, x), training)
    _require(network, x, _plausible(network, x), training)

    first_fit, delays = _aligned(network, x, most)
    fit, used, memory = _steady_fit(first_fit, training)
    warnings = _objections(fit)
    theta = _levelled(fit, fit.joint(), used)
    terms, residuals = fit.terms(theta), fit.residuals(theta)
    ranges = _ranges(network, terms, used)

    held_out, beyond = fit.held_out(), _beyond_the_maps(fit, used)
    familiar = np.where(beyond, np.nan, held_out)
    spread = _spread(fit, theta, used, familiar, memory)
    z = familiar / np.sqrt(spread.variance)
    rate = settings.false_alarms or default_rate(period)
    has_maps = network.fixed[:, :count].any(axis=1)
    tails = np.where(has_maps, FAT_TAILS, THIN_TAILS)
    cusums = fit_cusums(z, period, rate, least_sigma=1.0, tails=tails)

    equations, creep, tolerances = {}, [], move_tolerances(network, ranges)
    for e, name in enumerate(network.equations):
        sigma = float(np.sqrt(spread.steady[used[:, e], e].mean()) * cusums["sigma"][e])
        noise = _reach(held_out[(used & ~beyond)[:, e], e] / sigma, memory)
        equations[name] = {"sigma": sigma, "noise": noise, **spread.parameters[e]}
        # Held-out residuals jump from fold to fold, and what a map has memorised cancels in a change anyway.
        creep.append(fit_creep(residuals[:, e] / sigma, x, tolerances[e], SHARE * rate * period / q))
    model = {
        "devices": _maps_of(fit, theta, ranges),
        "equations": equations,
        "coefficients": dict(zip(network.coefficients, fit.coefficients(theta), strict=True)),
        "ranges": ranges[count:],
        "delays": delays,
        "memory": memory,
        "cusums": cusums,
        "creep": creep,
    }
    proof = evidence(np.fmax.reduce(abs(scores_of(cusums, z)), axis=1), period, rate)
    findings = report.accuracy(fit, theta, used, held_out, model, period)
    pictures = report.pictures(fit, theta, used, held_out, run.times)
    return Fitted(model, [*findings, *warnings, proof, *pictures])
