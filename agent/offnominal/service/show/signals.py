"""What the blocks and the configuration say about signals, for those who show them."""

from collections.abc import Iterator, Mapping

from offnominal.blocks.base import Expectation
from offnominal.engine import Engine


def _signal(block: str, output: str) -> str:
    return f"{block}.{output}" if output else block


def codes_of(engine: Engine) -> dict[str, Mapping[int, str]]:
    """For each signal that holds a code, what its values stand for."""
    return {
        _signal(name, output): codes
        for name, block in engine.blocks.items()
        for output, codes in block.codes().items()
    }


def diagnoses_of(engine: Engine) -> list[str]:
    """The coded signals that say most: a block's mode or cause, or else its first code."""
    found = []
    for name, block in engine.blocks.items():
        if coded := list(block.codes()):
            output = next((output for output in coded if output == block.watched), coded[0])
            found.append(_signal(name, output))
    return found


def expectations_of(engine: Engine) -> Iterator[tuple[str, Expectation]]:
    """Each signal that says what another should read."""
    for name, block in engine.blocks.items():
        for expectation in block.expectations():
            yield _signal(name, expectation.output), expectation


def units_of(engine: Engine) -> dict[str, str]:
    units = {name: tag.unit for name, tag in engine.config.tags.items()}
    units |= {name: hint.unit for name, hint in engine.config.hints.items()}
    for name, expectation in expectations_of(engine):
        units[name] = units.get(expectation.signal, "")
    return units
