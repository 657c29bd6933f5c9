"""What `design` says about a `responses` block."""

from collections.abc import Iterator

import numpy as np

from offnominal.blocks.base import Context
from offnominal.blocks.linear import SECONDS
from offnominal.blocks.responses.block import Predictor
from offnominal.blocks.responses.model import Matrix, Response, integrates, responses_of, time_unit
from offnominal.blocks.responses.settings import ResponsesSettings
from offnominal.errors import ConfigError
from offnominal.findings import Finding, Plot, Series, Table, Text
from offnominal.settings import format_duration

HIGH_RELATIVE_GAIN = 10


def _figures(responses: Matrix) -> Table:
    rows = []
    for output, row in responses.items():
        for name, response in row.items():
            gain = f"{response.gain:.4g} / {response.per_unit}" if response.per else f"{response.gain:.4g}"
            times = response.lag, response.lag2, response.lead, response.delay
            rows.append([output, name, gain, *(format_duration(time) if time else "-" for time in times)])
    return Table("The responses", ["Output", "Input", "Gain", "Lag", "Second lag", "Lead", "Dead time"], rows)


def _steps(output: str, row: dict[str, Response], period: float) -> Plot:
    span = max(10 * period, *(1.2 * response.settling for response in row.values()))
    times, unit = np.linspace(0, span, 400), time_unit(span)
    series = [Series(name, times / SECONDS[unit], response.step(times)) for name, response in row.items()]
    return Plot(f"{output} after a step of 1 in each input", series, unit, output)


def _interaction(settings: ResponsesSettings, responses: Matrix) -> Iterator[Finding]:
    """The relative gains of Bristol (1966), where there are as many moves as outputs."""
    moves = [name for name in settings.inputs if settings.trails(name)] or settings.inputs
    if len(moves) != len(responses) or len(moves) < 2:
        return
    gains = np.zeros((len(moves), len(moves)))
    for i, row in enumerate(responses.values()):
        for j, name in enumerate(moves):
            response = row.get(name)
            if response and bool(response.per) == integrates(row):
                gains[i, j] = response.gain / (response.per or 1)
    try:
        relative = gains * np.linalg.inv(gains).T
    except np.linalg.LinAlgError:
        yield Text("These inputs cannot set the outputs independently.", warning=True)
        return
    rows = [[output, *(relative[i] + 0.0)] for i, output in enumerate(responses)]
    yield Table("Relative gains", ["", *moves], rows)
    largest = np.abs(relative).max()
    if largest > HIGH_RELATIVE_GAIN:
        yield Text(
            f"The inputs act almost alike: an error of {100 / largest:.2g} % in one gain can reverse the way "
            "in which they have to move. Give one output a limit instead of a value.",
            warning=True,
        )


def analyse(settings: ResponsesSettings, context: Context) -> list[Finding]:
    if settings.learns() and context.name not in context.models:
        raise ConfigError("its responses have not been fitted.")
    responses = responses_of(settings, context.models.get(context.name))
    filters = Predictor(settings, responses, context.period).filters
    rows = [[output, format_duration(each.time)] for output, each in zip(responses, filters, strict=True)]
    return [
        _figures(responses),
        Table("The bias filters", ["Output", "Time constant"], rows),
        *_interaction(settings, responses),
        *(_steps(output, row, context.period) for output, row in responses.items()),
    ]
