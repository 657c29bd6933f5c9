"""`offnominal compile`."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from offnominal.errors import UserError


def compile(
    paths: Annotated[
        list[Path] | None,
        typer.Argument(
            metavar="[CONFIG]...",
            help="Compile only what these need to run. Default: all that any block needs to fit and run.",
            readable=False,
            show_default=False,
        ),
    ] = None,
    shared: Annotated[
        bool,
        typer.Option("--shared", help="Keep the kernels within the installation, for every user of it."),
    ] = False,
) -> None:
    """Compile the kernels now, so that no later command waits for that. Nothing is connected to."""
    from tempfile import TemporaryDirectory

    from offnominal_kernels.caching import INSTALLED, Cache

    if shared:
        INSTALLED.mkdir(exist_ok=True)
        Cache.installing = True
    if paths:
        _compile_for(paths)
        return

    from offnominal.simulation.rehearsal import rehearse

    with TemporaryDirectory(prefix="offnominal-") as folder:
        for stage in rehearse(Path(folder)):
            print(f"Compiling the kernels for {stage}, which can take a minute.", flush=True)


def _compile_for(paths: list[Path]) -> None:
    """One that could not start does not keep the others from being compiled."""
    from offnominal.service.start import load_engine

    failure = None
    for path in paths:
        print(f"Compiling the kernels of {path}.", flush=True)
        try:
            load_engine(path, joined=False)
        except UserError as error:
            print(error, file=sys.stderr)
            failure = error
    if failure:
        sys.exit(failure.exit_code)
