"""Warnings about what is valid, and probably not what was meant."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from offnominal.config.handover import handover_doubts
from offnominal.config.plant import Config
from offnominal.errors import listing
from offnominal.formula import Formula
from offnominal.formula.postfix import COMPARISONS

_DECODING = {"mod": "%", "floor": "floor", "ceil": "ceil", "eq": "==", "ne": "!="}
_VERDICTS = (*COMPARISONS, "and", "or", "not", "known", "sign", "held")
"""What these give is no longer the tag's number."""
_MOST = 20


def doubts(config: Config) -> list[str]:
    return [*_about_addresses(config), *_about_codes(config), *handover_doubts(config)]


def _about_addresses(config: Config) -> Iterator[str]:
    places = {f"tags.{name}": source.address for name, source in config.sources.items()}
    places |= {output.label: output.target.address for output in config.outputs}
    found = [f"{label}: {doubt}" for label, address in places.items() if (doubt := address.doubt())]
    yield from found[:_MOST]


def _about_codes(config: Config) -> Iterator[str]:
    """Between two codes a filter gives numbers that are neither, with bits that were never set."""
    filtered = {}
    for name, tag in config.tags.items():
        scan = config.scans[str(tag.scan)]
        if name not in config.states and scan.ratio > 1 and scan.filter != "none":
            filtered[name] = frozenset([name])
    if not filtered:
        return
    carried, uses = dict(filtered), dict[str, dict[str, None]]()
    for name, block in config.blocks.items():
        if block.type == "formula":
            carried[name] = _follow(block.reads()[0], carried, uses)
    for formula, _ in config.formulas():
        _follow(formula, carried, uses)
    for name, signs in uses.items():
        # To round an analogue value is a choice, but to ask whether it equals something never works.
        if config.tags[name].kind != "analogue" or "==" in signs or "!=" in signs:
            yield (
                f"tags.{name}: a formula treats it as a code, with {listing(list(signs), 'and')}, but scan "
                f"{config.tags[name].scan} filters it, which gives values that it never had. "
                "Give it `kind: state`."
            )


def _follow(
    formula: Formula, carried: Mapping[str, frozenset[str]], uses: dict[str, dict[str, None]]
) -> frozenset[str]:
    """The filtered tags whose numbers reach the result. Those that are decoded on the way go into `uses`."""

    def visit(op: str, value: Any, operands: Sequence[frozenset[str]]) -> frozenset[str]:
        if op == "load":
            return carried.get(value, frozenset())
        tags = frozenset[str]().union(*(operands[1:] if op == "if" else operands))
        if op in _DECODING:
            for tag in sorted(tags):
                uses.setdefault(tag, {})[_DECODING[op]] = None
        return frozenset() if op in _VERDICTS else tags

    return formula.fold(visit)
