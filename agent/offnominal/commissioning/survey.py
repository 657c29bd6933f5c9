"""Watches every tag for a while, and looks at every output."""

import asyncio
import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from offnominal.commissioning.outline import counted, some
from offnominal.commissioning.visit import visiting
from offnominal.config import Config, Output
from offnominal.config.uses import addresses_on, state_advice, wrongly_filtered
from offnominal.connections.base import Address, Link, LinkError
from offnominal.connections.modbus.address import ModbusAddress
from offnominal.connections.modbus.orders import likelier_order
from offnominal.connections.opcua.settings import OpcuaConnection
from offnominal.findings import Finding, Table, Text
from offnominal.settings import format_duration

# A source is called slow only if it misses clearly more than every third poll.
_SLOW = 1.5
_SHORTEST_LOOK = 0.1
_MOST_SEEN = 20


@dataclass
class _Tag:
    value: float = math.nan
    problem: str = ""
    reads: int = 0
    failures: int = 0
    changes: list[float] = field(default_factory=list)
    """Seconds from the first read."""
    seen: list[float] = field(default_factory=list)
    """Its first few different values."""


@dataclass
class Survey:
    findings: list[Finding]
    problems: list[str]
    """What would keep `run` from doing its job."""


def usual_span(config: Config) -> float:
    return min(max(6 * max(scan.poll for scan in config.scans.values()), 3.0), 10.0)


class _Watch:
    """The tags of one scan on one connection, read as `run` would read them, or more often."""

    def __init__(self, link: Link, config: Config, scan: str, names: list[str]) -> None:
        self.link, self.scan, self.poll = link, scan, config.scans[scan].poll
        self.tags = {name: _Tag() for name in names}
        self._reader = link.reader([config.sources[name].address for name in names])
        self._reader.pace(self.poll, self.poll)
        self.took: list[float] = []
        self.span = 0.0

    async def run(self, span: float) -> None:
        clock, tags = asyncio.get_running_loop().time, list(self.tags.values())
        last = np.full(len(tags), np.nan)
        # The first read also registers nodes and narrows down refusals, and so says nothing about timing.
        await self._reader.read_thoroughly()
        began = clock()
        while True:
            asked = clock()
            values = await self._reader.read()
            self.took.append(clock() - asked)
            self.span = asked - began
            for k, problem in self._reader.problems().items():
                tags[k].problem, tags[k].failures = problem, tags[k].failures + 1
            for k in np.flatnonzero(np.abs(values - last) > 0).tolist():
                tags[k].changes.append(self.span)
            for k in np.flatnonzero(np.isfinite(values) & (values != last)).tolist():
                if len(tags[k].seen) < _MOST_SEEN:
                    tags[k].seen.append(float(values[k]))
            last = np.where(np.isnan(values), last, values)
            if self.span >= span or not self.link.connected:
                break
            # Often enough to time a source, but never keeping the server busier than `run` or half the time.
            await asyncio.sleep(asked + min(self.poll, max(_SHORTEST_LOOK, 2 * self.took[-1])) - clock())
        for tag, value in zip(tags, values.tolist(), strict=True):
            tag.value, tag.reads = value, len(self.took)

    def states(self) -> dict[str, str]:
        """The types of the tags that the server has shown not to be measurements."""
        names = list(self.tags)
        return {names[k]: kind for k, kind in self._reader.states.items()}

    def updates(self, tag: _Tag) -> tuple[str, float]:
        """How often the value changes, in words, and the period that is established (or 0)."""
        if tag.failures == tag.reads or not self.span:
            return "-", 0.0
        if not tag.changes:
            return f"none in {format_duration(round(self.span, 1))}", 0.0
        if len(tag.changes) == 1:
            longest = max(tag.changes[0], self.span - tag.changes[0]) - self.span / (tag.reads - 1)
            return f"once in {format_duration(round(self.span, 1))}", longest
        period = float(np.median(np.diff(tag.changes)))
        words = format_duration(float(f"{period:.2g}"))
        if len(tag.changes) > 0.9 * (tag.reads - 1):
            return f"every read ({words})", 0.0
        return f"every {words}", period


async def survey(config: Config, span: float, state: Path | None = None) -> Survey:
    """With the `state` directory of `run`, addresses mean what they do there."""
    links = {name: connection.link(name) for name, connection in config.connections.items()}
    if state is not None:
        for name, link in links.items():
            link.recall(state, addresses_on(config, name), writable=False)
    groups = defaultdict(list)
    for name, source in config.sources.items():
        groups[source.connection, str(config.tags[name].scan)].append(name)
    watches = [_Watch(links[link], config, scan, names) for (link, scan), names in groups.items()]
    async with visiting(links.values()):
        await asyncio.gather(*(watch.run(span) for watch in watches))
        outputs = [await _examine(links[output.target.connection], output) for output in config.outputs]
        states = [
            (n, config.connections[n].describe(), link.problem or "connected") for n, link in links.items()
        ]
        down = [name for name, link in links.items() if not link.connected]

    watch_of = {name: watch for watch in watches for name in watch.tags}
    rows = [_row(config, name, watch_of[name]) for name in config.sources]
    bad = [row[0] for row in rows if row[3] != "good"]
    refused = [output.label for output, (fine, _) in zip(config.outputs, outputs, strict=True) if not fine]
    findings: list[Finding] = [
        Table("\nConnections", ["connection", "peer", "state"], states),
        Table("\nTags", ["tag", "value", "unit", "quality", "address", "changes"], rows),
        Table(
            "\nOutputs",
            ["output", "address", "finding"],
            [
                (output.label, _place(links[output.target.connection], output.target.address), words)
                for output, (_, words) in zip(config.outputs, outputs, strict=True)
            ],
        ),
        Text(""),
        *(
            Text(f"{name}: {notice}.", warning=True)
            for name, link in links.items()
            for notice in link.notices
        ),
        *(note for watch in watches for note in _state_notes(config, watch)),
        *(note for watch in watches for note in _timing_notes(config, watch)),
        *(note for watch in watches for note in _order_notes(config, watch)),
    ]
    if numbered := [
        o.label for o in config.outputs if links[o.target.connection].stands_for(o.target.address)
    ]:
        text = (
            f"{some(numbered)}: a download can give such an id to another variable, and an agent with a new "
            "state directory would then write to that. See that each is taken for the right one above, and "
            "give that as `path:` instead."
        )
        findings.append(Text(text, warning=True))
    if refused and not config.live:
        findings.append(Text(f"in live mode, {some(refused)} could not be written.", warning=True))
    problems = [f"Not connected: {some(down)}."] if down else []
    problems += [f"{counted(len(bad), 'tag')} not good: {some(bad)}."] if bad else []
    problems += [f"Cannot be written: {some(refused)}."] if refused and config.live else []
    return Survey(findings, problems)


async def _examine(link: Link, output: Output) -> tuple[bool, str]:
    address, limits = output.target.address, output.limits
    if output.section == "heartbeat" and limits:
        limits = 0.0, await link.counts_to(address, limits[1])
    try:
        if output.is_text:
            return True, await link.examine_text(address)
        return True, await link.examine(address, limits)
    except LinkError as error:
        return False, f"cannot be written: {error if link.connected else 'not connected'}"


def _place(link: Link, address: Address) -> str:
    place = f"{link.name} {address.describe()}"
    return f"{place}, taken for {variable}" if (variable := link.stands_for(address)) else place


def _row(config: Config, name: str, watch: _Watch) -> tuple[str, ...]:
    tag, settings, source = watch.tags[name], config.tags[name], config.sources[name]
    quality = "good"
    if tag.failures:
        share = f" in {tag.failures} of {tag.reads} reads" * (tag.failures < tag.reads)
        quality = f"bad{share}: {'not connected' if tag.problem == watch.link.problem else tag.problem}"
    elif settings.range and not settings.range[0] <= tag.value <= settings.range[1]:
        quality = f"bad: outside its range of {settings.range[0]:g} to {settings.range[1]:g}"
    value = "-" if math.isnan(tag.value) else f"{tag.value:.{15 if tag.value.is_integer() else 7}g}"
    address = _place(watch.link, source.address)
    return name, value, settings.unit, quality, address, watch.updates(tag)[0]


def _state_notes(config: Config, watch: _Watch) -> Iterator[Text]:
    if names := wrongly_filtered(config, watch.states()):
        yield Text(state_advice(some(names)), warning=True)


def _order_notes(config: Config, watch: _Watch) -> Iterator[Text]:
    for name, tag in watch.tags.items():
        address, bounds = config.sources[name].address, config.tags[name].range
        if isinstance(address, ModbusAddress) and (question := likelier_order(address, tag.seen, bounds)):
            yield Text(f"{name} {question}", warning=True)


def _timing_notes(config: Config, watch: _Watch) -> Iterator[Text]:
    poll = format_duration(watch.poll)
    if watch.link.connected and (took := float(np.median(watch.took))) > watch.poll:
        yield Text(
            f"a read of scan {watch.scan} from {watch.link.name} takes {format_duration(took)}, and it is "
            f"polled every {poll}. Polls will be missed.",
            warning=True,
        )
    analogue = {
        name: tag for name, tag in watch.tags.items() if name not in config.states and not tag.failures
    }
    if slow := [name for name, tag in analogue.items() if watch.updates(tag)[1] > _SLOW * watch.poll]:
        yield Text(
            f"these update more slowly than scan {watch.scan} polls them (every {poll}): {some(slow)}. "
            "Blocks would take each repeat for a new measurement. Use a slower scan.",
            warning=True,
        )
    still = [name for name, tag in analogue.items() if not tag.changes]
    if still and watch.span > _SLOW * watch.poll:
        connection, advice = config.connections[watch.link.name], ""
        if isinstance(connection, OpcuaConnection) and not connection.subscribe:
            advice = " Some servers refresh a value only for subscribers, and need subscribe: true."
        yield Text(
            f"these did not change, so they are constant or update more slowly than they are polled (every "
            f"{poll}): {some(still)}. To watch for longer, use --for.{advice}",
            warning=True,
        )
