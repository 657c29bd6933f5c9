"""Ties the `formula` block's settings to its live block."""

from offnominal.blocks.base import Block, Context
from offnominal.blocks.formula.block import FormulaBlock
from offnominal.blocks.formula.settings import FormulaSettings


class Formula(FormulaSettings):
    def build(self, context: Context) -> Block:
        return FormulaBlock()
