"""`offnominal accept`."""

import sys
from typing import Annotated

import typer

from offnominal.commands.options import ConfigPath, configuration
from offnominal.commands.status import StateDir


def accept(
    path: ConfigPath,
    block: Annotated[str, typer.Argument(metavar="BLOCK", help="The name of an `expected` block.")],
    undo: Annotated[
        bool, typer.Option("--undo", help="Go back to what it had learned before it last accepted.")
    ] = False,
    reason: Annotated[str, typer.Option(metavar="TEXT", help="For the journal.")] = "",
    state_dir: StateDir = None,
) -> None:
    """Take a plant's present behaviour as its new normal, as after an overhaul. The agent may be stopped."""
    from offnominal.service.directory import find
    from offnominal.service.show.client import NotRunningError, ask

    folder = find(path, state_dir)
    try:
        result = ask(folder, "accept", block=block, undo=undo, reason=reason)
    except NotRunningError:
        from offnominal.service.accept import accept_while_stopped

        print(accept_while_stopped(configuration(path), folder, block, undo, reason))
    else:
        print(result["answer"])
        if not result["saved"]:
            print("Warning: the agent cannot save its state, so a restart would undo this.", file=sys.stderr)
    if not undo:
        print("To take it back, run the same command with --undo.")
