"""A simulated plant behind real servers, and the real agent, as a process of its own, against them."""

import asyncio
import re
import signal
import sys
from asyncio.subprocess import PIPE
from collections import deque
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from pathlib import Path

from offnominal.config import load
from offnominal.errors import UserError, listing
from offnominal.service.scan.poller import alongside
from offnominal.service.stop import stop_on_signals, unless
from offnominal.settings import format_duration
from offnominal.simulation.display import Trend, elapsed, print_servers, print_written
from offnominal.simulation.host import Host
from offnominal.simulation.plants import example, plant_named

ANY_PORTS = {"opcua": 0, "modbus": 0}


def prepare(name: str, folder: Path) -> Path:
    """Copy the example, and fit what it has to learn."""
    kind, path = plant_named(name), folder / f"{name}.yaml"
    path.write_bytes(example(name).read_bytes())
    print(f"{kind.story.opening}\nIts configuration is {example(name)}", flush=True)
    if kind.story.training:
        # These take seconds to import, which a plant with nothing to learn is spared.
        from offnominal.offline.fit import fit_blocks, save_models
        from offnominal.offline.samples import Selection
        from offnominal.simulation.export import export

        print(f"Fitting on {format_duration(kind.story.training)} of simulated healthy data", flush=True)
        export(kind(seed=1, fault=kind.story.training_fault), folder / "healthy.csv", kind.story.training)
        config = load(path)
        save_models(config, fit_blocks(config, [folder / "healthy.csv"], Selection()))
    return path


def move_to_free_ports(path: Path, host: Host) -> None:
    text = path.read_text(encoding="utf-8")
    for name, server in host.servers.items():
        port = host.config.connections[name].peer().rpartition(":")[2]
        text = text.replace(f':{port}"', f':{server.port}"').replace(f"port: {port}", f"port: {server.port}")
    path.write_text(text, encoding="utf-8")


@asynccontextmanager
async def _agent(path: Path, speed: float, lines: deque[str], stop: asyncio.Event) -> AsyncIterator[None]:
    """Enters once the agent is ready, and stops it as systemd would."""
    options = ["--speed", str(speed), "--state-dir", str(path.with_suffix(".state"))]
    process = await asyncio.create_subprocess_exec(
        sys.executable, "-m", "offnominal", "run", str(path), *options, stderr=PIPE, cwd=path.parent
    )
    ready = asyncio.Event()

    async def listen() -> None:
        assert process.stderr
        async for line in process.stderr:
            lines.append(line.decode(errors="replace").rstrip())
            if "Ready: " in lines[-1]:
                ready.set()
        # Ctrl-C reaches the agent too.
        if not stop.is_set():
            raise UserError("\n".join(["The agent ended early:", *list(lines)[-20:]]))

    try:
        async with alongside([listen()]):
            await ready.wait()
            yield
    finally:
        if process.returncode is None:
            process.terminate()
        await process.communicate()


async def play(name: str, path: Path, keep: bool = False) -> None:
    stop = stop_on_signals()
    # The agent would take a closed terminal for a reload, and be left behind.
    asyncio.get_running_loop().add_signal_handler(signal.SIGHUP, stop.set)
    playing = asyncio.create_task(_play(name, path, keep, stop))
    await unless(stop, playing)
    with suppress(asyncio.CancelledError):
        await playing


async def _play(name: str, path: Path, keep: bool, stop: asyncio.Event) -> None:
    kind = plant_named(name)
    story, lines = kind.story, deque[str](maxlen=2000)
    async with Host(load(path), kind(fault=story.fault, at=story.at), ANY_PORTS) as host:
        move_to_free_ports(path, host)
        if keep:
            path.write_text(f"{path.read_text(encoding='utf-8')}\nhttp: {{port: 0}}\n", encoding="utf-8")
        print_servers(host)
        print("Starting the agent. The first time, it compiles its kernels.", flush=True)
        async with _agent(path, story.speed, lines, stop):
            pages = [line[line.index("Status page: ") :] for line in lines if "Status page: " in line]
            pace = "in real time" if story.speed == 1 else f"{story.speed:g} times as fast as real time"
            print(
                *pages,
                f"\nThe plant runs {pace}. Alarms and hints are as read back from the servers.\n",
                sep="\n",
            )
            trend = Trend(host, kind.columns, story.shown, story.duration / 15)
            trend.header()
            await host.run(story.speed, story.at, trend)
            print(f"{elapsed(host.time):>9}  >>> {kind.faults[story.fault]}", flush=True)
            await host.run(story.speed, story.duration, trend)
            print("\nWhat the servers hold:")
            print_written(host, list(host.written))
            if keep:
                print("\nThe plant and the agent run on until Ctrl-C.", *pages, sep="\n")
                print(f"Try also: offnominal status {path}", flush=True)
                await host.run(story.speed)
        await host.read_back()
    _conclude(name, host, trend, list(lines))


def _conclude(name: str, host: Host, trend: Trend, lines: list[str]) -> None:
    story = plant_named(name).story
    print()
    for alarm, time in trend.raised.items():
        when = (
            f"{format_duration(abs(time - story.at))} {'after' if time >= story.at else 'BEFORE'} the fault"
        )
        said = [line.partition(" is active")[2] for line in lines if f"Alarm {alarm} is active" in line]
        print(f"{alarm} came {when}{said[-1] if said else ''}")
    # A diagnosis sharpens after the alarm has come.
    for block, detail in dict(re.findall(r"Block (\w+) is normal: (.+)", "\n".join(lines))).items():
        print(f"In the end, {block} says: {detail}")
    if missing := [alarm for alarm in story.alarms if alarm not in trend.raised]:
        reason = "On a very busy machine the agent misses polls. Its log ends:"
        raise UserError("\n".join([f"{listing(missing, 'and')} never came. {reason}", *lines[-10:]]))
    if not any(value for output, value in host.written.items() if output.is_flag):
        print("The agent has stopped, and lowered its validity flags.")
