"""From healthy rows to a monitor: channels, a predictor, and limits from rows that it was not fitted on."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from offnominal.blocks.base import Model
from offnominal.blocks.calibration import limit_for
from offnominal.blocks.calibration.limits import UNREACHED, tamed
from offnominal.blocks.learned.block import LearnedBlock
from offnominal.blocks.learned.fitting.channels import DRIFT_WEIGHT, Channels, find_channels
from offnominal.blocks.learned.fitting.predictor import Predictor, fit_predictor
from offnominal.blocks.learned.settings import OUTPUTS
from offnominal.errors import DataError
from offnominal_kernels import Floats
from offnominal_kernels.learned_parts import CLIP, ENERGY, JUMP, MEANS

MAX_GAP = 10
BETWEEN_RUNS = 30
"""Unknown rows enough for the monitor to start afresh."""
ENERGY_SPAN = 16
_FINEST = 3e-4
"""Of a signal's sigma. No smaller error counts, so that exact relations survive rounding."""


@dataclass(frozen=True)
class Monitor:
    model: Model
    channels: Channels
    predictor: Predictor
    scores: Floats
    """Rows × charts, each row scored by a predictor that was fitted without it."""


def run_monitor(model: Model, x: Floats) -> Floats:
    """Rows × (the block's outputs, then each chart's score)."""
    y, m = np.empty((len(x), len(OUTPUTS) + len(model["span"]))), x.shape[1]
    LearnedBlock(model, [""] * m, MAX_GAP, m).step(np.empty(0), np.ascontiguousarray(x), y)
    return y


def _bridged(z: Floats) -> Floats:
    """With short holes filled, where so many rows have one that there would be little to learn from."""
    known = np.isfinite(z)
    if known.all(axis=1).sum() >= 0.9 * known.any(axis=1).sum():
        return z
    z, rows = z.copy(), np.arange(len(z))
    for column, good in zip(z.T, known.T, strict=True):
        at = rows[good]
        width = np.diff(at, prepend=-np.inf, append=np.inf)[np.searchsorted(at, rows)] - 1
        holes = ~good & (width <= 3)
        column[holes] = np.interp(rows[holes], at, column[at])
    return z


def _rounding(column: Floats) -> float:
    """The variance that quantising adds. A signal that sat on one step can be expected to try the next."""
    steps = np.diff(np.unique(column[np.isfinite(column)][:100_000]))
    return float(np.median(steps) ** 2 / 12) if len(steps) else 0.0


def _on_signals(G: Floats, channels: Channels) -> Floats:
    """The filter on a window of channels, as one on a window of signals."""
    m = G.shape[1]
    lags, found = G.reshape(-1, m, m), np.zeros((len(G) // m + 1, m, m))
    found[:-1] += channels.now @ lags
    found[1:] += channels.before @ lags
    found[0, channels.drifting, channels.drifting] += channels.level
    return (found if channels.drifting else found[:-1]).reshape(-1, m)


def fit_monitor(
    x: Floats, names: Sequence[str], period: float, rate: float, drifting: Sequence[int] | None
) -> Monitor:
    m = x.shape[1]
    z = np.column_stack([tamed(column) for column in x.T])
    centre, scale = np.nanmean(z, axis=0), np.nanstd(z, axis=0)
    if not (scale > 0).all():
        raise DataError(f"{names[int(np.argmin(scale))]} hardly ever changes in this data.")
    z = (z - centre) / scale
    rounding = np.array([_rounding(column) for column in z.T])
    z = _bridged(z)
    channels = find_channels(z, drifting)
    predictor = fit_predictor(channels.of(z), np.maximum(rounding, _FINEST**2) @ channels.now**2)
    spans = [1, ENERGY_SPAN, *channels.spans]
    model: dict[str, Any] = {
        "centre": centre,
        "scale": scale,
        "weight": np.where(np.isin(range(m), channels.drifting), DRIFT_WEIGHT, 1.0),
        "filter": _on_signals(predictor.filter, channels),
        "span": spans,
        "base": np.where(np.arange(len(spans)) == ENERGY, m, 0.0),
        "limit": np.full(len(spans), UNREACHED),
    }

    filled = np.where(np.isfinite(x), x, z * scale + centre)
    statistics = np.empty((len(x), len(spans)))
    ends = [start for start, _ in predictor.folds[1:]] + [len(x)]
    for (start, G), end in zip(predictor.folds, ends, strict=True):
        lead = min(start, int(2 * spans[-1]))
        y = run_monitor({**model, "filter": _on_signals(G, channels)}, filled[start - lead : end])
        statistics[start:end] = y[lead:, len(OUTPUTS) :] * UNREACHED + model["base"]
    model["base"] = np.nanmedian(statistics, axis=0)
    statistics -= model["base"]
    share = rate / len(spans)
    limits = [limit_for(column, period, share, heavy=c == JUMP) for c, column in enumerate(statistics.T)]
    # However quiet the data were, one clipped innovation must not fill a chart that has memory.
    least = [CLIP / 2, 1.5 * CLIP**2 / ENERGY_SPAN, *(3 * CLIP**2 / span for span in spans[MEANS:])]
    model["limit"] = np.maximum(limits, least)
    return Monitor(model, channels, predictor, statistics / model["limit"])
