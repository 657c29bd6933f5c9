"""`offnominal simulate`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from offnominal.commands.options import For, Speed, checked_speed, configuration, duration
from offnominal.errors import UserError, suggestion

if TYPE_CHECKING:
    from offnominal.config import Config
    from offnominal.simulation.host import Host
    from offnominal.simulation.plant import Plant
    from offnominal.simulation.playback import Playback

Port = Annotated[
    int | None,
    typer.Option(min=0, max=65535, metavar="PORT", help="Instead of the configured one; 0 is any."),
]


def simulate(
    plant: Annotated[
        str,
        typer.Argument(
            metavar="PLANT", help="decanter, dryer, screen, bleach, mixer, mixer-three-tank, or a recording."
        ),
    ],
    config: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="Serve at this configuration's addresses. Default: the plant's example."
        ),
    ] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write a CSV file instead of serving.")
    ] = None,
    length: For = None,
    speed: Speed = 1.0,
    fault: Annotated[
        str | None, typer.Option(metavar="NAME", help="A fault to inject. `--fault list` names them.")
    ] = None,
    at: Annotated[
        str | None, typer.Option(metavar="DURATION", help="When the fault begins. Default: as in the demo.")
    ] = None,
    seed: Annotated[int, typer.Option(min=0, metavar="N", help="For the plant's noise.")] = 0,
    opcua_port: Port = None,
    modbus_port: Port = None,
) -> None:
    """Serve a simulated plant or a recording over OPC UA and Modbus on loopback, or write it to a file."""
    import asyncio

    from offnominal.simulation.host import Host
    from offnominal.simulation.plants import PLANTS, example, plant_named

    seconds, process = duration("--for", length), None
    if plant not in PLANTS and (Path(plant).exists() or Path(plant).suffix):
        if out or fault or at:
            raise UserError("--out, --fault and --at are for simulated plants, not for a recording.")
        addresses, process = _playback(Path(plant), config)
        host = Host(addresses, process, {"opcua": opcua_port, "modbus": modbus_port})
        asyncio.run(_serve(host, checked_speed(speed), min(seconds, process.length)))
        return
    kind = plant_named(plant)
    if fault == "list":
        print("\n".join(f"{name}: {text}" for name, text in kind.faults.items()))
        return
    if fault is not None and fault not in kind.faults:
        raise UserError(f'"{fault}" is not a fault of {plant}. {suggestion(fault, kind.faults)}')
    if at and not fault:
        raise UserError("--at needs --fault.")
    made = kind(seed, fault, duration("--at", at, kind.story.at))
    if out:
        _export(made, out, duration("--for", length, kind.story.training or kind.story.duration))
    else:
        host = Host(
            configuration(config or example(plant)), made, {"opcua": opcua_port, "modbus": modbus_port}
        )
        asyncio.run(_serve(host, checked_speed(speed), seconds))


def _export(plant: "Plant", out: Path, seconds: float) -> None:
    from offnominal.simulation.export import export

    if out.exists():
        raise UserError(f"{out} exists already. Move it, or choose another name.")
    print(f"Wrote {export(plant, out, seconds):,} rows to {out}.")


def _playback(path: Path, addresses: Path | None) -> tuple["Config", "Playback"]:
    from offnominal.offline.sources import open_for
    from offnominal.recordings.reader import open_recording
    from offnominal.recordings.settings import RecordingSettings
    from offnominal.simulation.playback import SPARE_COILS, Playback, default_addresses

    if addresses:
        config = configuration(addresses)
        if not config.sources:
            raise UserError(
                f"No tag of {addresses} has an address to serve. Give them `from:`, or leave out --config."
            )
        recording = open_for(config, path, config.sources)
    else:
        recording = open_recording(path, RecordingSettings())
        config = default_addresses(recording)
        for i, column in enumerate(recording.columns[:100]):
            print(f"  nsu=urn:plant;s={column}    holding {2 * i} float32")
        print(f"  Coils 0 to {SPARE_COILS - 1} may be written.")
    print("\n".join([*recording.notes, *(f"Warning: {warning}" for warning in recording.warnings)]))
    return config, Playback(recording, config)


async def _serve(host: "Host", speed: float, seconds: float) -> None:
    import asyncio

    from offnominal.service.scan.poller import alongside
    from offnominal.service.stop import stop_on_signals
    from offnominal.simulation.display import FlagChanges, print_servers, print_written

    stop: asyncio.Event = stop_on_signals()

    async def play() -> None:
        await host.run(speed, seconds, FlagChanges(host))
        stop.set()

    async with host:
        print_servers(host)
        async with alongside([play()]):
            await stop.wait()
        print("Stopped. The outputs hold:" if host.written else "Stopped.")
        print_written(host, list(host.written))
