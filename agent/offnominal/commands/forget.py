"""`offnominal forget`: the way out when the device of an old validity flag is gone for good."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from offnominal.commands.status import StateDir
from offnominal.errors import UserError

_HELP = "The agent's configuration, as for `status`. Then the flag, as `status` names it."


def forget(
    words: Annotated[list[str], typer.Argument(metavar="[CONFIG] FLAG", help=_HELP)],
    state_dir: StateDir = None,
) -> None:
    """Give up on lowering a validity flag that has left the configuration, so that the heartbeat goes on."""
    from offnominal.service.directory import find
    from offnominal.service.show.client import ask

    if len(words) > 2:
        raise UserError(f"Expected a configuration and one flag, found {len(words)} arguments.")
    folder = find(Path(words[0]) if len(words) == 2 else None, state_dir)
    result = ask(folder, "forget", flag=words[-1])
    for place in result["places"]:
        print(f"{words[-1]} is forgotten. If {place} still exists, set it to false by hand.")
    if not result["saved"]:
        print("Warning: the agent cannot save its state, so a restart would undo this.", file=sys.stderr)
