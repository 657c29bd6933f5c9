"""`offnominal design`."""

from pathlib import Path
from typing import Annotated

import typer

from offnominal.commands.options import ConfigPath, configuration, duration
from offnominal.errors import ConfigError, UserError, suggestion


def design(
    path: ConfigPath,
    block: Annotated[str, typer.Argument(metavar="BLOCK", help="The name of one of its blocks.")],
    report: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Also write the analysis, with pictures, as HTML.")
    ] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="For a recycle block: write a test signal as CSV.")
    ] = None,
    amplitude: Annotated[
        float | None, typer.Option(metavar="SIZE", help="How far the test signal may move either way.")
    ] = None,
    length: Annotated[
        str | None, typer.Option("--duration", metavar="DURATION", help="How long it may last, such as 3d.")
    ] = None,
    signal: Annotated[
        str | None,
        typer.Option("--input", metavar="SIGNAL", help="The input that it moves. Default: the first."),
    ] = None,
) -> None:
    """Analyse one block: operating point, poles, observability, isolability or a test signal."""
    from offnominal.blocks.base import DesignOptions
    from offnominal.config.models import fit_advice, read_models
    from offnominal.offline.report.terminal import show

    config = configuration(path)
    if block not in config.blocks:
        raise UserError(f'"{block}" is not a block of {path}. {suggestion(block, config.blocks)}')
    settings = config.blocks[block]
    options = DesignOptions(
        amplitude, None if length is None else duration("--duration", length), signal, out
    )
    if options != DesignOptions() and not settings.designs_tests:
        raise UserError(f"A {settings.type} block has no test signal, which those options are for.")
    models, _ = read_models(config)
    try:
        findings = settings.design(config.context(block, models), options)
    except ConfigError as error:
        advice = f"\n{fit_advice(config)}" if settings.learns() and block not in models else ""
        raise ConfigError(f"{path}: blocks.{block}: {error}{advice}") from None
    print(f"{block} ({settings.type}) gives {', '.join(settings.signals(block))}.")
    show(findings)
    if report:
        from offnominal.offline.report.html import write_report

        write_report(report, f"Design of {block}", {path.name: findings})
        print(f"Wrote {report}.")
