"""Passes on what the engine has evaluated."""

from offnominal.blocks.base import Block
from offnominal_kernels import Floats


class FormulaBlock(Block):
    def __init__(self) -> None:
        self.state = {}

    def step(self, times: Floats, x: Floats, y: Floats) -> None:
        # The engine evaluates whatever a block reads, so nothing is left to do.
        y[...] = x
