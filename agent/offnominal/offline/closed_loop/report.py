"""A trial's table and pictures."""

from collections.abc import Iterator, Sequence

import numpy as np

from offnominal.blocks.linear import SECONDS
from offnominal.blocks.responses.model import time_unit
from offnominal.errors import listing
from offnominal.findings import Finding, Plot, Series, Table, Text
from offnominal.offline.closed_loop.loop import PHASES, Run
from offnominal.offline.closed_loop.stage import UPSET, Stage
from offnominal.offline.closed_loop.verdict import watched
from offnominal.settings import format_duration
from offnominal_kernels import Floats


def _row(stage: Stage, run: Run, cause: str) -> list[object]:
    with_values = [(i, each) for i, each in enumerate(watched(stage)) if np.isfinite(each.wanted[0])]
    verdict = "FAILS" if cause else "passes"
    if not with_values or len(run.moves) < len(PHASES) * stage.phase:
        return [run.variant.title, verdict, None, None]
    errors = np.max(
        [np.abs(run.quantities[:, i] - each.wanted) / each.tolerance for i, each in with_values], axis=0
    )
    outside = np.flatnonzero(errors[stage.phase : 2 * stage.phase] > 1)
    samples = outside.max(initial=-1) + 1
    settles = format_duration(samples * stage.problem.period) if samples < stage.phase else "never"
    return [run.variant.title, verdict, settles, f"{errors[-1]:.1f}"]


def summary(stage: Stage, runs: Sequence[Run], causes: Sequence[str]) -> Iterator[Finding]:
    length = format_duration(stage.phase * stage.problem.period)
    upset = (
        f"each value steps by {UPSET:g} tolerances" if stage.problem.errors else "an unmeasured load comes"
    )
    yield Text(f"After {length}, {upset}. After as long again, an unmeasured load joins each move.")
    if stage.trouble:
        yield Text(f"At the operating point: {stage.trouble}", warning=True)
    if direct := [move for move in stage.problem.moves if move not in stage.hint_of]:
        yield Text(
            f"For {listing(direct, 'and')}, the trial applies the advisor's value directly, "
            "since no hint has just that for its `value`."
        )
    header = ["Plant", "Verdict", "Step settles in", "Error left, tolerances"]
    yield Table("The runs", header, [_row(stage, *pair) for pair in zip(runs, causes, strict=True)])


def pictures(stage: Stage, runs: Sequence[Run]) -> Iterator[Plot]:
    period = stage.problem.period
    unit = time_unit(stage.phase * period / 3)
    times = np.arange(len(PHASES) * stage.phase) * period / SECONDS[unit]
    marks = [(times[stage.phase], "step"), (times[2 * stage.phase], "load")]

    def lines(columns: Sequence[Floats]) -> list[Series]:
        pairs = zip(runs, columns, strict=True)
        return [Series(run.variant.title, times[: len(column)], column) for run, column in pairs]

    all_watched = watched(stage)
    for i, each in enumerate(all_watched):
        series = lines([run.quantities[:, i] for run in runs])
        if np.isfinite(each.wanted[0]):
            series.append(
                Series("", times, each.wanted - each.tolerance, "band", each.wanted + each.tolerance)
            )
        limits = [limit for limit in (each.low, each.high) if np.isfinite(limit)]
        yield Plot(each.name, series, unit, each.name, limits, marks)
    for j, move in enumerate(stage.problem.moves):
        yield Plot(move, lines([run.moves[:, j] for run in runs]), unit, move, marks=marks)
    for name in runs[0].measurements:
        if name not in [each.name for each in all_watched]:
            yield Plot(name, lines([run.measurements[name] for run in runs]), unit, name, marks=marks)
