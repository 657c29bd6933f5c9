"""What `fit` says about an `ekf` block's constants."""

from collections.abc import Iterator, Sequence

import numpy as np

from offnominal.blocks.ekf.fitting.search import ByPrediction, Search
from offnominal.blocks.ekf.fitting.stretches import Stretch
from offnominal.blocks.ekf.settings import EkfSettings
from offnominal.errors import listing
from offnominal.findings import Finding, Plot, Series, Table, Text
from offnominal_kernels import Floats

LOOSE = 0.25
"""A constant whose standard deviation is above this share of it is not determined."""
ENTANGLED = 0.95
"""The correlation from which two constants stand in for each other."""
POOR = 0.75
"""The share of a measurement's variance below which the model misses something."""


def constants(names: Sequence[str], search: Search, values: Floats, covariance: Floats) -> Iterator[Finding]:
    sigmas = np.sqrt(np.diag(covariance))
    rows = [[name, *figures] for name, *figures in zip(names, search.guess, values, sigmas, strict=True)]
    yield Table("Fitted constants", ["Name", "Guess", "Value", "Standard deviation"], rows)
    correlations = np.abs(covariance / np.outer(sigmas, sigmas))
    for j, name in enumerate(names):
        if min(values[j] - search.low[j], search.high[j] - values[j]) < 1e-4 * search.sizes[j]:
            text = (
                f"{name} ended at its bound, {values[j]:.4g}. Check the bound, and the model around {name}."
            )
            yield Text(text, warning=True)
        elif sigmas[j] > LOOSE * abs(values[j]):
            others = [other for i, other in enumerate(names) if i != j and correlations[i, j] > ENTANGLED]
            if others:
                advice = (
                    f"A change in it is made up for by {listing(others, 'and')}: give one of them a value"
                )
            else:
                advice = "Give it a value"
            text = f"The data don't determine {name}, which is {values[j]:.3g} ± {sigmas[j]:.2g}."
            yield Text(f"{text} {advice}, or record the plant while more changes.", warning=True)


def agreement(
    settings: EkfSettings, stretches: Sequence[Stretch], search: Search, z: Floats
) -> Iterator[Finding]:
    """The model over the data."""
    label = "predicted one sample ahead" if isinstance(search, ByPrediction) else "simulated"
    expected = search.expected(z)
    errors = np.sqrt(np.mean((expected - search.measured) ** 2, axis=0, where=search.used))
    spreads = np.std(search.measured, axis=0, where=search.used)
    explained = 1 - (errors / np.where(spreads > 0, spreads, np.nan)) ** 2
    rows = [[name, errors[i], 100 * explained[i]] for i, name in enumerate(settings.measurements)]
    yield Table(f"The measurements, {label}", ["Signal", "RMS error", "% of variance explained"], rows)

    breaks = np.flatnonzero(np.diff(search.stretch_of)) + 1
    times = np.insert(np.concatenate([stretch.times for stretch in stretches]), breaks, np.nan)
    for i, name in enumerate(settings.measurements):
        if explained[i] < POOR:
            text = (
                f"The model explains only {max(explained[i], 0):.0%} of the variance of {name}. Either it "
                "lacks something, or the guesses are far off, or little but noise moves in this data."
            )
            yield Text(text, warning=True)
        sparse = np.isfinite(search.measured[:, i]).mean() < 0.5
        series = [
            Series(
                "measured",
                times,
                np.insert(search.measured[:, i], breaks, np.nan),
                "points" if sparse else "line",
            ),
            Series(label, times, np.insert(expected[:, i], breaks, np.nan)),
        ]
        yield Plot(f"The model over {name}", series, over_time=True)
