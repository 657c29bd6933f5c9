"""`offnominal trial`."""

from pathlib import Path
from typing import Annotated

import typer

from offnominal.commands.options import ConfigPath, configuration, duration
from offnominal.errors import ConfigError, UserError, suggestion


def _duration(flag: str, text: str | None) -> float | None:
    return None if text is None else duration(flag, text)


def trial(
    path: ConfigPath,
    block: Annotated[str, typer.Argument(metavar="BLOCK", help="The name of one of its advisors.")],
    report: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Where to draw the runs. Default: trial-BLOCK.html.")
    ] = None,
    gains: Annotated[float, typer.Option(metavar="PERCENT", help="How far the gains may be off.")] = 25,
    lag: Annotated[
        str | None, typer.Option(metavar="DURATION", help="The lag to add between each move and the plant.")
    ] = None,
    delay: Annotated[str | None, typer.Option(metavar="DURATION", help="The dead time to add there.")] = None,
    every: Annotated[
        str | None, typer.Option(metavar="DURATION", help="How often the slow operator acts on the hints.")
    ] = None,
) -> None:
    """Close an advisor's loop offline, on its model and on plants that differ from it."""
    from offnominal.blocks.advisor.kind import Advisor
    from offnominal.config.models import fit_advice, read_models
    from offnominal.findings import Text
    from offnominal.offline.closed_loop.loop import Doubts, run, variants
    from offnominal.offline.closed_loop.report import pictures, summary
    from offnominal.offline.closed_loop.stage import Stage
    from offnominal.offline.closed_loop.verdict import failure
    from offnominal.offline.progress import progress
    from offnominal.offline.report.html import write_report
    from offnominal.offline.report.terminal import show

    if not 0 <= gains < 100:
        raise UserError(f"--gains: expected a percentage from 0 to below 100, found {gains:g}.")
    doubts = Doubts(
        gains / 100, _duration("--lag", lag), _duration("--delay", delay), _duration("--every", every)
    )
    config = configuration(path)
    advisor = config.blocks.get(block)
    if not isinstance(advisor, Advisor):
        advisors = [name for name, other in config.blocks.items() if isinstance(other, Advisor)]
        raise UserError(f'"{block}" is not an advisor of {path}. {suggestion(block, advisors)}')
    models, problems = read_models(config, [advisor.model])
    if problems:
        raise ConfigError("\n".join([*problems, fit_advice(config)]))
    try:
        stage = Stage(config, block, advisor, models)
    except ConfigError as error:
        raise ConfigError(f"{path}: blocks.{block}: {error}") from None
    with progress(f"Trying {block}"):
        runs = [run(stage, variant) for variant in variants(stage, doubts)]
    causes = [failure(stage, each) for each in runs]
    failures = [
        f"{r.variant.title.capitalize()}: {cause}" for r, cause in zip(runs, causes, strict=True) if cause
    ]

    findings = list(summary(stage, runs, causes))
    show(findings)
    report = report or Path(f"trial-{block}.html")
    sections = {
        path.name: [*findings, *(Text(text, warning=True) for text in failures), *pictures(stage, runs)]
    }
    write_report(report, f"Trial of {block}", sections)
    print(f"Wrote {report}.")
    if failures:
        advice = (
            "Put what is missing into the model, or change `response` or `every`, before the hints are used."
        )
        raise UserError("\n".join([*failures, advice]))
