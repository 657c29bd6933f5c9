"""From a file to a `Config`. Each entry is checked by itself, so that one mistake hides no other."""

from dataclasses import replace
from pathlib import Path

from offnominal.blocks import BLOCKS, settings_of
from offnominal.blocks.base import BlockSettings
from offnominal.config import wiring, yaml
from offnominal.config.broker import check_mqtt
from offnominal.config.doubts import doubts
from offnominal.config.draft import Draft
from offnominal.config.lookbacks import check_look_backs
from offnominal.config.plant import Config
from offnominal.config.sections import Alarm, Document, Hint, Publish, Scan, Tag
from offnominal.config.targets import Target, locate
from offnominal.connections import PROTOCOLS
from offnominal.connections.base import Connection
from offnominal.errors import ConfigError, suggestion
from offnominal.settings.base import keys_of, show

MAX_TAGS = 50_000


def load(path: Path) -> Config:
    """Raises ConfigError with every mistake, each on a line of its own."""
    draft, warnings = _read(path)
    for section, example in (("scans", "main: {poll: 1 s}"), ("tags", "flow: {}")):
        if draft.root.get(section) in (None, {}):
            draft.report((section,), f"required, with at least one entry such as `{example}`.")
    connections = _connections(draft)
    top = draft.validate(Document, draft.root, ())
    scans = draft.section("scans", Scan)
    tags, sources = _tags(draft)
    blocks = _blocks(draft)
    alarms, hints = draft.section("alarms", Alarm), draft.section("hints", Hint)
    publish = draft.section("publish", Publish)
    wiring.check_names(draft, blocks)

    if top and top.mqtt and top.mqtt.user and top.mqtt.security == "none":
        warnings.append("mqtt: with security: none, the password crosses the network in clear.")
    used = {tag.scan for tag in tags.values()}
    warnings += [f"scans.{name} has no tags." for name in scans if name not in used]
    scans = {name: scans[name] for name in sorted(scans, key=lambda n: scans[n].period) if name in used}
    blocks = wiring.in_order(draft, blocks)
    config = Config(
        path,
        top or Document(),
        connections,
        scans,
        tags,
        sources,
        blocks,
        alarms,
        hints,
        publish,
        (*warnings,),
        {name: yaml.spelt(draft.root["connections"][name]) for name in connections},
    )
    if not draft.mistakes:
        for name, block in blocks.items():
            draft.report_all(("blocks", name), block.timing_mistakes(config.context(name, {}).period))
        check_look_backs(draft, config)
    wiring.check_outputs(draft, config)
    check_mqtt(draft, config)
    draft.finish()
    return replace(config, warnings=(*config.warnings, *doubts(config)))


def load_connections(path: Path) -> dict[str, Connection]:
    """For the commands that come before there are any tags."""
    draft, _ = _read(path)
    connections = _connections(draft)
    draft.finish()
    return connections


def _read(path: Path) -> tuple[Draft, list[str]]:
    try:
        with path.open("rb") as file:
            text, assumed = yaml.decode(file.read(yaml.MAX_BYTES + 1))
        root, mistakes = yaml.read(text)
    except OSError as error:
        raise ConfigError(f"{path}: cannot be read: {error.strerror}.") from None
    except yaml.YamlError as error:
        raise ConfigError(f"{path}:{error.line}: {error.message}") from None
    if not isinstance(root, dict):
        raise ConfigError(f"{path}:1: expected a configuration with scans and tags, found {show(root)}.")
    draft = Draft(path, root)
    draft.mistakes += mistakes
    if len(draft.names("tags")) > MAX_TAGS:
        draft.report(("tags",), f"at most {MAX_TAGS:,} are allowed, found {len(draft.names('tags')):,}.")
        draft.finish()
    return draft, [f"{path} is not UTF-8, and was read as Windows-1252."] * assumed


def _connections(draft: Draft) -> dict[str, Connection]:
    found: dict[str, Connection] = {}
    protocols = draft.context["protocols"] = dict.fromkeys(draft.names("connections"))
    for name, data in draft.entries("connections"):
        if protocol := draft.choice(data, ("connections", name), "protocol", PROTOCOLS):
            protocols[name] = PROTOCOLS[protocol]
            if connection := draft.validate(PROTOCOLS[protocol], data, ("connections", name)):
                draft.report_all(("connections", name), connection.clashes(found))
                found[name] = connection
    return found


def _tags(draft: Draft) -> tuple[dict[str, Tag], dict[str, Target]]:
    tags, sources = {}, {}
    scans, own = draft.names("scans"), keys_of(Tag)
    for name, data in draft.entries("tags"):
        where = ("tags", name)
        source, mistakes = locate(data, "from", own, draft.context["protocols"])
        draft.report_all(where, mistakes)
        if source:
            sources[name] = source
        written = {key: value for key, value in data.items() if key in own}
        if written.get("scan") is None and len(scans) == 1:
            written["scan"] = scans[0]
        elif scans and str(scan := written.get("scan")) not in scans:
            problem = "required when there are several." if scan is None else f"{show(scan)} is not a scan."
            draft.report((*where, "scan"), f"{problem} {suggestion(scan or '', scans)}")
        if tag := draft.validate(Tag, written, where):
            tags[name] = tag
    return tags, sources


def _blocks(draft: Draft) -> dict[str, BlockSettings]:
    found: dict[str, BlockSettings | None] = dict.fromkeys(draft.names("blocks"))
    for name, data in draft.entries("blocks"):
        if kind := draft.choice(data, ("blocks", name), "type", BLOCKS):
            found[name] = draft.validate(settings_of(kind), data, ("blocks", name))
    valid = {}
    for name, block in found.items():
        if block is None:
            continue
        mistakes = list(block.resolve(found))
        draft.report_all(("blocks", name), mistakes)
        if not mistakes:
            valid[name] = block
    return valid
