"""`offnominal record`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from offnominal.commands.options import ConfigPath, For, Speed, checked_speed, configuration, duration
from offnominal.errors import ConfigError, UserError

if TYPE_CHECKING:
    from offnominal.config import Config
    from offnominal.service.remember.history.recorders import Recorder


def record(
    path: ConfigPath,
    out: Annotated[Path, typer.Option(metavar="FILE", help="The CSV file to make.")],
    length: For = None,
    speed: Speed = 1.0,
) -> None:
    """Save what is polled, in the form that replay and fit read. It writes nothing to the plant."""
    import asyncio

    from offnominal.service.log import start_logging
    from offnominal.service.remember.history.recorders import Recorder

    seconds = duration("--for", length) / checked_speed(speed)
    config = configuration(path)
    if not config.sources:
        raise ConfigError(f"{path}: tags: none has a connection. Give them `from:` and an address.")
    start_logging()
    with Recorder(config, out) as recorder:
        asyncio.run(_poll(config, recorder, seconds, speed))
    if recorder.problem:
        raise UserError(recorder.problem)
    print(f"Wrote {recorder.count:,} rows to {out}.")


async def _poll(config: "Config", recorder: "Recorder", seconds: float, speed: float) -> None:
    from functools import partial

    from offnominal.config.uses import addresses_on
    from offnominal.service.directory import choose
    from offnominal.service.log import log, log_link
    from offnominal.service.scan.poller import Poller, alongside
    from offnominal.service.scan.ticker import Clock
    from offnominal.service.stop import stop_on_signals, until
    from offnominal_kernels import Floats

    stop = stop_on_signals()

    def take(scan: str, times: Floats, polls: Floats) -> None:
        recorder.take(scan, times, polls)
        if recorder.problem:
            stop.set()

    poller = Poller(config, Clock(speed), take)
    for name, link in poller.links.items():
        link.notice_listeners.append(
            lambda link, text: log.warning("Warning on connection %s: %s", link.name, text)
        )
        link.recall(choose(config.path, None), addresses_on(config, name), writable=False)
        link.listeners.append(partial(log_link, config))
    async with alongside(poller.connecting()), alongside(poller.scanning()):
        await poller.started()
        await until(stop, seconds)
