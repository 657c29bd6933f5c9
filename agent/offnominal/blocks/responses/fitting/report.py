"""What `fit` says about one output: its figures, what the data leave open, and the model over the data."""

from collections.abc import Iterator, Mapping

import numpy as np

from offnominal.blocks.linear import SECONDS
from offnominal.blocks.responses.fitting.estimate import Estimate
from offnominal.blocks.responses.fitting.forms import TOO_ALIKE, explained_by_others
from offnominal.blocks.responses.model import Response, time_unit
from offnominal.blocks.responses.settings import FIGURES, ResponseSettings
from offnominal.errors import listing
from offnominal.findings import Finding, Plot, Series, Table, Text
from offnominal.settings import format_duration
from offnominal_kernels import Floats

Sigmas = dict[str, dict[str, float]]
"""Standard deviations by input, then by figure."""

VAGUE = 0.2
"""A gain with a standard deviation above this share of itself counts as not determined."""
POOR_FIT = 0.5


def _cell(response: Response, figure: str, sigma: float | None) -> str:
    value = getattr(response, figure)
    if figure == "gain":
        size, unit = 1.0, f" / {response.per_unit}" if response.per else ""
    elif not value and sigma is None:
        return "-"
    else:
        name = time_unit(response.settling / 4)
        size, unit = SECONDS[name], f" {name}"
    if sigma is None:
        return f"{value / size:.4g}{unit}"
    if sigma > 100 * max(abs(value), size):
        return f"{value / size:.4g}{unit}, not determined"
    return f"{value / size:.4g} ± {float(f'{sigma / size:.2g}'):g}{unit}"


def _figures(output: str, estimate: Estimate, sigmas: Sigmas) -> Table:
    rows = []
    for name, response in estimate.row.items():
        cells = [_cell(response, figure, sigmas[name].get(figure)) for figure in FIGURES]
        rows.append([name, *cells] if response.gain else [name, "none found", *cells[1:]])
    header = ["Input", "Gain", "Lag", "Second lag", "Lead", "Dead time"]
    return Table(f"Responses of {output}, ± one standard deviation", header, rows)


def _doubts(estimate: Estimate, name: str, sigmas: Mapping[str, float], chosen_form: bool) -> Iterator[str]:
    """What the data leave open about the response to one input."""
    response, record = estimate.row[name], estimate.record
    if not response.gain:
        yield "does not stand out from the noise, and is taken as none. If there is one, take larger steps"
        return
    lag = response.lag + response.lag2
    vague = []
    if sigmas.get("gain", 0) > VAGUE * abs(response.gain):
        vague.append("gain")
    if not response.per and sigmas.get("lag", 0) > max(lag / 2, record.period) and not response.lag2:
        vague.append("lag")
    if sigmas.get("delay", 0) > max((lag + response.delay) / 3, 2 * record.period):
        vague.append("dead time")
    others = [other for other in estimate.row if other != name and estimate.free[other]]
    if vague and explained_by_others(record, name, others) > TOO_ALIKE:
        yield f"is not determined, because {name} moves together with other inputs. Step it by itself"
    elif vague:
        yield f"is not determined, in its {listing(vague, 'and')}. Take larger steps, or hold them for longer"
    if response.per and chosen_form:
        yield "shows no sign of settling, and is taken to integrate. If it does settle, test for longer"
    elif not response.per and "gain" in sigmas and response.delay + 2 * lag > _longest_seen(estimate, name):
        needed = format_duration(response.settling)
        yield f"had not nearly settled when the data end, so its gain is extrapolated. It takes {needed}"


def _longest_seen(estimate: Estimate, name: str) -> float:
    """Seconds from an input's first move to the end of its stretch."""
    moving = [each.inputs[name] for each in estimate.record.stretches if each.inputs[name].any()]
    return max(len(u) - int(np.argmax(u != 0)) for u in moving) * estimate.record.period


def _broken(estimate: Estimate, column: Floats) -> Floats:
    """With a gap between stretches."""
    return np.insert(column, np.flatnonzero(np.diff(estimate.record.stretch_of)) + 1, np.nan)


def _pictures(output: str, estimate: Estimate) -> Iterator[Plot]:
    record = estimate.record
    # Recordings without dates each start at zero, and would be drawn over each other.
    in_order = bool((np.diff(record.times) > 0).all())
    end_to_end = np.arange(len(record.times), dtype=np.float64) * record.period
    times = _broken(estimate, record.times if in_order else end_to_end)
    lines = [
        Series("measured", times, _broken(estimate, record.measured)),
        Series("simulated", times, _broken(estimate, record.measured - estimate.residual)),
    ]
    yield Plot(f"{output}, and its simulation from the inputs", lines, y_label=output, over_time=True)
    moves = []
    for name in estimate.row:
        change = record.input(name)
        moves.append(Series(name, times, _broken(estimate, change / (np.abs(change).max() or 1)), "steps"))
    yield Plot(f"The inputs of {output}", moves, y_label="share of its largest move", over_time=True)


def findings_on(
    output: str, estimate: Estimate, sigmas: Sigmas, entries: Mapping[str, ResponseSettings | None]
) -> Iterator[Finding]:
    yield _figures(output, estimate, sigmas)
    movement = estimate.record.background(degree=0, fading=0.0).removed(estimate.record.measured)
    error = np.sqrt(estimate.squares / len(movement))
    explained = 1 - estimate.squares / (movement @ movement)
    summary = (
        f"The simulation is off by {error:.3g} rms, and explains {100 * explained:.1f} % of the variance."
    )
    if explained < POOR_FIT:
        advice = "Look for an input that is missing, or leave upsets out with --exclude."
        yield Text(f"{summary} {advice}", warning=True)
    else:
        yield Text(summary)
    if estimate.degree:
        yield Text(
            f"{output} drifts slowly by itself. A trend is fitted for that, and is part of the simulation."
        )
    if estimate.fading:
        yield Text(f"{output} was not at rest when the data begin, which the fit allows for.")
    for name, entry in entries.items():
        if entry is None or entry.to_fit():
            for doubt in _doubts(estimate, name, sigmas[name], chosen_form=entry is None):
                yield Text(f"The response of {output} to {name} {doubt}.", warning=True)
    yield from _pictures(output, estimate)
