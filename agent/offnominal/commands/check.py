"""`offnominal check`."""

import sys
from pathlib import Path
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
    state_dir: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="That of `run`, which knows what OPC UA node ids have stood for."),
    ] = None,
) -> None:
    """Validate, then show each tag's value, quality and update rate, and whether each output can be written.

    Nothing is written. The exit code is 1 if a connection, a tag or (in live mode) an output has a problem.
    """
    import asyncio

    from offnominal.commissioning.outline import counted, outline
    from offnominal.commissioning.survey import survey, usual_span
    from offnominal.findings import Text
    from offnominal.offline.report.terminal import show
    from offnominal.service.directory import choose

    config = configuration(path)
    span = duration("--for", length, usual_span(config))
    show(outline(config))
    if offline:
        return
    sys.stdout.flush()
    problems, warnings = [], len(config.warnings)
    if config.connections:
        result = asyncio.run(survey(config, span, choose(path, state_dir)))
        show(result.findings)
        problems += result.problems
        warnings += sum(isinstance(finding, Text) and finding.warning for finding in result.findings)
    if mqtt := config.top.mqtt:
        from offnominal.connections.mqtt.session import login_problem

        if problem := login_problem(mqtt):
            problems.append(f"MQTT broker {mqtt.describe()}: {problem}.")
        else:
            print(f"The MQTT broker {mqtt.describe()} accepts the log-in. Nothing was published.")
    if problems:
        sys.stdout.flush()
        raise UserError("\n".join(problems))
    if config.connections:
        print("Every connection is up and every tag is good. Nothing was written.")
        if warnings:
            print(f"It gave {counted(warnings, 'warning')}, though, and a good value can be a wrong one.")
