"""A checked configuration, and what follows from it."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Literal

from offnominal.blocks.base import BlockSettings, Context, Model
from offnominal.config.sections import Alarm, Document, Hint, Publish, Scan, Tag
from offnominal.config.targets import Destination, Target
from offnominal.connections.base import Connection
from offnominal.formula import Formula


@dataclass(frozen=True, eq=False)
class Output:
    """One place that may be written. Together they are the guard's allow-list."""

    section: Literal["alarms", "hints", "publish", "heartbeat"]
    name: str
    key: Literal["write", "write_valid", "write_text"]
    target: Destination
    limits: tuple[float, float] | None

    @property
    def is_flag(self) -> bool:
        return self.key == "write_valid"

    @property
    def is_text(self) -> bool:
        return self.key == "write_text"

    @property
    def path(self) -> tuple[str, ...]:
        if self.section == "heartbeat":
            return self.section, self.key
        return self.section, self.name, self.key

    @property
    def label(self) -> str:
        return ".".join(self.path)

    @property
    def is_boolean(self) -> bool:
        return self.is_flag or (self.section == "alarms" and not self.is_text)

    @property
    def column(self) -> str:
        """The name of its value among the engine's columns."""
        return f"publish:{self.name}" if self.section == "publish" else self.name


@dataclass(frozen=True)
class Config:
    path: Path
    top: Document
    """The keys that are not named sections: `mode`, `heartbeat`, `recording`."""
    connections: Mapping[str, Connection]
    scans: Mapping[str, Scan]
    """Those that have tags, fastest first."""
    tags: Mapping[str, Tag]
    """Each with its `scan` filled in."""
    sources: Mapping[str, Target]
    """Where each tag that has `from` is read."""
    blocks: Mapping[str, BlockSettings]
    """Each after those that it reads."""
    alarms: Mapping[str, Alarm]
    hints: Mapping[str, Hint]
    publish: Mapping[str, Publish]
    warnings: tuple[str, ...] = ()
    connections_as_written: Mapping[str, str] = field(default_factory=dict)
    """As YAML, from which a connection can be made again after it has left the file."""

    @property
    def live(self) -> bool:
        return self.top.mode == "live"

    @cached_property
    def tags_of(self) -> dict[str, list[str]]:
        """Each scan's tags, in the order of the columns that the engine takes."""
        found: dict[str, list[str]] = {scan: [] for scan in self.scans}
        for name, tag in self.tags.items():
            found[str(tag.scan)].append(name)
        return found

    def column(self, tag: str) -> str:
        return self.tags[tag].column or tag

    @cached_property
    def block_of(self) -> dict[str, str]:
        """The block that gives each signal."""
        return {signal: name for name, block in self.blocks.items() for signal in block.signals(name)}

    @cached_property
    def block_scans(self) -> dict[str, str]:
        """The scan of each block's fastest input. Its `while` doesn't count, and nor do constants."""
        found: dict[str, str | None] = {}
        for name, block in self.blocks.items():
            scans = {
                self.tags[signal].scan if signal in self.tags else found[self.block_of[signal]]
                for signal in names_in(block.reads())
            }
            found[name] = next((scan for scan in self.scans if scan in scans), None)
        return {name: scan or next(iter(self.scans)) for name, scan in found.items()}

    def context(self, block: str, models: Mapping[str, Model]) -> Context:
        return Context(block, self.scans[self.block_scans[block]].period, models, self.units)

    @cached_property
    def units(self) -> dict[str, str]:
        """Of the tags that have one."""
        return {name: tag.unit for name, tag in self.tags.items() if tag.unit}

    def upstream(self, signals: Iterable[str]) -> tuple[set[str], set[str]]:
        """The tags and the blocks that these signals depend on."""
        tags, blocks, waiting = set(), set(), list(signals)
        while waiting:
            signal = waiting.pop()
            if signal in self.tags:
                tags.add(signal)
            elif (name := self.block_of.get(signal)) and name not in blocks:
                blocks.add(name)
                waiting += names_in([*self.blocks[name].reads(), self.blocks[name].applies])
        return tags, blocks

    def formulas(self) -> Iterator[tuple[Formula, bool]]:
        """Every formula that is evaluated live, and whether it is taken as true or false."""
        found: list[tuple[Formula | None, bool]] = []
        for block in self.blocks.values():
            found += [(block.applies, True), *((formula, False) for formula in block.reads())]
        for alarm in self.alarms.values():
            found += [(alarm.when, True), (alarm.clear, True), (alarm.applies, True)]
        for hint in self.hints.values():
            found += [
                (hint.value, False),
                (hint.start_from, False),
                (hint.enable, True),
                (hint.applies, True),
            ]
        found += [(entry.value, False) for entry in self.publish.values()]
        return ((formula, is_condition) for formula, is_condition in found if formula)

    def labels(self) -> set[str]:
        """The tags that only `fit` reads."""
        fitted = names_in(formula for block in self.blocks.values() for formula in block.fit_reads())
        live = names_in(formula for formula, _ in self.formulas())
        return set(fitted).intersection(self.tags).difference(live)

    @cached_property
    def states(self) -> set[str]:
        """The tags that are never filtered."""
        used = {name for formula, is_condition in self.formulas() for name in formula.states(is_condition)}
        used.update(name for name, source in self.sources.items() if source.address.is_state())
        used.update(name for block in self.blocks.values() for name in block.unfiltered())
        return {
            name for name, tag in self.tags.items() if (tag.kind == "state" if tag.kind else name in used)
        }

    @cached_property
    def outputs(self) -> list[Output]:
        found = []
        entries: list[tuple[Literal["alarms", "hints", "publish"], str, Alarm | Hint | Publish]] = []
        entries += [("alarms", name, alarm) for name, alarm in self.alarms.items()]
        entries += [("hints", name, hint) for name, hint in self.hints.items()]
        entries += [("publish", name, entry) for name, entry in self.publish.items()]
        for section, name, entry in entries:
            given = [0.0, 1.0] if isinstance(entry, Alarm) else getattr(entry, "limits", None)
            limits = (given[0], given[1]) if given else None
            if entry.write:
                found.append(Output(section, name, "write", entry.write, limits))
            if entry.write_valid:
                found.append(Output(section, name, "write_valid", entry.write_valid, (0.0, 1.0)))
            if not isinstance(entry, Publish) and entry.write_text:
                found.append(Output(section, name, "write_text", entry.write_text, None))
        if self.top.heartbeat and (target := self.top.heartbeat.write):
            highest = 1.0 if target.address.is_state() else 32767.0
            found.append(Output("heartbeat", "heartbeat", "write", target, (0.0, highest)))
        return found


def names_in(formulas: Iterable[Formula | None]) -> list[str]:
    return list(dict.fromkeys(name for formula in formulas if formula for name in formula.names))
