"""`offnominal run`."""

from pathlib import Path
from typing import Annotated

import typer

from offnominal.commands.options import ConfigPath, For, Speed, checked_speed, configuration, duration


def run(
    path: ConfigPath,
    length: For = None,
    speed: Speed = 1.0,
    record: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Also save what is polled, as `record` does.")
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Also write signals.csv and events.jsonl, as `replay` does."),
    ] = None,
) -> None:
    """Run the service: poll, compute, and in live mode write back."""
    import asyncio

    from offnominal.service.lifecycle import Options, serve
    from offnominal.service.log import start_logging

    options = Options(duration("--for", length), checked_speed(speed), record, out)
    config = configuration(path)
    start_logging()
    asyncio.run(serve(config, options))
