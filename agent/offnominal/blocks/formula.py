"""The `formula` block, which gives a formula a name."""

from collections.abc import Sequence
from typing import Literal

from offnominal.blocks.base import Block, BlockSettings, Context
from offnominal.formula import Formula, Signal
from offnominal.settings import Text
from offnominal_kernels import Floats


class FormulaSettings(BlockSettings):
    """A signal computed from others. It goes by the block's own name."""

    type: Literal["formula"]
    value: Signal
    """The formula."""
    unit: Text = ""
    """For people."""

    def reads(self) -> Sequence[Formula]:
        return [self.value]

    def outputs(self) -> Sequence[str]:
        return [""]

    def build(self, context: Context) -> Block:
        return FormulaBlock()


class FormulaBlock(Block):
    def __init__(self) -> None:
        self.state = {}

    def step(self, times: Floats, x: Floats, y: Floats) -> None:
        # The engine evaluates whatever a block reads, so nothing is left to do.
        y[...] = x
