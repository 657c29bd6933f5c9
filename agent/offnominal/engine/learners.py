"""The blocks that go on learning while they run, and so can accept a new normal."""

from offnominal.engine.engine import Engine
from offnominal.errors import UserError, suggestion


def learners(engine: Engine) -> list[str]:
    return [name for name, block in engine.blocks.items() if block.lasting]


def require_learner(engine: Engine, name: str) -> None:
    if name not in engine.blocks:
        raise UserError(f'"{name}" is not a block. {suggestion(name, learners(engine))}')
    if not engine.blocks[name].lasting:
        raise UserError(
            f"{name} is of type {engine.config.blocks[name].type}, which does not learn while it runs. "
            "Only an `expected` block can accept a new normal. Fit the others again, on new data."
        )
