"""The slow half of a start or a reload: reading, building and compiling. It runs off the scan loop."""

import hashlib
from contextlib import suppress
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path

from offnominal.compiling import announced
from offnominal.config import Config, load
from offnominal.config.models import load_models
from offnominal.config.plant import names_in
from offnominal.engine import Engine
from offnominal.errors import ConfigError, listing
from offnominal.service.log import log
from offnominal.service.remember.state.snapshot import Layout


@dataclass(frozen=True)
class Loaded:
    layout: Layout
    revision: str
    """The start of the file's SHA-256, by which the journal tells one version from another."""


def require_sources(config: Config) -> None:
    needed = config.upstream(names_in(formula for formula, _ in config.formulas()))[0]
    absent = [
        tag for tag in config.tags if tag not in config.sources and (tag in needed or not config.sources)
    ]
    if absent:
        verb = "exists" if len(absent) == 1 else "exist"
        raise ConfigError(
            f"{config.path}: tags: {listing(absent[:20], 'and')} {verb} only in "
            "recordings. To run live, give each a connection with `from:`, and its address."
        )


def load_engine(path: Path, joined: bool) -> Loaded:
    with announced(log.info):
        return _load_engine(path, joined)


def _load_engine(path: Path, joined: bool) -> Loaded:
    config, revision = load(path), ""
    with suppress(OSError):
        revision = hashlib.sha256(path.read_bytes()).hexdigest()[:12]
    require_sources(config)
    engine = Engine(config, load_models(config), joined)
    engine.warm_up()
    # Making a link imports its protocol's library, and making a reader loads the kernel that decodes.
    examples = {source.connection: [source.address] for source in config.sources.values()}
    for name in {*examples, *(output.target.connection for output in config.outputs if config.live)}:
        link = config.connections[name].link(name)
        if name in examples:
            link.reader(examples[name])
    if config.top.http:
        import_module("offnominal.service.show.web")
    if config.top.mqtt:
        import_module("offnominal.service.show.mqtt.feed")
    return Loaded(Layout(engine), revision)
