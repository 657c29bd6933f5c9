"""What a configuration will do, as far as that can be told without connecting."""

from collections import defaultdict
from collections.abc import Iterator

from offnominal.config import Config
from offnominal.config.models import fit_advice, read_models
from offnominal.engine import Engine
from offnominal.engine.conditioning import filter_delay
from offnominal.errors import listing
from offnominal.findings import Finding, Table, Text
from offnominal.settings import format_duration


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def some(names: list[str]) -> str:
    return listing(names if len(names) <= 8 else [*names[:7], f"{len(names) - 7:,} more"], "and")


def outline(config: Config) -> list[Finding]:
    """Raises ConfigError for what only building the blocks reveals."""
    models, problems = read_models(config)
    if not problems:
        Engine(config, models)
    sections = {"tag": config.tags, "block": config.blocks, "alarm": config.alarms, "hint": config.hints}
    counts = listing((counted(len(entries), noun) for noun, entries in sections.items()), "and")
    outputs = counted(len(config.outputs), "output")
    mode = f"live, so `run` writes {outputs}" if config.live else "shadow, so `run` writes nothing"
    scans = [
        (
            name,
            len(config.tags_of[name]),
            format_duration(scan.poll),
            format_duration(scan.period),
            scan.filter if scan.ratio > 1 else "none",
            format_duration(filter_delay(scan)),
        )
        for name, scan in config.scans.items()
    ]
    blocks = [(name, block.type, config.block_scans[name]) for name, block in config.blocks.items()]
    return [
        Text(f"{config.path} is valid: {counts}. The mode is {mode}."),
        Table("\nScans", ["scan", "tags", "poll", "sample", "filter", "filter's delay"], scans),
        Table("\nBlocks", ["block", "type", "scan"], blocks),
        *(Text(problem, warning=True) for problem in problems),
        *([Text(fit_advice(config))] if problems else []),
        *_notes(config),
    ]


def _notes(config: Config) -> Iterator[Text]:
    if recorded := [name for name in config.tags if name not in config.sources]:
        yield Text(f"\nWithout `from`, and so only in recordings: {some(recorded)}.")
    if free := [name for name, hint in config.hints.items() if hint.write and not hint.limits]:
        yield Text(f"these hints are written without limits: {some(free)}.", warning=True)
    beats = config.top.heartbeat.write.connection if config.top.heartbeat else None
    flags = [output for output in config.outputs if output.is_flag and config.live]
    if unwatched := list(dict.fromkeys(o.target.connection for o in flags if o.target.connection != beats)):
        yield Text(
            f"no heartbeat is written to {some(unwatched)}, so if the link or the agent fails, the flags "
            "there stay true and nothing shows it.",
            warning=True,
        )
    peers = defaultdict(list)
    for name, connection in config.connections.items():
        peers[connection.peer()].append(name)
    for peer, names in peers.items():
        if len(names) > 1:
            yield Text(f"{some(names)} each connect to {peer}, and some devices take only one client.", True)
