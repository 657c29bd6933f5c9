"""`offnominal check`."""

import sys
from typing import Annotated

import typer

from offnominal.commands.options import ConfigPath, configuration, duration
from offnominal.errors import UserError


def check(
    path: ConfigPath,
    offline: Annotated[bool, typer.Option("--offline", help="Only validate; connect to nothing.")] = False,
    length: Annotated[
        str | None,
        typer.Option("--for", metavar="DURATION", help="How long to watch the tags. Default: 3 to 10 s."),
    ] = None,
) -> None:
    """Validate, then show each tag's value, quality and update rate, and whether each output can be written.

    Nothing is written. The exit code is 1 if a connection, a tag or (in live mode) an output has a problem.
    """
    import asyncio

    from offnominal.commissioning.outline import outline
    from offnominal.commissioning.survey import survey, usual_span
    from offnominal.offline.report.terminal import show

    config = configuration(path)
    span = duration("--for", length, usual_span(config))
    show(outline(config))
    if offline or not config.connections:
        return
    sys.stdout.flush()
    result = asyncio.run(survey(config, span))
    show(result.findings)
    if result.problems:
        sys.stdout.flush()
        raise UserError("\n".join(result.problems))
    print("Every connection is up and every tag is good. Nothing was written.")
