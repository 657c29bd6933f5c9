"""Ties the `expected` block's settings to its live block, and to its fitting once that is asked for."""

from offnominal.blocks.base import Block, Context, Fitted
from offnominal.blocks.expected.block import ExpectedBlock
from offnominal.blocks.expected.model import Model
from offnominal.blocks.expected.settings import ExpectedSettings
from offnominal.blocks.training import Training


class Expected(ExpectedSettings):
    def build(self, context: Context) -> Block:
        return ExpectedBlock(self, Model.from_json(context.model), context)

    def fit(self, context: Context, training: Training) -> Fitted:
        from offnominal.blocks.expected.fitting import fit

        return fit(self, context, training)
