"""`offnominal run`."""

import gc
import os
import signal
import sys
from pathlib import Path
from typing import Annotated

import typer

from offnominal.commands.options import ConfigPath, For, Speed, checked_speed, duration


def run(
    path: ConfigPath,
    length: For = None,
    state_dir: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR",
            help="Where the state, the journal and flight recordings are kept. "
            "Default: $STATE_DIRECTORY, or <config name>.state beside the file.",
        ),
    ] = None,
    speed: Speed = 1.0,
    record: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Also save what is polled, as `record` does.")
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Also write signals.csv and events.jsonl, as `replay` does."),
    ] = None,
) -> None:
    """Run the service: poll, compute, and in live mode write back. SIGHUP reloads the configuration."""
    # Until the service takes these over, it has opened nothing, and has yet to read the file.
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: os._exit(0))
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    # The matrices are small, and a pool of threads would only spin.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # A start makes little garbage, and would spend much time looking for it. The service sets this back.
    gc.set_threshold(100_000)

    import asyncio

    from offnominal.service.directory import choose
    from offnominal.service.lifecycle import Options, serve
    from offnominal.service.log import start_logging

    options = Options(choose(path, state_dir), duration("--for", length), checked_speed(speed), record, out)
    start_logging()
    asyncio.new_event_loop().run_until_complete(serve(path, options))
    # All is closed. An ordinary exit would still wait for a compiler, a name server or a disk that hangs.
    sys.stdout.flush()
    os._exit(0)
