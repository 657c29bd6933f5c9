"""`offnominal demo`."""

from pathlib import Path
from typing import Annotated

import typer


def demo(
    plant: Annotated[
        str,
        typer.Argument(metavar="[PLANT]", help="decanter, dryer, screen, bleach, mixer or mixer-three-tank."),
    ] = "decanter",
    keep: Annotated[
        bool, typer.Option("--keep", help="Then keep running, with a status page, until Ctrl-C.")
    ] = False,
) -> None:
    """Start a simulated plant on loopback and the agent against it, inject a fault, and show the writes."""
    import asyncio
    from tempfile import TemporaryDirectory

    from offnominal.simulation.demo import play, prepare

    with TemporaryDirectory(prefix="offnominal-") as folder:
        asyncio.run(play(plant, prepare(plant, Path(folder)), keep))
