"""Checks between entries: names, the order of blocks, and outputs that would collide."""

from collections import Counter
from collections.abc import Iterator, Mapping
from graphlib import CycleError, TopologicalSorter

from offnominal.blocks.base import BlockSettings
from offnominal.config.draft import Draft
from offnominal.config.plant import Config, Output, names_in
from offnominal.errors import listing, suggestion
from offnominal.settings import Mistake

# A formula may use what the sections before its own give, and a block may use other blocks.
_STAGES = ("tags", "blocks", "alarms", "hints", "publish")


def check_names(draft: Draft, blocks: Mapping[str, BlockSettings]) -> None:
    given = dict.fromkeys(draft.names("tags"), "tags")
    # What a block with mistakes would give is not known, so any use of it passes.
    broken = {name for name in draft.names("blocks") if name not in blocks}
    claims = [("blocks", name, signal) for name, block in blocks.items() for signal in block.signals(name)]
    claims += [(section, name, name) for section in ("alarms", "hints") for name in draft.names(section)]
    for section, name, signal in claims:
        if given.setdefault(signal, section) != section:
            draft.report((section, name), f"this name is already used in {given[signal]}. Choose another.")
    for name, block in blocks.items():
        draft.formulas["blocks", name] += [*block.reads(), *block.fit_reads()]
        for output, count in Counter(block.outputs()).items():
            if count > 1:
                draft.report(("blocks", name), f'two of its outputs would be called "{output}". Rename one.')

    for where, formulas in draft.formulas.items():
        wrong = {}
        for formula in formulas:
            for name in formula.names:
                usable = given.get(name) in _STAGES[: max(2, _STAGES.index(str(where[0])))]
                if not usable and name.split(".")[0] not in broken and name not in wrong and not draft.full:
                    wrong[name] = True
                    draft.report(draft.find(where, formula, name), _unusable(name, given, blocks))


def _unusable(name: str, given: Mapping[str, str], blocks: Mapping[str, BlockSettings]) -> str:
    block, _, output = name.partition(".")
    if block in blocks and output:
        return f'{block} has no output "{output}". {suggestion(name, blocks[block].signals(block))}'
    if block in blocks:
        return f'"{name}" is a block. Name one of its outputs: {listing(blocks[block].signals(block)[:24])}.'
    if name in given:
        users = "hints and publish" if given[name] == "alarms" else "publish"
        return f'"{name}" is one of the {given[name]}, which only {users} may use.'
    signals = [signal for signal, section in given.items() if section in ("tags", "blocks")]
    return f'"{name}" is not a signal. {suggestion(name, signals)}'.rstrip()


def in_order(draft: Draft, blocks: Mapping[str, BlockSettings]) -> dict[str, BlockSettings]:
    giver = {signal: name for name, block in blocks.items() for signal in block.signals(name)}
    needs = {
        name: [giver[s] for s in names_in([*block.reads(), *block.fit_reads(), block.applies]) if s in giver]
        for name, block in blocks.items()
    }
    depth: dict[str, int] = {}
    try:
        for name in TopologicalSorter(needs).static_order():
            depth[name] = 1 + max((depth[other] for other in needs[name]), default=0)
    except CycleError as error:
        loop = error.args[1]
        draft.report(("blocks", loop[0]), f"blocks may not form a loop: {' → '.join(loop[:50])}.")
        return dict(blocks)
    return {name: blocks[name] for name in sorted(blocks, key=depth.__getitem__)}


def _output_mistakes(output: Output) -> Iterator[Mistake]:
    address, given = output.target.address, output.target.options.model_fields_set
    if output.is_text and not address.holds_text():
        yield Mistake((), f"{address.describe()} cannot hold text. Write it to a string on an OPC UA server.")
    else:
        yield from address.write_mistakes(output.limits)
    if "max_length" in given and not output.is_text:
        yield Mistake("max_length", "applies only to write_text.")
    if output.section == "heartbeat":
        for key in sorted(given & {"deadband", "min_interval"}):
            yield Mistake(key, "does not apply to the heartbeat, which is written once in each period.")
    elif "deadband" in given and (output.is_boolean or output.is_text or address.is_state()):
        yield Mistake("deadband", "applies only to a number, and this output is not one.")


def check_outputs(draft: Draft, config: Config) -> None:
    written: dict[object, str] = {}
    paths = {}
    for output in config.outputs:
        address = output.target.address
        draft.report_all(output.path, _output_mistakes(output))
        if connection := config.connections.get(output.target.connection):
            paths[output.label] = output.path
            cells = address.cells(connection)
            for other in sorted({written[cell] for cell in cells if cell in written}):
                draft.report(output.path, f"{address.describe()} overlaps {other}. Each needs its own place.")
            written.update(dict.fromkeys(cells, output.label))
    for name, source in config.sources.items() if written else ():
        if connection := config.connections.get(source.connection):
            for label in {written[cell] for cell in source.address.cells(connection) if cell in written}:
                draft.report(
                    paths[label],
                    f"would overwrite the polled tag {name} ({source.address.describe()}). "
                    "Write to a place of its own.",
                )
