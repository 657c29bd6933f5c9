"""Which addresses a configuration names on a connection, and what a server's types say about its tags."""

from collections.abc import Mapping

from offnominal.config.plant import Config
from offnominal.connections.base import Address


def addresses_on(config: Config, connection: str) -> dict[str, Address]:
    """By the tag or output that each belongs to."""
    targets = {f"tags.{name}": source for name, source in config.sources.items()}
    targets |= {output.label: output.target for output in config.outputs}
    return {label: target.address for label, target in targets.items() if target.connection == connection}


def wrongly_filtered(config: Config, types: Mapping[str, str]) -> list[str]:
    """Of tags that a server has shown to be Boolean or DateTime, those that the file leaves to a filter."""
    found = []
    for name, kind in types.items():
        tag = config.tags[name]
        scan = config.scans[str(tag.scan)]
        # The mean of a Boolean is the share of the time for which it was true.
        harmless = scan.ratio == 1 or scan.filter == "none" or (scan.filter == "mean" and kind == "Boolean")
        if not harmless and tag.kind is None and name not in config.states:
            found.append(name)
    return found


def state_advice(names: str) -> str:
    return (
        f"these tags are Boolean or DateTime, so `run` does not filter them: {names}. Give them kind: state, "
        "so that `fit` and `replay` do not either."
    )
