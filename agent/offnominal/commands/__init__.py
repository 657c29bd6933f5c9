"""The command line. A command's module imports what it needs inside the function, so `--help` is quick."""

import sys
from importlib import import_module
from typing import Annotated

import typer

from offnominal import __version__
from offnominal.errors import UserError
from offnominal.service.log import log_fatal

COMMANDS: dict[str, str] = {
    "demo": "demo",
    "init": "init",
    "fit": "fit",
    "replay": "replay",
    "design": "design",
    "trial": "trial",
    "check": "check",
    "browse": "browse",
    "trust": "trust",
    "record": "record",
    "run": "run",
    "compile": "compile",
    "status": "status",
    "events": "status",
    "shelve": "status",
    "unshelve": "status",
    "accept": "accept",
    "forget": "forget",
    "simulate": "simulate",
}
"""Each command's function, by the module that holds it."""


def _version(asked: bool) -> None:
    if asked:
        print(f"offnominal {__version__}")
        raise typer.Exit


def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Runs process models on live OPC UA and Modbus tags, and writes alarms and setpoint hints back."""


def main() -> None:
    app = typer.Typer(
        callback=_root,
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
    )
    for name, module in COMMANDS.items():
        app.command(name)(getattr(import_module(f"{__name__}.{module}"), name))
    try:
        app(prog_name="offnominal")
    except UserError as error:
        log_fatal(str(error))
        sys.exit(error.exit_code)
    except OSError as error:
        log_fatal(f"{error.filename}: {error.strerror}" if error.filename else str(error))
        sys.exit(1)
    except SystemExit as stop:
        # The parser's own code for a misspelt option is 2; ours are 0, 1, 65 and 78.
        sys.exit(1 if stop.code == 2 else stop.code)
