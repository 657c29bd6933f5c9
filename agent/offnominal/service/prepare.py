"""The slow half of a start or a reload: reading, building and compiling. It runs off the scan loop."""

import hashlib
from contextlib import suppress
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path

from offnominal.config import load
from offnominal.config.models import load_models
from offnominal.engine import Engine
from offnominal.service.agent import require_sources
from offnominal.service.state.snapshot import Layout


@dataclass(frozen=True)
class Prepared:
    layout: Layout
    revision: str
    """The start of the file's SHA-256, by which the journal tells one version from another."""


def prepare(path: Path, joined: bool) -> Prepared:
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
        import_module("offnominal.service.status.web")
    return Prepared(Layout(engine), revision)
