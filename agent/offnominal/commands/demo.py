"""`offnominal demo`."""

from pathlib import Path
from typing import Annotated

import typer


def demo(
    plant: Annotated[
        str,
        typer.Argument(metavar="PLANT", help="decanter, dryer, screen, bleach, mixer or mixer-three-tank."),
    ] = "decanter",
    keep: Annotated[
        bool, typer.Option("--keep", help="Then keep running, with a status page, until Ctrl-C.")
    ] = False,
) -> None:
    """Show the agent catching a fault in a simulated plant, served on loopback."""
    import asyncio
    from tempfile import TemporaryDirectory

    from offnominal.simulation.demo import play, prepare

    with TemporaryDirectory(prefix="offnominal-") as folder:
        asyncio.run(play(plant, prepare(plant, Path(folder)), keep))
