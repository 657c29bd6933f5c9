"""The life of `run`, from a loaded configuration to a clean stop."""

import gc
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from offnominal.config import Config
from offnominal.config.models import load_models
from offnominal.engine import Engine
from offnominal.service.agent import Agent, require_sources
from offnominal.service.files import Recorder, Results
from offnominal.service.log import log, log_event, log_link, log_write
from offnominal.service.stopping import stop_on_signals, until
from offnominal.service.ticker import Clock


@dataclass(frozen=True)
class Options:
    duration: float
    speed: float
    record: Path | None
    out: Path | None


async def serve(config: Config, options: Options) -> None:
    require_sources(config)
    engine = Engine(config, load_models(config), joined=options.out is not None)
    engine.warm_up()
    agent = Agent(engine, Clock(options.speed))
    agent.on_event.append(log_event)
    agent.guard.listeners.append(log_write)
    for link in agent.poller.links.values():
        link.listeners.append(partial(log_link, config))
    stop = stop_on_signals()
    with ExitStack() as files:
        if options.record:
            agent.on_polls.append(files.enter_context(Recorder(config, options.record)).take)
        if options.out:
            results = files.enter_context(Results(engine, options.out))
            agent.on_samples.append(results.take)
            agent.on_event.append(results.hear)
        # What exists now stays for good, and a full collection of it would stall a fast scan.
        gc.collect()
        gc.freeze()
        async with agent.running():
            mode = "live" if config.live else "shadow mode, which writes nothing"
            log.info("Ready: %s, %s", config.path, mode)
            await until(stop, options.duration / options.speed)
    scans = agent.poller.scans.values()
    ticks, missed = sum(s.timing.ticks for s in scans), sum(s.timing.missed for s in scans)
    log.info("Stopped after %d ticks, of which %d were missed", ticks, missed)
